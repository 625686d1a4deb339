"""Numbers as people write them: either decimal mark, digit groups, signs and units."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from cvc_torch.tables.cells import StoredNumber

_CURRENCY = r"[A-Z]{0,2}\$|[€£¥₹₩₽₪₺฿]"
_PLAIN_SIGNS = str.maketrans("−–\u202f\u2009’", "--  '")
_LEADING_CURRENCY = re.compile(rf"([-+(]?) ?({_CURRENCY}) ?(.+)")
_TRAILING_UNIT = re.compile(rf"(.*\d) ?({_CURRENCY}|%)([-)]?)")
_INFINITY = re.compile(r"[-+]?(inf|infinity|∞)", re.IGNORECASE)
_INTEGER = re.compile(r"[-+]?\d+")


def _pattern(decimal: str, separator: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{separator} '])(?:\d{{3}}(?P=gap))*\d{{3}}"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if separator == "," else ""
    digits = rf"(?:{grouped}{lakhs}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+]?(?:{digits})(?:[eE][-+]?\d+)?")


_POINT, _COMMA = _pattern(".", ","), _pattern(",", ".")
_FROM_POINT, _FROM_COMMA = str.maketrans("", "", ", '"), str.maketrans(",", ".", ". '")


class Numeral(NamedTuple):
    """A cell's value under each decimal mark (None where it has none), and its unit."""

    point: float | None
    comma: float | None
    unit: str = ""

    @property
    def mark(self) -> str | None:
        """The decimal mark that this cell proves: "point", "comma" or None."""
        return "point" if self.comma is None else "comma" if self.point is None else None


def parse_numeral(cell: str) -> Numeral | None:
    """Read a cell as a number, or return None.

    Example:
        >>> parse_numeral("1,234")
        Numeral(point=1234.0, comma=1.234, unit='')
        >>> parse_numeral("($1,250.50)")
        Numeral(point=-1250.5, comma=None, unit='$')
    """
    if isinstance(cell, StoredNumber) or _INTEGER.fullmatch(cell):
        return Numeral(float(cell), float(cell))
    text, unit = cell.translate(_PLAIN_SIGNS), ""
    if _INFINITY.fullmatch(text):
        return Numeral(float("inf"), float("inf"))
    if found := _LEADING_CURRENCY.fullmatch(text) or _TRAILING_UNIT.fullmatch(text):
        text, unit = found[1] + found[3], found[2]
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-") and not text[:-1].isdecimal():  # "50-" is an open-ended band.
        text = "-" + text[:-1]
    point = _value(text.translate(_FROM_POINT), unit) if _POINT.fullmatch(text) else None
    comma = _value(text.translate(_FROM_COMMA), unit) if _COMMA.fullmatch(text) else None
    return None if point is None and comma is None else Numeral(point, comma, unit)


def proven_marks(numerals: Iterable[Numeral | None]) -> set[str]:
    """Return the decimal marks that some of the numerals prove."""
    return {numeral.mark for numeral in numerals if numeral and numeral.mark}


def _value(text: str, unit: str) -> float:
    if unit != "%":
        return float(text)
    # Shifting the exponent gives exactly the fraction that a spreadsheet stores; dividing may not.
    return float(text) / 100 if "e" in text.lower() else float(text + "e-2")
