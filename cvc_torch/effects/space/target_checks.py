"""Checking that the places to be predicted are written in the same way as the data's."""

from typing import Any

import numpy as np

from cvc_torch.effects.space.geometry import as_coordinates, canonical_degrees
from cvc_torch.inputs import Floats
from cvc_torch.inputs.frames import column_names

_EASTWARD, _NORTHWARD = ("lon", "lng", "east"), ("lat", "north")
# Metres in a kilometre and in a foot, and degrees in a radian.
_FACTORS = (1000, 0.3048, 180 / np.pi)
# Two boxes coincide if on every axis they have this share of their joint extent in common.
_COINCIDENT = 0.6
# A degree is about 111 km, and so 111,000 m.
_DEGREES_IN_KM, _DEGREES_IN_METRES = 50, 5000


def as_targets(targets: Any, coords: Floats, names: list[Any], *, lonlat: bool) -> Floats:
    """The targets as an array of shape (m, d), given the checked `coords` and their columns."""
    if np.shape(targets)[:1] == (0,):
        raise ValueError("targets must hold at least one place, got none")
    array = as_coordinates(targets, lonlat=lonlat, name="targets")
    if array.shape[1] != coords.shape[1]:
        raise ValueError(
            f"targets must have shape (m, {coords.shape[1]}), with the columns of coords; "
            f"got {np.shape(targets)}"
        )
    own = column_names(targets)
    first, second = ([_axis(name) for name in columns] for columns in (names, own))
    if first != second and sorted(first) == sorted(second):
        raise ValueError(f"targets has columns {own} but coords has {names}; they look swapped")
    boxes = [_box(canonical_degrees(a) if lonlat else a) for a in (coords, array)]
    if fault := _fault(*boxes):
        data, places = (" × ".join(f"[{a:.6g}, {b:.6g}]" for a, b in box.T) for box in boxes)
        raise ValueError(f"targets span {places} but coords span {data}; {fault}")
    return array


def _axis(name: Any) -> str:
    text = str(name).casefold()
    return "x" if text.startswith(_EASTWARD) else "y" if text.startswith(_NORTHWARD) else text


def _box(places: Floats) -> Floats:
    """The lowest and the highest corner, shape (2, d), without a few stray places."""
    return np.quantile(places, [0.01, 0.99], axis=0)


def _fault(data: Floats, targets: Floats) -> str | None:
    """Distant targets are no fault in themselves, unless a common slip explains the distance."""
    if data.shape[1] > 1:
        swapped = targets[:, [1, 0, *range(2, data.shape[1])]]
        coincide = _overlap(data, swapped) > max(_COINCIDENT, 3 * _overlap(data, targets))
        if coincide or _lands(data, targets, swapped):
            return "their first two columns look swapped"
    for factor in (*_FACTORS, *(1 / factor for factor in _FACTORS)):
        # Near the origin, a map a few times as wide as the data is plausible.
        huge = not 0.01 < factor < 100 and _overlap(data, factor * targets) > _COINCIDENT / 2
        if huge or _lands(data, targets, factor * targets):
            return f"they look to be in other units, as they would overlap if times {factor:.4g}"
    small, large = sorted([data, targets], key=lambda box: np.abs(box).max())
    if data.shape[1] > 1 and np.abs(small[:, :2]).max() <= 360 < np.abs(large).max():
        ratio = _DEGREES_IN_KM if _gap(small, large) > _extent(large) else _DEGREES_IN_METRES
        if 0 < ratio * _extent(small) < _extent(large):
            return "they look to be in other units, one in degrees and the other projected"
    return None


def _lands(data: Floats, before: Floats, after: Floats) -> bool:
    """Whether a change brings far targets onto data that are too far out to be hit by chance."""
    extent, middle = _extent(data), after.mean(axis=0)[None].repeat(2, axis=0)
    remote = np.linalg.norm(data.mean(axis=0)) > 3 * extent
    return bool(remote and _gap(data, before) > extent and _gap(data, middle) <= 0.1 * extent)


def _extent(box: Floats) -> float:
    return float(np.linalg.norm(box[1] - box[0]))


def _gap(first: Floats, second: Floats) -> float:
    apart = np.maximum(first[0] - second[1], second[0] - first[1])
    return float(np.linalg.norm(apart.clip(min=0)))


def _overlap(first: Floats, second: Floats) -> float:
    """The least share, over the axes, that two boxes have in common."""
    common = np.minimum(first[1], second[1]) - np.maximum(first[0], second[0])
    joint = np.maximum(first[1], second[1]) - np.minimum(first[0], second[0])
    return float(np.divide(common, joint, out=np.ones_like(joint), where=joint > 0).min().clip(0))
