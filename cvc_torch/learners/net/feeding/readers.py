"""Reading rows of X into one batch, laid out as the user's own loader would yield it."""

import mmap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, TensorDataset, default_collate

from cvc_torch.inputs import Fields, Inputs, Rows, as_numeric, count_rows
from cvc_torch.inputs.containers import holds_objects, read_item
from cvc_torch.inputs.own_labels import field_at, label_keys, label_like, label_value, named_labels
from cvc_torch.inputs.trees import (
    Tree,
    describe,
    differ,
    fields_of,
    is_array,
    leaves,
    map_tensors,
    with_fields,
)
from cvc_torch.seeding import seeded_globals

Collate = Callable[[list[Any]], Any]
# An array with up to this many entries moves to the device once; a larger one, batch by batch.
_RESIDENT_ENTRIES = 2**26
_SEARCHED_ITEMS = 64


class Reader(Protocol):
    """Batches that may have places for labels, but share no memory with X."""

    # The batch's fields that hold labels, other than those with a label's name.
    label_keys: tuple[Any, ...]

    def read(self, rows: Rows, labels: Sequence[Any] | None = None) -> Tree:
        """The batch of `rows`, with `labels` in place of any that X holds."""
        ...

    def keep(self, convert: Callable[[Tree], Tree]) -> None:
        """Convert what is small enough once, instead of in every batch."""
        ...


def reader_for(X: Inputs, collate_fn: Collate | None) -> Reader:
    """The fastest reader for checked inputs."""
    if collate_fn is None and type(X) is TensorDataset:
        return ArrayReader(Fields(X.tensors), label_keys(X, X[0]))
    if collate_fn is None and is_arrays(X):
        return ArrayReader(X)
    return ItemReader(X, collate_fn)


def is_arrays(X: Inputs) -> bool:
    """Whether X is made of whole arrays, as opposed to items that are read one by one."""
    if isinstance(X, Fields):
        return not any(isinstance(p, Dataset) or holds_objects(p) for p in X.parts.values())
    return not (isinstance(X, Dataset) or holds_objects(X))


class ArrayReader:
    """Indexes an array, or each array of a tuple or mapping."""

    def __init__(self, X: Inputs, label_keys: tuple[Any, ...] = ()) -> None:
        self.label_keys = label_keys
        if isinstance(X, Fields):
            arrays = [as_numeric(f"X[{key!r}]", part) for key, part in X.parts.items()]
            self._arrays = X.assemble(arrays)
        else:
            self._arrays = as_numeric("X", X)

    def read(self, rows: Rows, labels: Sequence[Any] | None = None) -> Tree:
        if isinstance(self._arrays, Tensor):
            return _take(self._arrays, rows)
        batch = self._map(lambda array: _take(array, rows))
        if labels is None:
            return batch
        keys = (*self.label_keys, *named_labels(batch))
        columns = {k: torch.stack([label_like(batch[k][0], v) for v in labels]) for k in keys}
        return with_fields(batch, columns) if keys else batch

    def keep(self, convert: Callable[[Tree], Tree]) -> None:
        array = self._arrays
        if isinstance(array, np.ndarray) and array.size <= _RESIDENT_ENTRIES and not _mapped(array):
            self._arrays = convert(torch.from_numpy(np.array(array, order="C")))

    def _map(self, function: Callable[[Any], Any]) -> Tree:
        if not (fields := fields_of(self._arrays)):
            return function(self._arrays)
        return with_fields(self._arrays, {key: function(part) for key, part in fields.items()})


def _take(array: Any, rows: Rows) -> Tensor:
    if isinstance(array, Tensor):
        return array.index_select(0, torch.from_numpy(rows.copy()).to(array.device))
    return torch.from_numpy(np.ascontiguousarray(array[rows]))


def _mapped(array: Any) -> bool:
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


