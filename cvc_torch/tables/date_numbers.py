"""Dates that look like numbers: 20241231, spreadsheet serials and Unix times."""

import re
from collections.abc import Sequence
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from cvc_torch.tables.cells import MOST
from cvc_torch.tables.table import Table

# The serials of 1950 to 2059, and the Unix seconds of 1973 to 2128.
_LIKELY_SERIALS, _LIKELY_UNIX = (18_264, 58_441), (1e8, 5e9)
_UNIX_UNITS = {"seconds": 1, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
_UNIX_ZERO, _DAY_SECONDS = datetime(1970, 1, 1), 86_400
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
        if len(found) >= MOST * len(cells):
            return {cell: spelling.format(*match.groups()) for cell, match in found.items()}
    return {}


def are_serials(numbers: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Which numbers are the serials of a likely date."""
    return _within(numbers, _LIKELY_SERIALS)


def from_serials(days: NDArray[np.float64], zero: datetime) -> NDArray[np.datetime64]:
    """The times of these serials, with NaT for NaN."""
    # A fraction of a day is rounded when it is saved, so whole seconds are meant unless some tie.
    seconds = np.round(days * _DAY_SECONDS)
    if len(np.unique(seconds)) < len(np.unique(days)):
        seconds = np.round(days * _DAY_SECONDS, 3)
    return _after(zero, seconds)


def counted_dates(
    table: Table, name: str, date_format: str | None
) -> tuple[NDArray[np.datetime64], str] | None:
    """A column of serials or Unix times as dates, and which it is; None for plain numbers."""
    numbers = table.numbers(name)
    present = ~np.isnan(numbers)
    likely = {unit: _within(numbers / size, _LIKELY_UNIX) for unit, size in _UNIX_UNITS.items()}
    if date_format != "unix":
        likely = {"days": are_serials(numbers)} | ({} if date_format == "serial" else likely)
    unit = max(likely, key=lambda unit: likely[unit].sum())
    reading = "spreadsheet serials" if unit == "days" else f"Unix {unit}"
    seconds = numbers * _DAY_SECONDS if unit == "days" else numbers / _UNIX_UNITS[unit]
    strays = np.abs(seconds) > _MOST_SECONDS
    if date_format not in ("serial", "unix"):
        dates = numbers[likely[unit]]
        if len(dates) < MOST * present.sum():
            return None
        # A 0 that stands for no date lies far from the rest. An index runs on without a break.
        strays = np.abs(numbers - dates.mean()) > 2 * np.ptp(dates)
        if len(dates) < present.sum() and not strays.any():
            return None
    if strays.any():
        problem = f"is out of place among {reading}; correct it, or give --date-format numbers"
        raise table.error_at(name, int(strays.argmax()), problem)
    if unit == "days":
        return from_serials(numbers, table.serial_zero), reading
    return _after(_UNIX_ZERO, seconds), f"{reading}, in UTC"


def _within(numbers: NDArray[np.float64], limits: tuple[float, float]) -> NDArray[np.bool_]:
    return (limits[0] <= numbers) & (numbers < limits[1])


def _after(zero: datetime, seconds: NDArray[np.float64]) -> NDArray[np.datetime64]:
    return np.datetime64(zero, "us") + np.round(seconds * 1e6).astype("timedelta64[us]")
