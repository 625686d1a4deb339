"""The plot of a study's regions and targets, beside the distances that were matched."""

from typing import TYPE_CHECKING

import numpy as np

from cvc_torch.effects.space.distances import LEVELS
from cvc_torch.effects.space.target_map import TargetMap
from cvc_torch.inputs import Floats
from cvc_torch.results.plots import new_panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_map(found: TargetMap) -> "Figure":
    """A panel for the places, and one for the distributions of nearest distances."""
    figure, (places, distances) = new_panels(2)
    figure.set_size_inches(9.5, 4.5)
    _draw_places(places, found)
    for label, quantiles, colour, style in (
        ("targets to data", found.target_distances, "black", "-"),
        ("test to training rows", found.test_distances, "C0", "-"),
        ("the same in random folds", found.random_distances, "C1", "--"),
    ):
        distances.step(quantiles, LEVELS, style, where="post", color=colour, label=label)
    distances.set(title="Nearest distances", ylabel="Share within that distance", ylim=(0, 1))
    distances.set_xlabel("Distance (km)" if found.lonlat else "Distance")
    distances.legend(loc="lower right", frameon=False)
    return figure


def _draw_places(axes: "Axes", found: TargetMap) -> None:
    """Rows in their regions' colours, over grey targets. Of three dimensions, the first two."""
    from matplotlib import colormaps

    rows, targets = found.coords[:, :2], found.targets[:, :2]
    if found.lonlat:
        middle = np.degrees(np.angle(np.exp(1j * np.radians(rows[:, 0])).mean()))
        rows, targets = _around(middle, rows), _around(middle, targets)
        aspect = 1 / max(np.cos(np.radians(rows[:, 1].mean())), 0.1)
        axes.set(xlabel="Longitude", ylabel="Latitude", aspect=aspect)
    elif rows.shape[1] == 1:
        rows, targets = np.insert(rows, 1, 1, axis=1), np.insert(targets, 1, 0, axis=1)
        axes.set_yticks([0, 1], ["targets", "rows"])
        axes.set_ylim(-1, 2)
    else:
        axes.set_aspect("equal")
    # The palette's two greys would pass for targets.
    palette = np.delete(colormaps["tab20"](np.arange(20)), [14, 15], axis=0)
    regions = found.regions.astype(np.intp)
    axes.scatter(targets[:, 0], targets[:, 1], s=6, color="0.82", linewidths=0)
    axes.scatter(rows[:, 0], rows[:, 1], s=10, color=palette[regions % len(palette)], linewidths=0)
    for region in np.unique(regions):
        x, y = rows[regions == region].mean(axis=0)
        axes.text(x, y, str(region), ha="center", va="center", size="x-small")
    axes.set(title="Regions, and targets in grey", adjustable="datalim")


def _around(middle: float, degrees: Floats) -> Floats:
    """Longitudes within 180° of `middle`, so that a map across the date line is in one piece."""
    longitudes = (degrees[:, 0] - middle + 180) % 360 + middle - 180
    return np.column_stack([longitudes, degrees[:, 1]])
