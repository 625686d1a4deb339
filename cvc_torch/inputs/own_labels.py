"""The labels inside a Dataset's items: where they are, whether y agrees, and replacing them."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import Dataset, Subset, TensorDataset

from cvc_torch.exceptions import CorrectionWarning
from cvc_torch.inputs.checks import Rows, to_numpy
from cvc_torch.inputs.trees import Tree, fields_of, is_array

LABEL_NAMES = ("label", "labels", "label_ids", "target", "targets", "y")
_SAMPLED_ITEMS = 64


class MarkedDataset(Dataset[Any]):
    """The user's items unchanged, where y shows that their labels are not in the usual place."""

    def __init__(self, items: Any, label_keys: tuple[Any, ...]) -> None:
        self._items, self._label_keys = items, label_keys

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, row: int) -> Tree:
        return self._items[row]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._items, name)


def named_labels(tree: Tree) -> tuple[str, ...]:
    """The keys or attributes whose names say that they hold labels."""
    if isinstance(tree, Mapping):
        return tuple(name for name in LABEL_NAMES if name in tree)
    if isinstance(tree, tuple | list) or hasattr(tree, "__array__"):
        return ()
    return tuple(name for name in LABEL_NAMES if getattr(tree, name, None) is not None)


def label_keys(X: Any, item: Tree) -> tuple[Any, ...]:
    """Where an item of X has its label: under a label's name, or as a tuple's last single value."""
    while isinstance(X, Subset):
        X = X.dataset
    if isinstance(X, MarkedDataset):
        return X._label_keys
    if isinstance(item, tuple | list):
        return tuple(key for key in _possible_labels(item) if _is_single(item[key]))[-1:]
    return named_labels(item)


def field_at(item: Tree, key: Any) -> Any:
    """The child of an item at a position, key or attribute; None if it has no such child."""
    if isinstance(item, Mapping | tuple | list):
        return (item if isinstance(item, Mapping) else dict(enumerate(item))).get(key)
    return getattr(item, key, None)


def label_like(own: Any, value: Any) -> Any:
    """`value` in the type and shape of an item's `own` label, one-hot if that is."""
    if isinstance(own, str):
        return value
    array = to_numpy(own)
    new = np.arange(array.size) == value if _is_one_hot(own) else np.full(array.shape, value)
    # Simulated labels may have fractions although the Dataset's own are integers.
    whole = bool((new % 1 == 0).all())
    if isinstance(own, Tensor):
        keeps_dtype = whole or own.is_floating_point()
        return torch.as_tensor(new, dtype=own.dtype if keeps_dtype else torch.float32)
    new = new.astype(array.dtype) if whole or array.dtype.kind == "f" else new
    return new[()] if isinstance(own, np.ndarray | np.generic) else new.tolist()


def label_value(label: Any) -> Any:
    """A label as a plain number or string, or None if it is neither one value nor one-hot."""
    if _is_single(label):
        return label if isinstance(label, str) else to_numpy(label).item()
    return int(to_numpy(label).argmax()) if _is_one_hot(label) else None


def locate_labels(X: Any, y: pd.Series) -> Any:
    """X, with a record of the fields that hold y if unusual. Warns if its labels contradict y."""
    first = X[0]
    usual, possible = label_keys(X, first), _possible_labels(first)
    if not possible:
        return X
    rows, columns = _label_columns(X, possible, y)
    given = y.iloc[rows].reset_index(drop=True)
    found = [key for key, own in columns.items() if _recodes(own, given)]
    if not found:
        for key in (key for key in usual if key in columns):
            if _resembles(columns[key], y):
                _warn_of_contradiction(key, columns[key], given, rows)
                return X
        # The labels may be finer than y, as when classes are merged.
        found = [key for key in usual if key in columns and _determines(columns[key], given)]
    keys = tuple(dict.fromkeys([*named_labels(first), *found]))
    return X if set(keys) == set(usual) else MarkedDataset(X, keys)


def _possible_labels(item: Tree) -> list[Any]:
    if is_array(item):
        return []
    fields = fields_of(item) | {name: field_at(item, name) for name in named_labels(item)}
    if len(fields) < 2 and not named_labels(item):
        return []
    return [key for key, value in fields.items() if label_value(value) is not None]


