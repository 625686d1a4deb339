"""A table of text whose columns become ids, numbers or labels when the caller asks."""

import math
import re
from collections import Counter
from collections.abc import Callable, Container, Hashable, Mapping, Sequence
from datetime import datetime
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from cvc_torch.tables.cells import (
    MAJORITY,
    SERIAL_ZERO,
    SPREADSHEET_ERRORS,
    StoredNumber,
    UnclearText,
    clean,
    is_missing,
)
from cvc_torch.tables.decoding import UNCLEAR_CODE_PAGE
from cvc_torch.tables.errors import TableError, quote, quote_some
from cvc_torch.tables.labels import clashing_labels, clashing_letters, normalised, parse_label
from cvc_torch.tables.names import find_name, matching_names
from cvc_torch.tables.numerals import Numeral, parse_numeral, proven_marks

_WHOLE_WITH_POINT = re.compile(r"-?\d+\.0")
_ZERO_PADDED = re.compile(r"0\d+")
# Spreadsheets round ids of twelve digits or more to this form.
_ROUNDED_ID = re.compile(r"\d[.,]\d+[eE]\+(1[1-9]|[2-9]\d)")
_EVIDENCE_ROWS = 1000


class Table:
    """Named columns of text, as `read_table` returns them.

    Every method takes a column's name in any letter case and raises `TableError` with the line
    and the cell where it cannot convert one.

    Attributes:
        columns: The names as the file spells them.
        lines: Each row's line in the file (its row, in a workbook or Parquet file).
        notes: Sentences for the user on what was skipped or inferred. Converting a column may
            add one, so show them after the last conversion.
        serial_zero: The date that the file's spreadsheet serials count from.

    Example:
        >>> table = Table({"Id": ["007", "7"], "Dose": ["1,5", "n/a"], "Ill": ["YES", "no"]})
        >>> table.ids("id").tolist(), table.numbers("dose").tolist(), table.labels("ill").tolist()
        (['007', '7'], [1.5, nan], [1.0, 0.0])
    """

    def __init__(
        self,
        cells: Mapping[str, Sequence[str]],
        *,
        lines: Sequence[int] | None = None,
        notes: Sequence[str] = (),
        decimal: str | None = None,
        delimiter: str | None = None,
        serial_zero: datetime = SERIAL_ZERO,
    ) -> None:
        self._cells = cells
        self._decimal = decimal
        self._delimiter = delimiter
        self.columns = tuple(cells)
        self.lines = lines or range(1, len(cells[self.columns[0]]) + 1)
        self.notes = list(notes)
        self.serial_zero = serial_zero

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: str) -> bool:
        return bool(matching_names(name, self.columns))

    def find(self, name: str) -> str:
        """Return the file's spelling of a column's name."""
        return find_name(name, self.columns)

    def kind(self, name: str) -> Literal["empty", "labels", "numbers", "text"]:
        """Say what a column holds. Numbers with leading zeros are codes, and so are text.

        A few stray words leave a column "numbers", so that `numbers` reports them.
        """
        counts = Counter(self.cells(name))
        values = {cell: count for cell, count in counts.items() if not is_missing(cell)}
        if not values:
            return "empty"
        if any(map(_ZERO_PADDED.fullmatch, values)):
            return "text"
        if all(parse_label(cell) is not None for cell in values) and not clashing_labels(
            list(values)
        ):
            return "labels"
        numeric = sum(count for cell, count in values.items() if parse_numeral(cell))
        return "numbers" if numeric >= MAJORITY * sum(values.values()) else "text"

    def text(self, name: str) -> Sequence[str]:
        """Return a column's n trimmed cells; an empty one is ""."""
        name = self.find(name)
        self._refuse_unclear(name, lambda reading: reading)
        return self._cells[name]

    def cells(self, name: str) -> Sequence[str]:
        """Like `text`, but letters may be misspelt if the code page is unclear.

        It still raises if the page decides which cells are equal, missing, numbers or labels.
        """
        name = self.find(name)
        self._refuse_unclear(name, _parsed_value)
        return self._cells[name]

    def ids(self, name: str) -> NDArray[np.object_]:
        """Return a column as groups or categories, shape (n,): strings, and None where empty.

        007 and 7 differ, and NA is a name. 7.0 is 7 in a column with no other fractions.
        """
        name, cells = self.find(name), self.cells(name)
        ids = {c: str(c) for c in dict.fromkeys(cells) if c and c.lower() not in SPREADSHEET_ERRORS}
        if rounded := next(filter(_ROUNDED_ID.fullmatch, ids), None):
            raise self.error(name, rounded, "looks like a rounded id; export the column as text")
        if all(_WHOLE_WITH_POINT.fullmatch(cell) for cell in ids if "." in cell):
            ids = {cell: value.removesuffix(".0") for cell, value in ids.items()}
        self._note_doubtful_ids(name, list(dict.fromkeys(ids.values())))
        return np.array([ids.get(cell) for cell in cells], dtype=object)

    def numbers(self, name: str, *, skip: Container[str] = ()) -> NDArray[np.float64]:
        """Return a column as finite numbers, shape (n,), with NaN for missing or skipped cells."""
        name, cells = self.find(name), ["" if cell in skip else cell for cell in self.cells(name)]
        written = dict.fromkeys(cell for cell in cells if not isinstance(cell, StoredNumber))
        numerals: dict[str, Numeral] = {}
        for cell in written:
            if numeral := parse_numeral(cell):
                numerals[cell] = numeral
            elif not is_missing(cell):
                raise self.error(name, cell, "is not a number; correct it or empty the cell")
        self._check_units(name, numerals)
        mark = self._decimal_mark(name, numerals)
        if mark == "comma" and not self._decimal and self._delimiter != ";":
            self.note(name, "read commas as decimal marks")
        values = dict.fromkeys(written, math.nan)
        for cell, numeral in numerals.items():
            value = numeral.comma if mark == "comma" else numeral.point
            if value is None:
                source = "--decimal says" if self._decimal else "the column's other cells do"
                raise self.error(name, cell, f"does not use a decimal {mark} as {source}")
            if not math.isfinite(value):
                raise self.error(name, cell, "is not finite; correct it or empty the cell")
            values[cell] = value
        self._note_missing(name, [cell for cell in written if cell not in numerals])
        return np.array([float(c) if isinstance(c, StoredNumber) else values[c] for c in cells])

    def labels(self, name: str, *, positive: str | None = None) -> NDArray[np.float64]:
        """Return a two-valued column as 1 and 0, shape (n,), with NaN where a label is missing.

        Yes/no, true/false, 1/0 and 1/-1 are known in any letter case. For another pair,
        `positive` is the label that counts as 1.
        """
        name, cells = self.find(name), self.cells(name)
        distinct = list(dict.fromkeys(cells))
        values = dict.fromkeys(distinct, math.nan)
        if positive is not None:
            # Labels other than yes and no are matched by their spelling.
            self._refuse_unclear(name, normalised)
            values |= self._two_classes(name, distinct, positive)
        else:
            present = [cell for cell in distinct if not is_missing(cell)]
            for cell in present:
                if (label := parse_label(cell)) is None:
                    raise self.error(name, cell, "is not a yes/no label")
                values[cell] = label
            if clash := clashing_labels(present):
                raise TableError(f"column {quote(name)} has both {clash}, so it is not yes/no")
        self._note_missing(name, [cell for cell in distinct if math.isnan(values[cell])])
        return np.fromiter(map(values.__getitem__, cells), float, len(cells))

    def note(self, name: str, remark: str) -> None:
        """Add a remark on a column to `notes`, once."""
        note = f"Column {quote(name)}: {remark}."
        if note not in self.notes:
            self.notes.append(note)

    def error(self, name: str, cell: str, problem: str) -> TableError:
        """An error that names the column, and the first line on which it has this cell."""
        return self.error_at(name, self._cells[name].index(cell), problem)

    def error_at(self, name: str, row: int, problem: str) -> TableError:
        """An error that names the column, the line and the cell of this row."""
        cell = quote(self._cells[name][row])
        return TableError(f"column {quote(name)}, line {self.lines[row]}: {cell} {problem}")

    def cite(self, name: str, cell: str) -> str:
        """A cell with its first line, for a message about another cell."""
        return f"{quote(cell)} on line {self.lines[self._cells[name].index(cell)]}"

    def _refuse_unclear(self, name: str, aspect: Callable[[str], Hashable]) -> None:
        """Raise if the code page decides this aspect of a cell, or which cells are equal."""
        unclear = {c.readings: c for c in self._cells[name] if type(c) is UnclearText}
        first_alike: dict[tuple[int, str], int] = {}
        for number, (readings, cell) in enumerate(unclear.items()):
            alike = {first_alike.setdefault(each, number) for each in enumerate(readings)}
            if len(alike) > 1 or len(set(map(aspect, readings))) > 1:
                raise self.error(name, cell, UNCLEAR_CODE_PAGE)

    def _two_classes(self, name: str, distinct: list[str], positive: str) -> dict[str, float]:
        def key(cell: str) -> str | float:
            label = None if coded else parse_label(cell)
            return normalised(cell) if label is None else label

        coded = clashing_letters(distinct)
        wanted = key(clean(positive))
        keys = {cell: key(cell) for cell in distinct if cell}
        if len(set(keys.values())) > 2:  # Otherwise "none" or "-" is one of the two classes.
            keys = {cell: value for cell, value in keys.items() if not is_missing(cell)}
        if len(set(keys.values())) > 2 or wanted not in keys.values():
            raise TableError(
                f"column {quote(name)} must hold {quote(positive)} and one other label, "
                f"got {quote_some(keys)}"
            )
        return {cell: float(value == wanted) for cell, value in keys.items()}

    def _check_units(self, name: str, numerals: dict[str, Numeral]) -> None:
        units = {numeral.unit: cell for cell, numeral in numerals.items() if numeral.point != 0}
        if "%" not in units:  # 5 among prices is a price, but among percentages 5% or 500%.
            units.pop("", None)
        if len(units) > 1:
            first, second, *_ = units.values()
            raise self.error(name, second, f"has another unit than {quote(first)}")

    def _decimal_mark(self, name: str, numerals: dict[str, Numeral]) -> str:
        """Settle the mark by the option, the column's own cells or the other columns."""
        if self._decimal:
            return self._decimal
        votes = Counter(numeral.mark for numeral in numerals.values() if numeral.mark)
        if votes:
            return votes.most_common(1)[0][0]
        doubtful = next((c for c, n in numerals.items() if n.point != n.comma), None)
        if doubtful is None:
            return "point"
        # Semicolons are what spreadsheets write where the comma is the decimal mark.
        semicolons = self._delimiter == ";"
        if self._proven_marks == {"point"} or not (
            self._proven_marks or semicolons or "," in doubtful
        ):
            return "point"
        if self._proven_marks == {"comma"} and (semicolons or "," in doubtful):
            return "comma"
        point, comma, _ = numerals[doubtful]
        problem = f"could be {point:g} or {comma:g}; give --decimal point or --decimal comma"
        raise self.error(name, doubtful, problem)

    @cached_property
    def _proven_marks(self) -> set[str]:
        """The decimal marks that the table's columns of numbers prove."""
        marks: set[str] = set()
        for cells in self._cells.values():
            numerals = [parse_numeral(c) for c in cells[:_EVIDENCE_ROWS] if not is_missing(c)]
            if all(numerals):
                marks |= proven_marks(numerals)
        return marks

    def _note_doubtful_ids(self, name: str, ids: list[str]) -> None:
        if markers := [value for value in ids if is_missing(value)]:
            self.note(name, f"kept {quote_some(markers)} as a name; only empty cells are missing")
        spellings: dict[str, str] = {}
        for value in ids:
            if (first := spellings.setdefault(normalised(value), value)) != value:
                self.note(name, f"{quote(first)} and {quote(value)} look alike but are kept apart")
                break

    def _note_missing(self, name: str, cells: list[str]) -> None:
        if markers := [cell for cell in cells if cell]:
            self.note(name, f"read {quote_some(markers)} as missing")


def _parsed_value(cell: str) -> Hashable:
    """What a cell gives as a missing value, a number or a label."""
    return cell if cell.isascii() else (is_missing(cell), parse_numeral(cell), parse_label(cell))
