"""The bias of CV on real data, free of the luck of which people or hosts were drawn.

Truth less CV is noisy mainly because some units are harder to predict than others. The other
samples show how hard each unit is. Their verdict cannot depend on this sample's split, so the gap
in difficulty between its new and its old units has mean 0, and serves as a control variate.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from cvc_torch.inputs import Floats
from experiments import tables
from experiments.truth import Examined

_FEWEST_SAMPLES = 5


def columns(
    scenario: str, learner: Examined, y_new: Floats, old_units: np.ndarray, new_units: np.ndarray
) -> dict[str, float]:
    """Each unit's number of old and of new rows, and the log loss of the new ones."""
    scores = np.array(learner.new_scores)
    losses = pd.Series(np.mean(np.logaddexp(0, scores) - y_new * scores, axis=0))
    parts = {
        "old": pd.Series(old_units).value_counts(),
        "new": pd.Series(new_units).value_counts(),
        "loss": losses.groupby(new_units).sum(),
    }
    return {
        f"{scenario}/units/{part}/{unit}": value
        for part, values in parts.items()
        for unit, value in values.items()
    }


def luck(old: Floats, new: Floats, loss: Floats) -> Floats:
    """How much harder each sample's new rows are than its old ones; inputs are (samples, units)."""
    rows, total = new.sum(axis=0) - new, loss.sum(axis=0) - loss
    overall = total.sum(axis=1, keepdims=True) / rows.sum(axis=1, keepdims=True)
    difficulty = np.where(rows > 0, total / rows.clip(min=1), overall)
    return np.average(difficulty, 1, weights=new) - np.average(difficulty, 1, weights=old)


def report(samples: pd.DataFrame, scenario: str, names: Mapping[str, str]) -> str:
    """The log-loss bias of CV net of `luck`, and the share of it that each estimator removes."""
    if len(samples) < _FEWEST_SAMPLES:
        return ""
    prefix = f"{scenario}/units/"
    units = sorted({name.split("/", 3)[3] for name in samples if name.startswith(prefix)})
    counts = [
        samples.reindex(columns=[f"{prefix}{part}/{unit}" for unit in units]).fillna(0).to_numpy()
        for part in ("old", "new", "loss")
    ]
    shown = [name for name in names if name != "cv"]
    losses = samples[[f"{scenario}/log_loss/{name}" for name in ("truth", *shown)]]
    changes = losses.sub(samples[f"{scenario}/log_loss/cv"], axis="index").to_numpy()

    def estimates(kept: np.ndarray) -> Floats:
        gap, *corrections = changes[kept].mean(axis=0)
        bias = gap - luck(*(part[kept] for part in counts)).mean()
        return np.array([bias, *(np.array(corrections) / bias)])

    # Each sample's value depends on the other samples, which the jackknife allows for.
    everyone = np.arange(len(samples))
    leaving_one = [estimates(everyone != index) for index in everyone]
    bias, *shares = zip(
        estimates(everyone), np.sqrt(len(samples) - 1) * np.std(leaving_one, axis=0), strict=True
    )
    table = tables.markdown(
        ["Truth less CV", *(names[name] for name in shown)],
        [[tables.with_error(*bias), *(tables.with_error(*own, percent=True) for own in shares)]],
    )
    return f"\n\nLog-loss bias removed, net of the units' difficulty ({scenario})\n\n{table}"
