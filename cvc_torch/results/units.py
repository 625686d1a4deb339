"""Each cluster's or region's own metrics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cvc_torch.correction.estimates import Estimate
from cvc_torch.correction.held_out import HeldOut
from cvc_torch.effects.base import Effect, effect_names
from cvc_torch.inputs import Floats, read_only
from cvc_torch.metrics.base import Measure
from cvc_torch.results.plots import literal, new_panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NAMED = 3


@dataclass(frozen=True, eq=False)
class UnitMetrics:
    """The label, the number of rows and each metric's value for the tested units of one effect."""

    effect: str
    labels: tuple[Any, ...]
    rows: Floats
    values: Mapping[str, Floats]

    def __post_init__(self) -> None:
        object.__setattr__(self, "labels", tuple(self.labels))
        object.__setattr__(self, "rows", read_only(self.rows))
        object.__setattr__(self, "values", {k: read_only(v) for k, v in self.values.items()})

    def to_frame(self) -> pd.DataFrame:
        """A row per unit, in order of first appearance."""
        index = pd.Index(self.labels, name=self.effect, tupleize_cols=False)
        frame = pd.DataFrame(self.values, index)
        frame.insert(0, "rows", self.rows.astype(int), allow_duplicates=True)
        return frame

    def plot(self, estimates: Mapping[str, Estimate]) -> "Figure":
        """Each unit's value against its size, with the estimate and its interval behind them."""
        figure, panels = new_panels(len(self.values))
        for axes, (name, values) in zip(panels, self.values.items(), strict=True):
            estimate = estimates[name]
            axes.axhline(estimate.estimate, color="black", linewidth=1)
            if np.isfinite(estimate.interval).all():
                axes.axhspan(*estimate.interval, color="0.9")
            axes.scatter(self.rows, values, s=14, alpha=0.6, zorder=3)
            worst = np.argsort(values if estimate.higher_is_better else -values)[:_NAMED]
            for unit in worst[np.isfinite(values[worst])]:
                place, text = (self.rows[unit], values[unit]), literal(str(self.labels[unit]))
                axes.annotate(text, place, (4, 0), textcoords="offset points", size="small")
            axes.set(title=literal(name), xlabel=literal(f"Rows of each unit of {self.effect}"))
        return figure


def unit_metrics(
    effects: Sequence[Effect], measures: Sequence[Measure], y: Floats, held: HeldOut
) -> tuple[UnitMetrics, ...]:
    """A table for each effect that groups the rows, the new effects first."""
    tables = []
    named = zip(effect_names(effects), effects, strict=True)
    for name, effect in sorted(named, key=lambda pair: pair[1].shared):
        if 1 < effect.n_blocks < len(effect):
            units, parts = np.unique(effect.blocks[held.rows], return_inverse=True)
            values = {m.name: m.by_part(y[held.rows], held.scores_for(m), parts) for m in measures}
            sizes = np.bincount(effect.blocks[np.unique(held.rows)])[units].astype(np.float64)
            tables.append(
                UnitMetrics(name, tuple(effect.unit_labels[units].tolist()), sizes, values)
            )
    return tuple(tables)
