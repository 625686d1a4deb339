"""What a reader should know about a study before any fit: its arguments, effects and folds."""

from collections.abc import Iterator, Sequence

import numpy as np

from cvc_torch import tuning
from cvc_torch.design.fold_checks import separates
from cvc_torch.design.study import Study
from cvc_torch.diagnostics.few_units import about_rare_classes, about_the_units
from cvc_torch.effects.base import Effect, effect_names
from cvc_torch.effects.fold import Fold, training_size
from cvc_torch.effects.space.effect import Spatial
from cvc_torch.exceptions import CorrectionWarning
from cvc_torch.findings.finding import Finding, as_findings, found
from cvc_torch.metrics.base import Measure


def about_the_design(study: Study) -> Iterator[Finding]:
    """What is known before any fit."""
    effects = study.problem.effects
    yield from study.findings
    yield from about_directions(study.measures)
    if all(effect.shared for effect in effects):
        text = "Every effect is shared with future data, so CV needs no correction."
        yield found("all_shared", text)
    elif not study.leaky:
        text = "The test rows are as new as future rows will be: the correction is 0."
        yield found("no_leak", text)
    for name, effect in zip(effect_names(effects), effects, strict=True):
        yield from about_an_effect(name, effect, study.folds)
    tested = study.tested_rows
    yield from about_the_units(effects, tested)
    yield from about_rare_classes(effects, study.labels, study.measures, tested)
    if study.leaky:
        yield from _about_the_blocked_folds(study)
    if study.problem.family.has_classes:
        yield from about_unseen_classes(study)


def about_directions(measures: Sequence[Measure]) -> Iterator[Finding]:
    """A note for each metric of which it is not known whether higher is better."""
    for measure in measures:
        if not measure.has_direction:
            text = f"metrics: trials do not show whether a higher {measure.name!r} is better."
            yield found("unknown_direction", text, measure.name)


def about_an_effect(name: str, effect: Effect, folds: Sequence[Fold]) -> Iterator[Finding]:
    """How the effect was laid out, and whether these folds suit it."""
    yield from as_findings(effect.design_notes(), None, name)
    yield from as_findings(effect.design_warnings(), CorrectionWarning, name)
    if effect.shared:
        if separates(folds, effect):
            text = (
                f"Future rows share the {effect.unit}s of {name}, but these folds seldom train on "
                f"a test row's own {effect.unit}, so they measure the error on new ones."
            )
            yield found("shared_units_held_out", text, name)
    elif not effect.links_rows:
        text = f"Every cluster of {name} has one row, so it cannot flatter CV."
        yield found("one_row_clusters", text, name)
    elif isinstance(effect, Spatial) and effect.n_blocks > tuning.MOST_REGIONS_PER_ROW * len(
        effect
    ):
        text = (
            f"Most regions of {name} hold one row ({effect.n_blocks} for {len(effect)} rows), so "
            "next to nothing is corrected."
        )
        yield found("one_row_regions", text, name)


def _about_the_blocked_folds(study: Study) -> Iterator[Finding]:
    if not study.blocked:
        yield found(
            "no_blocked_folds",
            "No blocked folds exist, as holding clusters out leaves nothing to train on, so the "
            "estimate rests on the model alone.",
        )
        return
    if not study.random:
        text = "These folds are not random, so no check uses a fit on rows that they forbid."
        yield found("deliberate_folds", text)
    if not study.has_comparable_folds:
        yield found(
            "small_blocked_folds",
            f"Blocked folds train on {training_size(study.unbalanced):.0f} rows against CV's "
            f"{training_size(study.folds):.0f}, so blocked CV is a rougher guide than usual.",
        )


def about_unseen_classes(study: Study) -> Iterator[Finding]:
    """A warning if a fold tests a class that it does not train on."""
    folds, y = study.blocked or study.folds, study.y
    unseen = np.concatenate([y[f.test][~np.isin(y[f.test], y[f.train])] for f in folds])
    if len(unseen):
        names = [study.labels.classes[int(code)] for code in np.unique(unseen)]
        share = len(unseen) / sum(len(fold.test) for fold in folds)
        yield found(
            "unseen_class",
            f"{len(unseen)} rows ({share:.1%}) of the classes {names[:5]} are tested by a model "
            "that never saw their class, which makes the estimate pessimistic.",
        )
