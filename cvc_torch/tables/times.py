"""A column of times. One reading is chosen for all its cells, and a doubtful one is refused."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvc_torch.tables.cells import MAJORITY, is_missing
from cvc_torch.tables.date_numbers import are_serials, counted_dates, from_serials, with_separators
from cvc_torch.tables.date_order import ORDERS, Moments, Written, in_one_order, swapped_back
from cvc_torch.tables.dates import WrittenDate, parse_date
from cvc_torch.tables.errors import TableError, quote
from cvc_torch.tables.numerals import parse_numeral
from cvc_torch.tables.table import Table

FORMATS = (*ORDERS, "swapped", "serial", "unix", "numbers")
_SAMPLED_CELLS = 1000


@dataclass(frozen=True, eq=False)
class TimeColumn:
    """A column as dates or as plain numbers.

    Attributes:
        values: Shape (n,): datetime64 with NaT where one is missing, or floats with NaN.
        reading: How the cells were read, in words.
        from_counts: Whether the cells count days or seconds, and so would serve as numbers too.
    """

    values: NDArray[Any]
    reading: str
    from_counts: bool = False


def as_numbers(times: NDArray[Any]) -> NDArray[np.float64]:
    """Plain numbers as they are, and dates as days since the first."""
    return times if times.dtype == float else (times - np.nanmin(times)) / np.timedelta64(1, "D")


def span(times: NDArray[Any]) -> str:
    """The first and the last of some dates or numbers."""
    ends = np.nanmin(times).item(), np.nanmax(times).item()
    rounded = (round(end, 6) if isinstance(end, float) else end for end in ends)
    return " to ".join(str(end).removesuffix(" 00:00:00").removesuffix(".0") for end in rounded)


def date_unit(table: Table, name: str) -> str | None:
    """The unit, such as "day", if most of a column's values are written as dates."""
    cells = _distinct(table.cells(name))[:_SAMPLED_CELLS]
    dates, numbers, _ = _classify_cells(cells)
    serials = [cell for cell in numbers if _could_be_serial(cell)]
    if not dates or len(dates) + len(serials) < MAJORITY * len(cells):
        return None
    return _commonest(written.unit for written in dates.values())


def read_times(table: Table, name: str, date_format: str | None = None) -> TimeColumn:
    """Read a column of dates, or of numbers such as years.

    Args:
        table: Its source.
        name: The column.
        date_format: One of `FORMATS`, or a pattern for `datetime.strptime`. By default the cells
            must leave no doubt.

    Example:
        >>> times = read_times(Table({"seen": ["31/12/2024", "01/02/2025", "45700"]}), "seen")
        >>> times.reading, span(times.values)
        ('dates with the day first and spreadsheet serials', '2024-12-31 to 2025-02-12')
    """
    name = table.find(name)
    cells = _distinct(table.cells(name))
    if not cells:
        raise TableError(f"column {quote(name)} has no times")
    if date_format in ("serial", "unix", "numbers"):
        return _from_numbers(table, name, date_format)
    if date_format and date_format not in FORMATS:
        return _by_pattern(table, name, cells, date_format)
    dates, numbers, others = _classify_cells(cells)
    if others:
        advice = "correct it" if dates or numbers else "give its pattern as --date-format"
        raise table.error(name, others[0], f"is neither a date with a year nor a number; {advice}")
    if dates:
        return _from_dates(table, name, dates, numbers, date_format)
    return _from_numbers(table, name, date_format)


def _by_pattern(table: Table, name: str, cells: list[str], pattern: str) -> TimeColumn:
    moments = {}
    for cell in cells:
        try:
            moments[cell] = datetime.strptime(cell, pattern)
        except (ValueError, re.error):
            raise table.error(name, cell, f"does not fit --date-format {quote(pattern)}") from None
    zones = {cell: moment.utcoffset() for cell, moment in moments.items()}
    local = {cell: moment.replace(tzinfo=None) for cell, moment in moments.items()}
    return _in_one_zone(table, name, local, zones, f"dates like {quote(pattern)}")


