"""Estimates for a paper, as Markdown or LaTeX, and for a tracker, as a flat dict."""

import math
import re
from collections.abc import Callable, Mapping, Sequence

from cvc_torch.estimation.estimates import Estimate
from cvc_torch.inputs import check_integer
from cvc_torch.results.tables import printable

# Text, or an estimate with its number of decimals. The first row is the heading.
Grid = Sequence[Sequence[str | tuple[Estimate, int]]]
_LATEX = {
    **{sign: rf"\{sign}" for sign in "&%$#_{}"},
    # At the start of a row, these would be read as options of the line break before it.
    **{sign: f"{{{sign}}}" for sign in "[*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
_ROUNDING = 1e-9


class Exportable:
    """Gives a result its tables for a paper from one `_grid` method."""

    def _grid(self, digits: int | None) -> Grid:
        raise NotImplementedError

    def to_markdown(self, *, digits: int | None = None) -> str:
        """A table of cells such as "0.66 [0.58, 0.73]", without the notes and warnings.

        Args:
            digits: The number of decimals; by default, enough for two of the interval's width.
        """
        header, *rows = _texts(self._grid(digits), _in_markdown, minus="-")
        rule = [":--", *("--:" for _ in header[1:])]
        return "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *rows))

    def to_latex(self, *, digits: int | None = None) -> str:
        """The table of `to_markdown` as a `tabular`, which needs no package."""
        grid = _texts(self._grid(digits), _in_latex, minus="$-$")
        header, *rows = (" & ".join(row) + r" \\" for row in grid)
        start = rf"\begin{{tabular}}{{{'l'.ljust(len(grid[0]), 'r')}}}"
        lines = [start, r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}"]
        return "\n".join(lines) + "\n"


def decimals(estimate: Estimate, digits: int | None) -> int:
    """`digits`, or enough for two digits of the interval's width, or else three of the value."""
    if digits is not None:
        return check_integer("digits", digits, minimum=0)
    size, width = abs(estimate.estimate), estimate.interval[1] - estimate.interval[0]
    scale = width if _ROUNDING * size < width < math.inf else size / 10
    return max(1 - math.floor(math.log10(scale)), 0) if 0 < scale < math.inf else 2


def for_tracker(values: Mapping[tuple[str, ...], float]) -> dict[str, float]:
    """The finite values, with their names joined into keys that MLflow allows."""
    named: dict[str, tuple[str, ...]] = {}
    for names in values:
        key = "/".join(re.sub(r"[^\w.\- ]|^\.*$", "_", name) for name in names)
        if named.setdefault(key, names) != names:
            raise ValueError(f"{named[key]} and {names} would both be {key!r}; rename one of them")
    return {key: float(values[own]) for key, own in named.items() if math.isfinite(values[own])}


def _texts(grid: Grid, escaped: Callable[[str], str], minus: str) -> list[list[str]]:
    def text(cell: str | tuple[Estimate, int]) -> str:
        if isinstance(cell, str):
            return escaped(printable(cell))
        return format(cell[0], f"z.{cell[1]}f").replace("-", minus)

    return [[text(cell) for cell in row] for row in grid]


def _in_markdown(text: str) -> str:
    # An underscore within a word is no emphasis, so log_loss stays as it is.
    return re.sub(r"[\\`*\[\]<>|~$&]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)


def _in_latex(text: str) -> str:
    return "".join(_LATEX.get(sign, sign) for sign in text)
