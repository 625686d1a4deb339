"""What a reader should know about the predictions of a model that is already trained."""

from collections.abc import Iterator, Sequence
from typing import Any

from cvc_torch.diagnostics.design import about_directions
from cvc_torch.diagnostics.few_units import about_long_tails, about_rare_classes, about_the_units
from cvc_torch.diagnostics.fits import depends_on_clipping
from cvc_torch.effects.base import Effect, as_effects, effect_names
from cvc_torch.effects.time.effect import Temporal
from cvc_torch.exceptions import CorrectionWarning
from cvc_torch.findings.finding import Finding, as_findings, found
from cvc_torch.inputs.labels import Labels
from cvc_torch.metrics.base import Measure
from cvc_torch.metrics.scored import Scored


def about_a_trained_model(
    held: Scored,
    labels: Labels,
    effects: Sequence[Effect],
    measures: Sequence[Measure],
    trained_on: Any,
) -> Iterator[Finding]:
    """The findings of `score`; `trained_on` is the user's argument."""
    for name, effect in zip(effect_names(effects), effects, strict=True):
        if isinstance(effect, Temporal):
            yield from as_findings(effect.design_warnings(), CorrectionWarning, name)
    if trained_on is not None:
        yield from _about_overlaps(effects, as_effects(trained_on, None, name="trained_on"))
    yield from about_the_units(effects, held.rows)
    yield from about_rare_classes(effects, labels, measures, held.rows)
    yield from about_long_tails(effects, measures, held)
    yield from about_directions(measures)
    if depends_on_clipping(measures, held):
        yield found(
            "clipped_predictions",
            "predictions give some rows' own labels a probability of 0, so a loss such as the log "
            "loss depends on where that is clipped.",
        )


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
