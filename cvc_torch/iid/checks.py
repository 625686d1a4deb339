"""Checks on parameters, and the refusal of requests that are too large."""

import math
from numbers import Real
from typing import Any

from scipy import sparse

from cvc_torch.inputs import Floats, Inputs, as_matrix

MAX_FITS = 100_000
MAX_BYTES = 4 * 10**9


def check_number(name: str, value: Any) -> float:
    """Return `value` if it is a finite number."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}")
    return float(value)


def check_fraction(name: str, value: Any, *, zero: bool = False, one: bool = False) -> float:
    """Return `value` if it lies between 0 and 1; the flags admit the ends."""
    number = check_number(name, value)
    if not (0 < number < 1 or (zero and number == 0) or (one and number == 1)):
        interval = f"{'[' if zero else '('}0, 1{']' if one else ')'}"
        raise ValueError(f"{name} must be in {interval}, got {value}")
    return number


def check_fit_count(request: str, fits: int, max_fits: int, advice: str) -> None:
    """Refuse a request that takes more than `max_fits` fits."""
    if fits > max_fits:
        raise ValueError(
            f"{request} takes {fits:,} fits, more than max_fits={max_fits:,}. {advice}, "
            f"or pass max_fits={fits} to run it anyway."
        )


def check_memory(request: str, n_bytes: int, advice: str) -> None:
    """Refuse a request whose working arrays would be too large."""
    if n_bytes > MAX_BYTES:
        raise ValueError(
            f"{request} needs about {n_bytes / 1e9:,.1f} GB of memory, more than the limit of "
            f"{MAX_BYTES / 1e9:g} GB. {advice}."
        )


def dense_features(X: Inputs) -> Floats:
    """X as a matrix, unless it is sparse and too large to fill in."""
    if sparse.issparse(X):
        rows, columns = X.shape
        # A factorisation holds about four copies.
        check_memory(
            f"Making the sparse {rows:,} × {columns:,} X dense",
            4 * 8 * rows * columns,
            "Reduce its columns first",
        )
    features = as_matrix("X", X)
    if features.shape[1] == 0:
        raise ValueError("X has no columns")
    return features