class ItemReader:
    """Reads items one by one and collates them.

    Each item's label is overwritten first, by default with one constant. So wherever a collate
    function puts the labels, the real ones are never in a batch.
    """

    def __init__(self, X: Inputs, collate_fn: Collate | None) -> None:
        self._X, self._collate_fn = X, collate_fn
        first = read_item(X, 0)
        keys = named_labels(first) if isinstance(X, Fields) else label_keys(X, first)
        self._constants = {key: field_at(first, key) for key in keys}
        self._lists_fields = False
        rows = np.arange(3) % count_rows(X)
        two, three = self.read(rows[:2]), self.read(rows)
        # A list is a tuple of fields, unless it has an entry for each row.
        self._lists_fields = isinstance(two, list) and len(two) == len(three)
        self.label_keys = self._trace_labels(rows) if keys else ()

    def read(self, rows: Rows, labels: Sequence[Any] | None = None) -> Tree:
        if self._collate_fn is None and labels is None:
            # The members of an ensemble share many rows.
            distinct = {row: self._item(row, None) for row in dict.fromkeys(rows.tolist())}
            items = [distinct[row] for row in rows.tolist()]
        else:
            given = [None] * len(rows) if labels is None else labels
            items = [self._item(row, y) for row, y in zip(rows.tolist(), given, strict=True)]
        if self._collate_fn is None:
            return _collate(items)
        # A collate function may pass on the items' own tensors, which a net may then write to.
        batch = map_tensors(torch.clone, self._collate_fn(items))
        return tuple(batch) if self._lists_fields else batch

    def keep(self, convert: Callable[[Tree], Tree]) -> None:
        pass

    def _item(self, row: int, label: Any) -> Tree:
        item = read_item(self._X, row)
        if not self._constants:
            return item
        if label is None:
            return with_fields(item, self._constants)
        return with_fields(item, {k: label_like(own, label) for k, own in self._constants.items()})

    def _trace_labels(self, rows: Rows) -> tuple[Any, ...]:
        """The fields of a batch that change with the labels of its items."""
        if self._collate_fn is None:
            return tuple(self._constants)
        key, own = next(iter(self._constants.items()))
        other: Any = 0 if label_value(own) else 1
        if isinstance(own, str):
            some = np.linspace(0, count_rows(self._X) - 1, _SEARCHED_ITEMS).astype(int).tolist()
            names = (field_at(read_item(self._X, row), key) for row in some)
            other = next((name for name in names if name != own), own)
        batches = []
        for labels in (None, [other] * len(rows)):
            with seeded_globals(0):
                batches.append(fields_of(self.read(rows, labels)))
        changed = tuple(k for k, part in batches[0].items() if differ(part, batches[1][k]))
        # A field with parts of its own holds inputs too.
        return tuple(k for k in changed if len({p for p, _ in leaves(batches[0][k])}) == 1)


def _collate(items: list[Tree]) -> Tree:
    """As PyTorch's default, but a list that makes an array is one input, and tuples stay tuples."""
    first = items[0]
    if isinstance(first, Mapping | tuple | list) and not is_array(first):
        fields = {key: _collate([item[key] for item in items]) for key in fields_of(first)}
        return with_fields(tuple(first) if isinstance(first, list) else first, fields)
    if first is None or isinstance(first, str):
        return items
    try:
        if isinstance(first, Tensor):
            return torch.stack(items).detach()
        return default_collate(items) if np.isscalar(first) else torch.from_numpy(np.stack(items))
    except (RuntimeError, ValueError) as error:
        shapes = sorted({tuple(np.shape(item)) for item in items})
        raise ValueError(
            f"X must have items of one shape, but has {shapes[0]} and {shapes[-1]}; "
            "for ragged items, pass collate_fn="
        ) from error
    except TypeError as error:
        raise TypeError(
            f"X must have items of tensors, arrays or numbers, got {describe(first)}; "
            "for other items, pass collate_fn="
        ) from error
