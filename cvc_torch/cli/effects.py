"""The effects and folds that the commands hand to the library."""

import math
import re
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import pandas as pd
from sklearn.model_selection import TimeSeriesSplit

from cvc_torch.cli.features import Columns
from cvc_torch.cli.sample import Sample
from cvc_torch.design.budget import DEFAULT_FOLDS
from cvc_torch.effects.base import Effect, check_estimable
from cvc_torch.effects.clusters.effect import Clusters
from cvc_torch.effects.space.effect import Spatial
from cvc_torch.effects.space.geometry import as_coordinates, grid_blocks, on_sphere
from cvc_torch.effects.time.effect import Temporal
from cvc_torch.inputs import Floats, Rows
from cvc_torch.tables.errors import quote

_LARGEST_BLOCK_SHARE = 0.05
_SPATIAL_FLAGS = {
    " with lonlat=True": "",
    "lonlat=False": "--planar",
    "^coords": "--coords",
    "^targets": "--targets",
}


def build_effects(
    sample: Sample, places: Columns | None, args: Namespace
) -> tuple[list[Effect], list[str]]:
    """The groups, the field in space and that in time, with a note on any default regions."""
    effects: list[Effect] = [_clusters(sample, name) for name in sample.roles.groups]
    notes: list[str] = []
    if sample.roles.coords:
        with naming_flags(_SPATIAL_FLAGS):
            effects.append(_spatial(sample, places, args, notes))
    if name := sample.roles.time:
        shared = name in sample.roles.shared
        if shared and (args.time_block or args.forward):
            raise ValueError(
                "--time-block and --forward are for later periods, but --shared says that future "
                f"rows lie among the present times of {quote(name)}"
            )
        with naming_flags({"^block_size": "--time-block", "time holds": f"{quote(name)} holds"}):
            effects.append(
                Temporal(sample.time, block_size=args.time_block, shared=shared, name=name)
            )
    check_estimable(effects)
    return effects, notes


def build_folds(sample: Sample, args: Namespace) -> int | list[tuple[Rows, Rows]]:
    """The number of random folds, or forward-only folds that keep equal times together."""
    if sample.time is None or not args.forward:
        return args.folds or DEFAULT_FOLDS
    count = args.folds or int(DEFAULT_FOLDS)
    times, ranks = np.unique(sample.time, return_inverse=True)
    if len(times) <= count:
        raise ValueError(
            f"--forward needs more different times than --folds {count}, but "
            f"{quote(str(sample.roles.time))} has {len(times)}"
        )
    return [
        (np.flatnonzero(np.isin(ranks, earlier)), np.flatnonzero(np.isin(ranks, later)))
        for earlier, later in TimeSeriesSplit(count).split(times)
    ]


def _clusters(sample: Sample, name: str) -> Clusters:
    slopes = {column: sample.columns[column] for column in sample.roles.slopes.get(name, ())}
    with naming_flags({"^slopes": "--slopes"}):
        return Clusters(
            sample.groups[name],
            slopes=pd.DataFrame(slopes) if slopes else None,
            shared=name in sample.roles.shared,
            name=name,
        )


def _spatial(sample: Sample, places: Columns | None, args: Namespace, notes: list[str]) -> Spatial:
    roles, lonlat, size = sample.roles, not args.planar, args.block_size
    frame = pd.DataFrame({name: sample.columns[name] for name in roles.coords})
    coords = as_coordinates(frame, lonlat=lonlat)
    if not np.ptp(coords, axis=0).any():
        raise ValueError(f"--coords put every row at one place, {coords[0].tolist()}")
    shared = any(name in roles.shared for name in roles.coords)
    if shared and places:
        raise ValueError("--targets and --shared both say where future rows lie; give only one")
    if not (roles.regions or size or shared or places):
        size = _default_block_size(coords, lonlat=lonlat)
        unit = " km" if lonlat else ""
        notes.append(
            f"Future rows are taken to come from new squares {size:g}{unit} wide. "
            "The estimate depends on this; set it with --targets, --block-size or --regions."
        )
    return Spatial(
        frame,
        regions=sample.groups[roles.regions] if roles.regions else None,
        block_size=size,
        targets=pd.DataFrame(places) if places else None,
        kernel=args.kernel or "gaussian",
        lonlat=lonlat,
        shared=shared,
        name=", ".join(roles.coords),
    )


@contextmanager
def naming_flags(flags: Mapping[str, str]) -> Iterator[None]:
    """Let the library's errors name the command's options in place of its own arguments."""
    try:
        yield
    except ValueError as error:
        message = str(error)
        for argument, flag in flags.items():
            message = flag.join(re.split(argument, message))
        raise ValueError(message) from None


def _default_block_size(coords: Floats, *, lonlat: bool) -> float:
    """The widest of ..., 5, 2, 1, 0.5, ... at which no block holds many of the places."""
    places = np.unique(coords, axis=0)
    most = max(1, _LARGEST_BLOCK_SHARE * len(places))
    extent = np.ptp(on_sphere(places) if lonlat else places, axis=0).max()
    top = math.floor(math.log10(extent))
    sizes = [float(f"{digit}e{top - drop}") for drop in range(7) for digit in (5, 2, 1)]
    fullest = (np.bincount(grid_blocks(places, size, lonlat=lonlat)).max() for size in sizes)
    return next((s for s, count in zip(sizes, fullest, strict=True) if count <= most), sizes[-1])
