"""The error of taking the best of several learners, without the winner's luck.

This is the bootstrap bias correction of Tsamardinos, Greasidou and Borboudakis (2018): choose on
a bootstrap sample, and score the choice on what the sample left out. The draws are whole units.
A metric on a sample is its estimate plus the sample's influences. That is exact for a mean loss.
For other metrics it is right to first order, costs no calls, and needs no class to be drawn.

A choice on a bootstrap sample has twice the noise of the real one, so it misses a good learner too
often. Here it is made only a step of the way from the data to the sample, and the luck that this
step brings is scaled up to match.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import stats

from cvc_torch import tuning
from cvc_torch.design.study import Study
from cvc_torch.estimation.assessment import Assessment
from cvc_torch.estimation.estimates import Estimate
from cvc_torch.inputs import Floats, Rows
from cvc_torch.metrics.base import Measure
from cvc_torch.seeding import stream


def selected(study: Study, ranked: Sequence[Sequence[Assessment]]) -> dict[str, Estimate]:
    """Each metric of the choice by the first, from the learners' assessments, best first."""
    usable = [own for own in ranked if math.isfinite(own[0].estimate.estimate)] or ranked[:1]
    by_metric = list(zip(*usable, strict=True))
    return {
        measure.name: _selected(study, measure, by_metric[0], own)
        for measure, own in zip(study.measures, by_metric, strict=True)
    }


def _selected(
    study: Study, measure: Measure, deciding: Sequence[Assessment], scored: Sequence[Assessment]
) -> Estimate:
    if len(scored) == 1:
        return _summary(study, measure, scored, np.zeros(1, np.intp), 0.0)
    if not all(np.isfinite(own.combined.influence).all() for own in deciding):
        return _without_parts(measure)
    first = study.measures[0].admitting(*_values(deciding))
    most = min(own.most_parts or tuning.MOST_DRAWN_UNITS for own in (first, measure))
    effect, inflation = _drawn_effect(deciding)
    shares, on_choice = _influences(deciding, effect, most)
    on_score = _influences(scored, effect, most)[1]

    rng, count = stream(study.problem.seed, "selection"), len(shares)
    draws = rng.multinomial(count, np.full(count, 1 / count), tuning.SELECTION_DRAWS)
    draws = draws[(draws == 0).any(axis=1)]
    step = tuning.SELECTION_STEP
    in_bag = np.clip(_values(deciding) + step * _shifts(draws, shares, on_choice), *first.limits)
    chosen = (in_bag if first.higher_is_better else -in_bag).argmax(axis=1)
    # Centred, so that a learner that is always chosen keeps its own estimate.
    left_out = _shifts(draws == 0, shares, on_score)
    luck = (left_out - left_out.mean(axis=0))[np.arange(len(chosen)), chosen].mean()
    return _summary(study, measure, scored, chosen, inflation * luck / step)


def _drawn_effect(assessments: Sequence[Assessment]) -> tuple[int, float]:
    """Of crossed effects, the one whose units most sway the choice.

    With it comes the variance of the learners' differences, over that which its draws show.
    """
    best, *others = (own.combined for own in assessments)
    gaps = [own.influence - best.influence for own in others]
    shares = [best.sampling.shares_of_variance(gap) for gap in gaps if gap.any()]
    typical = np.median(shares, axis=0) if shares else np.ones(1)
    inflation = tuning.SHARED_TRAINING_LUCK if best.shares_training else 1.0
    return int(typical.argmax()), inflation / typical.max()


def _influences(assessments: Sequence[Assessment], effect: int, most: int) -> tuple[Floats, Floats]:
    """The units' shares of the rows, and their influences with a column for each learner."""
    each = [a.combined.sampling.of_units(a.combined.influence, effect, most) for a in assessments]
    return each[0][0], np.column_stack([influences for _, influences in each])


def _shifts(weights: np.ndarray, shares: Floats, influences: Floats) -> Floats:
    """How far each learner's metric moves when the units have each row of weights."""
    return (weights @ influences) / (weights @ shares)[:, None]


def _values(assessments: Sequence[Assessment]) -> Floats:
    return np.array([own.estimate.estimate for own in assessments])


def _summary(
    study: Study, measure: Measure, scored: Sequence[Assessment], chosen: Rows, shift: float
) -> Estimate:
    """The chosen learners' mean, with their errors, their spread and the error of the luck."""
    learners, counts = np.unique(chosen, return_counts=True)
    estimates, weights = [scored[k].estimate for k in learners], counts / counts.sum()
    values = np.array([own.estimate for own in estimates])
    limits, mean = measure.admitting(*values).limits, weights @ values
    value = np.clip(mean + shift, *limits)
    doubt = tuning.LUCK_ERROR * (value - scored[0].estimate.estimate)
    spread = weights @ (values - mean) ** 2 + doubt**2
    reaches = np.array([own.interval for own in estimates]) - values[:, None]
    z = stats.norm.isf((1 - study.confidence) / 2)
    below, above = np.sqrt(weights @ reaches**2 + z**2 * spread)
    low, high = np.clip([value - below, value + above], *limits).tolist()
    error = math.sqrt(weights @ [own.standard_error**2 for own in estimates] + spread)
    return replace(
        _without_parts(measure), estimate=float(value), interval=(low, high), standard_error=error
    )


def _without_parts(measure: Measure) -> Estimate:
    nan = math.nan
    return Estimate(nan, nan, nan, nan, higher_is_better=measure.higher_is_better)
