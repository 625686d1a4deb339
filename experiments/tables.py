"""A study's samples as Markdown tables."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from experiments.runner import summarise

METRICS = {
    "log_loss": "Log loss",
    "zero_one": "Zero-one loss",
    "auc": "AUC",
    "poisson_nll": "Poisson NLL",
    "poisson_kernel": "Poisson NLL without log y!",
}


def estimators(method: str, **others: str) -> dict[str, str]:
    """The names of a study's estimators in order, given the paper's method and any others."""
    return {
        "cv": "CV",
        "paper": f"Paper ({method})",
        **others,
        "default": "Default CV_c",
        "blocked": "Blocked CV",
        "estimate": "Estimate",
    }


def metrics_of(samples: pd.DataFrame, scenario: str) -> list[str]:
    """The metrics that a scenario measured."""
    return [metric for metric in METRICS if f"{scenario}/{metric}/truth" in samples]


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table of text cells."""
    lines = [f"| {' | '.join(cells)} |" for cells in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def with_error(value: float, error: float, *, percent: bool = False, sign: str = "") -> str:
    """A value and, in brackets, its standard error."""
    if percent:
        return f"{value:.0%} ({100 * error:.0f})".replace("-", "−")
    digits = 4 if error < 0.002 else 3
    return f"{value:{sign}.{digits}f} ({error:.{digits}f})".replace("-", "−")


def accuracy(samples: pd.DataFrame, scenario: str, names: Mapping[str, str]) -> str:
    """The bias, RMSE and share of CV's bias removed, for each metric and estimator."""
    rows = []
    for metric in metrics_of(samples, scenario):
        prefix = f"{scenario}/{metric}"
        summary = summarise(samples, prefix)
        heading = f"{METRICS[metric]}, truth {summary.loc['truth', 'mean']:.3f}"
        for name in (name for name in names if name in summary.index):
            own = summary.loc[name]
            change = samples[f"{prefix}/{name}"] - samples[f"{prefix}/cv"]
            against_cv = [
                with_error(change.mean(), change.sem(), sign="+"),
                with_error(own.removed, own.removed_se, percent=True),
            ]
            bias = with_error(own.bias, own.bias_se, sign="+")
            rmse = with_error(own.rmse, own.rmse_se)
            rows.append(
                [heading, names[name], bias, rmse, *(["", ""] if name == "cv" else against_cv)]
            )
            heading = ""
    return markdown(["Metric", "Estimator", "Bias", "RMSE", "Less CV", "Bias removed"], rows)


def generators(samples: pd.DataFrame, scenario: str, names: Mapping[str, str]) -> str:
    """For each corrected estimator, its generator's variances and how often it warned."""
    rows = []
    for name in (name for name in names if f"{scenario}/warned/{name}" in samples):
        variances = samples.filter(regex=f"^{scenario}/variance \\d+/{name}$")
        counts = (samples[f"{scenario}/{kind}/{name}"] for kind in ("warned", "trouble"))
        rows.append(
            [
                names[name],
                ", ".join(f"{value:.2f}" for value in np.mean(variances.to_numpy(), axis=0)),
                *(f"{count.sum():.0f} ({count.mean():.1%})" for count in counts),
            ]
        )
    return markdown(["Estimator", "Mean variances", "Disagreement warnings", "Fit warnings"], rows)


def report(samples: pd.DataFrame, scenarios: Mapping[str, str], names: Mapping[str, str]) -> str:
    """Both tables for each scenario, under its title."""
    return "\n\n".join(
        f"{title}: {len(samples)} samples, standard errors in brackets\n\n"
        f"{accuracy(samples, scenario, names)}\n\n{generators(samples, scenario, names)}"
        for scenario, title in scenarios.items()
    )
