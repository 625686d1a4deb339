"""The rows of X as points in a few dimensions, between which distances can be measured."""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.extmath import randomized_svd

from cvc_torch.inputs.checks import Floats, Rows, to_numpy
from cvc_torch.inputs.containers import Inputs
from cvc_torch.inputs.frames import as_pandas

# Wide inputs are cut to random columns and then to principal components, which keeps distances.
_MOST_COLUMNS, _COMPONENTS = 2048, 32
_FITTED_ROWS, _ENTRIES_AT_ONCE = 1500, 2**23
# A far outlier in one column would otherwise take a component for itself.
_MOST_SPREADS = 6


class Points(np.ndarray):
    """What `as_points` gave earlier, which it must not scale again; no columns stand for None."""


def as_points(X: Inputs, *, standardise: bool = True) -> Floats | None:
    """The rows in a few dimensions, shape (n, k); None for inputs that are not plain numbers."""
    if isinstance(X, Points):
        return np.asarray(X) if X.size else None
    X = as_pandas(X)
    read = _reader(X)
    if read is None:
        return None
    n, rng = X.shape[0], np.random.default_rng(0)
    some = np.sort(rng.permutation(n)[:_FITTED_ROWS])
    sample = pd.DataFrame(read(some)).replace([-np.inf, np.inf], np.nan)
    centre, spread = sample.mean().to_numpy(), sample.std().to_numpy()
    varies = spread > 0
    if not varies.any():
        return None
    # The entries of an image or a signal share one unit, and its rare pixels should stay small.
    scale = spread[varies] if standardise and X.ndim <= 2 else np.sqrt(np.mean(spread[varies] ** 2))

    def scaled(rows: Rows) -> Floats:
        values = np.nan_to_num((read(rows)[:, varies] - centre[varies]) / scale)
        return values.clip(-_MOST_SPREADS, _MOST_SPREADS)

    if varies.sum() <= _COMPONENTS:
        return scaled(np.arange(n))
    directions = randomized_svd(scaled(some), _COMPONENTS, n_iter=2, random_state=0)[2].T
    chunks = math.ceil(n * math.prod(X.shape[1:]) / _ENTRIES_AT_ONCE)
    return np.vstack([scaled(r) @ directions for r in np.array_split(np.arange(n), min(chunks, n))])


def _reader(X: Inputs) -> Callable[[Rows], Floats] | None:
    """Reads some rows as floats (rows, columns), without ever copying all of a large X."""
    if isinstance(X, pd.DataFrame | pd.Series):
        X = pd.DataFrame(X).select_dtypes(["number", "bool"]).to_numpy(float, na_value=np.nan)
    if not hasattr(X, "shape") or to_numpy(X[:1]).dtype.kind not in "biuf":
        return None
    width = math.prod(X.shape[1:])
    columns = np.sort(np.random.default_rng(0).permutation(width)[:_MOST_COLUMNS])
    if sparse.issparse(X):
        commonest = np.argsort(-np.bincount(X.indices, minlength=width), kind="stable")
        narrow = X[:, commonest[:_MOST_COLUMNS]]
        return lambda rows: narrow[rows].toarray().astype(np.float64)
    step = max(1, _ENTRIES_AT_ONCE // max(width, 1))

    def read(rows: Rows) -> Floats:
        parts = np.split(rows, range(step, len(rows), step))
        flat = [to_numpy(X[part]).reshape(len(part), width)[:, columns] for part in parts]
        return np.vstack(flat).astype(np.float64)

    return read


def is_table(X: Inputs) -> bool:
    """Whether X is columns of plain numbers, and not images, signals or items."""
    return _reader(as_pandas(X)) is not None and len(X.shape) <= 2
