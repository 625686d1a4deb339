"""From a learner's scores to its estimates. Every entry point comes through here."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from cvc_torch.design.held_out import HeldOut
from cvc_torch.design.lean import feels_lean
from cvc_torch.design.study import Study
from cvc_torch.effects.base import Effect
from cvc_torch.effects.fold import training_size
from cvc_torch.estimation.bias import estimate_bias
from cvc_torch.estimation.blind_spots import level_cost, tail_weight, unseen_error
from cvc_torch.estimation.combination import Combined, Gap, combine, unchecked
from cvc_torch.estimation.drift import Drift
from cvc_torch.estimation.estimates import Estimate
from cvc_torch.estimation.evidence import Evidence
from cvc_torch.estimation.intervals import interval
from cvc_torch.estimation.sampling import Sampling, Variance
from cvc_torch.metrics.base import RANK, Measure


@dataclass(frozen=True, eq=False)
class Assessment:
    """One metric's estimate, with the parts that comparisons and diagnostics need."""

    estimate: Estimate
    combined: Combined
    gap: Gap | None
    drift: Drift | None = None


def assess(study: Study, evidence: Evidence, measures: Sequence[Measure]) -> list[Assessment]:
    """For each metric: CV, its correction and blocked CV, and the estimate that joins them."""
    tail_of = cache(partial(tail_weight, study.problem.family))
    return [_assess(study, evidence, measure, tail_of) for measure in measures]


def assess_trained(study: Study, held: HeldOut) -> list[Assessment]:
    """Each metric of scores that were made elsewhere, so that nothing can be corrected."""
    tail, assessments = tail_weight(study.problem.family, held), []
    w = math.nan if study.leaky else 0.0
    for measure in study.measures:
        own = _uncorrected(measure, held, measure.value(held), study.problem.effects, tail)
        # Without folds, no unit helped to train the model that scores another.
        own = replace(own, shares_training=bool(study.folds))
        blocked = own.value if study.folds and not study.leaky else math.nan
        parts, measure = Estimate(own.value, w, w, blocked), measure.admitting(own.value)
        estimate = _completed(parts, measure, own, own.error(), study.confidence)
        assessments.append(Assessment(estimate, own, None))
    return assessments


def _assess(
    study: Study, evidence: Evidence, measure: Measure, tail_of: Callable[[HeldOut], float]
) -> Assessment:
    ordinary, blocked = evidence.ordinary, evidence.blocked
    cv, of_blocked = measure.value(ordinary), measure.value(blocked) if blocked else math.nan
    # Balanced copies of the user's folds serve only the measures that need them.
    held = evidence.least_leaky if study.leaky or feels_lean(measure) else ordinary
    measure = measure.admitting(cv, of_blocked)
    bias = estimate_bias(measure, ordinary, cv, evidence.bootstrap)
    is_partial = evidence.bootstrap.partial or evidence.ignores_labels

    value, gap = cv if held is ordinary else of_blocked, None
    combined = _uncorrected(measure, held, value, study.problem.effects, tail_of(held))
    if study.is_balanced and held is blocked:
        combined = replace(combined, level=level_cost(measure, held, value, combined.sampling))
    if blocked is None:
        combined = unchecked(combined, bias.value, bias.mc_error, partial=is_partial)
    elif study.leaky and evidence.blocked_on_ordinary_rows and not math.isnan(cv):
        gap = _gap(study, evidence, measure, cv, combined.sampling)
        combined = combine(combined, gap, bias.value, bias.mc_error, partial=is_partial)
    combined = replace(combined, value=float(np.clip(combined.value, *measure.limits)))
    parts = Estimate(cv, bias.value, bias.mc_error, of_blocked, bias.replicates)
    estimate = _completed(parts, measure, combined, combined.error(), study.confidence)
    if evidence.forward is None:
        return Assessment(estimate, combined, gap)
    drift = evidence.forward.drift(measure, held if study.leaky else ordinary, combined.value)
    low, high = np.clip(drift.reached_by(estimate.estimate, estimate.interval), *measure.limits)
    return Assessment(replace(estimate, interval=(float(low), float(high))), combined, gap, drift)


def _uncorrected(
    measure: Measure, held: HeldOut, value: float, effects: Sequence[Effect], tail: float
) -> Combined:
    """The measure's `value` on these scores, with its sampling error."""
    sampling = Sampling(effects, measure, held)
    influence, unseen = sampling.influence(held)[0], unseen_error(measure, held, value)
    return Combined(value, sampling, influence, unseen=unseen, tail_weight=tail)


def _gap(study: Study, evidence: Evidence, measure: Measure, cv: float, sampling: Sampling) -> Gap:
    blocked, ordinary = evidence.blocked_on_ordinary_rows, evidence.ordinary
    assert blocked is not None
    of_blocked, blocked_by_part = sampling.influence(blocked)
    of_cv, cv_by_part = sampling.influence(ordinary)
    per_fit = sampling.between_fits(ordinary, blocked_by_part, cv_by_part)
    return Gap(
        measure.value(blocked) - cv,
        of_blocked - of_cv,
        per_fit * math.sqrt(1 / len(study.folds) + 1 / len(study.blocked)),
        max(training_size(study.folds) / training_size(study.unbalanced) - 1, 0),
    )


def _completed(
    parts: Estimate, measure: Measure, combined: Combined, error: Variance, confidence: float
) -> Estimate:
    """The values that an estimate is made from, with that estimate and its interval."""
    trials = combined.sampling.trials()
    if measure.reads == RANK:
        # The spread of a ranking is known no better than the units of its rarest class show it.
        error = replace(error, degrees=min(error.degrees, max(trials - 1, 1)))
    return replace(
        parts,
        estimate=combined.value,
        interval=interval(combined.value, error, confidence, measure.limits, trials),
        standard_error=math.sqrt(error.value),
        higher_is_better=measure.higher_is_better,
    )
