"""What a reader should know about predictions that were made elsewhere."""

from collections.abc import Iterator, Sequence
from typing import Any

from cvc_torch.design.held_out import HeldOut
from cvc_torch.design.study import Study
from cvc_torch.design.time_order import training_on_the_future
from cvc_torch.diagnostics.design import about_an_effect, about_directions, about_unseen_classes
from cvc_torch.diagnostics.few_units import about_long_tails, about_rare_classes, about_the_units
from cvc_torch.diagnostics.fits import about_the_lean, depends_on_clipping
from cvc_torch.effects.base import Effect, as_effects, effect_names, new_effects
from cvc_torch.effects.time.effect import Temporal
from cvc_torch.exceptions import CorrectionWarning
from cvc_torch.findings.finding import Finding, as_findings, found
from cvc_torch.inputs import Rows


def about_the_test_rows(study: Study, rows: Rows, trained_on: Any) -> Iterator[Finding]:
    """The findings of `score` that hold for every model; `trained_on` is the user's argument."""
    effects = study.problem.effects
    yield from study.findings
    for name, effect in zip(effect_names(effects), effects, strict=True):
        if study.folds:
            yield from about_an_effect(name, effect, study.folds)
            yield from _about_a_leak(study, name, effect)
        elif isinstance(effect, Temporal):
            yield from as_findings(effect.design_warnings(), CorrectionWarning, name)
    if study.folds:
        yield from training_on_the_future(None, study.folds, effects)
        if study.problem.family.has_classes:
            yield from about_unseen_classes(study)
    if trained_on is not None:
        yield from _about_overlaps(effects, as_effects(trained_on, None, name="trained_on"))
    yield from about_the_units(effects, rows)
    yield from about_rare_classes(effects, study.labels, study.measures, rows)
    yield from about_directions(study.measures)


def about_the_predictions(study: Study, held: HeldOut) -> Iterator[Finding]:
    """The findings of `score` on one model."""
    yield from about_long_tails(study.problem.effects, study.measures, held)
    if study.folds and not study.leaky:
        yield from about_the_lean(study, held)
    if depends_on_clipping(study.measures, held):
        yield found(
            "clipped_predictions",
            "predictions give some rows' own labels a probability of 0, so a loss such as the log "
            "loss depends on where that is clipped.",
        )


def _about_a_leak(study: Study, name: str, effect: Effect) -> Iterator[Finding]:
    if not study.leaky or not new_effects([effect]) or effect.is_held_out_by(study.folds):
        return
    count = sum(effect.rows_linked_to(fold.test)[fold.train].any() for fold in study.folds)
    where = "in or next to" if isinstance(effect, Temporal) else "in"
    text = (
        f"{count} of the {len(study.folds)} folds train on rows {where} the {effect.unit}s that "
        f"they test ({name}), so these values are too good for new {effect.unit}s."
    )
    yield found("folds_leak", text, name)


def _about_overlaps(effects: Sequence[Effect], trained: Sequence[Effect]) -> Iterator[Finding]:
    kinds, others = ([type(effect).__name__ for effect in own] for own in (effects, trained))
    if kinds != others:
        raise ValueError(f"trained_on must be {kinds}, as effects is; got {others}")
    for name, effect, old in zip(effect_names(effects), effects, trained, strict=True):
        known, unit = effect.rows_known_to(old), effect.unit
        if not effect.shared and known.any():
            text = (
                f"The model was trained on the {unit} of {known.sum()} of the {len(known)} rows "
                f"({name}), so these values are too good for new {unit}s."
            )
            yield found("trained_on_test_units", text, name)
        elif effect.shared and known.mean() < 0.5 and effect.n_blocks > 1:
            text = (
                f"Future rows share the {unit}s of {name}, but the model was trained on that of "
                f"only {known.mean():.0%} of these rows."
            )
            yield found("shared_units_unseen", text, name)
