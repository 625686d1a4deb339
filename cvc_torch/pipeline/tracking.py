"""One split, assessed again and again while a net trains.

The twins' labels are drawn once, so that two epochs differ by what the net has learnt and not by
the luck of the draw.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvc_torch.design.blocked import with_random_blocked_folds
from cvc_torch.design.held_out import HeldOut
from cvc_torch.design.study import Study
from cvc_torch.diagnostics.cross_checks import cross_checks
from cvc_torch.diagnostics.fits import about_the_fits
from cvc_torch.effects.base import new_effects
from cvc_torch.effects.fold import Fold
from cvc_torch.effects.partitions import intersect, rows_by_block
from cvc_torch.estimation.assessment import assess
from cvc_torch.estimation.estimates import Estimate
from cvc_torch.estimation.evidence import Evidence, Outcome, misfit
from cvc_torch.findings.finding import Finding
from cvc_torch.fitting.protocol import Scores
from cvc_torch.fitting.screening import screen
from cvc_torch.fitting.trouble import NOT_FINITE, divergence
from cvc_torch.generator.model import Generator
from cvc_torch.generator.moments import Moments, marginal_moments
from cvc_torch.inputs import Floats, Rows
from cvc_torch.pipeline.twin_fits import twins_of
from cvc_torch.seeding import stream
from cvc_torch.twins.bootstrap import Bootstrap, Pair
from cvc_torch.twins.linearisation import FoldResponse, Linearisation
from cvc_torch.twins.methods import Method

# The blocked fits train beside the model, so there are few, on at most this share of the rows.
_BLOCKED_FOLDS, _BLOCKED_SHARE = 5, 0.8
_PATIENCE = 5
# A linearised pair costs a few passes over the rows, so the default draws up to this many.
_DRAWN_ROWS, _MOST_PAIRS = 500_000, 50
# Thinning the training rows stops at this many for each of a cluster, and of a layer's inputs.
_ROWS_PER_CLUSTER, _ROWS_PER_UNIT = 3, 2


def with_few_blocked_folds(study: Study) -> Study:
    """The study with a handful of blocked folds over all its rows, for the generator."""
    if not study.leaky:
        return study
    size = min(len(study.folds[0].train), _BLOCKED_SHARE * len(study.y))
    return with_random_blocked_folds(study, size, _BLOCKED_FOLDS)


@dataclass(frozen=True, eq=False)
class BlockedEpochs:
    """The blocked fits' scores of the validation rows after each epoch, shape (epochs, t, ...).

    Attributes:
        best: The epoch, from 0, at which their loss was lowest.
    """

    scores: Floats
    best: int


def read_epochs(study: Study, epochs: Iterable[Sequence[Scores]]) -> tuple[HeldOut, BlockedEpochs]:
    """The blocked folds at their best epoch, and at every one; reads no further than it must.

    The generator needs the best, as an overfitted net's own errors would count as variance between
    clusters.
    """
    best, lowest, found, history = None, math.inf, 0, []
    for epoch, scores in enumerate(epochs, start=1):
        held = HeldOut.of(study.y, [fold.test for fold in study.blocked], scores)
        history.append(held.by_row(len(study.y))[study.folds[0].test])
        if (loss := misfit(held, study.problem.family)) < lowest:
            best, lowest, found = held, loss, epoch
        if epoch - found >= max(_PATIENCE, found // 2):
            break
    if best is None:
        raise divergence("the generator's fits")
    return best, BlockedEpochs(np.stack(history), found - 1)


def cheap_pairs(n_rows: int) -> int:
    """The default number of pairs where none needs training."""
    return min(max(_DRAWN_ROWS // n_rows, 2), _MOST_PAIRS)


@dataclass(frozen=True, eq=False)
class EpochScores:
    """The validation scores of the model, and of each pair's two twins in turn.

    Attributes:
        score_covariance: As in `Bootstrap`.
    """

    model: Floats
    twins: Sequence[Floats] = ()
    score_covariance: float | None = None


class Tracker:
    """Turns the validation scores of a net and of its twins into estimates.

    Args:
        study: The data, with one fold.
        generator: What the twins are drawn from, if anything.
        pairs: How many pairs to draw.
        blocked: The scores of blocked fits, if any were made, which then check the correction.
        method: How the twins get their scores.
        prescribed: As in `Outcome`.
        keeps_sign: False to go on with the twins of a checkpoint whose amounts may be negative.

    Attributes:
        pairs: The pairs; none if there is nothing to correct.
    """

    def __init__(
        self,
        study: Study,
        generator: Generator | None,
        pairs: int,
        blocked: BlockedEpochs | None = None,
        method: Method = Method.REFIT,
        *,
        prescribed: bool = False,
        keeps_sign: bool = True,
    ) -> None:
        self.study, self.fold, self.generator = study, study.folds[0], generator
        self.blocked, self.keeps_sign = blocked, keeps_sign and not method.is_linearised
        self._twins = twins_of(study, generator, keeps_sign=self.keeps_sign)
        self._method, self._prescribed = method, prescribed
        self.pairs: list[Pair] = self._twins.pairs(range(pairs)) if self._twins else []

    def estimate(
        self, scores: EpochScores, epoch: int | None = None
    ) -> tuple[dict[str, Estimate], list[Finding]]:
        """Every metric, and what a reader should know; `epoch` is the one that has just ended.

        What cannot be known, because the net or half of its pairs diverged, is NaN.
        """
        study, family = self.study, self.study.problem.family
        model = screen(Scores(scores.model), family, study.y)
        if model.trouble == NOT_FINITE:
            unknown = Estimate(math.nan, math.nan, math.nan, math.nan)
            return {measure.name: unknown for measure in study.measures}, []
        twins = [screen(Scores(values), family, study.y) for values in scores.twins]
        replicates = list(map(Pair.replicate, self.pairs, twins[::2], twins[1::2]))
        ordinary = HeldOut.of(study.y, [self.fold.test], [model])
        bootstrap = Bootstrap(
            replicates, scores.score_covariance, self._method.is_partial and bool(twins)
        )
        evidence = Evidence(ordinary, self._blocked_at(epoch, ordinary), bootstrap)
        outcome = Outcome(evidence, self.generator, self._method.value, prescribed=self._prescribed)
        findings = list(about_the_fits(study, outcome))
        # A test in every epoch would raise a false alarm in one of them.
        if self.blocked is not None and epoch == self.blocked.best:
            findings += cross_checks(study, outcome)
        estimates = [own.estimate for own in assess(study, evidence, study.measures)]
        return dict(zip(study.problem.metrics, estimates, strict=True)), findings

    def linear_response(
        self, train: Rows, features: Floats, *, mixed: bool
    ) -> tuple[Floats, float | None]:
        """The twins' scores under a linear model, and its `score_covariance` if that is exact.

        Args:
            train: The training rows to fit it on.
            features: Those of `train` and then of the validation rows, shape (rows, units).
            mixed: Whether it is fitted with the effects.
        """
        assert self._twins is not None
        if not np.isfinite(features).all():
            return np.full((2 * len(self.pairs), len(self.fold.test)), np.nan), None
        # The model is indexed by all the rows, so those that are left out get zeros.
        placed = np.zeros((len(self.study.y), features.shape[1]))
        placed[np.concatenate([train, self.fold.test])] = features
        model = Linearisation(
            placed, self._twins.simulator, mixed=mixed, by_descent=True, moments=self._moments
        )
        response = FoldResponse(model, Fold(train, self.fold.test))
        covariance = response.score_covariance() if model.has_closed_form else None
        return response.twin_scores([pair.draw for pair in self.pairs]), covariance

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

    def _blocked_at(self, epoch: int | None, ordinary: HeldOut) -> HeldOut | None:
        if not self.study.leaky:
            return ordinary
        # The blocked fits may have trained on rows that a deliberate split keeps from the model.
        if self.blocked is None or not self.study.random:
            return None
        if epoch is None or epoch >= len(self.blocked.scores):
            return None
        scores = self.blocked.scores[epoch]
        return replace(ordinary, scores=scores) if np.isfinite(scores).all() else None

    @cached_property
    def _moments(self) -> Moments:
        assert self._twins is not None
        return marginal_moments(self._twins.simulator)
