"""What a reader should know about a study's design and fits, in plain words."""

from collections.abc import Iterator, Sequence

import numpy as np

from cvc_torch import tuning
from cvc_torch.design.fold_checks import separates
from cvc_torch.design.held_out import HeldOut
from cvc_torch.design.lean import feels_lean, lean
from cvc_torch.design.study import Study
from cvc_torch.diagnostics.few_units import about_long_tails, about_rare_classes, about_the_units
from cvc_torch.effects.base import effect_names, new_effects
from cvc_torch.effects.clusters.effect import Clusters
from cvc_torch.effects.fold import training_size
from cvc_torch.effects.space.effect import Spatial
from cvc_torch.estimation.assessment import ignores_labels
from cvc_torch.estimation.bias import look_alike_share
from cvc_torch.estimation.evidence import Outcome
from cvc_torch.exceptions import CorrectionWarning, FitWarning
from cvc_torch.families import on_arrays
from cvc_torch.findings.finding import Finding
from cvc_torch.fitting.protocol import Scores
from cvc_torch.fitting.running import screen
from cvc_torch.fitting.trouble import NOT_FINITE, SATURATED, describe_trouble
from cvc_torch.inputs import Floats
from cvc_torch.metrics.base import MEAN, Measure
from cvc_torch.metrics.resolving import own_loss

# The log loss of a row whose own label was given a probability of next to 0.
_RULED_OUT = 29


def about_the_design(study: Study) -> Iterator[Finding]:
    """What is known before any fit."""
    effects = study.problem.effects
    yield from (Finding(text, CorrectionWarning) for text in study.warnings)
    yield from about_directions(study.measures)
    if all(effect.shared for effect in effects):
        yield Finding("Every effect is shared with future data, so CV needs no correction.")
    elif not study.leaky:
        yield Finding("The test rows are as new as future rows will be: the correction is 0.")
    for name, effect in zip(effect_names(effects), effects, strict=True):
        yield from map(Finding, effect.design_notes())
        yield from (Finding(text, CorrectionWarning) for text in effect.design_warnings())
        if effect.shared and separates(study.folds, effect):
            yield Finding(
                f"Future rows share the {effect.unit}s of {name}, but these folds seldom train on "
                f"a test row's own {effect.unit}, so they measure the error on new ones. Use "
                "random folds, such as cv=10, or pass shared=False.",
                CorrectionWarning,
            )
        elif not (effect.shared or effect.links_rows):
            yield Finding(f"Every cluster of {name} has one row, so it cannot flatter CV.")
        elif (
            isinstance(effect, Spatial)
            and not effect.shared
            and effect.n_blocks > 0.8 * len(effect)
        ):
            yield Finding(
                f"Most regions of {name} hold one row ({effect.n_blocks} for {len(effect)} rows), "
                "so next to nothing is corrected. Use larger regions; with lonlat=True, block_size "
                "is in km.",
                FitWarning,
            )
    tested = np.unique(np.concatenate([fold.test for fold in study.folds]))
    yield from about_the_units(effects, tested)
    yield from about_rare_classes(effects, study.labels, study.measures, tested)
    yield from _about_the_blocked_folds(study)


def about_directions(measures: Sequence[Measure]) -> Iterator[Finding]:
    """A note for each metric of which it is not known whether higher is better."""
    for measure in measures:
        if not measure.has_direction:
            yield Finding(f"{ask_for_direction(measure)}.")


def ask_for_direction(measure: Measure) -> str:
    """What to tell the user of a metric without a direction."""
    return (
        f"metrics: trials do not show whether a higher {measure.name!r} is better; pass it as "
        "Metric(name, function, higher_is_better=True or False)"
    )


def about_the_fits(study: Study, outcome: Outcome) -> Iterator[Finding]:
    """What the generator and the fits themselves show."""
    evidence, replicates = outcome.evidence, outcome.evidence.bootstrap.replicates
    yield from (Finding(text, FitWarning) for text in outcome.warnings)
    tested = filter(None, (evidence.ordinary, evidence.blocked))
    clipped = any(depends_on_clipping(study.measures, study.y, held) for held in tested)
    twins = [fit.trouble for replicate in replicates for fit in (replicate.first, replicate.second)]
    settled = set() if clipped else {SATURATED}
    for kind, troubles in {**outcome.troubles, "bootstrap": twins}.items():
        for trouble in dict.fromkeys(own for own in troubles if own and own not in settled):
            yield (finding := _about_trouble(trouble, troubles, kind))
            if finding.category:
                settled.add(trouble)
    if ignores_labels(evidence):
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
    held = evidence.blocked or evidence.ordinary
    yield from about_long_tails(study.problem.effects, study.measures, study.y, held)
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


def _about_the_blocked_folds(study: Study) -> Iterator[Finding]:
    if study.leaky and not study.blocked:
        yield Finding(
            "No blocked folds exist, as holding clusters out leaves nothing to train on, so the "
            "estimate rests on the model alone."
        )
    elif study.leaky and not study.random:
        yield Finding(
            "These folds are not random, so no check uses a fit on rows that they forbid."
        )
    if study.leaky and study.blocked and not study.has_comparable_folds:
        yield Finding(
            f"Blocked folds train on {training_size(study.unbalanced):.0f} rows against CV's "
            f"{training_size(study.folds):.0f}, so blocked CV is a rougher guide than usual."
        )
    if study.problem.family.has_classes:
        folds, y = study.blocked or study.folds, study.y
        unseen = np.concatenate([y[f.test][~np.isin(y[f.test], y[f.train])] for f in folds])
        if len(unseen):
            names = [study.labels.classes[int(code)] for code in np.unique(unseen)]
            share = len(unseen) / sum(len(fold.test) for fold in folds)
            yield Finding(
                f"{len(unseen)} rows ({share:.1%}) of the classes {names[:5]} are tested by a "
                "model that never saw their class, which makes the estimate pessimistic. Merge "
                "such classes, or collect them from more clusters.",
                CorrectionWarning,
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


def depends_on_clipping(measures: Sequence[Measure], y: Floats, held: HeldOut) -> bool:
    """Whether a metric such as the log loss depends on where a sure mistake was clipped."""
    family = measures[0].family
    if not any(m.reads == MEAN and np.isinf(m.limits).any() for m in measures):
        return False
    at_edge = screen(Scores(held.scores), family, y).trouble == SATURATED
    return at_edge and on_arrays(family.log_prob, y[held.rows], held.scores).min() < -_RULED_OUT
