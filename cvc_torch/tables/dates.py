"""One cell as a date. What a single cell cannot tell is left for `date_order.py` to settle."""

import re
from datetime import date, datetime, timedelta
from typing import NamedTuple

# English, German, French and Spanish, as for yes and no.
_MONTH_NAMES = (
    "january januar jänner janvier enero",
    "february februar février febrero",
    "march märz mrz mars marzo",
    "april avril abril",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august août agosto",
    "september septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember décembre diciembre",
)
_MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"  # The start of both juin and juillet.
}

# The forms below are spelt with these parts; any other character is part of a regular expression.
_PARTS = {
    "Y": r"(?P<year>[1-9]\d{3})",
    # Without a day, a narrower range keeps codes such as 1001-05 from passing as dates.
    "C": r"(?P<year>(?:1[6-9]|2[01])\d\d)",
    "Z": r"'?(?P<year>\d\d|[1-9]\d{3})",
    "M": r"(?P<month>\d\d?)",
    "N": r"(?P<month>[^\W\d_]{3,10})",
    "D": r"(?P<day>\d\d?)",
    "A": r"(?P<first>\d\d?)",
    "B": r"(?P<second>\d\d?)",
    "Q": r"(?P<quarter>\d)",
    "W": r"(?P<week>\d\d?)",
    "=": r"(?:[-/.] ?| )",
    "_": r"(?:[-/.,] ?|\.?,? )",
    "~": r"[-/.]? ?",
}
_FORMS = [
    (unit, re.compile("".join(_PARTS.get(letter, letter) for letter in form)))
    for unit, forms in {
        "day": (
            r"Y=M=D\.?",
            r"A=B=Z\.?",
            "D_?N_?Z",
            "N_?D_Z",
            "Y_N_D",
            "Y[年년] ?M[月월] ?D[日일]",
            r"C~w(?P<week>\d\d)-?(?P<weekday>\d)",
        ),
        "week": ("C~wW", "wW_C"),
        "month": ("C[-/]M", "C~mM", "M[-/]C", "N_?Z", "C_N", "C[年년] ?M[月월]"),
        "quarter": ("C~qQ", "qQ_Z", "qQC", "Qq~Z"),
    }.items()
    for form in forms
]
_FILLERS = re.compile(
    r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |(?<=\d)(st|nd|rd|th|er)\b| (of|de)(?= )"
)
_BASIC_ISO = re.compile(r"^(\d{4})(\d\d)(\d\d)[t _-](\d\d):?(\d\d):?(\d\d)?")
_CLOCK = re.compile(
    r"(?:(?<=\d)t|[ ,_:]+(?:at )?)(?P<hour>\d\d?)"
    r"(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m\b)|(?<=t\d\d))"
    r" ?(?:(?P<half>[ap])\.?m\b\.?)?"
    r" ?(?P<zone>(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?|[a-z]{1,5})?"
    r"(?: utc| ?\[.+\]| \(.+\))?(?P<year> \d{4})?$"
)
_OFFSET = re.compile(r"(?:utc|gmt)?([-+])(\d\d?):?(\d\d)?")


class WrittenDate(NamedTuple):
    """The parts of a date as a cell gives them. They need not name a day that exists.

    Attributes:
        unit: What the cell names: a "day" (perhaps with a time), "week", "month" or "quarter".
        parts: Its numbers by name. Those of 01/02/2024 are "first", "second" and "year".
        clock: The time of day; None for one such as 25:00.
        zone: The offset from UTC, or the name of a zone; None if there is neither.
    """

    unit: str
    parts: dict[str, int]
    clock: timedelta | None
    zone: timedelta | str | None

    @property
    def needs_order(self) -> bool:
        """Whether the cell leaves open which number is the day."""
        return "first" in self.parts

    def year(self, order: str) -> int:
        """The year as it is written, perhaps without its century."""
        return self.parts["first" if self.needs_order and order == "ymd" else "year"]

    def start(self, order: str, last_year: int) -> datetime | None:
        """The local time at which it begins, or None if the calendar has no such time.

        A year of two digits is placed in the hundred years that end with `last_year`.
        """
        parts, year = self.parts, self.year(order)
        if year < 100:
            year = last_year - (last_year - year) % 100
        if self.needs_order:
            written = (parts["first"], parts["second"], parts["year"])
            month, day = written[order.index("m")], written[order.index("d")]
        else:
            month, day = parts.get("month", 3 * parts.get("quarter", 1) - 2), parts.get("day", 1)
        try:
            if "week" in parts:
                start = datetime.fromisocalendar(year, parts["week"], parts.get("weekday", 1))
            else:
                start = datetime(year, month, day)
            return None if self.clock is None else start + self.clock
        except (ValueError, OverflowError):
            return None


def parse_date(cell: str) -> WrittenDate | None:
    """Take a date apart, or return None. Bare digits are numbers, and so no date.

    Example:
        >>> print(parse_date("Tue, 31st Dec 2024 1:30 PM").start("dmy", 2049))
        2024-12-31 13:30:00
        >>> parse_date("01/02/24").parts
        {'first': 1, 'second': 2, 'year': 24}
    """
    text = _FILLERS.sub("", " ".join(cell.lower().replace("−", "-").split()))
    text = _BASIC_ISO.sub(lambda m: f"{m[1]}-{m[2]}-{m[3]} {m[4]}:{m[5]}:{m[6] or '00'}", text)
    if clock := _CLOCK.search(text):
        text = text[: clock.start()] + (clock["year"] or "")
    for unit, form in _FORMS:
        found = form.fullmatch(text)
        if not found or (clock and unit != "day"):
            continue
        parts = {
            part: int(value) if value.isdecimal() else _MONTHS.get(value, -1)
            for part, value in found.groupdict().items()
        }
        if -1 in parts.values():
            continue
        if not clock:
            return WrittenDate(unit, parts, timedelta(), None)
        return WrittenDate(unit, parts, _time_of_day(clock), _zone(clock["zone"]))
    return None


def in_words(day: date) -> str:
    """Such as "2 January 2024", whatever the locale."""
    return f"{day.day} {_MONTH_NAMES[day.month - 1].split()[0].title()} {day.year}"


def _time_of_day(clock: re.Match[str]) -> timedelta | None:
    hour, minute = int(clock["hour"]), int(clock["minute"] or 0)
    second = float((clock["second"] or "0").replace(",", "."))
    if clock["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if clock["half"] == "p" else 0)
    # 24:00 ends a day, and a leap second is number 60.
    exists = minute < 60 and second < 61 and (hour, minute, second) <= (24, 0, 0)
    return timedelta(hours=hour, minutes=minute, seconds=second) if exists else None


def _zone(text: str | None) -> timedelta | str | None:
    if text in ("z", "utc", "gmt"):
        return timedelta()
    if not text or not (offset := _OFFSET.fullmatch(text)):
        return text
    size = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
    return -size if offset[1] == "-" else size
