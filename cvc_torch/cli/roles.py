"""Which column of the table each option names."""

from argparse import Namespace
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from cvc_torch.tables import Table
from cvc_torch.tables.errors import quote, quote_some


@dataclass(frozen=True)
class Roles:
    """Columns by their role, as the file spells them.

    Attributes:
        shared: The groups, coordinates and time that future rows have in common with these.
        slopes: For each grouping column, the columns whose coefficients differ between its groups.
        exposure: The column of exposures or of their logarithms.
        wanted: The columns after --features, and `unwanted` those after --drop.
    """

    target: str
    groups: Sequence[str]
    shared: Sequence[str]
    coords: Sequence[str]
    regions: str | None
    time: str | None
    slopes: Mapping[str, Sequence[str]]
    exposure: str | None
    wanted: Sequence[str]
    unwanted: Sequence[str]

    @property
    def slope_columns(self) -> list[str]:
        """Each column that has a slope, once."""
        return list(dict.fromkeys(name for names in self.slopes.values() for name in names))

    def not_features(self) -> dict[str, str]:
        """The columns that their role keeps out of the features, with the reason."""
        # A random slope is a deviation from a common slope, which the model must be able to learn.
        time = None if self.time in self.slope_columns else self.time
        linking = [name for name in (*self.groups, self.regions, *self.coords, time) if name]
        reasons = dict.fromkeys(self.unwanted, "--drop") | dict.fromkeys(linking, "links the rows")
        if self.exposure:
            reasons[self.exposure] = "the exposure"
        for name in self.slope_columns:
            if self.wanted and name not in self.wanted:
                reasons.setdefault(name, "has a slope, but is not among --features")
        return reasons


def assign_roles(table: Table, args: Namespace) -> Roles:
    """Find the columns that the options name, and refuse roles that contradict each other."""

    def find(typed: str | None) -> str | None:
        return None if typed is None else table.find(typed)

    shared, time = _find_all(table, args.shared), find(args.time)
    coords = [table.find(typed) for typed in args.coords or ()]
    groups = _find_all(table, args.groups + [s for s in shared if s not in (*coords, time)])
    roles = Roles(
        target=table.find(args.target),
        groups=groups,
        shared=shared,
        coords=coords,
        regions=find(args.regions),
        time=time,
        slopes=_find_slopes(table, args.slopes, groups),
        exposure=find(args.exposure or args.log_exposure or args.offset),
        wanted=_find_all(table, args.features),
        unwanted=_find_all(table, args.drop),
    )
    others = (roles.regions, time, roles.exposure, *roles.slope_columns, *roles.wanted)
    if roles.target in (*groups, *coords, *others):
        raise ValueError(
            f"column {quote(roles.target)} is the target, so it can have no other role"
        )
    if len(set(coords)) < len(coords):
        raise ValueError(f"--coords needs two different columns, got {quote(coords[0])} twice")
    for flag, names in (("--groups", groups), ("--time", [time])):
        if both := [name for name in coords if name in names]:
            raise ValueError(f"column {quote(both[0])} is in both {flag} and --coords")
    return roles


def split_names(table: Table, typed: Iterable[str]) -> list[str]:
    """Commas separate names, unless a column has them."""
    return [name for text in typed for name in ([text] if text in table else text.split(","))]


def _find_all(table: Table, typed: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(map(table.find, split_names(table, typed))))


def _find_slopes(table: Table, typed: Iterable[str], groups: list[str]) -> dict[str, list[str]]:
    """Read COL, or COL:GROUP where there are several grouping columns."""
    slopes: dict[str, list[str]] = {}
    for text in split_names(table, typed):
        if ":" in text and text not in table:
            name, group = map(table.find, text.rsplit(":", 1))
        elif len(groups) == 1:
            name, group = table.find(text), groups[0]
        elif groups:
            raise ValueError(
                f"--slopes {quote(text)} could differ by any of {quote_some(groups)}; say which, "
                f"as in {quote(f'{text}:{groups[0]}')}"
            )
        else:
            raise ValueError("--slopes needs the groups that they differ by: give --groups COL")
        if group not in groups:
            raise ValueError(f"--slopes {quote(text)} needs {quote(group)} in --groups or --shared")
        if name not in slopes.setdefault(group, []):
            slopes[group].append(name)
    return slopes
