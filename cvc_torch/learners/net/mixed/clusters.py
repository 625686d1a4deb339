"""Training on the likelihood of whole clusters."""

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from cvc_torch.inputs import Rows
from cvc_torch.learners.net.mixed.objective import Batch, Member, MixedObjective
from cvc_torch.nn.integrals import cluster_log_likelihood
from cvc_torch.nn.quadrature import cluster_sums
from cvc_torch.nn.samplers import shuffle_clusters
from cvc_torch.nn.softmax import is_softmax, softmax_log_likelihood
from cvc_torch.seeding import stream

# The error of this small rule is far below the noise of a step.
_NODES = 9


class ClusterObjective(MixedObjective):
    """Integrates the first effect out of batches that hold as many whole clusters as fit.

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
            yield _pack(member.effects[0].blocks, self._width, rng)

    def _describe(self, member: Member, positions: Rows, real: np.ndarray) -> Batch:
        """Rows, labels, and flags for the real rows and for the first of each cluster."""
        clusters = np.where(real, member.effects[0].blocks[positions], -1)
        opens = np.diff(clusters, prepend=-2) != 0
        return member.fit.train[positions], member.fit.labels[positions], real, opens

    def _log_likelihoods(
        self, scores: Tensor, y: Tensor, layout: Batch, dispersion: Tensor, effects: list[Tensor]
    ) -> Tensor:
        real, opens = layout
        codes = opens[real].cumsum() - 1
        owners, rows, clusters = self._indices(
            np.nonzero(opens & real)[0], np.flatnonzero(real), codes
        )
        kept, y = (values.flatten(0, 1).index_select(0, rows) for values in (scores, y))
        sigma = effects[0][:, 0].sqrt().index_select(0, owners)
        if is_softmax(self._family):
            log_likelihoods = softmax_log_likelihood(kept, y, codes, sigma, nodes=_NODES)
        else:
            dispersion = dispersion.index_select(0, rows // self._width)
            log_likelihoods = cluster_log_likelihood(
                self._family, kept, y, clusters, sigma, dispersion, nodes=_NODES
            )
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
