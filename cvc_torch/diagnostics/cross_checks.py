"""Checks of the estimate against the folds that assume no model: blocked and forward-only ones."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import stats

from cvc_torch import tuning
from cvc_torch.design.study import Study
from cvc_torch.estimation.assessment import Assessment, assess
from cvc_torch.estimation.evidence import Evidence, Outcome
from cvc_torch.estimation.intervals import interval
from cvc_torch.findings.finding import Finding, found
from cvc_torch.metrics.base import Summary
from cvc_torch.metrics.resolving import own_loss
from cvc_torch.metrics.scored import Scored

# A loss this small beside that of a constant model is 0, but for rounding and clipping.
_ZERO_LOSS = 1e-12


def cross_checks(study: Study, outcome: Outcome) -> Iterator[Finding]:
    """One fixed loss and level decide, whichever metrics and confidence were asked for."""
    evidence, loss = outcome.evidence, own_loss(study.problem.family)
    checks_model = study.leaky and evidence.blocked is not None and not evidence.ignores_labels
    if not checks_model and evidence.forward is None:
        return
    (assessed,) = assess(replace(study, confidence=1 - tuning.CROSS_CHECK_LEVEL), evidence, [loss])
    if checks_model:
        yield from _against_blocked(study, outcome, assessed)
    if evidence.forward is not None:
        yield from _against_forward(study, evidence, assessed)


def _against_blocked(study: Study, outcome: Outcome, assessed: Assessment) -> Iterator[Finding]:
    """Whether CV_c and blocked CV, which estimate one thing, agree."""
    loss = _named_loss(study)
    constant = study.problem.family.constant_score(study.y)
    constants = np.full((len(study.y), *np.shape(constant)), constant)
    baseline = loss.value(Scored.in_order(study.y, constants))
    if assessed.gap is None or abs(assessed.estimate.blocked) < _ZERO_LOSS * baseline:
        return
    e, excess = assessed.estimate, assessed.estimate.correction - assessed.gap.value
    # CV_c includes what balanced folds hide.
    excess -= np.clip(excess, 0, 2 * abs(assessed.combined.level))
    erratic = abs(excess) > tuning.ERRATIC * max(
        abs(assessed.gap.value), e.interval[1] - e.estimate
    )
    # Blocked folds with far fewer training rows are expected to look worse.
    expected = excess < 0 and (outcome.evidence.bootstrap.partial or not study.has_comparable_folds)
    if expected or not (erratic or _beyond_chance(assessed, excess)):
        return
    text = (
        f"CV_c and blocked CV disagree on {loss.name}: {e.corrected:.4g} against "
        f"{e.cv + assessed.gap.value:.4g}."
    )
    if outcome.prescribed:
        yield found("given_model_disagrees", text)
    elif excess < 0 and e.corrected >= e.interval[0]:
        text += " The model misses part of the leak; the estimate weighs the two."
        yield found("model_undershoots", text)
    elif excess < 0:
        yield found("unexplained_leak", f"{text} CV leaks more than the effects explain.")
    elif erratic:
        yield found("erratic_twins", f"{text} The twins' fits were erratic.")
    else:
        cause = "That is usual when the features give the cluster, place or time away"
        yield found("model_overshoots", f"{text} {cause}; the estimate weighs the two.")


def _against_forward(study: Study, evidence: Evidence, assessed: Assessment) -> Iterator[Finding]:
    """Whether the latest periods, predicted from the past alone, are harder than the estimate."""
    assert evidence.forward is not None and assessed.drift is not None
    loss, e, drift = _named_loss(study), assessed.estimate, assessed.drift
    _, high = interval(
        e.estimate, assessed.combined.error(), 1 - tuning.CROSS_CHECK_LEVEL, loss.limits
    )
    text = (
        f"the last {len(np.unique(evidence.forward.past.rows)) / len(study.y):.0%} of the rows, "
        f"forward-only folds give {loss.name} {drift.value:.4g} against an estimate of "
        f"{e.estimate:.4g}."
    )
    if e.estimate + drift.excess > high:
        verdict = (
            "That is drift. The interval is widened to reach it, but the estimate is too good."
        )
        yield found("drift", f"Later periods are harder: on {text} {verdict}")
    elif e.interval[1] > high:
        verdict = "That may be drift or chance; the interval is widened for it."
        yield found("possible_drift", f"On {text} {verdict}")
    elif drift.value > high:
        verdict = "That may be drift, or their having fewer rows to train on."
        yield found("possible_drift", f"On {text} {verdict}")


def _named_loss(study: Study) -> Summary:
    """The family's own loss, under the name that the user gave it."""
    loss = own_loss(study.problem.family)
    for own in study.measures:
        if (
            isinstance(own, Summary)
            and loss.loss
            and (own.loss, own.finish) == (loss.loss, loss.finish)
        ):
            return own
    return loss


def _beyond_chance(assessed: Assessment, excess: float) -> bool:
    assert assessed.gap is not None
    estimate, gap = assessed.estimate, assessed.gap
    chance, noise = gap.variance(assessed.combined.sampling), np.nan_to_num(estimate.mc_error) ** 2
    if not (chance.value + noise > 0 and chance.degrees > 0):
        return False
    # Welch–Satterthwaite: a Monte Carlo error from few pairs is itself uncertain.
    share = noise / (chance.value + noise)
    pairs = max(len(estimate.replicates) - 1, 1)
    degrees = 1 / ((1 - share) ** 2 / chance.degrees + share**2 / pairs)
    allowed = tuning.ALLOWED_MISS * min(abs(gap.value), abs(estimate.correction))
    by_chance = math.sqrt(chance.value + noise) * stats.t.isf(tuning.CROSS_CHECK_LEVEL / 2, degrees)
    return bool(abs(excess) > allowed + by_chance)
