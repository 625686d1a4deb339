"""Cells as text: what every file format is turned into."""

import datetime
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

# With this share of numbers or dates in a column, its other cells are slips, not categories.
MAJORITY = 0.8
# Day 0 of spreadsheet serials. It is not the 31st, since spreadsheets count a 29 February 1900.
SERIAL_ZERO = datetime.datetime(1899, 12, 30)
SPREADSHEET_ERRORS = frozenset(
    {"#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#nv", "#wert!"}
)
_MISSING = SPREADSHEET_ERRORS | {
    *("", "na", "n/a", "n.a.", "<na>", "nan", "null", "none", "\\n"),
    *(".", "..", "?", "-", "--", "–", "—"),
}
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
# NUL, soft hyphen, zero-width space, direction marks, word joiner and byte-order mark.
_INVISIBLE = dict.fromkeys([0, 0xAD, 0x200B, 0x200E, 0x200F, 0x2060, 0xFEFF])
_PLAIN_FORMS = {**_FULL_WIDTH, **_INVISIBLE, 0xA0: 0x20}
# Exports write ="007" to stop a spreadsheet from dropping the zeros.
_TEXT_FORMULA = re.compile(r'="([^"]*)"')


class StoredNumber(str):
    """The text of a cell that the file stores as a number, so its point is a decimal point."""

    __slots__ = ()


class UnclearText(str):
    """A cell as the likeliest code page spells it, with its `readings` under all that fit."""

    readings: tuple[str, ...]

    def __new__(cls, readings: Sequence[str]) -> Self:
        cell = super().__new__(cls, readings[0])
        cell.readings = tuple(readings)
        return cell


@dataclass
class Grid:
    """The non-empty rows of a file, titles and all, each with its line number."""

    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    serial_zero: datetime.datetime = SERIAL_ZERO


def clean(text: str) -> str:
    """Remove the differences that a reader of the cell would not see."""
    if not text.isascii() or "\0" in text:
        text = unicodedata.normalize("NFC", text.translate(_PLAIN_FORMS))
    if "=" in text and (formula := _TEXT_FORMULA.fullmatch(text.strip())):
        text = formula[1]
    return text.strip().replace("\r\n", "\n")


def is_missing(cell: str) -> bool:
    """Whether the cell stands for no value in a column of numbers or yes/no labels."""
    return cell.lower() in _MISSING


def as_cell(value: object) -> str:
    """Write a value from a workbook or Parquet file as a CSV file would hold it."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, float) and math.isfinite(value):
        # Past 15 digits a float may be a rounded id, which its exponent then gives away.
        if abs(value) >= 1e15:
            return StoredNumber(f"{value:.16e}")
        return StoredNumber(int(value) if value.is_integer() else value)
    if isinstance(value, datetime.datetime):
        return value.isoformat(sep=" ").removesuffix(" 00:00:00")
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    return clean(str(value))
