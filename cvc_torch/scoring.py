"""Metrics with intervals for the predictions of a model that is already trained."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cvc_torch import tuning
from cvc_torch.design.arguments import check_confidence, check_ids, check_indexes, encoded
from cvc_torch.design.held_out import HeldOut
from cvc_torch.design.residuals import fold_residuals
from cvc_torch.diagnostics.trained_model import about_a_trained_model
from cvc_torch.effects.adapting import adapted
from cvc_torch.effects.base import Effect, as_effects
from cvc_torch.families import Categorical, Family, as_family, classes_of, on_arrays
from cvc_torch.findings.finding import issue
from cvc_torch.inputs import Floats, as_numeric, as_pandas, check_choice
from cvc_torch.metrics.resolving import as_measures
from cvc_torch.pipeline.reporting import report_trained
from cvc_torch.results.result import Result

_SCALES = ("mean", "score")
# Probabilities in half precision add up to 1 only this nearly.
_SUM_TOLERANCE = 0.02


def score(
    y: Any,
    predictions: Any,
    *,
    effects: Effect | Sequence[Effect],
    trained_on: Effect | Sequence[Effect] | None = None,
    family: str | Family = "bernoulli",
    metrics: Any = None,
    scale: str = "mean",
    confidence: float = 0.95,
) -> Result:
    """A trained model's metrics on test rows, with intervals that allow for the rows' links.

    Nothing is fitted, so nothing can be corrected: the test rows must be as new to the model as
    future rows will be.

    Args:
        y: The test labels, shape (n,).
        predictions: For two classes, the positive one's probability (n,) or both (n, 2); for more,
            shape (n, C), in the order of `result.classes`; for numbers, the predicted mean (n,).
            A DataFrame whose columns are the classes is matched by name.
        effects: What links the test rows, and whether future data will share it.
        trained_on: The same effects on the model's training rows. There is a warning if the two
            sets of rows have a new unit in common.
        family, metrics, confidence: As in `cross_validate`.
        scale: "mean", or "score" for logits and log rates.

    Example:
        >>> from cvc_torch import Clusters
        >>> y, probability = [0, 1, 1, 0, 1, 0], [0.2, 0.7, 0.4, 0.1, 0.9, 0.3]
        >>> result = score(y, probability, effects=Clusters(list("aabbcc")), metrics="accuracy")
        >>> round(result["accuracy"].estimate, 2), list(result.by_unit()["accuracy"])
        (0.83, [1.0, 0.5, 1.0])
    """
    confidence, family = check_confidence(confidence), as_family(family)
    named = isinstance(family, Categorical) and family.classes is not None
    if isinstance(family, Categorical) and not named:
        # A class with one row is no fault here, as nothing is trained.
        family = replace(family, classes=classes_of(y))
    labels = encoded(y, family)
    columns = predictions
    if order := _columns_of_classes(as_pandas(predictions), labels.classes):
        columns = as_numeric("predictions", predictions)[:, order]
    elif np.shape(predictions)[1:] >= (2,) and not named:
        _check_order(labels.classes)
    family, rows = family.for_labels(labels), np.arange(len(labels.values))
    scores = _as_scores(columns, family, len(rows), check_choice("scale", scale, _SCALES))
    effects = as_effects(effects, len(rows), rows_of="y")
    measures = as_measures(metrics, family, labels)
    held = HeldOut(labels.values, scores, rows, np.zeros_like(rows))
    # No forward folds report a trend here, so it stays in and widens the interval.
    residuals = partial(fold_residuals, held, labels.values, family, times=None)
    effects = adapted(effects, residuals, tuning.FEWEST_SCORED_UNITS)

    findings = check_indexes(effects, y=y, predictions=predictions) + check_ids(effects)
    findings += about_a_trained_model(held, labels, effects, measures, trained_on)
    issue(findings, stacklevel=2)
    return report_trained(held, labels, effects, measures, confidence, findings)


def _columns_of_classes(predictions: Any, classes: tuple[Any, ...]) -> list[int]:
    """The position of each class's column, if the columns are named after the classes."""
    # A range is what pandas gives to columns that have no names.
    if not isinstance(predictions, pd.DataFrame) or isinstance(predictions.columns, pd.RangeIndex):
        return []
    names, wanted = list(predictions), list(classes)
    # In polars and CSV files names are text, so "1" is the class 1, unless the names merely count.
    if set(names) != set(wanted) and names != list(map(str, range(len(names)))):
        names, wanted = list(map(_as_name, names)), list(map(_as_name, wanted))
    if len(names) == len(set(wanted)) == len(classes) and set(names) == set(wanted):
        return list(map(names.index, wanted))
    return []


def _as_name(label: Any) -> str:
    return str(label).casefold().removesuffix(".0")


def _check_order(classes: tuple[Any, ...]) -> None:
    """Raise where the columns could be in the library's order or in scikit-learn's."""
    if list(classes) != sorted(classes):
        raise ValueError(
            f"predictions has a column for each class, but their order could be {list(classes)} or "
            f"{sorted(classes)}; pass family=Categorical(classes=...) with the model's order, or "
            "for two classes the positive one's column alone"
        )


def _as_scores(predictions: Any, family: Family, n_rows: int, scale: str) -> Floats:
    values = as_numeric("predictions", predictions).astype(np.float64)
    columns = values[:, None] if values.ndim == 1 else values
    if columns.shape not in [(n_rows, width) for width in family.widths]:
        advice = ""
        if family.scores_each_class:
            advice = "; if y lacks some classes, pass Categorical(classes=...)"
        raise ValueError(
            f"predictions must have shape {(n_rows, *family.score_shape)} for these labels and the "
            f"{family.name} family, got {values.shape}{advice}"
        )
    if scale == "score":
        return on_arrays(family.from_outputs, columns)
    low, high = family.mean_limits
    if columns.min() < low or columns.max() > high:
        raise ValueError(
            f"predictions must be means between {low:g} and {high:g}, but run from "
            f"{columns.min():g} to {columns.max():g}; for logits or log rates pass scale='score'"
        )
    if columns.shape[1] > 1:
        sums = columns.sum(axis=1, keepdims=True)
        if (misses := np.abs(sums - 1)).max() > _SUM_TOLERANCE:
            raise ValueError(
                f"predictions must be probabilities that add up to 1, but row {misses.argmax()} "
                f"adds up to {sums[misses.argmax(), 0]:g}; for logits pass scale='score'"
            )
    return family.clipped_score(columns if family.scores_each_class else columns[:, -1])
