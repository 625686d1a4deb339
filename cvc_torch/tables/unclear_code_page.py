"""Reading a text file whose code page cannot be inferred.

The cells are cut by their ASCII delimiters, which all the pages share. A cell with other bytes
keeps its reading under every page that fits the file, so that a column is refused only where the
readings differ in meaning.
"""

import re
from functools import cache

from cvc_torch.tables.cells import Grid, UnclearText, clean
from cvc_torch.tables.decoding import CODE_PAGES, UnclearCodePage
from cvc_torch.tables.delimited import read_delimited
from cvc_torch.tables.limits import Limits

# Control and private characters, which no page means to give.
_NOT_TEXT = re.compile("[\x80-\x9f\ue000-\uf8ff]")


def read_unclear(
    data: bytes, delimiter: str | None, limits: Limits, notes: list[str], error: UnclearCodePage
) -> tuple[Grid, str]:
    """The rows and the delimiter. Raises `error` if the page decides even where cells end."""
    pages = sorted((page for page in CODE_PAGES if _fits(data, page)), key="cp1252".__ne__)
    if not pages:
        raise error
    grid, delimiter = read_delimited(data.decode("ascii", "surrogateescape"), delimiter, limits)
    # In East Asian pages, the second byte of a character may look like "|".
    if not delimiter.isascii() or len({data.decode(page).count(delimiter) for page in pages}) > 1:
        raise error

    @cache
    def read(cell: str) -> str:
        raw = cell.encode("ascii", "surrogateescape")
        return UnclearText([clean(raw.decode(page, "replace")) for page in pages])

    decoded = Grid()
    for row, line in zip(grid.rows, grid.lines, strict=True):
        if any(cells := [cell if cell.isascii() else read(cell) for cell in row]):
            decoded.rows.append(cells)
            decoded.lines.append(line)
    notes.append(
        f"Line {error.line} is not UTF-8 and its code page is unclear. It was read as {pages[0]}, "
        "which may misspell names but changes no value; --encoding chooses another."
    )
    return decoded, delimiter


def _fits(data: bytes, page: str) -> bool:
    try:
        return not _NOT_TEXT.search(data.decode(page))
    except UnicodeDecodeError:
        return False
