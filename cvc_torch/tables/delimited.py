"""From delimited text to rows of cells."""

import csv
import io
import re
from collections import Counter
from contextlib import suppress
from itertools import islice

from cvc_torch.tables.cells import Grid, clean
from cvc_torch.tables.errors import TableError
from cvc_torch.tables.limits import Limits

# A tie goes to the earlier one: commas are the likeliest to be a part of the cells.
_DELIMITERS = "\t;|,"
_DECLARATION = re.compile(r'"?sep=([^\r\n])"?[,;\t]*(?=[\r\n])', re.IGNORECASE)
_MARKUP = re.compile(r'\s*(<(!doctype|html|table|\?xml)|\[?\s*\{\s*")', re.IGNORECASE)
_SAMPLE_ROWS = 200
_SAMPLE_CHARACTERS = 1_000_000


def read_delimited(text: str, delimiter: str | None, limits: Limits) -> tuple[Grid, str]:
    """Split text into rows, and return them with the delimiter used."""
    if _MARKUP.match(text):
        raise TableError("it holds HTML, XML or JSON; save the table as CSV or xlsx")
    if declaration := _DECLARATION.match(text):
        delimiter = delimiter or declaration[1]
        text = text[declaration.end() :]
    if delimiter is None:
        sample = text[:_SAMPLE_CHARACTERS]
        delimiter = max(_DELIMITERS, key=lambda candidate: _count_regular_rows(sample, candidate))
    text = text.removesuffix("\x1a")  # The end-of-file mark of DOS.
    if '"' not in text:
        # Without quotes, counting gives the shape, and a huge table is refused unparsed.
        breaks = max(text.count("\n"), text.count("\r"))
        # Spaces may be padding, so their number says nothing of the cells.
        cells = 0 if delimiter == " " else text.count(delimiter)
        limits.check_shape(rows=breaks - 1, cells=cells)
    try:
        return _split(text, delimiter, limits), delimiter
    except csv.Error:
        # Strict parsing catches a quote that swallows rows, but also trips on "a" ,"b".
        text = re.sub(rf'" +(?={re.escape(delimiter)}|[\r\n]|\Z)', '"', text)
    try:
        return _split(text, delimiter, limits), delimiter
    except csv.Error as error:
        raise TableError(str(error)) from None


def _count_regular_rows(sample: str, delimiter: str) -> int:
    """Count the rows that `delimiter` cuts into the commonest number of cells above one."""
    reader = csv.reader(io.StringIO(sample, newline=""), delimiter=delimiter, skipinitialspace=True)
    widths: Counter[int] = Counter()
    with suppress(csv.Error):  # The full parse reports it.
        widths.update(len(row) for row in islice(reader, _SAMPLE_ROWS) if len(row) > 1)
    return max(widths.values(), default=0)


def _split(text: str, delimiter: str, limits: Limits) -> Grid:
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    plain = text.isascii() and not any(mark in text for mark in '\0="')
    tidy = str.strip if plain else clean
    grid, line, cells = Grid(), 1, 0
    try:
        for raw in reader:
            row = list(map(tidy, raw))
            if any(row):
                cells += len(row)
                limits.check_shape(rows=len(grid.rows), cells=cells)
                grid.rows.append(row)
                grid.lines.append(line)
            line = reader.line_num + 1
    except csv.Error as error:
        raise csv.Error(
            f'line {line} has a stray or unclosed quote, or an overlong cell ({error}); write " '
            'inside a quoted cell as ""'
        ) from None
    return grid
