"""Training on the likelihood of whole clusters,

    Σ_clusters log ∫ ∏_rows p(y | score + b₀ + Σ_j b_j · covariate_j) p(b) db,

where a cluster's intercept b₀ and any slopes b_j are independent normals.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from cvc_torch.inputs import Rows
from cvc_torch.learners.net.mixed.objective import Batch, Member, MixedObjective, covariates
from cvc_torch.nn.coefficients import RandomCoefficients
from cvc_torch.nn.integrals import cluster_log_likelihood
from cvc_torch.nn.quadrature import cluster_sums
from cvc_torch.nn.samplers import shuffle_clusters
from cvc_torch.nn.softmax import is_softmax, softmax_log_likelihood
from cvc_torch.seeding import stream

# The error of this small rule is far below the noise of a step.
_NODES = 9


class ClusterObjective(MixedObjective):
    """Integrates the finest clusters' terms out of batches of as many whole clusters as fit.

    A cluster too large for a batch is cut at random, and each piece counts as a cluster. The room
    left in a batch is filled with other training rows of the same fit, which have no weight.
    """

    def _steps_per_epoch(self, member: Member) -> int:
        return len(next(self._epochs(member))[0])

    def _batches(self, member: Member) -> Iterator[Batch]:
        for positions, real in self._epochs(member):
            yield from zip(*self._describe(member, positions, real), strict=True)

    def _epochs(self, member: Member) -> Iterator[tuple[Rows, np.ndarray]]:
        rng = stream(member.fit.seed, "clusters")
        while True:
            yield _pack(member.terms[0].blocks, self._width, rng)

    def _describe(self, member: Member, positions: Rows, real: np.ndarray) -> Batch:
        """Rows, labels, flags for the real rows and for each cluster's first, and covariates."""
        clusters = np.where(real, member.terms[0].blocks[positions], -1)
        opens = np.diff(clusters, prepend=-2) != 0
        values = covariates(member.terms[: member.n_finest])[positions]
        return member.fit.train[positions], member.fit.labels[positions], real, opens, values

    def _log_likelihoods(
        self, scores: Tensor, y: Tensor, layout: Batch, dispersion: Tensor, parameters: list[Tensor]
    ) -> Tensor:
        real, opens, values = layout
        codes = opens[real].cumsum() - 1
        owners, rows, clusters = self._indices(
            np.nonzero(opens & real)[0], np.flatnonzero(real), codes
        )
        kept, y = (values.flatten(0, 1).index_select(0, rows) for values in (scores, y))
        sigmas = torch.cat(parameters[: values.shape[-1]], dim=1).sqrt()
        sigma, family = sigmas[:, 0].index_select(0, owners), self._family
        dispersion = dispersion.index_select(0, rows // self._width)
        if is_softmax(family):
            log_likelihoods = softmax_log_likelihood(kept, y, codes, sigma, nodes=_NODES)
        elif values.shape[-1] == 1 and self._members[0].terms[0].is_random_intercept:
            log_likelihoods = cluster_log_likelihood(
                family, kept, y, clusters, sigma, dispersion, nodes=_NODES
            )
        else:
            design = (self._floats(values) * sigmas[:, None]).flatten(0, 1).index_select(0, rows)
            model = RandomCoefficients(family, kept, y, design, dispersion, clusters, len(owners))
            log_likelihoods = model.log_likelihood(_NODES)
        return cluster_sums(log_likelihoods, owners, len(scores))


def _pack(clusters: Rows, width: int, rng: np.random.Generator) -> tuple[Rows, np.ndarray]:
    """One epoch's positions, (batches, width), and which of them are not padding."""
    order = shuffle_clusters(clusters, rng)
    size, ordered = len(order), clusters[order]
    may_cut = (np.diff(ordered, prepend=-1) != 0) | (np.bincount(clusters)[ordered] > width)
    last_cut = np.maximum.accumulate(np.append(may_cut, True) * np.arange(size + 1))
    cuts = [0]
    while cuts[-1] < size:
        cuts.append(last_cut[min(cuts[-1] + width, size)])
    slots = np.add.outer(cuts[:-1], np.arange(width))
    return order[slots % size], slots < np.array(cuts[1:])[:, None]
