"""The paper's figures, from a study's samples."""

import io
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image
from scipy.stats import gaussian_kde

from cvc_torch.files import replacing
from experiments.tables import METRICS, metrics_of

# Okabe and Ito's colours, which stay apart for the colour-blind; dashes tell them apart in grey.
_STYLES = {
    "truth": {"color": "#000000", "linestyle": "-"},
    "cv": {"color": "#D55E00", "linestyle": "--"},
    "paper": {"color": "#E69F00", "linestyle": "-."},
    "paper_refit": {"color": "#CC79A7", "linestyle": (0, (5, 1, 1, 1, 1, 1))},
    "linear": {"color": "#56B4E9", "linestyle": (0, (3, 1))},
    "default": {"color": "#0072B2", "linestyle": "-"},
    "blocked": {"color": "#009E73", "linestyle": ":"},
}
_PANEL = (3.4, 2.6)
# The axis covers all but this share at either end of CV and the truth, and any estimator's middle.
_TAIL = 0.01


def densities(
    samples: pd.DataFrame, scenarios: Mapping[str, str], names: Mapping[str, str], path: Path
) -> None:
    """A row per scenario and a panel per metric: each estimator's density and its mean."""
    metrics = metrics_of(samples, next(iter(scenarios)))
    figure = _figure(len(scenarios), len(metrics))
    rows = figure.subfigures(len(scenarios), squeeze=False)[:, 0]
    for row, (scenario, title) in zip(rows, scenarios.items(), strict=True):
        row.suptitle(f"{title} ({len(samples)} samples; vertical lines are means)", size="medium")
        panels = row.subplots(1, len(metrics), squeeze=False)[0]
        for axes, metric in zip(panels, metrics, strict=True):
            _draw_densities(axes, _drawn(samples, f"{scenario}/{metric}"), names)
            axes.set(xlabel=METRICS[metric], yticks=[], ylim=(0, None))
            axes.spines[["left", "top", "right"]].set_visible(False)
    _save(figure, panels[0], path)


def means(
    samples: pd.DataFrame, scenarios: Mapping[str, str], names: Mapping[str, str], path: Path
) -> None:
    """A panel per metric: each estimator's mean in each scenario, with a 95% interval."""
    metrics = metrics_of(samples, next(iter(scenarios)))
    figure = _figure(1, len(metrics))
    panels = figure.subplots(1, len(metrics), squeeze=False)[0]
    for axes, metric in zip(panels, metrics, strict=True):
        drawn = [_drawn(samples, f"{scenario}/{metric}") for scenario in scenarios]
        for offset, name in enumerate(n for n in _STYLES if all(n in frame for frame in drawn)):
            axes.errorbar(
                np.arange(len(scenarios)) + 0.04 * (offset - 2),
                [frame[name].mean() for frame in drawn],
                [1.96 * frame[name].sem() for frame in drawn],
                marker=".",
                label=names.get(name, "Truth"),
                **_STYLES[name],
            )
        axes.set_xticks(range(len(scenarios)), list(scenarios.values()))
        axes.set(ylabel=METRICS[metric], xlim=(-0.4, len(scenarios) - 0.6))
        axes.spines[["top", "right"]].set_visible(False)
    _save(figure, panels[0], path)


def _drawn(samples: pd.DataFrame, prefix: str) -> pd.DataFrame:
    columns = {f"{prefix}/{name}": name for name in _STYLES if f"{prefix}/{name}" in samples}
    return samples[list(columns)].rename(columns=columns).dropna(axis="columns", how="all")


def _draw_densities(axes: Axes, drawn: pd.DataFrame, names: Mapping[str, str]) -> None:
    ends = [drawn[["cv", "truth"]].quantile([_TAIL, 1 - _TAIL]), drawn.quantile([0.25, 0.75])]
    low, high = pd.concat(ends).stack().agg(["min", "max"])
    grid = np.linspace(low - (high - low) / 8, high + (high - low) / 8, 200)
    for name, values in drawn.items():
        axes.axvline(values.mean(), linewidth=1, label=names.get(name, "Truth"), **_STYLES[name])
        # Far outliers would set the bandwidth.
        shown = values[values.between(grid[0], grid[-1])]
        if shown.nunique() > 1:
            density = gaussian_kde(shown)(grid) * len(shown) / values.count()
            axes.plot(grid, density, **_STYLES[name])
    axes.set_xlim(grid[0], grid[-1])


def _figure(rows: int, columns: int) -> Figure:
    width, height = _PANEL
    return Figure(figsize=(width * max(columns, 2), height * rows + 0.6), layout="constrained")


def _save(figure: Figure, labelled: Axes, path: Path) -> None:
    handles, labels = labelled.get_legend_handles_labels()
    columns = len(labels) if figure.get_figwidth() > 2 * _PANEL[0] else 3
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
    drawing = io.BytesIO()
    figure.savefig(drawing, dpi=100)
    with replacing(path) as temporary:
        # A palette makes the file a third of the size.
        Image.open(drawing).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(temporary)
