"""Prepare a city's Inside Airbnb listings for predicting whether a listing has an amenity."""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cvc_torch.files import replacing
from cvc_torch.tables import Limits, Table, add_reading_options, read_table, reading_options
from data_scripts.airbnb_features import (
    CATEGORIES,
    amenity_columns,
    listing_columns,
    read_amenities,
    slug,
)
from data_scripts.command import DataError, run
from data_scripts.download import local_copy

_WHERE_TO_GET = "a city's detailed listings.csv.gz from https://insideairbnb.com/get-the-data/"
_EFFECTS = ("longitude", "latitude", "host_id")
# With their descriptions, the largest cities are past the reader's usual limits.
_LIMITS = Limits(megabytes=1000, cells=50_000_000)


@dataclass(frozen=True)
class Listings:
    """n prepared listings.

    Attributes:
        X: Features as floats, shape (n, p): categories one-hot, NaN where missing, not scaled.
        y: 1 where the listing has the amenity, else 0, shape (n,).
        coords: Longitude and latitude in degrees, shape (n, 2).
        hosts: Host ids as text, shape (n,).
    """

    X: pd.DataFrame
    y: NDArray[np.int64]
    coords: NDArray[np.float64]
    hosts: NDArray[np.str_]


def load(path: str | Path) -> Listings:
    """Load a prepared CSV file."""
    table = read_table(path, limits=_LIMITS)
    if table.columns[1:4] != _EFFECTS:
        raise DataError(f"{str(path)!r} is not a file that python -m data_scripts.airbnb wrote")
    y = table.labels(table.columns[0])
    if np.isnan(y).any():
        raise DataError(f"column {table.columns[0]!r} of {str(path)!r} has an empty cell")
    features = {
        name: table.ids(name) if name in CATEGORIES else table.numbers(name)
        for name in table.columns[4:]
    }
    return Listings(
        X=pd.get_dummies(pd.DataFrame(features), dtype=float),
        y=y.astype(np.int64),
        coords=np.column_stack([table.numbers("longitude"), table.numbers("latitude")]),
        hosts=table.ids("host_id").astype(str),
    )


def prepare(source: str, output: Path, *, amenity: str = "Hot water", **reading: Any) -> list[str]:
    """Write the CSV file `output` and return a report. `reading` goes to `read_table`."""
    with local_copy(source, max_bytes=_LIMITS.n_bytes) as path:
        if not path.exists():
            raise DataError(f"{source!r} does not exist; give the path or link of {_WHERE_TO_GET}")
        if output.is_dir() or (output.exists() and output.samefile(path)):
            raise DataError(f"the output must be a file other than the source, got {str(output)!r}")
        table = read_table(path, limits=_LIMITS, **reading)
    if "amenities" not in table:
        raise DataError(f"{source!r} has no column 'amenities'; use {_WHERE_TO_GET}")

    effects, amenities = _effects(table), read_amenities(table)
    kept, dropped = _usable_rows(table, effects, amenities)
    y, amenity_features = amenity_columns([amenities[row] or set() for row in kept], amenity)
    effects, features = (
        frame.iloc[kept].reset_index(drop=True) for frame in (effects, listing_columns(table))
    )
    features = features.join(amenity_features)
    features = features.loc[:, features.nunique() > 1]
    target = pd.Series(y, name=slug(amenity))
    output.resolve().parent.mkdir(parents=True, exist_ok=True)
    with replacing(output) as path:
        prepared = pd.concat([target, effects, features], axis=1)
        prepared.to_csv(
            path, index=False, float_format="%.15g", lineterminator="\n", compression=None
        )
    return [
        *table.notes,
        *dropped,
        f"Wrote {len(y):,} listings of {effects['host_id'].nunique():,} hosts, with "
        f"{features.shape[1]} features, to {output}; {target.mean():.1%} have {target.name}.",
    ]


def _effects(table: Table) -> pd.DataFrame:
    effects = pd.DataFrame({name: table.numbers(name) for name in ("longitude", "latitude")})
    for name, bound in (("longitude", 180), ("latitude", 90)):
        if (bad := np.flatnonzero(effects[name].abs() > bound)).size:
            value = effects[name][bad[0]]
            raise DataError(f"line {table.lines[bad[0]]}: {name} {value:g} is not within ±{bound}")
    hosts = table.ids("host_id")
    for line, host in zip(table.lines, hosts, strict=True):
        if host is not None and not host.isdecimal():
            raise DataError(f"line {line}: host_id must be digits, got {host[:40]!r}")
    return effects.assign(host_id=hosts)


def _usable_rows(
    table: Table, effects: pd.DataFrame, amenities: Sequence[set[str] | None]
) -> tuple[NDArray[np.intp], list[str]]:
    """Return the rows to keep, and a sentence for each reason why others go."""
    # A spreadsheet may have rounded the ids, so a repeat must match in place and host too.
    ids = table.text("id") if "id" in table else range(len(table))
    faults = {
        "no amenities cell": np.array([names is None for names in amenities]),
        "no coordinates or host": effects.isna().any(axis=1).to_numpy(),
        "the id and place of an earlier one": effects.assign(id=ids).duplicated().to_numpy(),
    }
    usable, report = np.ones(len(table), dtype=bool), []
    for reason, faulty in faults.items():
        if count := np.sum(usable & faulty):
            report.append(f"Left out listings with {reason}: {count:,}.")
        usable &= ~faulty
    if not usable.any():
        raise DataError("no listing has amenities, coordinates and a host")
    return np.flatnonzero(usable), report


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    parser = argparse.ArgumentParser(prog="python -m data_scripts.airbnb", description=__doc__)
    parser.add_argument("source", help=f"the path or link of {_WHERE_TO_GET}")
    parser.add_argument("output", type=Path, help="the CSV file to write")
    parser.add_argument("--amenity", default="Hot water", help="the target (default: Hot water)")
    add_reading_options(parser)
    arguments = parser.parse_args(argv)
    options = {"amenity": arguments.amenity, **reading_options(arguments)}
    return run(lambda: prepare(arguments.source, arguments.output, **options))


if __name__ == "__main__":
    sys.exit(main())
