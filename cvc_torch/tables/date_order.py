"""Which number of a date is the day and which the year, judged from the whole column."""

from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta

import numpy as np

from cvc_torch.tables.dates import WrittenDate, in_words
from cvc_torch.tables.errors import TableError
from cvc_torch.tables.table import Table

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
# A column's years of two digits end before this one.
_PIVOT_YEAR = 2050
# Days of the month that are misread as years spread a column over more than this.
_SPREAD_OF_DAYS = timedelta(days=25 * 365)

Written = Mapping[str, WrittenDate]
Moments = dict[str, datetime]


def in_one_order(
    table: Table, name: str, dates: Written, date_format: str | None
) -> tuple[str, Moments]:
    """The one order in which all the dates exist, and their local times by cell."""
    open_cells = [cell for cell, written in dates.items() if written.needs_order]
    if date_format in ORDERS or not open_cells:
        orders = [date_format if date_format in ORDERS else "dmy"]
    else:
        two_digits = all(c[:2].isdecimal() and dates[c].parts["year"] < 100 for c in open_cells)
        orders = ["dmy", "mdy", "ymd"] if two_digits else ["dmy", "mdy"]
    readings = {order: _existing_dates(dates, order) for order in orders}
    if "ymd" in orders[1:] and _has_days_for_years(readings):
        del readings["ymd"]
    best = max(readings, key=lambda order: len(readings[order]))
    if len(readings[best]) < len(dates):
        raise _no_such_date(table, name, dates, best, given=date_format in ORDERS)
    whole = {order: each for order, each in readings.items() if len(each) == len(dates)}
    for cell in open_cells if len(whole) > 1 else ():
        if len(days := dict.fromkeys(in_words(each[cell]) for each in whole.values())) > 1:
            raise table.error(
                name,
                cell,
                f"could be {' or '.join(days)}, and no other cell settles which is the day and "
                f"which the month; give --date-format {' or '.join(whole)}",
            )
    if _may_lack_years(dates, whole[best]):
        raise table.error(
            name,
            next(iter(dates)),
            "could be a month and a year, or a day without its year; write the year in full, or "
            "give a --date-format such as %b-%y",
        )
    return best, whole[best]


def swapped_back(
    table: Table, name: str, dates: Written, moments: Moments, date_format: str | None
) -> Moments:
    """The right times of the cells that a spreadsheet converted in the wrong order.

    One that expects the month first turns 01/02/2024 into 2 January, and leaves 13/02/2024 as
    text. The text then has only days above 12, and the converted cells have none.
    """
    text = [cell for cell, written in dates.items() if written.needs_order]
    converted = {cell: moments[cell] for cell in moments.keys() - text}
    against = [cell for cell, moment in moments.items() if (cell in converted) == (moment.day > 12)]
    if date_format == "swapped" and against:
        problem = (
            "shows that no spreadsheet converted just the days up to 12, as --date-format says"
        )
        raise table.error(name, against[0], problem)
    if date_format in ORDERS or against or not (text or date_format == "swapped"):
        return {}
    swapped = {
        cell: moment.replace(month=moment.day, day=moment.month)
        for cell, moment in converted.items()
        if moment.day != moment.month
    }
    if swapped and date_format != "swapped":
        cell = next(filter(swapped.__contains__, table.cells(name)))
        order = "dmy" if dates[text[0]].parts["first"] > 12 else "mdy"
        raise table.error(
            name,
            cell,
            f"is {in_words(moments[cell])}, but a spreadsheet may have swapped its day and month, "
            f"as it left only days above 12 as text, such as {table.cite(name, text[0])}; give "
            f"--date-format swapped for {in_words(swapped[cell])}, or {order} to keep it",
        )
    return swapped


def _existing_dates(dates: Written, order: str) -> Moments:
    """The times of those dates that exist in this order."""
    last_year = _last_year(written.year(order) for written in dates.values())
    starts = {cell: written.start(order, last_year) for cell, written in dates.items()}
    return {cell: start for cell, start in starts.items() if start}


def _last_year(years: Iterable[int]) -> int:
    """The end of the shortest run of years that these could be, so that 49 comes before 50."""
    short = sorted({year % 100 for year in years})
    last = short[int(np.diff([*short, short[0] + 100]).argmax())]
    return last + (2000 if 2000 + last < _PIVOT_YEAR else 1900)


def _has_days_for_years(readings: Mapping[str, Moments]) -> bool:
    """Whether the year first would spread over decades what lies close together otherwise.

    Nearly every date like 31/12/24 exists with the year first too, so existing is not enough.
    """
    spreads = {o: max(each.values()) - min(each.values()) for o, each in readings.items() if each}
    year_last = max(("dmy", "mdy"), key=lambda order: len(readings[order]))
    if "ymd" not in spreads or year_last not in spreads:
        return False
    # One slip, such as 30/02/24, must not be what decides for the year first.
    has_slips = len(readings[year_last]) < len(readings["ymd"])
    return spreads["ymd"] > spreads[year_last] and (has_slips or spreads["ymd"] > _SPREAD_OF_DAYS)


def _may_lack_years(dates: Written, moments: Moments) -> bool:
    """Whether cells such as Dec-24 would fill the calendar better as days than as months."""
    if any(w.unit != "month" or not 0 < w.parts["year"] <= 31 for w in dates.values()):
        return False
    months = [12 * moment.year + moment.month for moment in moments.values()]
    days = [30.5 * written.parts["month"] + written.parts["year"] for written in dates.values()]
    return bool(np.ptp(days) < np.ptp(months))


def _no_such_date(
    table: Table, name: str, dates: Written, order: str, *, given: bool
) -> TableError:
    other = "dmy" if order == "mdy" else "mdy"
    fitting, otherwise = _existing_dates(dates, order), _existing_dates(dates, other)
    cell = next(cell for cell in dates if cell not in fitting)
    if cell not in otherwise:
        return table.error(name, cell, "is an impossible date or time; correct it")
    if given:
        return table.error(name, cell, f"does not have the {ORDERS[order]} as --date-format says")
    proof = table.cite(name, next(cell for cell in fitting if cell not in otherwise))
    return table.error(name, cell, f"has the {ORDERS[other]}, but {proof} has the {ORDERS[order]}")
