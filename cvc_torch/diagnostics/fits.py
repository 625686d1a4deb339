"""What a reader should know about a study's fits and its generator."""

from collections.abc import Iterator, Sequence

import numpy as np

from cvc_torch import tuning
from cvc_torch.design.held_out import HeldOut
from cvc_torch.design.lean import feels_lean, lean
from cvc_torch.design.study import Study
from cvc_torch.diagnostics.few_units import about_long_tails
from cvc_torch.effects.base import effect_names, new_effects
from cvc_torch.effects.clusters.effect import Clusters
from cvc_torch.estimation.bias import look_alike_share
from cvc_torch.estimation.evidence import Outcome
from cvc_torch.exceptions import CorrectionWarning, FitWarning
from cvc_torch.families import on_arrays
from cvc_torch.findings.finding import Finding
from cvc_torch.fitting.protocol import Scores
from cvc_torch.fitting.screening import screen
from cvc_torch.fitting.trouble import NOT_FINITE, SATURATED, describe_trouble
from cvc_torch.metrics.base import MEAN, Measure
from cvc_torch.metrics.resolving import own_loss
from cvc_torch.metrics.scored import Scored

# The log loss of a row whose own label was given a probability of next to 0.
_RULED_OUT = 29


def about_the_fits(study: Study, outcome: Outcome) -> Iterator[Finding]:
    """What the generator and the fits themselves show."""
    evidence, replicates = outcome.evidence, outcome.evidence.bootstrap.replicates
    yield from (Finding(text, FitWarning) for text in outcome.warnings)
    tested = filter(None, (evidence.ordinary, evidence.blocked))
    clipped = any(depends_on_clipping(study.measures, held) for held in tested)
    twins = [fit.trouble for replicate in replicates for fit in (replicate.first, replicate.second)]
    settled = set() if clipped else {SATURATED}
    for kind, troubles in {**outcome.troubles, "bootstrap": twins}.items():
        for trouble in dict.fromkeys(own for own in troubles if own and own not in settled):
            yield (finding := _about_trouble(trouble, troubles, kind))
            if finding.category:
                settled.add(trouble)
    if evidence.ignores_labels:
        yield Finding(
            "The learner gives the same scores whatever labels it is trained on. If it has seen "
            "these rows before, every number here is too good. Train from scratch on the labels "
            "that each fit is given; for a model that is already trained, use score() on new rows.",
            FitWarning,
        )
    yield from _about_the_generator(study, outcome)
    if evidence.bootstrap.skipped:
        yield Finding("No twins were fitted, so there is no CV_c, and the estimate is blocked CV.")
    if 0 < len(replicates) < len(study.folds) and not study.random:
        yield Finding(
            f"The pairs reach {len(replicates)} of {len(study.folds)} folds, chosen at random."
        )
    if evidence.bootstrap.partial:
        rests = ", so the estimate is blocked CV's" * (evidence.blocked is not None)
        yield Finding(f"{outcome.method} recovers only part of the bias{rests}.")
    yield from about_long_tails(study.problem.effects, study.measures, evidence.least_leaky)
    if evidence.blocked is not None:
        yield from _about_the_lean(study, evidence.blocked)


def _about_the_lean(study: Study, blocked: HeldOut) -> Iterator[Finding]:
    if study.blocked and not study.leaky:
        yield Finding(
            "These folds train on unlike mean labels, so each model leans against its test rows. "
            "Blocked CV refits them on balanced rows."
        )
    names = [measure.name for measure in study.measures if feels_lean(measure)]
    # The callback has one fold, and so pools nothing.
    if names and blocked.folds.any() and lean(study, blocked)[0] > tuning.HARMFUL_LEAN:
        yield Finding(
            "The folds train on unlike mean labels, and the scores vary so little that this may "
            f"decide their order. The estimate of {' or '.join(names)} may be too poor."
        )


def _about_the_generator(study: Study, outcome: Outcome) -> Iterator[Finding]:
    generator, effects = outcome.generator, study.problem.effects
    if generator is None or not study.leaky:
        return
    names, copula = effect_names(effects), generator.copula
    for name, effect, own in zip(names, effects, generator.covariances(effects), strict=False):
        yield from (Finding(text, CorrectionWarning) for text in effect.fit_warnings(own))
        if effect.variance is not None:
            continue
        if effect.shared and not outcome.from_features:
            yield Finding(f"The variance of {name} is what the learner's scores leave unexplained.")
        if effect in new_effects(effects) and own.variance == 0 and not effect.slope_terms():
            yield Finding(f"The variance of {name} is estimated at 0, so it adds no correction.")
    alike = copula.look_alikes if copula else None
    for position, (name, effect) in enumerate(zip(names, effects, strict=True)):
        given = isinstance(effect, Clusters) and not isinstance(effect.features, bool)
        if given and not (alike and alike.effect == position):
            yield Finding(f"The features of {name} are not used: no look-alikes were fitted.")
    if alike is not None:
        share = look_alike_share(own_loss(study.problem.family), outcome.evidence.bootstrap)
        yield Finding(
            f"About {share:.0%} of the leak is between rows that look alike within "
            f"{names[alike.effect]}."
        )
    elif copula is not None and copula.shares.sum() > 0.99 and study.problem.family.has_classes:
        yield Finding(f"Labels are (all but) constant within {names[copula.shares.argmax()]}.")


def _about_trouble(trouble: str, troubles: Sequence[str | None], kind: str) -> Finding:
    count = troubles.count(trouble)
    # A few erratic twins or blocked fits raise their own standard error, and so lose their weight.
    if kind != "cross-validation" and trouble != NOT_FINITE and 2 * count <= len(troubles):
        return Finding(f"{count} of {len(troubles)} {kind} fits {trouble}.")
    (text,) = describe_trouble([own if own == trouble else None for own in troubles], kind)
    return Finding(text, FitWarning)


def depends_on_clipping(measures: Sequence[Measure], held: Scored) -> bool:
    """Whether a metric such as the log loss depends on where a sure mistake was clipped."""
    family = measures[0].family
    if not any(m.reads == MEAN and np.isinf(m.limits).any() for m in measures):
        return False
    at_edge = screen(Scores(held.scores), family, held.labels).trouble == SATURATED
    return at_edge and on_arrays(family.log_prob, held.labels, held.scores).min() < -_RULED_OUT
