"""Reading a target of any number of classes."""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from cvc_torch.cli.messages import counted
from cvc_torch.tables import Table
from cvc_torch.tables.cells import is_missing
from cvc_torch.tables.errors import quote, quote_some

Classes = tuple[str | int, ...]
# Shorter labels, such as letters and genotypes, may be told apart by their case.
_SHORTEST_WORD = 3
_CLASSES_SHOWN = 12


def read_classes(table: Table, name: str) -> tuple[NDArray[np.float64], Classes, list[str]]:
    """Each row's code, with NaN where it has none; the sorted classes; and notes on the reading."""
    if table.kind(name) == "numbers":
        return *_numbered_classes(table, name), []
    counts = Counter(table.text(name))
    # Among several words, "none" is more often a grade than a gap.
    gaps = [cell for cell in counts if is_missing(cell) and cell.casefold() != "none"]
    spellings: dict[str, list[str]] = {}
    for cell, _ in counts.most_common():
        if cell not in gaps:
            spellings.setdefault(_class_key(cell), []).append(cell)
    alike = sorted(spellings.values())
    code_of = {cell: code for code, cells in enumerate(alike) for cell in cells}
    notes = [f"Read {quote_some(cells)} as one class." for cells in alike if len(cells) > 1]
    if any(gaps):
        notes.append(f"Read {quote_some(filter(None, gaps))} in {quote(name)} as missing.")
    codes = np.array([code_of.get(cell, np.nan) for cell in table.text(name)], float)
    return codes, tuple(cells[0] for cells in alike), notes


def describe_classes(table: Table, name: str, codes: NDArray[np.float64], classes: Classes) -> str:
    """The classes with their sizes, given NaN for rows not in use. Raises on a class of one row."""
    counts = np.bincount(codes[~np.isnan(codes)].astype(int))
    if len(lone := np.flatnonzero(counts == 1)):
        row = int(np.isin(codes, lone).argmax())
        raise table.error_at(
            name,
            row,
            f"is the only usable row of its class ({len(lone):,} of {np.count_nonzero(counts):,} "
            "classes have one row); correct it, merge it with another class or empty the cell",
        )
    sizes = [
        f"{quote(str(c))} ({counted(int(n), 'row')})"
        for c, n in zip(classes, counts, strict=False)
        if n
    ]
    more = f" and {len(sizes) - _CLASSES_SHOWN} more" if len(sizes) > _CLASSES_SHOWN else ""
    return f"Classes: {', '.join(sizes[:_CLASSES_SHOWN])}{more}."


def _numbered_classes(table: Table, name: str) -> tuple[NDArray[np.float64], Classes]:
    values = table.numbers(name)
    if (fractions := values % 1 > 0).any():
        problem = "is not a whole number, which --family categorical needs"
        raise table.error_at(
            name, int(fractions.argmax()), f"{problem}; for measurements use gaussian"
        )
    classes = np.unique(values[~np.isnan(values)])
    codes = np.where(np.isnan(values), np.nan, np.searchsorted(classes, values))
    return codes, tuple(map(int, classes))


def _class_key(cell: str) -> str:
    """The same for walk, Walk, WALK and "walk.", but not for hid and hId."""
    cell = " ".join(cell.split())
    plain = cell in (cell.lower(), cell.upper(), cell.capitalize(), cell.title())
    is_word = len(cell.removesuffix(".")) >= _SHORTEST_WORD or cell.casefold() == "no"
    return cell.casefold().removesuffix(".") if plain and is_word else cell
