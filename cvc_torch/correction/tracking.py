"""CV_c on one split, estimated again and again while a net trains.

The twins' labels are drawn once, so that two epochs differ by what the net has learnt and not by
the luck of the draw.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from cvc_torch.correction.bootstrap import Pair, draw_pair
from cvc_torch.correction.estimates import Estimate, HeldOut, estimate_metrics
from cvc_torch.correction.linearisation import FoldResponse, Linearisation
from cvc_torch.correction.moments import Moments, marginal_moments
from cvc_torch.correction.simulator import Simulator
from cvc_torch.correction.study import Study, Validation
from cvc_torch.effects.base import intersect
from cvc_torch.effects.folds import Fold, blocked_folds, new_effects
from cvc_torch.effects.geometry import rows_by_block
from cvc_torch.exceptions import FitError
from cvc_torch.inputs import Floats, Rows
from cvc_torch.learners.protocol import Scores
from cvc_torch.learners.running import NOT_FINITE, screen
from cvc_torch.losses import RowLoss
from cvc_torch.seeding import stream

DEAF = "gave the same scores whatever their labels, as if the net did not learn from them"
# The generator's fits train on at most this share of the rows, which makes five of them.
_BLOCKED_SHARE = 0.8
_PATIENCE = 5
# A linearised pair costs a few passes over the rows, so the default draws up to this many.
_DRAWN_ROWS, _MOST_PAIRS = 500_000, 50
# Thinning the training rows stops at this many for each of a cluster, and of a layer's inputs.
_ROWS_PER_CLUSTER, _ROWS_PER_UNIT = 3, 2


def with_few_blocked_folds(study: Study) -> Study:
    """The study with a handful of blocked folds, however small its validation set is."""
    if not study.leaky:
        return study
    size = min(len(study.folds[0].train), _BLOCKED_SHARE * len(study.y))
    return replace(study, blocked=blocked_folds(study.problem.effects, size, study.problem.seed))


def best_epoch(study: Study, epochs: Iterable[Sequence[Floats]]) -> HeldOut:
    """The blocked folds' scores at the epoch of their lowest loss; reads no further than it must.

    An overfitted net's own errors would count as variance between clusters.
    """
    best, lowest, found = None, math.inf, 0
    for epoch, scores in enumerate(epochs, start=1):
        held = HeldOut.of(study.blocked, [Scores(values) for values in scores])
        if (loss := study.misfit(Validation(held, held, []))) < lowest:
            best, lowest, found = held, loss, epoch
        if epoch - found >= max(_PATIENCE, found // 2):
            break
    if best is None:
        raise FitError(
            f"the generator's fits diverged: they {NOT_FINITE}. "
            "Lower the learning rate, or scale the inputs and labels."
        )
    return best


def cheap_pairs(n_rows: int) -> int:
    """The default number of pairs where none needs training."""
    return min(max(_DRAWN_ROWS // n_rows, 2), _MOST_PAIRS)


class Tracker:
    """Turns the validation scores of a net and of its twins into estimates.

    Args:
        study: The data, with one fold.
        simulator: What the twins are drawn from, or None if there is nothing to correct.
        pairs: How many pairs to draw.
    """

    def __init__(self, study: Study, simulator: Simulator | None, pairs: int) -> None:
        self.study, self.fold, self._simulator = study, study.folds[0], simulator
        self.pairs: list[Pair] = [
            draw_pair(simulator, study.folds, index, study.problem.seed)
            for index in range(pairs)
            if simulator is not None
        ]

    def estimate(
        self, scores: Floats, twins: Sequence[Floats], exact: dict[RowLoss, float] | None = None
    ) -> tuple[dict[str, Estimate], list[str | None]]:
        """Every metric, and the trouble with each twin; `twins` has each pair's two in turn.

        What cannot be known, because the net or half of its pairs diverged, is NaN.
        """
        study, family = self.study, self.study.problem.family
        if screen(Scores(scores), family, study.y).trouble == NOT_FINITE:
            unknown = Estimate(math.nan, math.nan, math.nan, math.nan)
            return dict.fromkeys(study.metrics.names, unknown), []
        screened = [screen(Scores(values), family, study.y) for values in twins]
        replicates = list(map(Pair.replicate, self.pairs, screened[::2], screened[1::2]))
        held = HeldOut(self.fold.test, scores)
        estimates, _ = estimate_metrics(
            study.metrics, family, study.y, held, replicates, exact=exact
        )
        if replicates and 2 * sum(not r.usable for r in replicates) >= len(replicates):
            estimates = {
                name: replace(estimate, correction=math.nan, mc_error=math.nan)
                for name, estimate in estimates.items()
            }
        troubles = [twin.trouble for twin in screened]
        return estimates, [DEAF] * len(twins) if self._deaf(twins) else troubles

    def respond(
        self, train: Rows, features: Floats, *, mixed: bool
    ) -> tuple[list[Floats], dict[RowLoss, float]]:
        """The twins' scores under a linear model, and the corrections that have a closed form.

        Args:
            train: The training rows to fit it on.
            features: Those of `train` and then of the validation rows, shape (rows, units).
            mixed: Whether it is fitted with the effects.
        """
        assert self._simulator is not None
        if not np.isfinite(features).all():
            return [np.full(len(self.fold.test), np.nan)] * (2 * len(self.pairs)), {}
        # Rows that are left out only need a place.
        placed = np.zeros((len(self.study.y), features.shape[1]))
        placed[np.concatenate([train, self.fold.test])] = features
        model = Linearisation(
            placed, self._simulator, mixed=mixed, by_descent=True, moments=self._moments
        )
        response = FoldResponse(model, Fold(train, self.fold.test))
        exact = {
            loss: multiple * response.score_covariance()
            for loss in self.study.metrics.losses
            if model.has_closed_form and (multiple := loss.score_multiple(self._simulator.family))
        }
        return list(response.twin_scores([pair.draw for pair in self.pairs])), exact

    def thinned(self, share: float, units: int) -> Rows:
        """About `share` of each cluster's training rows, and more where that would leave too few.

        A row's own cluster has the same weight in a least-squares prediction when all clusters are
        thinned alike. That is not so for a mixed model.
        """
        train, problem = self.fold.train, self.study.problem
        share = max(share, _ROWS_PER_UNIT * units / len(train))
        cells = intersect(*(effect.take(train).blocks for effect in new_effects(problem.effects)))
        rng = stream(problem.seed, "thinning")
        kept = [
            rng.permutation(rows)[: max(math.ceil(share * len(rows)), _ROWS_PER_CLUSTER)]
            for rows in rows_by_block(cells)
        ]
        return train[np.sort(np.concatenate(kept))]

    def _deaf(self, twins: Sequence[Floats]) -> bool:
        labels = [pair.draw.labels[:, self.fold.train] for pair in self.pairs]
        differ = any((first != second).any() for first, second in labels)
        return differ and all(map(np.array_equal, twins[::2], twins[1::2]))

    @cached_property
    def _moments(self) -> Moments:
        assert self._simulator is not None
        return marginal_moments(self._simulator)
