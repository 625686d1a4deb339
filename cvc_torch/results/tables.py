"""Small tables as plain text and as HTML."""

import html
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

_TEXT_WIDTH = 88
# Text, a number, or an interval.
Cell = str | float | tuple[float, float]


@dataclass(frozen=True)
class PrintedTable:
    """A title, a grid whose first column holds names, and notes below it."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    notes: Sequence[str] = ()

    def text(self) -> str:
        """Aligned columns for a terminal."""
        grid = [[printable(cell) for cell in row] for row in self._cells()]
        widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
            for name, *cells in grid
        ]
        notes = [
            textwrap.fill(printable(note), _TEXT_WIDTH, subsequent_indent="  ")
            for note in self.notes
        ]
        return "\n\n".join(filter(None, [printable(self.title), *map("\n".join, (lines, notes))]))

    def html(self) -> str:
        """The same for a notebook, with all text escaped."""
        header, *rows = self._cells()
        body = "".join(f"<tr>{_tags('td', row)}</tr>" for row in rows)
        return (
            f"<div>{_tags('p', [self.title])}<table><thead><tr>{_tags('th', header)}</tr></thead>"
            f"<tbody>{body}</tbody></table>{_tags('p', self.notes)}</div>"
        )

    def _cells(self) -> list[list[str]]:
        return [_format_row(row) for row in (self.header, *self.rows)]


class Tabular:
    """Gives a result its printed and notebook forms from one `_table` method."""

    def _table(self) -> PrintedTable:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return f'<div class="tex2jax_ignore mathjax_ignore">{self._table().html()}</div>'


def format_number(value: float) -> str:
    """Four decimals, or four significant digits where decimals would mislead."""
    if math.isnan(value):
        return "-"
    if isinstance(value, int) or value == 0:
        return str(int(value))
    return f"{value:.4f}" if 0.01 <= abs(value) < 1e5 else f"{value:.3e}"


def format_cell(cell: Cell) -> str:
    """A number or an interval as a table would print it."""
    return _format_row([cell])[0]


def percent(share: float) -> str:
    """As in "95%" or "99.5%"."""
    return f"{100 * share:g}%"


def _format_row(row: Sequence[Cell]) -> list[str]:
    """Small numbers beside ordinary ones keep their decimals, so that the columns line up."""
    sizes = [abs(cell) for cell in row if isinstance(cell, float) and math.isfinite(cell)]
    ordinary = 0.01 <= max(sizes, default=0) < 1e5

    def text(cell: Cell) -> str:
        if isinstance(cell, str):
            return cell
        if isinstance(cell, tuple):
            return "-" if math.isnan(cell[0]) else f"[{', '.join(map(text, cell))}]"
        decimals = ordinary and isinstance(cell, float) and math.isfinite(cell)
        return f"{cell:z.4f}" if decimals else format_number(cell)

    return [text(cell) for cell in row]


def printable(text: str) -> str:
    """Escape control characters, so that a name from a file cannot drive the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _tags(tag: str, texts: Sequence[str]) -> str:
    return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)