def _is_single(value: Any) -> bool:
    if isinstance(value, Tensor | np.ndarray):
        return tuple(value.shape) in ((), (1,))
    return bool(np.isscalar(value))


def _is_one_hot(value: Any) -> bool:
    if not isinstance(value, Tensor | np.ndarray) or value.ndim != 1 or len(value) < 2:
        return False
    return int((value == 1).sum()) == 1 == int((value != 0).sum())


def _label_columns(X: Any, keys: list[Any], y: pd.Series) -> tuple[Rows, dict[Any, pd.Series]]:
    """Rows, and the fields' values in them: all rows if no item need be read, or else a sample."""
    if (stored := _stored_labels(X, keys)) is not None:
        return np.arange(len(y)), {key: pd.Series(values) for key, values in stored.items()}
    # Rows are drawn from each class in rotation, so that a rare class is in the sample.
    shuffled = y.iloc[np.random.default_rng(0).permutation(len(y))]
    rank_in_class = shuffled.groupby(shuffled, observed=True).cumcount()
    rows = np.sort(rank_in_class.sort_values(kind="stable").index[:_SAMPLED_ITEMS])
    values = [
        [label_value(field_at(item, k)) for k in keys] for item in (X[r] for r in rows.tolist())
    ]
    table = pd.DataFrame(values)
    return rows, {key: table[i] for i, key in enumerate(keys) if table[i].notna().all()}


def _stored_labels(X: Any, keys: list[Any]) -> dict[Any, Any] | None:
    if type(X) is Subset:
        whole = _stored_labels(X.dataset, keys)
        if whole is None:
            return None
        return {key: values[to_numpy(X.indices)] for key, values in whole.items()}
    if type(X) is TensorDataset and all(_is_single(X.tensors[key][0]) for key in keys):
        return {key: to_numpy(X.tensors[key]).reshape(-1) for key in keys}
    from_torchvision = type(X).__module__.startswith("torchvision.") and hasattr(X, "targets")
    if from_torchvision and keys == [1] and X.target_transform is None:
        return {1: to_numpy(X.targets)}
    return None


def _are_numbers(*columns: pd.Series) -> bool:
    return all(map(pd.api.types.is_numeric_dtype, columns))


def _determines(own: pd.Series, y: pd.Series) -> bool:
    """Whether values repeat, and each goes with one value of y."""
    return (
        own.nunique() <= len(own) / 2
        and y.groupby(own, observed=True, sort=False).nunique().max() == 1
    )


def _recodes(own: pd.Series, y: pd.Series) -> bool:
    """Whether the two are the same labels, but for their names or units."""
    if _determines(own, y) and _determines(y, own):
        return True
    if not _are_numbers(own, y):
        return own.tolist() == y.tolist()
    ours, theirs = own.to_numpy(float), y.to_numpy(float)
    return bool(np.ptp(ours) and np.ptp(theirs) and np.corrcoef(ours, theirs)[0, 1] > 1 - 1e-6)


def _resembles(own: pd.Series, y: pd.Series) -> bool:
    """Whether these could be the values of y in another order."""
    if own.nunique() == y.nunique() <= len(own) / 2:
        return True
    if _are_numbers(own, y):
        own, y = own.astype(np.float32), y.astype(np.float32)
    return own.nunique() > 1 and bool(own.isin(y).all())


def _warn_of_contradiction(key: Any, own: pd.Series, y: pd.Series, rows: Rows) -> None:
    if _are_numbers(own, y) and own.astype(np.float32).isin(y.astype(np.float32)).all():
        wrong = ~np.isclose(own.to_numpy(float), y.to_numpy(float))
    else:
        commonest = y.groupby(own, sort=False).transform(lambda values: values.mode().iloc[0])
        wrong = (y != commonest).to_numpy()
    if wrong.any():
        at = wrong.argmax()
        warnings.warn(
            f"y contradicts the labels inside X (item[{key!r}]) in {wrong.sum()} of {len(rows)} "
            f"rows checked: row {rows[at]} has {own[at]} in X and {y[at]} in y. Only y is used; "
            "check that it is in the order of X. If that field is an input, give items as dicts.",
            CorrectionWarning,
            stacklevel=2,
        )
