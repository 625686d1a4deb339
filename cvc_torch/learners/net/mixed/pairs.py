"""Training on the likelihood of pairs of rows, which serves fields and any sum of effects."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cvc_torch.families import Family
from cvc_torch.inputs import Floats, Rows
from cvc_torch.learners.net.mixed.objective import Batch, Member, MixedObjective
from cvc_torch.nn.integrals import pair_log_likelihood
from cvc_torch.nn.samplers import near_pairs, shuffle_clusters
from cvc_torch.seeding import stream

# The error of this small rule is far below the noise of a step.
_NODES, _PRUNE = 7, 1e-4


class PairObjective(MixedObjective):
    """Each effect supplies its share of the pairs, and every pair's covariance sums all effects.

    The last batch of an epoch is filled up with the epoch's first pairs.
    """

    def _steps_per_epoch(self, member: Member) -> int:
        return -(-(len(member.fit.train) // 2) // (self._width // 2))

    def _batches(self, member: Member) -> Iterator[Batch]:
        fit, effects = member.fit, member.effects
        rng = stream(fit.seed, "pairs")
        shape = (self._steps_per_epoch(member), self._width // 2, 2)
        while True:
            shares = [linked_pairs(e, rng)[i :: len(effects)] for i, e in enumerate(effects)]
            pairs = np.resize(rng.permutation(np.concatenate(shares)), shape)
            rows = pairs.reshape(len(pairs), -1)
            gaps = [separations(effect, pairs) for effect in effects]
            yield from zip(fit.train[rows], fit.labels[rows], *gaps, strict=True)

    def _log_likelihoods(
        self, scores: Tensor, y: Tensor, layout: Batch, dispersion: Tensor, effects: list[Tensor]
    ) -> Tensor:
        variances = torch.stack([own[:, :1] for own in effects])
        correlations = torch.stack(
            [
                _correlation(effect, self._floats(gaps), own[:, 1:])
                for effect, gaps, own in zip(self._members[0].effects, layout, effects, strict=True)
            ]
        )
        variance = variances.sum(0)
        if self._family.binary:
            scores = _tied_to_variance(scores, variance, self._family)
        return pair_log_likelihood(
            self._family,
            scores.unflatten(1, (-1, 2)).movedim(2, 0),
            y.unflatten(1, (-1, 2)).movedim(2, 0),
            variance,
            (variances / variance * correlations).sum(0),
            dispersion[:, None],
            nodes=_NODES,
            prune=_PRUNE,
        ).sum(1)


def linked_pairs(effect: Any, rng: np.random.Generator) -> Rows:
    """The rows paired off in random order, (n // 2, 2), so that the effect links most pairs."""
    if not effect.constant_in_blocks:
        return near_pairs(effect.points, rng)
    rows = shuffle_clusters(effect.blocks, rng)
    return rng.permutation(rows[: len(rows) // 2 * 2].reshape(-1, 2))


def separations(effect: Any, pairs: Rows) -> Floats:
    """The distances within pairs (..., 2); for clusters, 0 in one cluster and otherwise 1."""
    first, second = pairs[..., 0], pairs[..., 1]
    if effect.constant_in_blocks:
        return (effect.blocks[first] != effect.blocks[second]).astype(np.float64)
    return np.linalg.norm(effect.points[first] - effect.points[second], axis=-1)


def _correlation(effect: Any, gaps: Tensor, ranges: Tensor) -> Tensor:
    return 1 - gaps if effect.constant_in_blocks else effect.kernel.correlation(gaps / ranges)


def _tied_to_variance(scores: Tensor, variance: Tensor, family: Family) -> Tensor:
    """The same scores, whose gradient has them grow with the variance so as to keep their means.

    For two classes, less variance does much the same as larger scores. A net that is still
    learning always wants larger scores, and would drag the variance down. With this gradient the
    variance answers to the correlation within pairs alone. Where training ends does not change,
    if the net converges.
    """
    slope = family.derivatives(scores.new_ones(()), scores.new_zeros(()))[0]
    # The variance of the normal noise whose probit is as steep as the link at 0.
    noise = 2 / (math.pi * slope**2)
    spread = (variance + noise).sqrt()
    return scores * (spread / spread.detach())
