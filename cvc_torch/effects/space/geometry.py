"""Coordinates: checking them, and cutting them into blocks and tiles."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cvc_torch.effects.partitions import intersect, rows_by_block
from cvc_torch.inputs import Floats, Rows, as_numeric
from cvc_torch.inputs.frames import column_names

_EARTH_RADIUS_KM = 6371.0088


def as_coordinates(coords: Any, *, lonlat: bool, name: str = "coords") -> Floats:
    """A checked copy of the user's coordinates, shape (n, d)."""
    array = as_numeric(name, coords).astype(np.float64)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or array.shape[1] not in ((2,) if lonlat else (1, 2, 3)):
        expected = "(n, 2), longitude then latitude" if lonlat else "(n, d) with d from 1 to 3"
        raise ValueError(f"{name} must have shape {expected}; got {array.shape}")
    if lonlat:
        _check_degrees(name, array, column_names(coords) or ["", ""])
    return array


def _check_degrees(name: str, degrees: Floats, columns: list[Any]) -> None:
    first, second = (str(column).casefold() for column in columns)
    if first.startswith("lat") and second.startswith(("lon", "lng")):
        raise ValueError(f"{name} must be longitude then latitude, but {columns} look swapped")
    longitude, latitude = np.abs(degrees).max(axis=0, initial=0)
    if longitude <= 90 < latitude <= 360:
        raise ValueError(
            f"{name} must be longitude then latitude, but the second column reaches {latitude:g}°;"
            " the two look swapped"
        )
    if latitude > 90 or longitude > 360:
        raise ValueError(
            f"{name} must be in degrees with lonlat=True, but they reach {longitude:g} and "
            f"{latitude:g}; for projected coordinates pass lonlat=False"
        )


def euclidean_points(coords: Floats, *, lonlat: bool) -> Floats:
    """Points between which distances are Euclidean."""
    return on_sphere(coords) if lonlat else coords


def on_sphere(degrees: Floats) -> Floats:
    """Points in 3-D, in km. Their chords keep every kernel valid, which arcs would not."""
    longitude, latitude = np.radians(degrees).T
    ring = np.cos(latitude)
    unit = np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])
    return _EARTH_RADIUS_KM * unit


def grid_blocks(coords: Floats, size: float, *, lonlat: bool) -> Rows:
    """The cell of each row in a grid of squares, `size` wide (in km, for degrees)."""
    if lonlat:
        east, north = _EARTH_RADIUS_KM * np.radians(canonical_degrees(coords)).T
        band_middle = (np.floor(north / size) + 0.5) * size
        coords = np.column_stack([east * np.cos(band_middle / _EARTH_RADIUS_KM), north])
    return intersect(*(pd.factorize(cells)[0] for cells in np.floor(coords / size).T))


def canonical_degrees(degrees: Floats) -> Floats:
    """One spelling for each place: longitudes from −180 to under 180, and 0 at the poles."""
    longitude, latitude = degrees.T
    wrapped = np.round(longitude - 360 * np.floor((longitude + 180) / 360), 10)
    return np.column_stack([np.where(np.abs(latitude) == 90, 0, wrapped), latitude])


def halves(points: Floats) -> list[Rows]:
    """The positions of the points on either side of a cut across their longest extent."""
    order = np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")
    return np.array_split(order, 2)


def tiles(points: Floats, blocks: Rows, size: int) -> Rows:
    """A code per row for sets of at most `size` rows, on which to take a composite likelihood.

    Neighbouring blocks share a tile while they fit. A block that is too large for one is dealt
    out at random, so that each of its tiles still holds distances of every length.
    """
    members = rows_by_block(blocks)
    counts = np.bincount(blocks)
    centres = np.column_stack([np.bincount(blocks, axis) / counts for axis in points.T])
    rng = np.random.default_rng(0)

    def cut(chosen: Rows) -> Iterator[Rows]:
        total = counts[chosen].sum()
        if total <= size:
            yield np.concatenate([members[block] for block in chosen])
        elif len(chosen) == 1:
            yield from np.array_split(rng.permutation(members[chosen[0]]), -(-total // size))
        else:
            for half in halves(centres[chosen]):
                yield from cut(chosen[half])

    codes = np.empty(len(points), np.intp)
    for code, rows in enumerate(cut(np.arange(len(members)))):
        codes[rows] = code
    return codes
