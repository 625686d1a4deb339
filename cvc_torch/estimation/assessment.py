"""From a learner's scores to its estimates. Every entry point comes through `assess`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvc_torch.design.held_out import HeldOut
from cvc_torch.design.lean import feels_lean
from cvc_torch.design.study import Study
from cvc_torch.effects.base import Effect
from cvc_torch.effects.fold import training_size
from cvc_torch.estimation.bias import Bias, estimate_bias
from cvc_torch.estimation.blind_spots import level_cost, tail_weight, unseen_error
from cvc_torch.estimation.combination import Combined, Gap, combine, unchecked
from cvc_torch.estimation.drift import Drift
from cvc_torch.estimation.estimates import Estimate
from cvc_torch.estimation.evidence import Evidence
from cvc_torch.estimation.intervals import interval
from cvc_torch.estimation.sampling import Sampling, Variance
from cvc_torch.inputs import Floats
from cvc_torch.metrics.base import RANK, Measure
from cvc_torch.twins.bootstrap import Bootstrap


@dataclass(frozen=True, eq=False)
class Assessment:
    """One metric's estimate, with the parts that comparisons and diagnostics need."""

    estimate: Estimate
    combined: Combined
    gap: Gap | None
    drift: Drift | None = None


def assess(study: Study, evidence: Evidence, measure: Measure) -> Assessment:
    """CV, its correction and blocked CV for one metric, and the estimate that joins them."""
    y, ordinary, blocked = study.y, evidence.ordinary, evidence.blocked
    cv = measure.value(y[ordinary.rows], ordinary.scores)
    held, gap = blocked or ordinary, None
    blocked_value = measure.value(y[blocked.rows], blocked.scores) if blocked else math.nan
    if not (study.leaky or feels_lean(measure)):
        # Balanced copies of the user's folds serve only the measures that need them.
        held = ordinary
    measure = measure.admitting(cv, blocked_value)
    bias = estimate_bias(measure, y[ordinary.rows], ordinary.scores, evidence.bootstrap)
    partial = evidence.bootstrap.partial or ignores_labels(evidence)

    combined = held_out_value(measure, y, held, study.problem.effects)
    if study.is_balanced and held is blocked:
        combined = replace(combined, level=level_cost(measure, y, held, combined.sampling))
    if blocked is None:
        combined = unchecked(combined, bias.value, bias.mc_error, partial=partial)
    elif study.leaky and not math.isnan(cv):
        gap = _gap(study, ordinary, blocked, measure, combined.sampling)
        combined = combine(combined, gap, bias.value, bias.mc_error, partial=partial)
    combined = replace(combined, value=float(np.clip(combined.value, *measure.limits)))
    estimate = as_estimate(measure, y, cv, bias, blocked_value, combined, study.confidence)
    if evidence.forward is None:
        return Assessment(estimate, combined, gap)
    drift = evidence.forward.drift(measure, y, held if study.leaky else ordinary, combined.value)
    low, high = np.clip(drift.reached_by(estimate.estimate, estimate.interval), *measure.limits)
    return Assessment(replace(estimate, interval=(float(low), float(high))), combined, gap, drift)


def held_out_value(
    measure: Measure, y: Floats, held: HeldOut, effects: Sequence[Effect]
) -> Combined:
    """The measure of these scores as they are, with its sampling error."""
    sampling = Sampling(effects, measure, held.rows)
    value, influence = measure.value(y[held.rows], held.scores), sampling.influence(y, held)[0]
    unseen, weight = unseen_error(measure, y, held), tail_weight(measure.family, y, held)
    return Combined(value, sampling, influence, unseen=unseen, tail_weight=weight)


def difference(study: Study, own: Assessment, other: Assessment, twins: Bootstrap) -> Estimate:
    """One learner's estimate less another's, with paired errors; `twins` has their pairs."""
    first, second = own.estimate, other.estimate
    # A correction in closed form has no replicates; it is the same for every pair.
    gaps = np.subtract(first.replicates or first.correction, second.replicates or second.correction)
    paired = all(e.replicates or e.mc_error == 0 for e in (first, second))
    if paired and (first.replicates or second.replicates):
        mc_error, replicates = twins.averaging.mean_and_error(gaps)[1], tuple(gaps.tolist())
    else:
        mc_error, replicates = math.hypot(first.mc_error, second.mc_error) * (own is not other), ()
    error = own.combined.error_of_difference(other.combined, mc_error)
    return Estimate(
        first.cv - second.cv,
        first.correction - second.correction,
        mc_error,
        first.blocked - second.blocked,
        replicates,
        estimate=first.estimate - second.estimate,
        interval=interval(first.estimate - second.estimate, error, study.confidence),
        standard_error=math.sqrt(error.value),
        higher_is_better=first.higher_is_better,
    )


def as_estimate(
    measure: Measure,
    y: Floats,
    cv: float,
    bias: Bias,
    blocked: float,
    combined: Combined,
    confidence: float,
    error: Variance | None = None,
) -> Estimate:
    """The frozen form, by default with the error of a cross-validated estimate."""
    error, trials = error or combined.error(), combined.sampling.trials(y)
    if measure.reads == RANK:
        # The spread of a ranking is known no better than the units of its rarest class show it.
        error = replace(error, degrees=min(error.degrees, max(trials - 1, 1)))
    return Estimate(
        cv,
        bias.value,
        bias.mc_error,
        blocked,
        bias.replicates,
        estimate=combined.value,
        interval=interval(combined.value, error, confidence, measure.limits, trials),
        standard_error=math.sqrt(error.value),
        higher_is_better=measure.higher_is_better,
    )


def ignores_labels(evidence: Evidence) -> bool:
    """Whether the scores vary from row to row, but not with what the learner was trained on."""
    ordinary, blocked = evidence.ordinary, evidence.blocked
    # A constant, or classes that any training would get right, prove nothing.
    if len(np.unique(ordinary.scores)) < 2 + math.sqrt(ordinary.scores.size):
        return False
    pairs = [r for r in evidence.bootstrap.replicates if r.labels_differ and r.usable]
    if pairs:
        return all(np.array_equal(r.first.values, r.second.values) for r in pairs)
    if blocked is None or blocked is ordinary:
        return False
    return np.array_equal(blocked.on_rows_of(ordinary).scores, ordinary.scores)


def _gap(
    study: Study, ordinary: HeldOut, blocked: HeldOut, measure: Measure, sampling: Sampling
) -> Gap:
    sides = blocked.on_rows_of(ordinary), ordinary
    values = [measure.value(study.y[own.rows], own.scores) for own in sides]
    vectors, influences = zip(*(sampling.influence(study.y, own) for own in sides), strict=True)
    per_fit = sampling.between_fits(ordinary, *influences)
    return Gap(
        values[0] - values[1],
        vectors[0] - vectors[1],
        per_fit * math.sqrt(1 / len(study.folds) + 1 / len(study.blocked)),
        max(training_size(study.folds) / training_size(study.unbalanced) - 1, 0),
    )