def _from_numbers(table: Table, name: str, date_format: str | None) -> TimeColumn:
    if date_format != "numbers" and (counted := counted_dates(table, name, date_format)):
        return TimeColumn(*counted, from_counts=True)
    return TimeColumn(table.numbers(name), "plain numbers")


def _from_dates(
    table: Table, name: str, dates: Written, numbers: list[str], date_format: str | None
) -> TimeColumn:
    unit = _commonest(written.unit for written in dates.values())
    for cell, written in dates.items():
        if written.unit != unit:
            raise table.error(name, cell, f"is a {written.unit} among {unit}s; write all alike")
    order, moments = in_one_order(table, name, dates, date_format)
    reading = "dates" if unit == "day" else f"{unit}s"
    if any(written.needs_order for written in dates.values()):
        reading += f" with the {ORDERS[order]}"
    if numbers:
        moments |= _serials_among(table, name, dates, numbers)
        reading += " and spreadsheet serials"
    if swapped := swapped_back(table, name, dates, moments, date_format):
        moments |= swapped
        reading += f", {len(swapped):,} of them with day and month swapped back"
    zones = {cell: dates[cell].zone if cell in dates else None for cell in moments}
    return _in_one_zone(table, name, moments, zones, reading)


def _serials_among(table: Table, name: str, dates: Written, cells: list[str]) -> Moments:
    by_cell = dict(zip(table.cells(name), table.numbers(name, skip=dates), strict=True))
    days = np.array([by_cell[cell] for cell in cells])
    if not (likely := are_serials(days)).all():
        example = table.cite(name, next(iter(dates)))
        raise table.error(name, cells[likely.argmin()], f"is no date, unlike {example}; correct it")
    return dict(zip(cells, from_serials(days, table.serial_zero).tolist(), strict=True))


def _in_one_zone(
    table: Table,
    name: str,
    moments: Moments,
    zones: Mapping[str, timedelta | str | None],
    reading: str,
) -> TimeColumn:
    """Times with offsets go to UTC. Those with none, or all with one zone's name, stay local."""
    kinds = {
        c: "offset" if isinstance(zone, timedelta) else zone or "" for c, zone in zones.items()
    }
    usual = _commonest(kinds.values())
    if odd := next((cell for cell, kind in kinds.items() if kind != usual), None):
        example = table.cite(name, next(cell for cell, kind in kinds.items() if kind == usual))
        has = "no" if not kinds[odd] else "another" if usual else "a"
        advice = "give every time an offset such as +01:00, or none"
        raise table.error(name, odd, f"has {has} time zone, unlike {example}; {advice}")
    cells = table.cells(name)
    values = np.array([moments.get(cell) for cell in cells], "datetime64[us]")
    # Local midnights are dates, which UTC would move to another day in summer or all year.
    if usual != "offset" or all(moment.time() == time.min for moment in moments.values()):
        return TimeColumn(values, reading)
    offsets = np.array([zones.get(cell) for cell in cells], "timedelta64[us]")
    return TimeColumn(values - offsets, f"{reading}, in UTC")


def _commonest(values: Iterable[str]) -> str:
    return Counter(values).most_common(1)[0][0]


def _distinct(cells: Iterable[str]) -> list[str]:
    return [cell for cell in dict.fromkeys(cells) if not is_missing(cell) and cell != "NaT"]


def _classify_cells(cells: list[str]) -> tuple[dict[str, WrittenDate], list[str], list[str]]:
    """The dates, the numbers, and the cells that are neither."""
    numbers = dict.fromkeys(filter(parse_numeral, cells))
    respelt = with_separators(list(numbers))
    parsed = {c: parse_date(respelt.get(c, c)) for c in cells if c in respelt or c not in numbers}
    return (
        {cell: written for cell, written in parsed.items() if written},
        [cell for cell in numbers if cell not in respelt],
        [cell for cell, written in parsed.items() if not written],
    )


def _could_be_serial(cell: str) -> bool:
    numeral = parse_numeral(cell)
    return bool(numeral and are_serials(np.array(numeral[:2], float)).any())
