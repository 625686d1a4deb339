"""Finding the table among a file's rows: its header, and the titles and totals around it."""

import re
from collections import Counter
from collections.abc import Callable, Sequence

from cvc_torch.tables.cells import Grid, is_missing
from cvc_torch.tables.errors import TableError, quote
from cvc_torch.tables.numerals import parse_numeral

_SAMPLE_ROWS = 200
_TOTALS = frozenset({"total", "totals", "grand total", "sum", "mean", "average", "summe", "gesamt"})
_DIGITS = re.compile(r"\d+")
# A value known only by a bound, such as <5 or 3+.
_BOUND = re.compile(r"[<>≤≥~]=? ?-?[\d.,]+|[\d.,]+ ?\+")


def find_table(grid: Grid, header_line: int | None, notes: list[str]) -> tuple[list[str], Grid]:
    """Return the header and the data rows, and say in `notes` which rows were left out."""
    if not grid.rows:
        raise TableError("it is empty")
    start = _find_header(grid) if header_line is None else _row_at(grid, header_line)
    header = grid.rows[start]
    if start:
        notes.append(
            f"Took line {grid.lines[start]} as the header and skipped the text above it; "
            "--header-line chooses another."
        )
    rows, lines = grid.rows[start + 1 :], grid.lines[start + 1 :]
    skipped = _rows_without_data(header, rows)
    for reason in dict.fromkeys(skipped.values()):
        first, *others = sorted(index for index in skipped if skipped[index] == reason)
        more = f" and {len(others)} more" if others else ""
        example = quote(_first_cell(rows[first]))
        notes.append(f"Skipped line {lines[first]} ({example}){more}: {reason}.")
    body = Grid(
        [row for index, row in enumerate(rows) if index not in skipped],
        [line for index, line in enumerate(lines) if index not in skipped],
    )
    _check_widths(header, body)
    return header, body


def rows_under(names: Sequence[str], grid: Grid) -> Grid:
    """Return the data of a file with no header: all from the first row that fills `names`."""
    sample = grid.rows[:_SAMPLE_ROWS]
    full = (
        index
        for index, row in enumerate(grid.rows)
        if _filled_width(row) >= len(names)
        or (len(row) == len(names) and any(_resembles_column(row, sample, bool)))
    )
    start = next(full, None)
    if start is None:
        raise TableError(f"no line has the {len(names)} cells expected")
    body = Grid(grid.rows[start:], grid.lines[start:])
    _check_widths(names, body)
    return body


def _row_at(grid: Grid, line: int) -> int:
    if line not in grid.lines:
        raise TableError(f"--header-line must be a line with text, got {line}")
    return grid.lines.index(line)


