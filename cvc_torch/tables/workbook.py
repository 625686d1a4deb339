"""From an xlsx workbook to rows of cells."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from cvc_torch.tables.cells import Grid, as_cell
from cvc_torch.tables.errors import TableError, one_line, quote, quote_some
from cvc_torch.tables.limits import Limits

_MERGED_RANGE = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
_UNCOMPUTED_FORMULA = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>'
)
_ZERO_PADDED = re.compile("00+")
_SAMPLE_ROWS = 50


def read_workbook(data: bytes, sheet: str | None, limits: Limits, notes: list[str]) -> Grid:
    """Read the sheet called `sheet`, or else the only visible one that holds a table."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise TableError("it is a zip archive but no xlsx; unpack it, or save it as xlsx")
            limits.check_size(sum(member.file_size for member in archive.infolist()))
        with warnings.catch_warnings():
            # openpyxl warns about styles and extensions that it would lose on saving.
            warnings.filterwarnings("ignore", module="openpyxl")
            return _read(data, sheet, limits, notes)
    except TableError:
        raise
    except Exception as error:  # Damage surfaces as any error of zipfile, zlib or the XML parser.
        raise TableError(f"the workbook is damaged ({one_line(error)})") from error


def _read(data: bytes, name: str | None, limits: Limits, notes: list[str]) -> Grid:
    from openpyxl.reader.excel import ExcelReader

    reader = ExcelReader(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    reader.read()
    sheets = reader.wb.worksheets
    sheet = _only_table(sheets) if name is None else _named_sheet(sheets, name)
    if name is None and len(sheets) > 1:
        notes.append(f"Read sheet {quote(sheet.title)}; --sheet chooses another.")

    # The streaming reader shows neither merged cells nor formulas, so look at the sheet's XML.
    paths = {entry.name: link.target for entry, link in reader.parser.find_sheets()}
    xml = reader.archive.read(paths[sheet.title])
    if formula := _UNCOMPUTED_FORMULA.search(xml):
        raise TableError(
            f"the formula in cell {formula[1].decode()} has no saved value; open the workbook in "
            "a spreadsheet program and save it again"
        )
    grid, width = Grid(serial_zero=reader.wb.epoch), 0
    for line, row in _filled_rows(sheet):
        width = max(width, len(row))
        limits.check_shape(rows=len(grid.rows), cells=width * (len(grid.rows) + 1))
        grid.rows.append(row)
        grid.lines.append(line)
    for row in grid.rows:
        row.extend([""] * (width - len(row)))
    _fill_merged_cells(grid, [found.decode() for found in _MERGED_RANGE.findall(xml)])
    return grid


def _named_sheet(sheets: list[Any], name: str) -> Any:
    by_number = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
    by_name = {sheet.title.strip().casefold(): sheet for sheet in sheets}
    sheet = (by_number | by_name).get(name.strip().casefold())
    if sheet is None:
        titles = quote_some(sheet.title for sheet in sheets)
        raise TableError(f"it has no sheet {quote(name)}; its sheets are {titles}")
    return sheet


def _only_table(sheets: list[Any]) -> Any:
    tables = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _is_table(sheet)]
    if len(tables) > 1:
        titles = quote_some(sheet.title for sheet in tables)
        raise TableError(f"sheets {titles} each hold a table; choose one with --sheet")
    return (tables or sheets)[0]


def _is_table(sheet: Any) -> bool:
    rows = islice(_filled_rows(sheet), _SAMPLE_ROWS)
    return sum(len(row) - row.count("") > 1 for _, row in rows) > 1


def _filled_rows(sheet: Any) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # Some programs declare a wrong size, which would cut rows off.
    for line, cells in enumerate(sheet.iter_rows(), 1):
        row = [_cell_text(cell) for cell in cells]
        while row and not row[-1]:
            row.pop()
        if row:
            yield line, row


def _cell_text(cell: Any) -> str:
    value = cell.value
    if type(value) is not int:
        return as_cell(value)
    if _ZERO_PADDED.fullmatch(cell.number_format):
        return str(value).zfill(len(cell.number_format))
    return str(value)


def _fill_merged_cells(grid: Grid, ranges: list[str]) -> None:
    """Repeat a cell that is merged downwards, such as a group's name, in each of its rows."""
    from openpyxl.utils.cell import range_boundaries

    rows = dict(zip(grid.lines, grid.rows, strict=True))
    for left, top, _, bottom in map(range_boundaries, ranges):
        if top in rows and left <= len(rows[top]):
            for line in filter(rows.__contains__, range(top + 1, bottom + 1)):
                rows[line][left - 1] = rows[top][left - 1]
