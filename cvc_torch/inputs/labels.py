"""Checking the user's labels, and encoding them as floats."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cvc_torch.inputs.checks import Floats, as_column, tuples_as_labels
from cvc_torch.inputs.containers import as_numeric


@dataclass(frozen=True, eq=False)
class Labels:
    """Labels as floats, shape (n,).

    Attributes:
        positive: Of two classes, the user's label that became 1.
        classes: The user's label for each of the values 0, 1, ...; empty unless they are classes.
    """

    values: Floats
    positive: Any = None
    classes: tuple[Any, ...] = ()


def encode_numbers(y: Any) -> Labels:
    """Real labels, which must vary."""
    values = as_numeric("y", as_column("y", y).to_numpy()).astype(np.float64)
    if len(values) and values.min() == values.max():
        raise ValueError(f"y is constant: every value is {values[0]:g}")
    return Labels(values)


def encode_counts(y: Any) -> Labels:
    """Whole numbers from 0."""
    labels = encode_numbers(y)
    bad = (labels.values < 0) | (labels.values % 1 != 0)
    if bad.any():
        raise ValueError(
            "y must hold counts (whole numbers from 0) for the poisson family, "
            f"got {labels.values[bad.argmax()]:g} at row {bad.argmax()}"
        )
    return labels


def encode_two_classes(y: Any, positive: Any) -> Labels:
    """1 for the positive class and 0 for the other. With `positive=None` the labels decide."""
    column = as_column("y", y)
    classes = _distinct(column)
    if len(classes) == 1:
        raise ValueError(f"y has one class, {classes[0]!r}; the bernoulli family needs two")
    if len(classes) != 2:
        raise ValueError(
            f"y must have two classes for the bernoulli family, got {len(classes)} distinct "
            f"values, starting with {classes[:5]}; for more classes pass family='categorical', "
            "and for numbers 'gaussian' or 'poisson'"
        )
    if positive is None:
        positive = _usual_positive(column, classes)
    elif positive not in classes:
        raise ValueError(f"positive={positive!r} is not a class of y: {classes}")
    negative, positive = classes if classes.index(positive) else reversed(classes)
    values = (column == positive).to_numpy(np.float64, copy=True)
    return Labels(values, positive, (negative, positive))


def encode_classes(y: Any, classes: Sequence[Any] | None) -> Labels:
    """Each label's position in `classes`, which are by default those of y."""
    column = as_column("y", y)
    present = _distinct(column)
    if classes is None:
        _check_are_classes(column, present)
        classes = classes_of(column)
    index = pd.Index(classes, dtype=object, tupleize_cols=False)
    codes = index.get_indexer(column.astype(object))
    if codes.min(initial=0) < 0:
        raise ValueError(
            f"y has {column[codes.argmin()]!r} at row {codes.argmin()}, which is not one of "
            f"classes={list(classes)}"
        )
    if len(present) == 1:
        raise ValueError(f"y has one class, {present[0]!r}; the categorical family needs more")
    return Labels(codes.astype(np.float64), classes=tuple(classes))


def check_classes(classes: Sequence[Any]) -> tuple[Any, ...]:
    """The classes that the user has named, as plain values."""
    listed = as_column("classes", tuples_as_labels(classes))
    if len(listed) < 2 or not listed.is_unique:
        raise ValueError(f"classes must be two or more distinct labels, got {classes}")
    return tuple(_distinct(listed))


def classes_of(y: Any) -> list[Any]:
    """The distinct labels, sorted or in the order of their categories."""
    column = as_column("y", y)
    classes = _distinct(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return sorted(classes, key=list(column.cat.categories).index)
    try:
        return sorted(classes)
    except TypeError:
        raise TypeError(f"y must hold labels of one type, got {classes[:10]}") from None


def _distinct(column: pd.Series) -> list[Any]:
    return [c.item() if isinstance(c, np.generic) else c for c in column.unique()]


def _usual_positive(column: pd.Series, classes: list[Any]) -> Any:
    if set(classes) in ({0, 1}, {-1, 1}):
        return max(classes)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return classes_of(column)[-1]
    if all(isinstance(label, str) for label in classes):
        return max(classes, key=lambda label: (label.casefold(), label))
    raise ValueError(
        f"y must be 0/1, -1/1, booleans or strings for the bernoulli family, got {classes}; "
        f"to keep these, pass family=Bernoulli(positive={classes[-1]!r})"
    )


def _check_are_classes(column: pd.Series, present: list[Any]) -> None:
    if fractions := [c for c in present if isinstance(c, float) and c % 1]:
        raise ValueError(
            f"y must hold classes for the categorical family, but has {fractions[0]:g} among "
            f"{len(present)} distinct values; for real labels pass family='gaussian'"
        )
    counts = column.value_counts()
    if lone := counts.index[counts == 1].tolist():
        raise ValueError(
            f"y has one row only of class {lone[0]!r} ({len(lone)} of its {len(present)} "
            "classes are so), which no fold can both learn and test; merge or drop such "
            "classes, or name all of them in Categorical(classes=...)"
        )
