"""From bytes to text: byte-order marks, UTF-8, UTF-16 and Windows code pages."""

import codecs
import re

from cvc_torch.tables.cells import Grid
from cvc_torch.tables.errors import TableError, quote

# UTF-32 comes first: its little-endian mark begins like that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
CODE_PAGES = [f"cp{page}" for page in range(1250, 1259)] + ["cp932", "gbk", "cp949", "cp950"]
_CONTROL_BYTES = re.compile(rb"[\x01-\x08\x0e-\x19]")
_CELL_BYTES = re.compile(rb'[^,;\t\r\n"]+')
# Western text has its accents among plain letters, and no symbol inside a word.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}|[À-ÿ]{3}|[¡-¿×÷†‡ˆ‰˜Ÿ](?<![¡¿«´°µº·])[^\W\d]|\ufffd")
_ACCENT_BESIDE_LETTER = re.compile(r"[A-Za-z][^\x00-\x7f]|[^\x00-\x7f][A-Za-z]|[€£°]")
_SAMPLE_CELLS = 500
# Below this match with a language's letter frequencies, the detector is often wrong.
_MIN_COHERENCE = 0.3
UNCLEAR_CODE_PAGE = (
    "is not UTF-8 and its code page is unclear; save the file as CSV UTF-8, or give --encoding "
    "(cp1252 Western, cp1250 Central European, cp1251 Cyrillic, gbk Chinese, cp932 Japanese, "
    "cp949 Korean)"
)
# Stands for a byte that is not UTF-8 in a file that otherwise is. No text holds this character.
STRAY_BYTE = "\uffff"


class UnclearCodePage(TableError):
    """The text says too little about its code page. `line` is the first that needs one."""

    def __init__(self, line: int) -> None:
        super().__init__(f"line {line} {UNCLEAR_CODE_PAGE}")
        self.line = line


def check_stray_bytes(grid: Grid) -> None:
    """Raise if these rows, which are used, hold a byte that `decode` could not read."""
    for row, line in zip(grid.rows, grid.lines, strict=True):
        if STRAY_BYTE in "".join(row):
            raise TableError(
                f"line {line} is not UTF-8 though other text in the file is; retype that line, "
                "or give --encoding"
            )


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """Decode a text file. A code page that had to be inferred is reported in `notes`.

    The caller must pass the rows that it uses through `check_stray_bytes`.
    """
    encoding = _marked_encoding(data) or encoding or _unmarked_utf16(data)
    if encoding:
        return _decode_as(data, encoding)
    head = data[:4096]
    if len(_CONTROL_BYTES.findall(head)) > len(head) / 100:
        raise TableError("it is not a CSV, TSV, gzip, xlsx or Parquet file")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError as error:
        line = _line_at(data[: error.start].decode("utf-8"))
    cells = _non_ascii_cells(data)
    if sum(map(_is_utf8, cells)) >= len(cells) / 3:
        notes.append(f"Line {line} is not UTF-8 like the rest, but it is no part of the table.")
        return re.sub("[\udc80-\udcff]", STRAY_BYTE, data.decode("utf-8", "surrogateescape"))
    encoding = _infer_code_page(cells, line)
    text = _decode_as(data, encoding)
    example = quote(cells[0].decode(encoding, "replace"))
    notes.append(f"Read as code page {encoding}; if {example} is misspelt, give --encoding.")
    return text


def _marked_encoding(data: bytes) -> str | None:
    return next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)


def _unmarked_utf16(data: bytes) -> str | None:
    """Recognise UTF-16 by the zero in every other byte of its digits and delimiters."""
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_as(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = _line_at(data[: error.start].decode(encoding, "replace"))
        raise TableError(
            f"line {line} is not valid {encoding}; retype that line, or give another --encoding"
        ) from None
    except (LookupError, UnicodeError):
        raise TableError(f"--encoding must name a text encoding, got {quote(encoding)}") from None


def _line_at(text_before: str) -> int:
    return 1 + text_before.count("\n") + text_before.count("\r") - text_before.count("\r\n")


def _non_ascii_cells(data: bytes) -> list[bytes]:
    """Return the first distinct cells that say something about the encoding."""
    cells: dict[bytes, None] = {}
    for line in data.splitlines():
        if not line.isascii():
            cells.update((cell, None) for cell in _CELL_BYTES.findall(line) if not cell.isascii())
        if len(cells) >= _SAMPLE_CELLS:
            break
    return list(cells)


def _is_utf8(cell: bytes) -> bool:
    return "\ufffd" not in cell.decode("utf-8", "replace")


def _infer_code_page(cells: list[bytes], line: int) -> str:
    sample = b" ".join(cells)
    western = sample.decode("cp1252", "replace")
    if _ACCENT_BESIDE_LETTER.search(western) and not _NOT_WESTERN.search(western):
        return "cp1252"

    from charset_normalizer import from_bytes

    match = from_bytes(sample, cp_isolation=CODE_PAGES).best()
    if match is not None and match.coherence >= _MIN_COHERENCE:
        return match.encoding
    raise UnclearCodePage(line)
