"""Plots of estimates and ROC curves. Matplotlib is imported on first use."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from cvc_torch.correction.roc import Curve
from cvc_torch.results.tables import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def new_panels(count: int) -> tuple["Figure", list["Axes"]]:
    """A pyplot figure with `count` panels, at most four to a row."""
    from matplotlib import pyplot

    columns = min(count, 4)
    rows = -(-count // columns)
    figure = pyplot.figure(figsize=(3.6 * columns, 3.4 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def literal(text: str) -> str:
    """Keep Matplotlib from reading a user's text as mathematics."""
    return printable(text).replace("$", r"\$")


def draw_roc(axes: "Axes", curves: Mapping[str, Curve]) -> None:
    """Draw named ROC curves, with their areas in the legend."""
    for name, curve in curves.items():
        axes.plot(curve.fpr, curve.tpr, label=f"{literal(name)} (AUC {curve.auc:.3f})")
    axes.plot([0, 1], [0, 1], color="0.7", linestyle=":")
    axes.set(title="ROC", xlabel="False positive rate", ylabel="True positive rate")
    axes.legend(loc="lower right", frameon=False)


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
