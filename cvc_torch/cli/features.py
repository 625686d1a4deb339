"""Turning a column into a feature, or saying why it is not one."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvc_torch.tables import Table, TableError
from cvc_torch.tables.cells import is_missing
from cvc_torch.tables.errors import quote

_ID_NAME = re.compile(r"(?i:(.*[\W_])?id)|.*[a-z]I[dD]")
_ROW_NAME = re.compile(r"index|row[\W_]?(names?|number|no)?|column \d+|unnamed: \d+", re.IGNORECASE)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAYS = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?",
    r"\d\d?[-/.]\d\d?[-/.](\d\d){1,2}",
    rf"(\d\d?\.?[- ]{_MONTH}|{_MONTH} \d\d?,?)[- ](\d\d){{1,2}}",
)
_DATE = re.compile(rf"({'|'.join(_DAYS)})([ T]\d.*)?", re.IGNORECASE)
# Text that repeats is still prose if it has this many different values of this many words.
_PROSE_VALUES, _PROSE_WORDS = 30, 6


class Unusable(Exception):
    """A column is no feature. The message is the reason, in a few words."""


def read_feature(
    table: Table,
    name: str,
    rows: NDArray[np.bool_],
    groups: Mapping[str, NDArray[Any]],
    *,
    insist: bool,
) -> NDArray[Any]:
    """The column's `rows` as floats or as categories, with NaN where a value is missing.

    `groups` holds the labels of the same rows. With `insist`, only a column that cannot vary is
    `Unusable`.
    """
    kind = table.kind(name)
    if kind == "empty":
        raise Unusable("empty")
    cells = [cell for cell in table.cells(name) if not is_missing(cell)]
    # A number that is called an id names something, and does not measure it.
    is_code = kind == "numbers" and _ID_NAME.fullmatch(name)
    try:
        if kind == "text" or is_code:
            if not insist:
                _check_text(cells, is_code=bool(is_code))
            values = _categories(table.ids(name))[rows]
        else:
            values = table.labels(name) if kind == "labels" else table.numbers(name)
            if not insist and _numbers_rows(name, values):
                raise Unusable("row id")
            values = values[rows]
    except TableError as error:
        advice = "leave it out of --features" if insist else f"--drop {quote(name)}"
        raise TableError(f"{error}, or {advice}") from None
    if len(np.unique(values) if values.dtype == float else set(values)) < 2:
        raise Unusable("constant")
    if values.dtype == object and not insist:
        for group, labels in groups.items():
            if len(set(values)) == len(set(labels)) == len(set(zip(values, labels, strict=True))):
                raise Unusable(f"another name for {quote(group)}")
    return values


def _check_text(cells: Sequence[str], *, is_code: bool) -> None:
    distinct = set(cells)
    if not is_code and all(map(_DATE.fullmatch, distinct)):
        raise Unusable("dates; turn them into numbers to use them")
    words = sum(len(cell.split()) for cell in distinct) / len(distinct)
    if len(distinct) == len(cells) > 1 and (is_code or words == 1):
        raise Unusable("row id")
    if 2 * len(distinct) > len(cells) > 1:
        raise Unusable("free text" if words > 1 else "mostly different values")
    if len(distinct) > _PROSE_VALUES and words >= _PROSE_WORDS:
        raise Unusable("free text")


def _categories(ids: NDArray[Any]) -> NDArray[Any]:
    """Missing is a category too, so one spelling of it, such as R's NA, can stand for empty."""
    blanks = {value for value in set(ids) if value is None or is_missing(value)}
    missing = blanks if len(blanks) == 1 else {None}
    return np.array([np.nan if value in missing else value for value in ids], dtype=object)


def _numbers_rows(name: str, values: NDArray[np.float64]) -> bool:
    """Whether these are whole numbers, all different, that count the rows or rise with them."""
    if not (values % 1 == 0).all() or len(np.unique(values)) < len(values):
        return False
    counts = np.ptp(values) == len(values) - 1
    return bool(counts or (np.diff(values) > 0).all() or _ROW_NAME.fullmatch(name))
