"""Checks and conversions for the user's arrays and options."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from scipy import sparse
from torch.utils.data import Dataset, IterableDataset, Subset

Floats: TypeAlias = NDArray[np.float64]
Rows: TypeAlias = NDArray[np.intp]
# An array, tensor, DataFrame, sparse matrix or map-style Dataset with one entry per row.
Inputs: TypeAlias = Any


def check_integer(name: str, value: Any, *, minimum: int) -> int:
    """Return `value` if it is an integer of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def check_positive(name: str, value: Any, *, allow_zero: bool = False) -> float:
    """Return `value` if it is a finite number above zero (or zero, if allowed)."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not allow_zero):
        bound = "at least 0" if allow_zero else "above 0"
        raise ValueError(f"{name} must be finite and {bound}, got {value}")
    return number


def check_flag(name: str, value: Any) -> bool:
    """Return `value` if it is a boolean: the string "False" would pass for true."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def check_length(name: str, length: int, n_rows: int) -> None:
    """Raise unless the argument `name` has as many rows as X."""
    if length != n_rows:
        raise ValueError(f"{name} has {length} rows but X has {n_rows}")


def check_finite(name: str, values: NDArray[Any], *, allow_nan: bool = False) -> None:
    """Raise on the first infinite or NaN entry of a numeric array."""
    bad = np.isinf(values) if allow_nan else ~np.isfinite(values)
    if bad.any():
        first = np.unravel_index(bad.argmax(), bad.shape)
        place = f"row {first[0]}" + (f", column {first[1]}" if values.ndim == 2 else "")
        raise ValueError(
            f"{name} must be finite, but has {bad.sum()} NaN or infinite value(s); "
            f"the first is {values[first]} at {place}"
        )


def to_numpy(values: Any) -> NDArray[Any]:
    """Convert to an array, which may share memory with `values`. Masked entries become NaN."""
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu()
        return (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    if np.ma.is_masked(values):
        return values.astype(float if values.dtype.kind in "biuf" else object).filled(np.nan)
    return values.toarray() if sparse.issparse(values) else np.asarray(values)


def as_column(name: str, values: Any) -> pd.Series:
    """One value per row, in the order given, with none missing."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if not isinstance(values, pd.Series | pd.Categorical | pd.Index):
        # A list keeps its objects: NumPy would turn ["a", nan] into ["a", "nan"].
        is_list = isinstance(values, list | tuple) and not any(map(torch.is_tensor, values[:1]))
        array = np.array(values, dtype=object) if is_list else to_numpy(values)
        if array.ndim == 0:
            raise TypeError(f"{name} must hold one value per row, got {values!r}")
        if array.shape[1:] not in ((), (1,)):
            raise ValueError(f"{name} must hold one value per row, got shape {array.shape}")
        values = array.reshape(-1)
    column = pd.Series(values).reset_index(drop=True).infer_objects()
    missing = column.isna().to_numpy()
    if missing.any():
        raise ValueError(
            f"{name} has {missing.sum()} missing (NaN) value(s); "
            f"the first is at row {missing.argmax()}"
        )
    if pd.api.types.is_float_dtype(column):
        check_finite(name, column.to_numpy(float))
    return column


def check_inputs(X: Inputs) -> Inputs:
    """Return X in a form that can be indexed by row. A Dataset is left unread."""
    if isinstance(X, IterableDataset) or (isinstance(X, Dataset) and not hasattr(X, "__len__")):
        raise TypeError(f"X must be a map-style Dataset with a length, got {type(X).__name__}")
    if sparse.issparse(X):
        X = X.tocsr()
    elif isinstance(X, list | tuple) and X and isinstance(X[0], str):
        X = np.array(X, dtype=object)
    elif not isinstance(X, Dataset | torch.Tensor | pd.DataFrame | pd.Series):
        try:
            array = to_numpy(X)
        except ValueError as error:
            raise ValueError(f"X must have rows of one shape: {error}") from error
        if array.ndim == 0:
            raise TypeError(
                f"X must be an array, tensor, DataFrame or Dataset, got {type(X).__name__}"
            )
        X = array
    if count_rows(X) == 0:
        raise ValueError("X has no rows")
    return X


def count_rows(X: Inputs) -> int:
    """The number of rows of checked inputs."""
    return int(X.shape[0]) if sparse.issparse(X) else len(X)


def take_rows(X: Inputs, rows: Rows) -> Inputs:
    """The given rows by position, in the same kind of container."""
    if isinstance(X, Dataset):
        return Subset(X, rows.tolist())
    return X.iloc[rows] if isinstance(X, pd.DataFrame | pd.Series) else X[rows]


def dataset_item(X: Dataset[Any], row: int) -> torch.Tensor:
    """One input of a Dataset. A 1-tuple, as `TensorDataset(X)` yields, is unwrapped."""
    item = X[row]
    if isinstance(item, tuple):
        if len(item) != 1:
            raise ValueError(
                f"X must be a Dataset of inputs alone, but its items are tuples of {len(item)}; "
                "pass the labels as y"
            )
        (item,) = item
    if isinstance(item, torch.Tensor):
        return item
    if (array := np.asarray(item)).dtype.kind not in "biuf":
        raise TypeError(f"X must be a Dataset of tensors or arrays, got {type(item).__name__}")
    return torch.tensor(array)


def as_numeric(name: str, X: Inputs, *, allow_nan: bool = False) -> NDArray[Any]:
    """A finite numeric array of any shape, which may share memory with X."""
    if isinstance(X, Dataset):
        X = torch.stack([dataset_item(X, row) for row in range(count_rows(X))])
    if isinstance(X, pd.DataFrame):
        other = [column for column, kind in X.dtypes.items() if kind.kind not in "biuf"]
        if other:
            raise ValueError(f"{name} must be numeric, but has other columns: {other}; encode them")
    array = to_numpy(X)
    if array.dtype.kind == "O":
        try:
            array = np.where(pd.isna(array), np.nan, array).astype(np.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be numeric: {error}") from error
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be numeric, got dtype {array.dtype}")
    check_finite(name, array, allow_nan=allow_nan)
    return array


def as_matrix(name: str, X: Inputs, *, allow_nan: bool = False) -> Floats:
    """A float64 matrix with each row of X flattened."""
    array = as_numeric(name, X, allow_nan=allow_nan)
    return array.reshape(len(array), math.prod(array.shape[1:])).astype(np.float64, copy=False)


def read_only(values: Any) -> Floats:
    """A float64 copy that cannot be written to, for frozen results."""
    array = np.array(values, dtype=np.float64)
    array.flags.writeable = False
    return array
