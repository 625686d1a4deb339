"""Dates that look like numbers: 20241231, spreadsheet serials and Unix times."""

import re
from collections.abc import Sequence
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from cvc_torch.tables.cells import MAJORITY
from cvc_torch.tables.table import Table

_SERIALS, _DAY_SECONDS = "spreadsheet serials", 86_400
# The ways to count time, with the seconds in one step.
_SECONDS = {
    _SERIALS: _DAY_SECONDS,
    "Unix seconds": 1,
    "Unix milliseconds": 1e-3,
    "Unix microseconds": 1e-6,
    "Unix nanoseconds": 1e-9,
}
# About 1950 to 2060, and 1973 to 2128.
_LIKELY_SERIAL_SECONDS, _LIKELY_UNIX_SECONDS = (1.577e9, 5.05e9), (1e8, 5e9)
# A number that is further from its zero than 500 years is no date, whatever the format says.
_MOST_SECONDS = 1.6e10

_YEAR, _MONTH, _DAY = r"(?:1[89]|20)\d\d", "0[1-9]|1[0-2]", r"0[1-9]|[12]\d|3[01]"
_HOUR, _SIXTY = r"[01]\d|2[0-4]", r"[0-5]\d"
# Each layout has its fields with their likely values, and the same date with separators.
_LAYOUTS = (
    ((_YEAR, _MONTH, _DAY), "{}-{}-{}"),
    ((_YEAR, _MONTH, _DAY, _HOUR), "{}-{}-{} {}:00"),
    ((_YEAR, _MONTH, _DAY, _HOUR, _SIXTY), "{}-{}-{} {}:{}"),
    ((_YEAR, _MONTH, _DAY, _HOUR, _SIXTY, _SIXTY), "{}-{}-{} {}:{}:{}"),
    ((_YEAR, _MONTH), "{}-{}"),
    ((r"0?[1-9]|[12]\d|3[01]", _DAY, _YEAR), "{}/{}/{}"),
    ((_YEAR, r"\.", _MONTH), "{0}-{2}"),
    ((_MONTH, r"\.", _YEAR), "{2}-{0}"),
)


def with_separators(cells: Sequence[str]) -> dict[str, str]:
    """Respell numbers such as 20241231 as dates, if most of them fit one layout.

    Example:
        >>> with_separators(["20241231", "20250101"])
        {'20241231': '2024-12-31', '20250101': '2025-01-01'}
        >>> with_separators(["2024", "2025"])
        {}
    """
    for fields, spelling in _LAYOUTS:
        layout = re.compile("".join(f"({field})" for field in fields) + r"(?:\.0)?")
        if not any(map(layout.fullmatch, cells[:100])):
            continue
        found = {cell: match for cell in cells if (match := layout.fullmatch(cell))}
        if len(found) >= MAJORITY * len(cells):
            return {cell: spelling.format(*match.groups()) for cell, match in found.items()}
    return {}


def are_serials(numbers: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Which numbers are the serials of a likely date."""
    return _are_likely(numbers, _SERIALS)


def from_serials(days: NDArray[np.float64], zero: datetime) -> NDArray[np.datetime64]:
    """The times of these serials, with NaT for NaN."""
    # A fraction of a day is rounded when it is saved, so whole seconds are meant unless some tie.
    seconds = np.round(days * _DAY_SECONDS)
    if len(np.unique(seconds)) < len(np.unique(days)):
        seconds = np.round(days * _DAY_SECONDS, 3)
    return _after(zero, seconds)


def could_be_dates(numbers: NDArray[np.float64]) -> str | None:
    """Such as "Unix seconds", if all the numbers are likely dates when they are read so."""
    numbers = numbers[~np.isnan(numbers)]
    return next((count for count in _SECONDS if _are_likely(numbers, count).all()), None)


def counted_dates(
    table: Table, name: str, date_format: str | None
) -> tuple[NDArray[np.datetime64], str] | None:
    """A column of serials or Unix times as dates, and which it is; None for plain numbers."""
    numbers = table.numbers(name)
    options = {"serial": [_SERIALS], "unix": list(_SECONDS)[1:]}.get(date_format or "")
    count = max(options or _SECONDS, key=lambda count: _are_likely(numbers, count).sum())
    seconds = numbers * _SECONDS[count]
    if options:
        strays = np.abs(seconds) > _MOST_SECONDS
    else:
        dates, present = numbers[_are_likely(numbers, count)], np.isfinite(numbers).sum()
        if len(dates) < MAJORITY * present:
            return None
        # A 0 that stands for no date lies far from the rest. An index runs on without a break.
        strays = np.abs(numbers - dates.mean()) > 2 * np.ptp(dates)
        if len(dates) < present and not strays.any():
            return None
    if strays.any():
        problem = f"is out of place among {count}; correct it, or give --date-format numbers"
        raise table.error_at(name, int(strays.argmax()), problem)
    if count == _SERIALS:
        return from_serials(numbers, table.serial_zero), count
    return _after(datetime(1970, 1, 1), seconds), f"{count}, in UTC"


def _are_likely(numbers: NDArray[np.float64], count: str) -> NDArray[np.bool_]:
    low, high = _LIKELY_SERIAL_SECONDS if count == _SERIALS else _LIKELY_UNIX_SECONDS
    return (low <= numbers * _SECONDS[count]) & (numbers * _SECONDS[count] < high)


def _after(zero: datetime, seconds: NDArray[np.float64]) -> NDArray[np.datetime64]:
    return np.datetime64(zero, "us") + np.round(seconds * 1e6).astype("timedelta64[us]")
