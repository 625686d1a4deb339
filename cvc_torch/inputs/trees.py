"""Items and batches as trees: tensors nested in tuples, lists, mappings and plain records."""

import copy
from collections import UserDict
from collections.abc import Callable, Collection, Mapping
from dataclasses import is_dataclass
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

Tree: TypeAlias = Any
# The keys that lead to a leaf. All entries of a list have the key None, as its length may vary.
Path: TypeAlias = tuple[Any, ...]


def fields_of(tree: Tree) -> dict[Any, Tree]:
    """The children of a node, by position, key or attribute; a leaf has none.

    An object that moves itself with `to`, such as a graph or a PackedSequence, is a leaf.
    """
    if isinstance(tree, Mapping):
        return dict(tree)
    if hasattr(tree, "to"):
        return {}
    if isinstance(tree, tuple | list):
        return dict(enumerate(tree))
    is_record = is_dataclass(tree) or isinstance(tree, SimpleNamespace)
    return dict(getattr(tree, "__dict__", {})) if is_record else {}


def is_array(item: Tree) -> bool:
    """Whether an item is one input: an array, a list that makes one, or a tuple of numbers."""
    if not isinstance(item, list | tuple):
        return hasattr(item, "__array__")
    try:
        array = np.asarray(item)
    except (ValueError, TypeError, KeyError, RuntimeError):
        return False
    return array.dtype.kind in "biuf" and (isinstance(item, list) or all(map(np.isscalar, item)))


def with_fields(tree: Tree, changes: Mapping[Any, Tree]) -> Tree:
    """A shallow copy with some children replaced."""
    if isinstance(tree, Tensor):
        return tree
    if isinstance(tree, Mapping):
        return _mapping_like(tree, {**tree, **changes})
    if isinstance(tree, tuple | list):
        values = [changes.get(position, value) for position, value in enumerate(tree)]
        return type(tree)(*values) if hasattr(tree, "_fields") else type(tree)(values)
    duplicate = copy.copy(tree)
    assign = object.__setattr__ if is_dataclass(tree) else setattr
    for name, value in changes.items():
        assign(duplicate, name, value)
    return duplicate


def without_fields(tree: Tree, keys: Collection[Any]) -> Tree:
    """A shallow copy without some children. An object has None for them."""
    if not keys:
        return tree
    if isinstance(tree, Mapping):
        return _mapping_like(tree, {key: value for key, value in tree.items() if key not in keys})
    if isinstance(tree, tuple | list):
        return tuple(value for position, value in enumerate(tree) if position not in keys)
    return with_fields(tree, dict.fromkeys(keys))


def _mapping_like(mapping: Mapping[Any, Tree], content: dict[Any, Tree]) -> Mapping[Any, Tree]:
    """A dict, but for a UserDict such as a tokenizer's output, whose methods a net may use."""
    if not isinstance(mapping, UserDict):
        return content
    duplicate = copy.copy(mapping)
    duplicate.data = content
    return duplicate


def map_with_paths(function: Callable[[Path, Any], Any], tree: Tree, path: Path = ()) -> Tree:
    """The tree with `function(path, leaf)` in place of each leaf."""
    if isinstance(tree, Tensor) or not (fields := fields_of(tree)):
        return function(path, tree)
    changes = {
        key: map_with_paths(function, child, (*path, None if isinstance(tree, list) else key))
        for key, child in fields.items()
    }
    return with_fields(tree, changes)


def map_tensors(function: Callable[[Tensor], Any], tree: Tree) -> Tree:
    """The tree with `function` applied to each tensor."""
    if isinstance(tree, Tensor):
        return function(tree)
    return map_with_paths(lambda _, x: function(x) if isinstance(x, Tensor) else x, tree)


def leaves(tree: Tree, path: Path = ()) -> list[tuple[Path, Any]]:
    """Each leaf with its path."""
    if not (fields := fields_of(tree)):
        return [(path, tree)]
    listed = isinstance(tree, list)
    return [p for k, child in fields.items() for p in leaves(child, (*path, None if listed else k))]


def tensors_of(tree: Tree) -> list[Tensor]:
    """The leaves that are tensors."""
    return [leaf for _, leaf in leaves(tree) if isinstance(leaf, Tensor)]


def differ(first: Tree, second: Tree) -> bool:
    """Whether two trees differ in their layout, or in a leaf that can be compared."""
    ours, theirs = leaves(first), leaves(second)
    if [path for path, _ in ours] != [path for path, _ in theirs]:
        return True
    return any(_leaves_differ(a, b) for (_, a), (_, b) in zip(ours, theirs, strict=True))


def _leaves_differ(first: Any, second: Any) -> bool:
    if isinstance(first, Tensor):
        first, second = first.to_dense(), second.to_dense()
        same_shape = first.shape == second.shape
        return not (same_shape and torch.isclose(first, second, 0, 0, equal_nan=True).all())
    if hasattr(first, "to_dict"):
        return differ(first.to_dict(), second.to_dict())
    if np.isscalar(first) or hasattr(first, "__array_interface__"):
        return np.asarray(first).tobytes() != np.asarray(second).tobytes()
    return False


def describe(tree: Tree) -> str:
    """The layout in words, for messages."""
    if isinstance(tree, Tensor):
        return f"shape {tuple(tree.shape)} and dtype {tree.dtype}"
    fields = list(fields_of(tree).items())
    parts = [f"{key!r}: {describe(child)}" for key, child in fields[:8]]
    return "{" + "; ".join(parts) + "}" if parts else f"type {type(tree).__name__}"
