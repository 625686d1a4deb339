"""What an object refers to, through attributes, containers, closures and global variables."""

import gc
import logging
import weakref
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from types import FrameType, FunctionType, ModuleType
from typing import Any

from torch import Tensor

from cvc_torch.fitting.cache.origins import global_names
from cvc_torch.lightning.packages import is_a, is_librarys

# These lead to everything else in the program, or to nothing.
_LEAVES = (type, ModuleType, FrameType, logging.Logger, Tensor, str, int, float)
# A longer container holds data.
_MOST_ITEMS = 5000
_global_names = lru_cache(1024)(global_names)


def reachable(*roots: Any) -> Iterator[Any]:
    """The roots and what they refer to, each once, short of classes, packages and Trainers."""
    pending, seen = list(roots), dict[int, Any]()
    while pending:
        if id(value := pending.pop()) not in seen:
            seen[id(value)] = value
            yield value
            pending += _referents(value)


def variables(function: FunctionType) -> list[Any]:
    """The values that a function takes from its closure, its defaults and global variables."""
    values = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    for cell in function.__closure__ or ():
        # The cell of a variable that has no value yet.
        with suppress(ValueError):
            values.append(cell.cell_contents)
    return values + list(global_variables(function).values())


def global_variables(function: FunctionType) -> dict[str, Any]:
    """The global variables that a function of the user's reads."""
    names = () if is_librarys(function) else _global_names(function.__code__)
    return {name: function.__globals__[name] for name in names if name in function.__globals__}


def own_methods(instance: Any) -> dict[str, FunctionType]:
    """The methods that the user's classes give an object."""
    members = {
        name: member
        for kind in reversed(type(instance).__mro__)
        if not is_librarys(kind)
        for name, member in vars(kind).items()
    }
    return {name: member for name, member in members.items() if isinstance(member, FunctionType)}


def _referents(value: Any) -> list[Any]:
    kind = type(value)
    if issubclass(kind, _LEAVES) or is_a(value, "Trainer"):
        return []
    if kind is FunctionType:
        return variables(value)
    if kind is weakref.ref:
        return [value()]
    if kind in (list, tuple, dict, set) and len(value) > _MOST_ITEMS:
        return []
    return gc.get_referents(value)
