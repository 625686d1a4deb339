"""What a reader should know about a study's fits and its generator."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from cvc_torch import tuning
from cvc_torch.design.held_out import HeldOut
from cvc_torch.design.lean import feels_lean, lean
from cvc_torch.design.study import Study
from cvc_torch.diagnostics.few_units import about_long_tails
from cvc_torch.effects.base import effect_names, new_effects
from cvc_torch.effects.clusters.effect import Clusters
from cvc_torch.estimation.bias import look_alike_share
from cvc_torch.estimation.estimates import Estimate
from cvc_torch.estimation.evidence import Outcome
from cvc_torch.exceptions import CorrectionWarning, FitWarning
from cvc_torch.families import on_arrays
from cvc_torch.findings.finding import Finding, as_findings, as_note, found
from cvc_torch.fitting.protocol import Scores
from cvc_torch.fitting.rounds import ORDINARY, TWIN
from cvc_torch.fitting.screening import screen
from cvc_torch.fitting.trouble import (
    RAISED,
    SATURATED,
    code_of,
    describe_trouble,
    is_unusable,
)
from cvc_torch.generator.model import Copula, Generator
from cvc_torch.metrics.base import MEAN, Measure
from cvc_torch.metrics.resolving import own_loss
from cvc_torch.metrics.scored import Scored
from cvc_torch.twins.bootstrap import Bootstrap

# The log loss of a row whose own label was given a probability of next to 0.
_RULED_OUT = 29


def about_the_fits(study: Study, outcome: Outcome) -> Iterator[Finding]:
    """What the generator and the fits themselves show."""
    evidence = outcome.evidence
    yield from as_findings(outcome.warnings, FitWarning)
    yield from _about_troubles(study, outcome)
    if evidence.ignores_labels:
        yield found(
            "ignores_labels",
            "The learner gives the same scores whatever labels it is trained on. If it has seen "
            "these rows before, every number here is too good.",
        )
    if outcome.generator is not None and study.leaky:
        yield from _about_the_variances(study, outcome.generator, outcome.from_features)
        yield from _about_the_copula(study, outcome.generator.copula, evidence.bootstrap)
    yield from _about_the_budget(study, outcome)
    yield from _about_the_twins(study, outcome)
    yield from about_long_tails(study.problem.effects, study.measures, evidence.least_leaky)
    if evidence.blocked is not None:
        yield from about_the_lean(study, evidence.blocked)


def about_the_corrections(
    estimates: Mapping[str, Estimate], bootstrap: Bootstrap
) -> Iterator[Finding]:
    """A note for each metric that the twins leave without a correction."""
    if bootstrap.replicates and not bootstrap.failed:
        for name, own in estimates.items():
            if math.isnan(own.correction) and not math.isnan(own.cv):
                text = f"{name} is not defined on the twins, so it has no CV_c."
                yield found("undefined_on_twins", text, name)


def _about_troubles(study: Study, outcome: Outcome) -> Iterator[Finding]:
    """Each trouble by the kind of fit, until there has been a warning of it."""
    evidence = outcome.evidence
    tested = filter(None, (evidence.ordinary, evidence.blocked))
    clipped = any(depends_on_clipping(study.measures, held) for held in tested)
    twins = [
        fit.trouble for own in evidence.bootstrap.replicates for fit in (own.first, own.second)
    ]
    # The first error stands for them all, as their messages may differ in any detail.
    errors = [own for own in twins if own and own.startswith(RAISED)]
    twins = [errors[0] if own in errors else own for own in twins]
    settled = set() if clipped else {SATURATED}
    for kind, troubles in {**outcome.troubles, TWIN: twins}.items():
        for trouble in dict.fromkeys(own for own in troubles if own and own not in settled):
            finding = _about_trouble(trouble, troubles, kind)
            if finding.category:
                settled.add(trouble)
            yield finding


def _about_trouble(trouble: str, troubles: Sequence[str | None], kind: str) -> Finding:
    count = troubles.count(trouble)
    # A few erratic twins or blocked fits raise their own standard error, and so lose their weight.
    if kind != ORDINARY and not is_unusable(trouble) and 2 * count <= len(troubles):
        text = f"{count} of {len(troubles)} {kind} fits {trouble}."
        return as_note(found(code_of(trouble), text, kind))
    return describe_trouble([own if own == trouble else None for own in troubles], kind)[0]


def _about_the_variances(
    study: Study, generator: Generator, from_features: bool
) -> Iterator[Finding]:
    effects = study.problem.effects
    named = zip(effect_names(effects), effects, generator.covariances(effects), strict=False)
    for name, effect, own in named:
        yield from as_findings(effect.fit_warnings(own), CorrectionWarning, name)
        if effect.variance is not None:
            continue
        if effect.shared and not from_features:
            text = f"The variance of {name} is what the learner's scores leave unexplained."
            yield found("shared_variance", text, name)
        if effect in new_effects(effects) and own.variance == 0 and not effect.slope_terms():
            text = f"The variance of {name} is estimated at 0, so it adds no correction."
            yield found("zero_variance", text, name)


def _about_the_copula(
    study: Study, copula: Copula | None, bootstrap: Bootstrap
) -> Iterator[Finding]:
    effects, family = study.problem.effects, study.problem.family
    names, alike = effect_names(effects), copula.look_alikes if copula else None
    for position, (name, effect) in enumerate(zip(names, effects, strict=True)):
        given = isinstance(effect, Clusters) and not isinstance(effect.features, bool)
        if given and not (alike and alike.effect == position):
            text = f"The features of {name} are not used: no look-alikes were fitted."
            yield found("features_unused", text, name)
    if alike is not None:
        share, name = look_alike_share(own_loss(family), bootstrap), names[alike.effect]
        text = f"About {share:.0%} of the leak is between rows that look alike within {name}."
        yield found("look_alikes", text, name)
    elif copula is not None and copula.shares.sum() > 0.99 and family.has_classes:
        name = names[copula.shares.argmax()]
        yield found("constant_labels", f"Labels are (all but) constant within {name}.", name)


def _about_the_budget(study: Study, outcome: Outcome) -> Iterator[Finding]:
    evidence, measure = outcome.evidence, study.measures[0]
    if study.withheld:
        rows = len(evidence.ordinary.rows)
        text = f"CV is from {rows} rows that the blocked fits withheld from their training units."
        # On the same rows, their own difficulty drops out of the leak.
        if paired := evidence.blocked_on_ordinary_rows:
            leak = measure.value(paired) - measure.value(evidence.ordinary)
            if math.isfinite(leak):
                text += f" With their units held out, their {measure.name} changes by {leak:+.3g}."
        yield found("withheld_rows", text)
    if study.budget and study.blocked and len(study.tested_rows) < len(study.y) and study.random:
        share = len(study.tested_rows) / len(study.y)
        text = f"Within max_fits, the blocked folds test {share:.0%} of the rows."
        yield found("some_rows_tested", text)
    if outcome.forgone:
        text = f"The scores call for other blocked folds, with {outcome.forgone} fits of their own."
        yield found("folds_not_revised", text)


def _about_the_twins(study: Study, outcome: Outcome) -> Iterator[Finding]:
    bootstrap = outcome.evidence.bootstrap
    if bootstrap.failure is not None:
        estimate = "the estimate is blocked CV"
        if outcome.evidence.blocked is None:
            estimate = "without blocked folds there is no estimate"
        cause = bootstrap.failure.rstrip(".")
        yield found("twins_failed", f"The twins failed: {cause}. There is no CV_c, and {estimate}.")
    elif bootstrap.skipped:
        text = "No twins were fitted, so there is no CV_c, and the estimate is blocked CV."
        yield found("no_twins", text)
    if 0 < (pairs := len(bootstrap.replicates)) < len(study.folds) and not study.random:
        text = f"The pairs reach {pairs} of {len(study.folds)} folds, chosen at random."
        yield found("folds_without_pairs", text)
    if bootstrap.partial:
        text = f"{outcome.method} recovers only part of the bias"
        text += "." if outcome.evidence.blocked is None else ", so the estimate is blocked CV's."
        yield found("partial_method", text)


def about_the_lean(study: Study, blocked: HeldOut) -> Iterator[Finding]:
    """Notes on folds whose training rows have unlike mean labels."""
    if study.blocked and not study.leaky:
        yield found(
            "folds_rebalanced",
            "These folds train on unlike mean labels, so each model leans against its test rows. "
            "Blocked CV refits them on balanced rows.",
        )
    names = " or ".join(measure.name for measure in study.measures if feels_lean(measure))
    # The callback has one fold, and so pools nothing.
    if names and blocked.folds.any() and lean(study, blocked)[0] > tuning.HARMFUL_LEAN:
        text = (
            "The folds train on unlike mean labels, and the scores vary so little that this may "
            f"decide their order. The estimate of {names} may be too poor."
        )
        yield found("folds_lean", text, names)


def depends_on_clipping(measures: Sequence[Measure], held: Scored) -> bool:
    """Whether a metric such as the log loss depends on where a sure mistake was clipped."""
    family = measures[0].family
    if not any(m.reads == MEAN and np.isinf(m.limits).any() for m in measures):
        return False
    at_edge = screen(Scores(held.scores), family, held.labels).trouble == SATURATED
    return at_edge and on_arrays(family.log_prob, held.labels, held.scores).min() < -_RULED_OUT
