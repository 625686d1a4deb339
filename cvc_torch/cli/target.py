"""The column to predict, and the family that suits it."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cvc_torch.cli.classes import Classes, read_classes
from cvc_torch.tables import Table, TableError
from cvc_torch.tables.cells import is_missing
from cvc_torch.tables.errors import quote, quote_some

# Whole numbers larger than this are more often ages, prices or marks than counts.
_LARGEST_TYPICAL_COUNT = 20
# Whole numbers with no more distinct values than this may be codes of classes.
_MOST_CODES = 30


@dataclass(frozen=True, eq=False)
class Target:
    """A column's values, shape (n,) with NaN where one is missing, and how they were read.

    The values of a target with classes are positions in `classes`.
    """

    name: str
    values: NDArray[np.float64]
    family: str
    positive: str | int | None
    note: str
    classes: Classes = ()

    @property
    def is_categorical(self) -> bool:
        """Whether a model needs an output for each class."""
        return self.family == "categorical"


def read_target(table: Table, name: str, family: str | None, positive: str | None) -> Target:
    """Read the column as `family`, or as the one that its values suggest."""
    kind = table.kind(name)
    if positive is not None and family not in (None, "bernoulli"):
        raise ValueError(f"--positive is for two classes, but --family is {family}")
    if kind == "empty":
        raise TableError(f"the target {quote(name)} has no values")
    inferred_classes = family is None and positive is None and _has_many_words(table, name)
    if family == "categorical" or inferred_classes:
        codes, classes, notes = read_classes(table, name)
        if len(classes) < 2:
            raise _one_value_error(table, name)
        reason = ", inferred because it has three or more words" if inferred_classes else ""
        note = " ".join([f"Target {quote(name)}: family categorical{reason}.", *notes])
        return Target(name, codes, "categorical", None, note, classes)
    if (kind == "numbers" and positive is None) or family not in (None, "bernoulli"):
        values = table.numbers(name)
    elif kind == "labels" or positive is not None:
        values = table.labels(name, positive=positive)
    else:
        values = _two_words(table, name)
    if np.nanmin(values) == np.nanmax(values):
        raise _one_value_error(table, name)

    inferred, reason = _infer(values[~np.isnan(values)])
    chosen = family or inferred
    note = f"Target {quote(name)}: family {chosen}"
    note += "." if family else f", inferred because it {reason}; --family overrides this."
    if family is None and positive is None:
        note += _categorical_hint(table, name, values[~np.isnan(values)])
    if chosen == "poisson":
        _check_counts(table, name, values)
    if chosen != "bernoulli":
        return Target(name, values, chosen, None, note)
    if len(np.unique(values[~np.isnan(values)])) > 2:
        raise TableError(
            f"--family bernoulli needs two classes, but {_listed_values(table, name)}; "
            "for more, use categorical"
        )
    codes = np.where(np.isnan(values), np.nan, values == np.nanmax(values))
    pair = tuple(_spelling(table, name, codes == code) for code in (0, 1))
    return Target(name, codes, chosen, pair[1], note, pair)


def _infer(values: NDArray[np.float64]) -> tuple[str, str]:
    if len(np.unique(values)) <= 2:
        return "bernoulli", "has two values"
    if not _is_count(values).all():
        return "gaussian", "has fractions or negative values"
    # Ratings and years of schooling vary far less than counts of their size would.
    if np.median(values) <= _LARGEST_TYPICAL_COUNT and values.var() >= values.mean() / 2:
        return "poisson", "has small whole numbers that vary as counts do"
    return "gaussian", "has whole numbers too large or too alike for counts"


def _has_many_words(table: Table, name: str) -> bool:
    """Whether the column is text that does not come down to two classes."""
    if table.kind(name) != "text":
        return False
    words = [cell for cell in dict.fromkeys(table.text(name)) if not is_missing(cell)]
    try:
        table.labels(name, positive=max(words, key=str.casefold))
    except TableError:
        return len(set(map(str.casefold, words))) > 2
    return False


def _categorical_hint(table: Table, name: str, values: NDArray[np.float64]) -> str:
    """A pointer to the categorical family, where the values could be its classes."""
    distinct = np.unique(values)
    if 2 < len(distinct) <= _MOST_CODES and not (distinct % 1).any():
        return " If its numbers stand for classes, give --family categorical."
    if len(distinct) == 2 and "none" in map(str.casefold, set(table.text(name))):
        return " If 'none' is a third class, give --family categorical."
    return ""


def _two_words(table: Table, name: str) -> NDArray[np.float64]:
    """The later word in the alphabet counts as 1, as in the library."""
    words = [cell for cell in dict.fromkeys(table.text(name)) if not is_missing(cell)]
    if len(set(map(str.casefold, words))) == 1:
        raise _one_value_error(table, name)
    try:
        return table.labels(name, positive=max(words, key=str.casefold))
    except TableError:
        raise TableError(
            f"the target must hold numbers or two classes, but {_listed_values(table, name)}; "
            "for more classes, give --family categorical"
        ) from None


def _one_value_error(table: Table, name: str) -> TableError:
    # "none" may be the other class or a missing value, and only the user can say which.
    marked = any(cell and is_missing(cell) for cell in table.text(name))
    advice = "; if these are its two classes, name one with --positive" if marked else ""
    return TableError(
        f"the target needs two or more values, but {_listed_values(table, name)}{advice}"
    )


def _is_count(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    return (values >= 0) & (values % 1 == 0)


def _check_counts(table: Table, name: str, values: NDArray[np.float64]) -> None:
    wrong = np.flatnonzero(~_is_count(values) & ~np.isnan(values))
    if len(wrong):
        problem = "is not a count, which --family poisson and an exposure need"
        raise table.error_at(name, int(wrong[0]), problem)


def _listed_values(table: Table, name: str) -> str:
    return f"{quote(name)} has {quote_some(filter(None, dict.fromkeys(table.text(name))))}"


def _spelling(table: Table, name: str, rows: NDArray[np.bool_]) -> str | int:
    """The commonest way in which these rows write their class, in lower case."""
    cells = Counter(cell.lower() for cell, own in zip(table.text(name), rows, strict=True) if own)
    label = cells.most_common(1)[0][0]
    return int(label[0]) if label in ("0", "0.0", "0,0", "1", "1.0", "1,0") else label
