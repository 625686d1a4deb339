"""Choosing the rows and columns of a table, with an account of those left out."""

from argparse import Namespace
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from cvc_torch.cli.classes import describe_classes
from cvc_torch.cli.features import Unusable, read_feature
from cvc_torch.cli.messages import counted
from cvc_torch.cli.target import Target, read_target
from cvc_torch.tables import Table, TableError
from cvc_torch.tables.errors import quote, quote_some

if TYPE_CHECKING:
    import pandas as pd

Columns = Mapping[str, NDArray[Any]]
_LINES_SHOWN = 5


@dataclass(frozen=True, eq=False)
class Sample:
    """The n rows that have a target and all their effects.

    Attributes:
        target: How the target was read.
        y: Its values, shape (n,).
        features: Floats or categories by name, with NaN where a value is missing.
        groups: The labels of each grouping column.
        coords: The two coordinate columns, or none.
        regions: The region of each row, if a column gives it.
        shared: The columns of groups or coordinates that future rows have in common with these.
        notes: What was inferred, used and dropped.
    """

    target: Target
    y: NDArray[np.float64]
    features: Columns
    groups: Columns
    coords: Columns
    regions: NDArray[Any] | None
    shared: Sequence[str]
    notes: Sequence[str]

    @property
    def X(self) -> "pd.DataFrame":
        """The features, shape (n, p)."""
        import pandas as pd

        return pd.DataFrame(self.features)

    @property
    def labels(self) -> NDArray[Any]:
        """`y`, with the names of the classes if the family is categorical."""
        if not self.target.is_categorical:
            return self.y
        return np.array(self.target.classes)[self.y.astype(int)]


def select(table: Table, args: Namespace) -> Sample:
    """Give each column the role that the command's options say."""
    name, shared = table.find(args.target), _find(table, args.shared)
    coord_names = [table.find(each) for each in args.coords or ()]
    group_names = _find(table, args.groups + [s for s in shared if s not in coord_names])
    region_names = [table.find(args.regions)] if args.regions is not None else []
    wanted, unwanted = _find(table, args.features), _find(table, args.drop)
    _check_roles(name, group_names, coord_names, [*region_names, *wanted])

    target = read_target(table, name, args.family, args.positive)
    labels = {each: table.ids(each) for each in (*group_names, *region_names)}
    coords = {each: table.numbers(each) for each in coord_names}
    rows, row_notes = _complete_rows(table, {name: target.values, **labels, **coords})
    y = target.values[rows]
    if np.ptp(y) == 0:
        only = table.text(name)[int(rows.argmax())]
        raise TableError(f"the target {quote(name)} is {quote(only)} in every usable row")
    if target.is_categorical:
        codes = np.where(rows, target.values, np.nan)
        row_notes.append(describe_classes(table, name, codes, target.classes))

    groups = {each: labels[each][rows] for each in group_names}
    effects = dict.fromkeys([*labels, *coords], "links the rows")
    dropped = dict.fromkeys(unwanted, "--drop") | effects
    features = {}
    # In the file's order, so that the order of --features changes nothing.
    for column in table.columns:
        if column != name and column not in dropped and (column in wanted or not wanted):
            try:
                features[column] = read_feature(table, column, rows, groups, insist=bool(wanted))
            except Unusable as reason:
                dropped[column] = str(reason)
    if not features:
        raise TableError(f"no features are left: dropped {_reasons(dropped)}")
    return Sample(
        target,
        y,
        features,
        groups,
        {each: values[rows] for each, values in coords.items()},
        labels[region_names[0]][rows] if region_names else None,
        shared,
        [target.note, *row_notes, *_describe(features), f"Not features: {_reasons(dropped)}."],
    )


def _find(table: Table, typed: Iterable[str]) -> list[str]:
    """The file's names for these columns. Commas separate names, unless a column has them."""
    names = [name for text in typed for name in ([text] if text in table else text.split(","))]
    return list(dict.fromkeys(map(table.find, names)))


def _check_roles(target: str, groups: list[str], coords: list[str], others: list[str]) -> None:
    if target in (*groups, *coords, *others):
        raise ValueError(f"column {quote(target)} is the target, so it can have no other role")
    if len(set(coords)) < len(coords):
        raise ValueError(f"--coords needs two different columns, got {quote(coords[0])} twice")
    if both := [name for name in coords if name in groups]:
        raise ValueError(f"column {quote(both[0])} is in both --groups and --coords")


def _complete_rows(table: Table, needed: Columns) -> tuple[NDArray[np.bool_], list[str]]:
    """Which rows have all the needed values. A dropped row counts under its first gap."""
    rows, notes = np.ones(len(table), bool), []
    for name, values in needed.items():
        missing = np.isnan(values) if values.dtype == float else ~values.astype(bool)
        lost = np.flatnonzero(rows & missing)
        if len(lost) == rows.sum():
            raise TableError(f"no rows are left: none of the usable ones has a {quote(name)}")
        if len(lost):
            lines = ", ".join(str(table.lines[row]) for row in lost[:_LINES_SHOWN])
            more = ", ..." * (len(lost) > _LINES_SHOWN)
            notes.append(
                f"Dropped {counted(len(lost), 'row')} with no {quote(name)} "
                f"(line{'s' * (len(lost) > 1)} {lines}{more})."
            )
        rows &= ~missing
    return rows, notes


def _describe(features: Columns) -> list[str]:
    numbers = [name for name, values in features.items() if values.dtype == float]
    kinds = {
        "Numeric features": numbers,
        "Categorical features": [name for name in features if name not in numbers],
        "Imputed in each fold": [name for name in numbers if np.isnan(features[name]).any()],
    }
    return [f"{kind}: {quote_some(names, 12)}." for kind, names in kinds.items() if names]


def _reasons(dropped: Mapping[str, str]) -> str:
    by_reason: dict[str, list[str]] = {}
    for name, reason in dropped.items():
        by_reason.setdefault(reason, []).append(name)
    return "; ".join(
        f"{quote_some(names, len(names))} ({reason})" for reason, names in by_reason.items()
    )
