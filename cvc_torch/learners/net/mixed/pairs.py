"""Training on the likelihood of pairs of rows, which serves fields and any sum of effects:

    Σ_pairs log E p(y₁ | score₁ + δ₁) p(y₂ | score₂ + δ₂),

where Cov(δ₁, δ₂) = Σ_terms variance · covariate₁ · covariate₂ · correlation(rows 1 and 2).
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cvc_torch.families import Family
from cvc_torch.inputs import Floats, Rows
from cvc_torch.learners.net.mixed.objective import Batch, Member, MixedObjective, covariates
from cvc_torch.nn.integrals import pair_log_likelihood
from cvc_torch.nn.samplers import near_pairs, shuffle_clusters
from cvc_torch.seeding import stream

# The error of this small rule is far below the noise of a step.
_NODES, _PRUNE = 7, 1e-4


class PairObjective(MixedObjective):
    """Each term supplies its share of the pairs, and every pair's covariance sums all terms.

    The last batch of an epoch is filled up with the epoch's first pairs.
    """

    def _steps_per_epoch(self, member: Member) -> int:
        return -(-(len(member.fit.train) // 2) // (self._width // 2))

    def _batches(self, member: Member) -> Iterator[Batch]:
        fit, terms, values = member.fit, member.terms, covariates(member.terms)
        rng = stream(fit.seed, "pairs")
        shape = (self._steps_per_epoch(member), self._width // 2, 2)
        while True:
            shares = [linked_pairs(term, rng)[i :: len(terms)] for i, term in enumerate(terms)]
            pairs = np.resize(rng.permutation(np.concatenate(shares)), shape)
            rows = pairs.reshape(len(pairs), -1)
            gaps = np.stack([separations(term, pairs) for term in terms], axis=-1)
            # For each pair and term: the two rows' covariates, and their separation.
            layout = np.concatenate([values[pairs], gaps[:, :, None]], axis=2)
            yield from zip(fit.train[rows], fit.labels[rows], layout, strict=True)

    def _log_likelihoods(
        self, scores: Tensor, y: Tensor, layout: Batch, dispersion: Tensor, parameters: list[Tensor]
    ) -> Tensor:
        values, (gaps,) = self._floats(layout[0]).movedim(2, 0).split(2)
        scores, y = (own.unflatten(1, (-1, 2)).movedim(2, 0) for own in (scores, y))
        terms = zip(self._members[0].terms, gaps.unbind(-1), parameters, strict=True)
        correlations = torch.stack([_correlation(*own) for own in terms], dim=-1)
        by_term = torch.stack([own[:, :1] for own in parameters], dim=-1)
        variances = (by_term * values**2).sum(-1)
        covariance = (by_term * values[0] * values[1] * correlations).sum(-1)
        if self._family.binary:
            scores = _scaled_with_variance(scores, variances, self._family)
        return pair_log_likelihood(
            self._family,
            scores,
            y,
            variances,
            covariance / variances[0].sqrt() / variances[1].sqrt(),
            dispersion[:, None],
            nodes=_NODES,
            prune=_PRUNE,
        ).sum(1)


def linked_pairs(term: Any, rng: np.random.Generator) -> Rows:
    """The rows paired off in random order, (n // 2, 2), so that the term links most pairs."""
    if term.has_range:
        return near_pairs(term.points, rng)
    rows = shuffle_clusters(term.blocks, rng)
    return rng.permutation(rows[: len(rows) // 2 * 2].reshape(-1, 2))


def separations(term: Any, pairs: Rows) -> Floats:
    """The distances within pairs (..., 2); for clusters, 0 in one cluster and otherwise 1."""
    first, second = pairs[..., 0], pairs[..., 1]
    if term.has_range:
        return np.linalg.norm(term.points[first] - term.points[second], axis=-1)
    return (term.blocks[first] != term.blocks[second]).astype(np.float64)


def _correlation(term: Any, gaps: Tensor, parameters: Tensor) -> Tensor:
    return term.kernel.correlation(gaps / parameters[:, 1:]) if term.has_range else 1 - gaps


def _scaled_with_variance(scores: Tensor, variance: Tensor, family: Family) -> Tensor:
    """The same scores, whose gradient has them grow with the variance so as to keep their means.

    For two classes, less variance does much the same as larger scores. The scores of a net that
    is still learning are too small, which would lower the variance. With this gradient the variance
    depends on the correlation within pairs alone. The optimum stays the same.
    """
    slope = family.derivatives(scores.new_ones(()), scores.new_zeros(()))[0]
    # The variance of the normal noise whose probit is as steep as the link at 0.
    noise = 2 / (math.pi * slope**2)
    spread = (variance + noise).sqrt()
    return scores * (spread / spread.detach())