def _find_header(grid: Grid) -> int:
    """Of the rows down to the first full row of data, pick a wide one with the most names."""
    rows = grid.rows[:_SAMPLE_ROWS]
    later = rows[len(rows) // 2 :]  # Below any title, so these show the table's own shape.
    counts = Counter(column for row in later for column, cell in enumerate(row) if cell)
    usual = sorted(column for column, count in counts.items() if count >= len(later) / 2)
    numeric = _numeric_columns(later)

    def is_full(row: list[str]) -> bool:
        # A saved index has no name, so the first column need not be filled.
        return all(_cell(row, column) for column in usual[1:] or usual)

    def header_score(index: int) -> tuple[bool, bool, int, bool]:
        row = rows[index]
        wide = is_full(row) or sum(bool(_cell(row, column)) for column in usual) > len(usual) / 2
        after_gap = index > 0 and grid.lines[index] > grid.lines[index - 1] + 1
        # A name may be one of its column's values, but most names are not.
        alike = _resembles_column(row, rows[index + 1 :], _is_word)
        return (
            wide,
            2 * sum(alike) <= len(alike),
            len(set(_words(row))),
            after_gap and index < end and not any(alike),
        )

    data = (i for i, row in enumerate(rows) if is_full(row) and not _words_in(row, numeric))
    end = next(data, len(rows) - 1)
    start = max(range(end + 1), key=header_score)
    if numeric and len(rows) > 1 and _is_data([_cell(rows[start], j) for j in numeric]):
        raise TableError(
            f"line {grid.lines[start]} holds numbers where column names are expected; add a "
            "header, or give --header-line or --delimiter"
        )
    return start


def _is_data(cells: list[str]) -> bool:
    """Whether cells above columns of numbers are values, unlike names such as 2019, 2020."""
    if any(map(_is_word, cells)):
        return False
    names = [cell for cell in cells if cell]
    if len(names) < 2 or not all(name.isdecimal() and len(name) < 6 for name in names):
        return bool(names)
    return list(map(int, names)) != sorted(set(map(int, names)))


def _rows_without_data(header: list[str], rows: list[list[str]]) -> dict[int, str]:
    """Map the index of each row that is no observation to what it is instead."""
    skipped = {index: "the header again" for index, row in enumerate(rows) if row == header}
    sample = [row for row in rows[:_SAMPLE_ROWS] if row != header]
    numeric = _numeric_columns(sample)
    for index, row in enumerate(rows):
        if row != header and not _is_subheader(row, numeric, sample):
            break
        skipped.setdefault(index, "units or a second header")
    for index in reversed(range(1, len(rows))):
        if _is_total(rows, index):
            skipped[index] = "a total"
        elif _is_footnote(header, rows[index], rows[max(index - _SAMPLE_ROWS, 0) : index]):
            skipped[index] = "a footnote"
        else:
            break
    return skipped


def _is_subheader(row: list[str], numeric: list[int], sample: list[list[str]]) -> bool:
    """Whether a row has no value like those below, and words or dashes above the numbers."""
    cells = [_cell(row, column) for column in numeric]
    if any(parse_numeral(cell) or _BOUND.fullmatch(cell) for cell in cells):
        return False
    data = [other for other in sample if any(parse_numeral(_cell(other, j)) for j in numeric)]
    if any(_resembles_column(row, data or sample, _is_word)):
        return False
    if all(cell in ("", "%") or cell.strip("-–—") == "" or cell[0] in "([" for cell in row):
        return True
    words = _words(cells)
    # One word among names and gaps may be a slip, which converting the column reports.
    return len(words) > 1 or (len(words) == 1 and (words[0][0] in "([" or _words(row) == words))


def _resembles_column(
    row: list[str], others: list[list[str]], selected: Callable[[str], bool]
) -> list[bool]:
    """For each `selected` cell, whether its column has the same text elsewhere, digits aside."""
    others = [other for other in others if other != row]
    return [
        _DIGITS.sub("0", cell) in (_DIGITS.sub("0", _cell(other, column)) for other in others)
        for column, cell in enumerate(row)
        if selected(cell)
    ]


def _is_total(rows: list[list[str]], index: int) -> bool:
    """Whether a row is a word such as "Total", which no row above has, and then only numbers."""
    label = _first_cell(rows[index])
    if label.casefold().rstrip(": ") not in _TOTALS or sum(map(_is_word, rows[index])) > 1:
        return False
    column = rows[index].index(label)
    return all(_cell(row, column) != label for row in rows[:index])


def _is_footnote(header: list[str], row: list[str], above: list[list[str]]) -> bool:
    alone = (
        len(row) - row.count("") == 1
        and _filled_width(row) <= header.index(_first_cell(header)) + 1
    )
    # A group's name in a row whose other cells are empty is data.
    filled = [other for other in above if len(other) - other.count("") > 1]
    if not alone or any(_resembles_column(row, filled, _is_word)):
        return False
    return _is_word(_first_cell(row)) and (len(row) == 1 or _filled_width(header) > 2)


def _check_widths(header: Sequence[str], body: Grid) -> None:
    """Refuse rows whose cells may have slipped into other columns."""
    widths = Counter(map(len, body.rows))
    allowed = [width for width, _ in widths.most_common() if width >= _filled_width(header)]
    usual = len(header) if len(header) in widths or not allowed else allowed[0]
    for line, row in zip(body.lines, body.rows, strict=True):
        if len(row) != usual or any(row[len(header) :]):
            raise TableError(
                f"line {line} has {len(row)} cells where the header has {len(header)}; look for "
                "a missing cell or an unquoted delimiter, or give --delimiter or --header-line"
            )


def _numeric_columns(rows: list[list[str]]) -> list[int]:
    numbers = Counter(j for row in rows for j, cell in enumerate(row) if parse_numeral(cell))
    return sorted(j for j in numbers if numbers[j] > sum(_is_word(_cell(row, j)) for row in rows))


def _words(row: list[str]) -> list[str]:
    return list(filter(_is_word, row))


def _words_in(row: list[str], columns: list[int]) -> int:
    return sum(_is_word(_cell(row, column)) for column in columns)


def _is_word(cell: str) -> bool:
    return not is_missing(cell) and parse_numeral(cell) is None


def _cell(row: list[str], column: int) -> str:
    return row[column] if column < len(row) else ""


def _first_cell(row: list[str]) -> str:
    return next(filter(None, row))


def _filled_width(row: Sequence[str]) -> int:
    """The number of cells up to the last filled one."""
    return max((column + 1 for column, cell in enumerate(row) if cell), default=0)
