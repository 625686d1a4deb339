"""Turning columns into features, or saying why they are none."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvc_torch.cli.roles import Roles
from cvc_torch.tables import Table, TableError, read_times
from cvc_torch.tables.cells import is_missing
from cvc_torch.tables.date_numbers import could_be_dates
from cvc_torch.tables.errors import quote, quote_some
from cvc_torch.tables.times import as_numbers, date_unit, span

_ID_NAME = re.compile(r"(?i:(.*[\W_])?id)|.*[a-z]I[dD]")
_ROW_NAME = re.compile(r"index|row[\W_]?(names?|number|no)?|column \d+|unnamed: \d+", re.IGNORECASE)
_DATE_NAME = re.compile(
    r"(?i:(?<![a-z])(date|day|time|timestamp|datetime|datum|fecha|dob|created|updated))(?![a-z])"
    r"|[a-z](Date|Day|Time|At)(?![a-z])|(?i:date$|_(at|on)$)"
)
_DATES = "dates; see --time, or name them in --features"
# Text that repeats is still prose if it has this many different values of this many words.
_PROSE_VALUES, _PROSE_WORDS = 30, 6
# The encoder gives a column of its own to this many categories.
MOST_CATEGORIES = 30

Columns = Mapping[str, NDArray[Any]]


class _Unusable(Exception):
    """A column is no feature. The message is the reason, in a few words."""


def choose_features(
    table: Table,
    roles: Roles,
    rows: NDArray[np.bool_],
    groups: Columns,
    covariates: Columns,
    date_format: str | None,
) -> tuple[Columns, list[str]]:
    """These rows of each feature, as floats or categories, and notes on what is used and dropped.

    `groups` and `covariates` hold the same rows of the grouping columns and of those with slopes.
    """
    features, dropped, named = {}, roles.not_features(), bool(roles.wanted)
    groups = {name: groups[name] for name in roles.groups}
    # In the file's order, so that the order of --features changes nothing.
    for name in table.columns:
        if name == roles.target or name in dropped or (named and name not in roles.wanted):
            continue
        try:
            if name in covariates:
                features[name] = as_numbers(covariates[name])
            else:
                values = _read_feature(table, name, date_format, named=named)[rows]
                _check_variation(values, {} if named else groups)
                features[name] = values
        except _Unusable as reason:
            dropped[name] = str(reason)
        except TableError as error:
            advice = "leave it out of --features" if named else f"--drop {quote(name)}"
            raise TableError(f"{error}, or {advice}") from None
    if not features:
        raise TableError(f"no features are left: dropped {_reasons(dropped)}")
    return features, [*_describe(features), f"Not features: {_reasons(dropped)}."]


def read_covariate(table: Table, name: str, date_format: str | None) -> NDArray[Any]:
    """A column that has a slope, as floats or dates."""
    if date_unit(table, name):
        return _read_dates(table, name, date_format)
    if table.kind(name) == "text":
        raise TableError(
            f"--slopes needs numbers, yes/no or dates, but {quote(name)} has "
            f"{quote_some(dict.fromkeys(table.cells(name)), 4)}"
        )
    return table.labels(name) if table.kind(name) == "labels" else table.numbers(name)


def _read_feature(table: Table, name: str, date_format: str | None, *, named: bool) -> NDArray[Any]:
    """The whole column, with NaN where a value is missing. A `named` one is used if it can be."""
    kind = table.kind(name)
    if kind == "empty":
        raise _Unusable("empty")
    cells = [cell for cell in table.cells(name) if not is_missing(cell)]
    if unit := date_unit(table, name):
        if len(set(cells)) <= MOST_CATEGORIES and (named or unit != "day"):
            return _categories(table.ids(name))
        if not named:
            raise _Unusable(_DATES)
        return as_numbers(_read_dates(table, name, date_format))
    # A number that is called an id names something, and does not measure it.
    is_code = kind == "numbers" and bool(_ID_NAME.fullmatch(name))
    if kind == "text" or is_code:
        if not named:
            _check_text(cells, is_code=is_code)
        return _categories(table.ids(name))
    values = table.labels(name) if kind == "labels" else table.numbers(name)
    if named:
        return values
    # Serials and Unix times could be measurements, so only the column's name can tell.
    if (count := could_be_dates(values)) and _DATE_NAME.search(name):
        raise _Unusable(_DATES)
    if _is_row_number(name, values):
        raise _Unusable("row id")
    if count:
        table.note(name, f"kept as numbers; if they are dates ({count}), see --time or --drop")
    return values


def _read_dates(table: Table, name: str, date_format: str | None) -> NDArray[Any]:
    """Other date columns than that of --time take --date-format only where they need one."""
    try:
        times = read_times(table, name)
    except TableError:
        if not date_format:
            raise
        times = read_times(table, name, date_format)
    table.note(name, f"read as {times.reading}, from {span(times.values)}, and counted in days")
    return times.values


def _check_variation(values: NDArray[Any], groups: Columns) -> None:
    if len(np.unique(values) if values.dtype == float else set(values)) < 2:
        raise _Unusable("constant")
    for group, labels in groups.items() if values.dtype == object else ():
        if len(set(values)) == len(set(labels)) == len(set(zip(values, labels, strict=True))):
            raise _Unusable(f"another name for {quote(group)}")


def _check_text(cells: Sequence[str], *, is_code: bool) -> None:
    distinct = set(cells)
    words = sum(len(cell.split()) for cell in distinct) / len(distinct)
    if len(distinct) == len(cells) > 1 and (is_code or words == 1):
        raise _Unusable("row id")
    if 2 * len(distinct) > len(cells) > 1:
        raise _Unusable("free text" if words > 1 else "mostly different values")
    if len(distinct) > _PROSE_VALUES and words >= _PROSE_WORDS:
        raise _Unusable("free text")


def _categories(ids: NDArray[Any]) -> NDArray[Any]:
    """Missing is a category too, so one spelling of it, such as R's NA, can stand for empty."""
    blanks = {value for value in set(ids) if value is None or is_missing(value)}
    missing = blanks if len(blanks) == 1 else {None}
    return np.array([np.nan if value in missing else value for value in ids], dtype=object)


def _is_row_number(name: str, values: NDArray[np.float64]) -> bool:
    """Whether these are whole numbers, all different, that count the rows or rise with them."""
    if not (values % 1 == 0).all() or len(np.unique(values)) < len(values):
        return False
    counts = np.ptp(values) == len(values) - 1
    return bool(counts or (np.diff(values) > 0).all() or _ROW_NAME.fullmatch(name))


def _describe(features: Columns) -> list[str]:
    numbers = [name for name, values in features.items() if values.dtype == float]
    kinds = {
        "Numeric features": numbers,
        "Categorical features": [name for name in features if name not in numbers],
        "Imputed in each fold": [name for name in numbers if np.isnan(features[name]).any()],
    }
    return [f"{kind}: {quote_some(names, 12)}." for kind, names in kinds.items() if names]


def _reasons(dropped: Mapping[str, str]) -> str:
    by_reason: dict[str, list[str]] = {}
    for name, reason in dropped.items():
        by_reason.setdefault(reason, []).append(name)
    return "; ".join(
        f"{quote_some(names, len(names))} ({reason})" for reason, names in by_reason.items()
    )
