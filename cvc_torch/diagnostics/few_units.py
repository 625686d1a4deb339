"""Notes on intervals that rest on few units: in all, in a class, or in a long tail."""

from collections.abc import Iterator, Sequence

import numpy as np

from cvc_torch import tuning
from cvc_torch.effects.base import Effect, effect_names, new_effects
from cvc_torch.effects.blocking import outermost
from cvc_torch.effects.time.effect import Temporal
from cvc_torch.estimation.blind_spots import tail_weight
from cvc_torch.estimation.sampling import effective_count, units_behind, units_by_class
from cvc_torch.families import Labels
from cvc_torch.findings.finding import Finding, found
from cvc_torch.inputs import Rows
from cvc_torch.metrics.base import Measure, Summary
from cvc_torch.metrics.scored import Scored


def about_the_units(effects: Sequence[Effect], rows: Rows) -> Iterator[Finding]:
    """A note for each effect whose units among these rows are too few for a sound interval."""
    names = dict(zip(effects, effect_names(effects), strict=True))
    for effect in outermost(new_effects(effects)):
        blocks, unit = effect.independent_blocks[rows], effect.unit
        count, effective = len(np.unique(blocks)), effective_count(blocks)
        enough = tuning.FEW_PERIODS if isinstance(effect, Temporal) else tuning.FEW_UNITS
        if effective >= enough - 0.5:
            continue
        text = f"Effect {names[effect]} has {count} {unit}{'s' if count > 1 else ''} to test on"
        if effective < 0.75 * count:
            largest = np.bincount(blocks).max() / len(blocks)
            text += f", but the largest holds {largest:.0%} of the rows, so they count as only "
            text += f"{effective:.1f} effective {unit}s"
        text += ". That is too few to vouch for the interval's coverage."
        yield found("few_units", text, names[effect])


def about_rare_classes(
    effects: Sequence[Effect], labels: Labels, measures: Sequence[Measure], rows: Rows
) -> Iterator[Finding]:
    """A note if a metric rests on the few units that have some class, however many others exist."""
    if not (names := " or ".join(measure.name for measure in measures if measure.by_class)):
        return
    counts = units_by_class(effects, labels.values[rows], rows)
    rarest = min(counts, key=counts.__getitem__)
    if counts[rarest] < tuning.FEW_UNITS_OF_A_CLASS - 0.5:
        text = (
            f"Class {labels.classes[rarest]!r} occurs in only {counts[rarest]:.1f} effective "
            f"units. That is too few to vouch for the interval of {names}."
        )
        yield found("rare_class", text, names)


def about_long_tails(
    effects: Sequence[Effect], measures: Sequence[Measure], held: Scored
) -> Iterator[Finding]:
    """A note if a few units hold most of the error of numbers, as the worst may then be missing."""
    if tail_weight(measures[0].family, held) < tuning.HEAVY_TAIL:
        return
    counts = {}
    for measure in measures:
        if isinstance(measure, Summary):
            few, every = units_behind(effects, measure, held)
            if few < min(tuning.FEW_UNITS_OF_A_LOSS, every / 2):
                counts[measure.name] = few, every
    if counts:
        (few, every), names = min(counts.values()), " or ".join(counts)
        text = (
            f"A few units hold most of the error: in effect {few:.1f} of {every:.0f}. That is too "
            f"few to vouch for the interval of {names}, as new units may be worse than any of "
            "these."
        )
        yield found("long_tail", text, names)
