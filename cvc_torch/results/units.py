"""Each cluster's or region's own metrics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cvc_torch.estimation.estimates import Estimate
from cvc_torch.inputs import Floats, read_only
from cvc_torch.results.plots import literal, new_panels, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NAMED, _LONGEST_NAME = 3, 30
# As a share of a panel's width.
_LETTER_WIDTH = 0.023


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
        """The units from worst to best, sized by their rows, over the estimate and its interval."""
        figure, panels = new_panels(len(self.values))
        areas = 4 + 36 * self.rows / self.rows.max()
        for axes, (name, values) in zip(panels, self.values.items(), strict=True):
            estimate = estimates[name]
            axes.axhline(estimate.estimate, color="black", linewidth=1)
            if np.isfinite(estimate.interval).all():
                axes.axhspan(*estimate.interval, color="0.9")
            order = np.argsort(values if estimate.higher_is_better else -values, kind="stable")
            order = order[np.isfinite(values[order])]
            ranks = 1 + np.arange(len(order))
            axes.scatter(ranks, values[order], areas[order], alpha=0.6, linewidths=0, zorder=3)
            worst = [(str(self.labels[unit]), values[unit]) for unit in order[:_NAMED]]
            _name_worst(axes, worst, len(order), low=estimate.higher_is_better)
            axes.locator_params(axis="x", integer=True, nbins=5)
            shown = f"{len(order)} of {len(values)} units of {self.effect}, worst first"
            axes.set(title=wrapped(name), xlabel=wrapped(shown, 40))
        return figure


def _name_worst(axes: "Axes", worst: Sequence[tuple[str, float]], count: int, *, low: bool) -> None:
    """Give each name a line of its own, so that they cannot overlap however close the values."""
    for rank, (name, value) in enumerate(worst, start=1):
        if len(name) > _LONGEST_NAME:
            name = f"{name[: _LONGEST_NAME // 2]}…{name[-_LONGEST_NAME // 2 :]}"
        # A little to the right of its point, as far as the panel has room.
        across = min(0.15 + (rank - 1) / count, 0.95 - _LETTER_WIDTH * len(name))
        up = 0.07 * rank if low else 1 - 0.07 * rank
        axes.annotate(
            literal(name),
            (rank, value),
            (across, up),
            textcoords="axes fraction",
            va="center",
            size="small",
            arrowprops={"arrowstyle": "-", "color": "0.5", "lw": 0.6, "relpos": (0, 0.5)},
        ).set_in_layout(False)
