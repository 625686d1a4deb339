"""The scoreboard's tables and its picture."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from experiments import runner, tables
from experiments.scoreboard import real, series
from experiments.scoreboard.design import Design
from experiments.scoreboard.scoring import judge

_SHOWN = {
    "cv": ("Random CV", "v"),
    "corrected": ("CV_c", "s"),
    "plain_blocked": ("GroupKFold, or KFold in time", "D"),
    "estimate": ("Estimate", "o"),
}


def metrics_of(samples: pd.DataFrame) -> list[str]:
    return [name.removesuffix("/truth") for name in samples if name.endswith("/truth")]


def board(samples: Mapping[str, pd.DataFrame], designs: Mapping[str, Design]) -> pd.DataFrame:
    """A row for each design and metric; `first` marks the family's own loss."""
    rows = {
        (name, metric): judge(own, metric) | {"first": not position, "tuning": designs[name].tuning}
        for name, own in samples.items()
        for position, metric in enumerate(metrics_of(own))
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["design", "metric"])


def report(samples: Mapping[str, pd.DataFrame], designs: Mapping[str, Design], folder: Path) -> str:
    """The tables. The whole board goes into `folder`, with the picture if it has real designs."""
    scores = board(samples, designs)
    scores.to_csv(folder / "scoreboard.csv")
    if names := [name for name in samples if name in real.DESIGNS | series.REAL]:
        draw({name: samples[name] for name in names}, folder / "scoreboard.png")
    parts = []
    for tuning, title in ((True, "Tuning designs"), (False, "Held-out designs")):
        if len(half := scores[scores["tuning"] == tuning]):
            parts += [title, _by_design(half), _overall(half)]
    for name, own in samples.items():
        metric, variants = metrics_of(own)[0], designs[name].variants
        shown = [variant + end for variant in variants for end in ("", "_estimate")]
        if shown:
            summary = runner.summarise(own, metric).loc[shown, ["removed", "removed_se", "rmse"]]
            parts.append(f"{name}, {metric}, by other methods\n\n{summary.round(3).to_string()}")
    for column, title in (
        ("told_apart", "Equal learners whose paired interval excludes 0"),
        ("same_inputs_ratio", "The estimate's RMSE over CV_c's, against new effects at the same X"),
    ):
        if column in scores:
            parts.append(f"{title}\n\n{scores[column].dropna().round(3).to_string()}")
    return "\n\n".join(parts)


def in_full(samples: pd.DataFrame) -> str:
    """Each estimator's bias, RMSE and share of the bias removed on one design."""
    others = ["low", "high", "truth_error", "told_apart"]
    parts = []
    for metric in metrics_of(samples):
        summary = runner.summarise(samples, metric).drop(others, errors="ignore")
        parts.append(f"{metric}\n{summary.round(4).to_string()}")
    return "\n\n".join(
        [*parts, f"A warning fired in {samples['warned'].mean():.1%} of the samples."]
    )


def draw(samples: Mapping[str, pd.DataFrame], path: Path) -> None:
    """Each estimator's mean on each design's own loss, as a share of the truth."""
    from matplotlib.figure import Figure

    figure = Figure((7, 1 + 0.36 * len(samples)), layout="constrained")
    axes, places = figure.add_subplot(), np.arange(len(samples))
    for step, (name, (label, marker)) in enumerate(_SHOWN.items()):
        shares = []
        for own in samples.values():
            summary = runner.summarise(own, metrics_of(own)[0])
            shares.append(summary.loc[name, ["bias", "bias_se"]] / summary.loc["truth", "mean"])
        biases, errors = 100 * np.array(shares, float).T
        style = {"color": "black"} if name == "estimate" else {"fillstyle": "none", "alpha": 0.8}
        heights = places + 0.16 * (step - 1.5)
        axes.errorbar(100 + biases, heights, xerr=errors, fmt=marker, ms=4, label=label, **style)
    axes.axvline(100, color="0.4", linestyle="--", linewidth=1)
    axes.set_yticks(places, list(samples))
    axes.set(xlabel="Reported loss, as % of the true loss on future rows (± 1 standard error)")
    axes.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=len(_SHOWN), frameon=False)
    figure.savefig(path, dpi=110)


def _by_design(scores: pd.DataFrame) -> str:
    header = ["Design", "Metric", "Samples", "Truth", "CV's bias", "CV_c removes"]
    header += ["Estimate removes", "RMSE ratio", "CV_c's", "Floor's", "Coverage", "Width", "Warned"]
    rows = [
        [
            f"{design}{' †' * (own.too_few > 0.5)}" * own["first"],
            metric,
            f"{own.samples:.0f}",
            f"{own.truth:.3f}",
            f"{own.cv_bias:+.3f}",
            *(
                tables.with_error(own[f"{name}_removed"], own[f"{name}_removed_se"], percent=True)
                for name in ("corrected", "estimate")
            ),
            f"{own.ratio:.2f} ({own.ratio_se:.2f})",
            *(f"{own[name]:.2f}" for name in ("corrected_ratio", "floor_ratio")),
            f"{own.coverage:.0%}",
            f"{own.width:.2f}",
            f"{own.warned:.0%}" * own["first"],
        ]
        for (design, metric), own in scores.iterrows()
    ]
    return tables.markdown(header, rows)


def _overall(scores: pd.DataFrame) -> str:
    lines = []
    for title, own in (("Own losses", scores[scores["first"]]), ("All metrics", scores)):
        ratio, floor = np.exp(np.log(own[["ratio", "floor_ratio"]].astype(float)).mean())
        enough = own[own["too_few"] <= 0.5]
        lines.append(
            f"{title}: geometric mean RMSE ratio {ratio:.3f} (floor {floor:.3f}), coverage "
            f"{np.average(own['coverage'], weights=own['samples']):.1%}, mean width "
            f"{own['width'].mean():.2f} ({enough['width'].mean():.2f} without †)."
        )
    return "\n".join(lines)
