"""What a reader should know about a study before any fit: its arguments, effects and folds."""

from collections.abc import Iterator, Sequence

import numpy as np

from cvc_torch.design.fold_checks import separates
from cvc_torch.design.study import Study
from cvc_torch.diagnostics.few_units import about_rare_classes, about_the_units
from cvc_torch.effects.base import effect_names
from cvc_torch.effects.fold import training_size
from cvc_torch.effects.space.effect import Spatial
from cvc_torch.exceptions import CorrectionWarning, FitWarning
from cvc_torch.findings.finding import Finding
from cvc_torch.metrics.base import Measure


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
