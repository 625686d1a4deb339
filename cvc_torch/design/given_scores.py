"""Scores from predictions that were made elsewhere."""

from typing import Any

import numpy as np
import pandas as pd

from cvc_torch.families import Family, on_arrays
from cvc_torch.inputs import Floats, Rows

SCALES = ("mean", "score")
# Probabilities in half precision add up to 1 only this nearly.
_SUM_TOLERANCE = 0.02


def columns_of_classes(predictions: Any, classes: tuple[Any, ...]) -> list[int]:
    """The position of each class's column, if the columns are named after the classes."""
    if not isinstance(predictions, pd.DataFrame):
        return []
    # A range from 0 is what pandas gives to columns that have no names. Names can make any other.
    if predictions.columns.identical(pd.RangeIndex(predictions.shape[1])):
        return []
    names, wanted = list(predictions), list(classes)
    # In polars and CSV files names are text, so "1" is the class 1, unless the names merely count.
    if set(names) != set(wanted) and names != list(map(str, range(len(names)))):
        names, wanted = list(map(as_name, names)), list(map(as_name, wanted))
    if len(names) == len(set(wanted)) == len(classes) and set(names) == set(wanted):
        return list(map(names.index, wanted))
    return []


def as_name(label: Any) -> str:
    """A class as the name of a column might spell it."""
    return str(label).casefold().removesuffix(".0")


def as_scores(
    name: str, columns: Floats, rows: Rows, family: Family, scale: str, advice: str = ""
) -> Floats:
    """The scores of these rows, from columns that must suit their scale."""
    if scale == "score":
        return on_arrays(family.from_outputs, columns)
    low, high = family.mean_limits
    if columns.min() < low or columns.max() > high:
        raise ValueError(
            f"{name} must be means between {low:g} and {high:g}, but run from "
            f"{columns.min():g} to {columns.max():g}; for logits or log rates pass scale='score'"
        )
    if columns.shape[1] > 1:
        sums = columns.sum(axis=1, keepdims=True)
        if (misses := np.abs(sums - 1)).max() > _SUM_TOLERANCE:
            raise ValueError(
                f"{name} must be probabilities that add up to 1, but row {rows[misses.argmax()]} "
                f"adds up to {sums[misses.argmax(), 0]:g}; for logits pass scale='score'{advice}"
            )
    return family.clipped_score(columns if family.scores_each_class else columns[:, -1])
