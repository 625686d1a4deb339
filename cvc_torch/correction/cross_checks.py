"""Checks of the estimate against the folds that assume no model: blocked and forward-only ones."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import stats

from cvc_torch.correction.assessment import Assessment, Evidence, assess, ignores_labels
from cvc_torch.correction.diagnostics import FEW_UNITS, Finding
from cvc_torch.correction.held_out import HeldOut
from cvc_torch.correction.pipeline import Outcome
from cvc_torch.correction.study import Study
from cvc_torch.exceptions import CorrectionWarning, DisagreementWarning
from cvc_torch.metrics.resolving import own_loss

_LEVEL = 0.05
# Even with the right effects, a generator fitted from an imperfect learner misses by up to this
# share of the bias. Without the allowance, every large data set would set the warning off.
_ALLOWANCE = 0.3
# CV_c is erratic if it is this many times further from blocked CV than CV or the interval's end is.
_ERRATIC = 3
# A loss this small beside that of a constant model is 0, but for rounding and clipping.
_ZERO_LOSS = 1e-12


def cross_checks(study: Study, outcome: Outcome) -> Iterator[Finding]:
    """One fixed loss and level decide, whichever metrics and confidence were asked for."""
    evidence, loss = outcome.evidence, own_loss(study.problem.family)
    checks_model = study.leaky and evidence.blocked is not None and not ignores_labels(evidence)
    if not checks_model and evidence.forward is None:
        return
    found = assess(replace(study, confidence=1 - _LEVEL), evidence, loss)
    if checks_model:
        yield from _against_blocked(study, outcome, found)
    if evidence.forward is not None:
        yield from _against_forward(study, evidence, found)


def _against_blocked(study: Study, outcome: Outcome, found: Assessment) -> Iterator[Finding]:
    """Whether CV_c and blocked CV, which estimate one thing, agree."""
    loss = own_loss(study.problem.family)
    constant = study.problem.family.constant_score(study.y)
    baseline = loss.value(study.y, np.full((len(study.y), *np.shape(constant)), constant))
    if found.gap is None or abs(found.estimate.blocked) < _ZERO_LOSS * baseline:
        return
    e, excess = found.estimate, found.estimate.correction - found.gap.value
    erratic = abs(excess) > _ERRATIC * max(abs(found.gap.value), e.interval[1] - e.estimate)
    # Blocked folds with far fewer training rows are expected to look worse.
    expected = excess < 0 and (outcome.evidence.bootstrap.partial or not study.has_comparable_folds)
    if expected or not (erratic or _beyond_chance(found)):
        return
    text = (
        f"CV_c and blocked CV disagree on {loss.name}: {e.corrected:.4g} against "
        f"{e.cv + found.gap.value:.4g}."
    )
    if outcome.prescribed:
        advice = "Check the variances or the generator that you gave, or leave them to be fitted."
    elif excess < 0 and e.corrected >= e.interval[0]:
        yield Finding(f"{text} The model misses part of the leak; the estimate weighs the two.")
        return
    elif excess < 0:
        advice = (
            "CV leaks more than the effects explain. If rows are also linked across their "
            "clusters, as by a site or a day, add that effect; if not, the estimate stands."
        )
    elif erratic:
        advice = "The twins' fits were erratic. Report the estimate, and not CV_c."
    else:
        cause = "That is usual when the features give the cluster, place or time away"
        yield Finding(f"{text} {cause}; the estimate weighs the two.")
        return
    yield Finding(f"{text} {advice}", DisagreementWarning)


def _against_forward(study: Study, evidence: Evidence, found: Assessment) -> Iterator[Finding]:
    """Whether the latest periods, predicted from the past alone, are harder than the estimate."""
    assert evidence.forward is not None and evidence.blocked is not None
    loss, e, rows = own_loss(study.problem.family), found.estimate, evidence.forward.past.rows

    def on_late_rows(held: HeldOut) -> float:
        late = np.isin(held.rows, rows)
        return loss.value(study.y[held.rows[late]], held.scores[late])

    value = on_late_rows(evidence.forward.past)
    from_fewer_rows = on_late_rows(evidence.forward.control) - on_late_rows(evidence.blocked)
    unexplained = value - max(from_fewer_rows, 0)
    few_periods = found.combined.error().degrees < FEW_UNITS
    text = (
        f"the last {len(np.unique(rows)) / len(study.y):.0%} of the rows, forward-only folds give "
        f"{loss.name} {value:.4g} against an estimate of {e.estimate:.4g}."
    )
    if unexplained > e.interval[1]:
        advice = (
            "That is drift, which no correction for correlation covers, so expect worse than the "
            "estimate. Look for what changes over time, and give the model features that follow it."
        )
        yield Finding(f"Later periods are harder: on {text} {advice}", CorrectionWarning)
    elif unexplained > e.estimate + e.standard_error / 2 and few_periods:
        doubt = "The periods are too few to tell whether that is drift or chance."
        yield Finding(f"Later periods are harder: on {text} {doubt}")
    elif value > e.interval[1]:
        yield Finding(f"On {text} That may be drift, or their having fewer rows to train on.")


def _beyond_chance(found: Assessment) -> bool:
    assert found.gap is not None
    estimate, gap = found.estimate, found.gap
    chance, noise = gap.variance(found.combined.sampling), np.nan_to_num(estimate.mc_error) ** 2
    if not (chance.value + noise > 0 and chance.degrees > 0):
        return False
    # Welch–Satterthwaite: a Monte Carlo error from few pairs is itself uncertain.
    share = noise / (chance.value + noise)
    pairs = max(len(estimate.replicates) - 1, 1)
    degrees = 1 / ((1 - share) ** 2 / chance.degrees + share**2 / pairs)
    allowed = _ALLOWANCE * min(abs(gap.value), abs(estimate.correction))
    by_chance = math.sqrt(chance.value + noise) * stats.t.isf(_LEVEL / 2, degrees)
    return bool(abs(gap.value - estimate.correction) > allowed + by_chance)
