"""Plots of estimates and ROC curves. Matplotlib is imported on first use."""

import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from cvc_torch.estimation.estimates import Estimate, Roc
from cvc_torch.estimation.roc import Curve
from cvc_torch.results.tables import percent, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PARTS = (("CV", "cv", "v"), ("CV_c", "corrected", "s"), ("blocked CV", "blocked", "D"))
_LETTERS_ACROSS = 28


def new_panels(count: int, layers: int = 1) -> tuple["Figure", list["Axes"]]:
    """A pyplot figure with `count` panels, at most four to a row.

    Each further layer has a panel below each of those. The list goes layer by layer.
    """
    from matplotlib import pyplot

    columns = min(count, 4)
    rows = -(-count // columns) * layers
    figure = pyplot.figure(figsize=(3.6 * columns, 3.4 * rows), layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    return figure, [
        figure.add_subplot(grid[i // columns * layers + layer, i % columns])
        for layer in range(layers)
        for i in range(count)
    ]


def literal(text: str) -> str:
    """Keep Matplotlib from reading a user's text as mathematics."""
    return printable(text).replace("$", r"\$")


def wrapped(text: str, width: int = 30) -> str:
    """A user's text on lines that leave room for the plot."""
    return "\n".join(map(literal, textwrap.wrap(printable(text), width)))


def draw_result_roc(axes: "Axes", roc: Roc, *, fitted: bool) -> None:
    """Draw the estimate's curve, and that of ordinary CV where the two differ."""
    expected = roc.expected
    if not fitted:
        draw_roc(axes, {"model": roc.raw})
    elif expected is None:
        draw_roc(axes, {"CV": roc.raw, "CV_c": roc.corrected})
        axes.set_title("ROC of the ordinary folds")
    else:
        curves = {"estimate": expected}
        if not np.array_equal([expected.fpr, expected.tpr], [roc.fpr, roc.tpr]):
            curves["CV, flattering" if roc.raw.auc > roc.auc else "CV"] = roc.raw
        axes.set_prop_cycle(color=["black", "tab:blue"], linestyle=["-", "--"])
        draw_roc(axes, curves)


def draw_roc(axes: "Axes", curves: Mapping[str, Curve]) -> None:
    """Draw named ROC curves, with their areas in the legend."""
    for name, curve in curves.items():
        if not np.isnan(curve.auc):
            axes.plot(curve.fpr, curve.tpr, label=f"{literal(name)} (AUC {curve.auc:.3f})")
    axes.plot([0, 1], [0, 1], color="0.7", linestyle=":")
    axes.set(title="ROC", xlabel="False positive rate", ylabel="True positive rate")
    axes.legend(loc="lower right", frameon=False, fontsize="small")


def draw_intervals(
    axes: "Axes", title: str, estimates: Mapping[str, Estimate], confidence: float, *, parts: bool
) -> None:
    """Draw each named estimate with its interval, and with `parts` what it was made from."""
    places = np.arange(len(estimates))
    values, lows, highs = np.array([(e.estimate, *e.interval) for e in estimates.values()]).T
    label = "estimate" if np.isnan(lows).all() else f"estimate, {percent(confidence)} interval"
    bars = np.abs([values - lows, highs - values])
    axes.errorbar(places, values, bars, fmt="o", color="black", capsize=4, label=label)
    for step, (name, part, marker) in enumerate(_PARTS if parts else (), start=1):
        others = [getattr(estimate, part) for estimate in estimates.values()]
        axes.plot(places + 0.12 * step, others, marker, fillstyle="none", label=name)
    axes.set_xticks(places, [wrapped(name, 20) for name in estimates])
    if len(estimates) * max(map(len, estimates)) > _LETTERS_ACROSS:
        axes.tick_params(axis="x", labelrotation=90, labelsize="small")
    axes.set(title=wrapped(title), xlim=(-0.4, len(estimates) - 0.3))
    axes.grid(axis="y", color="0.9")


def add_legend(figure: "Figure") -> None:
    """Explain the first panel's marks below the figure, where they cannot pass for values."""
    figure.legends.clear()
    handles, labels = figure.axes[0].get_legend_handles_labels()
    columns = len(labels) if figure.get_figwidth() > 7 else 2
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)


def draw_estimates(
    axes: "Axes", title: str, series: Mapping[str, Mapping[str, tuple[float, float]]]
) -> None:
    """Draw `series[estimator][category] = (value, error)` as points with bars of ±1 error."""
    categories = list(dict.fromkeys(name for points in series.values() for name in points))
    for order, (estimator, points) in enumerate(series.items()):
        # Several estimators of one category stand side by side.
        shift = 0.15 * (order - (len(series) - 1) / 2) if len(points) > 1 else 0
        positions = [categories.index(name) + shift for name in points]
        values, errors = zip(*points.values(), strict=True)
        axes.errorbar(positions, values, errors, fmt="o", label=literal(estimator))
    axes.set_xticks(range(len(categories)), [literal(name) for name in categories])
    axes.set(title=literal(title), xlim=(-0.5, len(categories) - 0.5))
    axes.grid(axis="y", color="0.9")
