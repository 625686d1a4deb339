"""Comparing scores that may differ by rounding alone, as those of duplicate rows do."""

import numpy as np
from numpy.typing import NDArray

from cvc_torch.inputs import Floats

_RELATIVE_TOLERANCE = 1e-11


def rounding_scale(scores: Floats) -> float:
    """The size to which rounding is relative when scores are near zero."""
    return min(1.0, float(np.median(np.abs(scores))))


def are_tied(first: Floats, second: Floats, scale: float) -> NDArray[np.bool_]:
    """Whether two scores are equal up to rounding."""
    size = np.maximum(np.maximum(np.abs(first), np.abs(second)), scale)
    return np.abs(first - second) <= _RELATIVE_TOLERANCE * size


def merge_ties(scores: Floats) -> Floats:
    """A copy in which scores that are tied along the last axis are exactly equal."""
    order = np.argsort(scores, axis=-1)
    ascending = np.take_along_axis(scores, order, -1)
    tied = are_tied(ascending[..., 1:], ascending[..., :-1], rounding_scale(scores))
    ascending[..., 1:][tied] = -np.inf
    merged = np.empty_like(scores)
    np.put_along_axis(merged, order, np.maximum.accumulate(ascending, axis=-1), -1)
    return merged
