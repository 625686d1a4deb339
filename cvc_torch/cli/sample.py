"""Choosing the rows and columns of a table, with an account of those left out."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from cvc_torch.cli.classes import describe_classes
from cvc_torch.cli.exposure import read_offset
from cvc_torch.cli.features import Columns, choose_features, read_covariate
from cvc_torch.cli.messages import counted
from cvc_torch.cli.roles import Roles, assign_roles
from cvc_torch.cli.target import Target, read_target
from cvc_torch.tables import Table, TableError, TimeColumn, read_times
from cvc_torch.tables.errors import quote
from cvc_torch.tables.times import span

if TYPE_CHECKING:
    import pandas as pd

_LINES_SHOWN = 5


@dataclass(frozen=True, eq=False)
class Sample:
    """The n rows that have a target and all their effects.

    Attributes:
        roles: The names of the columns.
        target: How the target was read.
        y: Its values, shape (n,).
        features: Floats or categories by name, with NaN where a value is missing.
        columns: The values of the coordinates, and of the columns that have slopes.
        groups: The labels of each grouping column, and of the regions.
        time: Dates or numbers, if a column gives them.
        offset: The logarithm of each count's exposure, if a column gives it.
        notes: What was inferred, used and dropped.
    """

    roles: Roles
    target: Target
    y: NDArray[np.float64]
    features: Columns
    columns: Columns
    groups: Columns
    time: NDArray[Any] | None
    offset: NDArray[np.float64] | None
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
    """Read each column in the role that the command's options give it."""
    roles = assign_roles(table, args)
    sample, rows = select_rows(table, args, roles, target_of(table, roles, args), {})
    covariates = {name: sample.columns[name] for name in roles.slope_columns}
    features, notes = choose_features(
        table, roles, rows, sample.groups, covariates, args.date_format
    )
    return replace(sample, features=features, notes=[*sample.notes, *notes])


def target_of(table: Table, roles: Roles, args: Namespace) -> Target:
    """The target in every row of the table."""
    return read_target(table, roles.target, _family(args, roles), args.positive)


def select_rows(
    table: Table, args: Namespace, roles: Roles, target: Target, others: Columns
) -> tuple[Sample, NDArray[np.bool_]]:
    """The sample without features, and which rows it has; they need all of the `others` too."""
    time = _read_time(table, roles.time, args) if roles.time else None
    groups = {name: table.ids(name) for name in (*roles.groups, roles.regions) if name}
    columns = {name: table.numbers(name) for name in roles.coords}
    for name in roles.slope_columns:
        if time and name == roles.time:
            columns[name] = time.values
        else:
            columns[name] = read_covariate(table, name, args.date_format)
    needed = {roles.target: target.values, **groups, **columns, **others}
    if roles.exposure:
        needed[roles.exposure] = table.numbers(roles.exposure)

    rows, notes = complete_rows(table, needed)
    notes = [target.note, *notes, *_check_target(table, target, rows)]
    if time and roles.time:
        notes.append(_check_time(table, roles.time, time, rows))
    offset = None
    if roles.exposure:
        offset, note = read_offset(table, roles.exposure, rows, target, args)
        notes.append(note)
    groups = {name: labels[rows] for name, labels in groups.items()}
    columns = {name: values[rows] for name, values in columns.items()}
    times = time.values[rows] if time else None
    sample = Sample(roles, target, target.values[rows], {}, columns, groups, times, offset, notes)
    return sample, rows


def complete_rows(table: Table, needed: Columns) -> tuple[NDArray[np.bool_], list[str]]:
    """Which rows have all the needed values. A dropped row counts under its first gap."""
    rows, notes = np.ones(len(table), bool), []
    for name, values in needed.items():
        missing = ~values.astype(bool) if values.dtype == object else np.isnan(values)
        lost = np.flatnonzero(rows & missing)
        if len(lost) == rows.sum():
            raise TableError(f"no rows are left: none of the usable ones has a {quote(name)}")
        if len(lost):
            lines = ", ".join(str(table.lines[row]) for row in lost[:_LINES_SHOWN])
            more = ", ..." if len(lost) > _LINES_SHOWN else ""
            where = f"lines {lines}{more}" if len(lost) > 1 else f"line {lines}"
            notes.append(f"Dropped {counted(len(lost), 'row')} with no {quote(name)} ({where}).")
        rows &= ~missing
    return rows, notes


def _family(args: Namespace, roles: Roles) -> str | None:
    if roles.exposure and args.family not in (None, "poisson"):
        raise ValueError(f"an exposure or offset is for counts, but --family is {args.family}")
    return "poisson" if roles.exposure else args.family


def _check_target(table: Table, target: Target, rows: NDArray[np.bool_]) -> list[str]:
    """Refuse a target that these rows leave nothing to learn of, and list its classes."""
    if np.ptp(target.values[rows]) == 0:
        only = table.text(target.name)[int(rows.argmax())]
        raise TableError(f"the target {quote(target.name)} is {quote(only)} in every usable row")
    if not target.is_categorical:
        return []
    codes = np.where(rows, target.values, np.nan)
    return [describe_classes(table, target.name, codes, target.classes)]


def _read_time(table: Table, name: str, args: Namespace) -> TimeColumn:
    time = read_times(table, name, args.date_format)
    # A period without a unit says that the numbers are no dates, however much they look like it.
    if time.from_counts and isinstance(args.time_block, float) and not args.date_format:
        return read_times(table, name, "numbers")
    return time


def _check_time(table: Table, name: str, time: TimeColumn, rows: NDArray[np.bool_]) -> str:
    """Refuse missing times and a single time, and say how the column was read."""
    if (missing := rows & np.isnan(time.values)).any():
        count = counted(int(missing.sum()), "row")
        problem = f"is a missing time; fill in or remove the {count} without one"
        raise table.error_at(name, int(missing.argmax()), problem)
    used = time.values[rows]
    if used.min() == used.max():
        problem = "is the time of every usable row; --time needs at least two periods"
        raise table.error_at(name, int(rows.argmax()), problem)
    advice = " If they are no dates, give --date-format numbers." if time.from_counts else ""
    return f"Time {quote(name)}: read as {time.reading}, from {span(used)}.{advice}"
