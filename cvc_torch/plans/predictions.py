"""A job's predictions: their file, and the checks of their job and their scale."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cvc_torch.design.given_scores import SCALES, as_scores, columns_of_classes
from cvc_torch.families import LabelKind, on_arrays
from cvc_torch.fitting.mistaken_means import are_probabilities, look_like_means
from cvc_torch.inputs import Floats, as_numeric, as_pandas
from cvc_torch.plans.encoding import checksum
from cvc_torch.plans.tasks import StoredTask, as_csv, numbers, parse_csv

# Counts are on the wrong scale if their level is off by the first factor, and right to within the
# second on the other scale.
_FAR_OFF, _ABOUT_RIGHT = 3.0, 1.5
# Between these mean counts, sound predictions for unusual units could pass for the other scale.
_UNCLEAR = 0.3, 4.0


@dataclass(frozen=True, eq=False)
class Predictions:
    """Values that suit their job, in the order of the job's test rows.

    Attributes:
        columns: As they were given, shape (t, width).
    """

    task: StoredTask
    columns: Floats
    scale: str
    scores: Floats

    @property
    def checksum(self) -> str:
        """Equal for equal values, however their file spells them."""
        return checksum([self.columns + 0.0, self.scale])

    def as_csv(self) -> bytes:
        """The file that `from_file` reads."""
        values = zip(_names(self.scale, self.columns.shape[1]), self.columns.T, strict=True)
        return as_csv({"job": self.task.details["job"], "row": self.task.fit.test, **dict(values)})


def from_values(task: StoredTask, values: Any, scale: str) -> Predictions:
    """From what `score` would take."""
    table, test = as_pandas(values), task.fit.test
    if isinstance(table, pd.Series | pd.DataFrame):
        index = table.index.tolist()
        if index != test.tolist() and set(index) == set(test.tolist()):
            raise ValueError(
                "predictions has the test rows in its index, but not in the order of job.test; "
                "pass predictions.loc[job.test], or an array if the order is right"
            )
    columns = as_numeric("predictions", values).astype(np.float64)
    family, classes = task.plan.family, task.plan.classes
    if order := columns_of_classes(table, classes):
        if set(classes) == set(range(len(classes))) and list(classes) != sorted(classes):
            raise ValueError(
                f"predictions has the columns {list(table)}, which could be the classes or their "
                f"codes; pass an array whose columns are the classes {list(classes)}"
            )
        columns = columns[:, order]
    shape, columns = columns.shape, columns[:, None] if columns.ndim == 1 else columns
    if columns.shape not in [(len(test), width) for width in family.widths]:
        wanted = (len(test), *family.score_shape)
        raise ValueError(f"predictions must have shape {wanted} for job.test, got {shape}")
    scores = as_scores("predictions", columns, test, family, scale)
    if not np.isfinite(on_arrays(family.mean, scores)).all():
        raise ValueError(f"predictions has the score {scores.max():g}, whose mean is infinite")
    return Predictions(task, columns, scale, scores)


def from_file(task: StoredTask, content: bytes) -> Predictions:
    """From a CSV file, whose rows may be in any order."""
    # A number that has lost its last digits is still a number.
    if not content.endswith(b"\n"):
        raise ValueError("it does not end with a line break, so it may be half-written")
    table, test, name = parse_csv(content), task.fit.test, task.details["job"]
    choices = [(own, _names(own, width)) for own in SCALES for width in task.plan.family.widths]
    given = [(scale, names) for scale, names in choices if {"job", "row", *names} <= set(table)]
    if len(given) != 1:
        raise ValueError(
            f"it must have the columns job and row, and just one of "
            f"{[', '.join(names) for _, names in choices]}; got {list(table)}"
        )
    if others := set(table["job"]) - {name}:
        raise ValueError(f"it is for {others.pop()!r}, but this is {name!r}")
    if len(rows := numbers(table["row"])) != len(test):
        raise ValueError(f"it has {len(rows)} rows for {len(test)} test rows")
    if not np.array_equal(np.sort(rows), np.sort(test)):
        absent = np.setdiff1d(test, rows)[:5].tolist()
        raise ValueError(f"its row numbers are not those of test.csv: it lacks {absent}")
    ((scale, names),) = given
    order = np.argsort(rows, kind="stable")[np.argsort(np.argsort(test, kind="stable"))]
    return from_values(task, np.column_stack([numbers(table[own])[order] for own in names]), scale)


def _names(scale: str, width: int) -> list[str]:
    return [scale] if width == 1 else [f"{scale}_{code}" for code in range(width)]


def with_checked_scale(given: Predictions) -> Predictions:
    """Raise if the values only make sense on the other scale.

    This is a guess, so it is not made again of accepted ones, which a later release must still use.
    """
    task, family = given.task, given.task.plan.family
    if family.label_kind is LabelKind.COUNT:
        as_means, as_scores = given.columns, on_arrays(family.mean, given.columns)
        own, other = (as_means, as_scores) if given.scale == "mean" else (as_scores, as_means)
        is_off = _miss(task, own) > _FAR_OFF and _miss(task, other) < _ABOUT_RIGHT
        is_mistaken = is_off and not _UNCLEAR[0] < task.fit.labels.mean() < _UNCLEAR[1]
    else:
        is_mistaken = given.scale == "score" and (
            are_probabilities(given.columns) or look_like_means(given.scores, [task.fit], family)
        )
    if is_mistaken:
        scale = "score" if given.scale == "mean" else "mean"
        raise ValueError(
            f"predictions were given as {given.scale}s, but look like {scale}s, from "
            f"{given.columns.min():g} to {given.columns.max():g}; submit them as {scale!r}, after "
            f"converting them if they really are {given.scale}s"
        )
    return given


def _miss(task: StoredTask, counts: Floats) -> float:
    """The factor between these counts' rate and that of the training rows."""
    trained, tested = (np.exp(numbers(own.get("offset", ["0"]))).mean() for own in task.tables)
    rates = sorted([task.fit.labels.mean() / trained, counts.mean() / tested])
    return rates[1] / rates[0] if rates[0] > 0 else math.inf
