"""A digest of any object by its value, which is the same in every process.

The user's functions and classes count by their bytecode and all that it refers to: closures,
defaults, globals and imports. Other objects count by what they would pickle. In doubt, a digest
changes needlessly rather than stay the same.
"""

import copy
import copyreg
import hashlib
import logging
import os
import sys
import threading
import types
import weakref
from collections.abc import Collection, Iterator
from functools import cached_property, lru_cache, singledispatchmethod
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch.utils.hooks import RemovableHandle

from cvc_torch.fitting.cache import origins
from cvc_torch.moved import first_path

_SLAB_BYTES, _LONGEST_PATH = 2**22, 4096
# A string that names a file stands for its content too. Logs grow, and code is read as bytecode.
_UNREAD_SUFFIXES = (".log", ".out", ".err", ".py")
# Calls through which code reaches names that its bytecode does not show.
_HIDES_NAMES = {"eval", "exec", "globals", "__import__"}
_READS_ANY_ATTRIBUTE = {"getattr", "vars", "__dict__", "attrgetter"}
# What Python and its decorators add to a class, which says nothing that the rest does not.
_BOOKKEEPING = {
    *("__dict__", "__weakref__", "__doc__", "__module__", "__firstlineno__", "__slotnames__"),
    *("__annotations__", "__annotate_func__", "__annotations_cache__", "__static_attributes__"),
    *("__dataclass_fields__", "__dataclass_params__", "__orig_bases__", "__parameters__"),
    *("_abc_impl", "__abstractmethods__", "_field_defaults"),
}
_WITHOUT_EFFECT = (logging.Logger, RemovableHandle, type(threading.Lock()), type(threading.RLock()))
_DESCRIPTORS = (
    types.MethodDescriptorType,
    types.WrapperDescriptorType,
    types.MemberDescriptorType,
    types.GetSetDescriptorType,
)
# The flag of a type that is written in C.
_IMMUTABLE_TYPE = 1 << 8
MEMOISED = type(lru_cache(len))


class FingerprintError(Exception):
    """Something's value cannot be read, so a change in it would go unseen."""


class Fingerprint:
    """A running digest.

    Attributes:
        names: The attributes and variables that the user's code in it mentions.
    """

    def __init__(self) -> None:
        self.names: set[str] = set()
        self._hash = hashlib.sha256()
        # Each object is kept, so that no later one can get its id.
        self._seen: dict[Any, tuple[int, Any]] = {}
        self._unread: dict[types.ModuleType, set[str]] = {}
        self._files: dict[str, bytes] = {}

    def digest(self) -> bytes:
        """The digest of all that has been added."""
        self._read_modules()
        return self._hash.digest()

    def add(self, *values: Any) -> "Fingerprint":
        """Take in these values."""
        for value in values:
            kind = type(value)
            if kind in (type(None), bool, int, float, complex, type(...)):
                self._write(repr(value))
            elif kind in (bytes, bytearray):
                self._write("bytes", value)
            elif kind is str or isinstance(value, PurePath):
                self._write(kind.__name__, str(value))
                self._file(str(value))
            elif kind is tuple:
                self._write(f"tuple of {len(value)}")
                self.add(*value)
            elif isinstance(value, np.dtype | np.generic) and not _has_objects(value):
                self._write(repr(np.dtype(getattr(value, "dtype", value))))
                self._write(value.tobytes() if isinstance(value, np.generic) else b"")
            elif self._is_new(id(value), value):
                self._object(value)
        return self

    def add_alone(self, value: Any) -> None:
        """Take in a value without keeping it, as for each item of a Dataset."""
        known = len(self._seen)
        self.add(value)
        while len(self._seen) > known:
            self._seen.popitem()

    def _write(self, *parts: str | bytes) -> None:
        for part in parts:
            raw = part.encode(errors="surrogatepass") if isinstance(part, str) else part
            self._hash.update(len(raw).to_bytes(8) + raw)

    def _is_new(self, key: Any, value: Any) -> bool:
        if key in self._seen:
            self._write(f"object {self._seen[key][0]}")
            return False
        self._seen[key] = len(self._seen), value
        return True

    def _unreadable(self, reason: str) -> None:
        raise FingerprintError(reason)

    def _installed(self, module: str, *names: str) -> None:
        """Code from an installed package counts by its name and by that package's release."""
        self.add(first_path(module), *names, origins.release_of(module))

    def _file(self, name: str) -> None:
        if len(name) >= _LONGEST_PATH or name.lower().endswith(_UNREAD_SUFFIXES):
            return
        path = os.path.expanduser(name) if "\0" not in name else ""  # noqa: PTH111
        # Unlike Path.is_file, this takes any string.
        if path not in self._files and os.path.isfile(path):  # noqa: PTH113
            with Path(path).open("rb") as file:
                self._files[path] = hashlib.file_digest(file, "sha256").digest()
        if path in self._files:
            self._write(self._files[path])

    @singledispatchmethod
    def _object(self, value: Any) -> None:
        kind = type(value)
        if kind is list:
            self.add("list", tuple(value))
        elif kind in (dict, types.MappingProxyType):
            self.add("dict", tuple(value.items()))
        elif isinstance(value, set | frozenset):
            self._set(value)
        elif isinstance(value, _WITHOUT_EFFECT) or value is sys.stdout or value is sys.stderr:
            self._write("no effect")
        elif isinstance(value, _DESCRIPTORS):
            self.add(value.__objclass__, value.__name__)
        elif isinstance(value, staticmethod | classmethod | MEMOISED):
            self.add(kind, value.__wrapped__)
        elif isinstance(value, torch.nn.Module) and "_orig_mod" in value._modules:
            self.add("compiled", value._orig_mod)
        elif sparse.issparse(value):
            rows = value.tocsr()
            self.add(kind, rows.shape, rows.indptr, rows.indices, rows.data)
        else:
            self._pickled(value)

    def _set(self, members: Collection[Any]) -> None:
        """The order of a set differs between processes, so each member is digested apart."""
        digests = []
        for member in members:
            part = copy.copy(self)
            part._hash, part._seen = hashlib.sha256(), dict(self._seen)
            digests.append(part.add(member)._hash.digest())
        self.add(type(members), *sorted(digests))

    def _pickled(self, value: Any) -> None:
        kind = type(value)
        try:
            reduce = copyreg.dispatch_table.get(kind)
            recipe = reduce(value) if reduce else value.__reduce_ex__(4)
        except Exception as error:
            self._unreadable(f"it refers to a {kind.__name__} ({error})")
            return
        if isinstance(recipe, str):
            # It is pickled by name, as a compiled function is.
            home = getattr(value, "__module__", None) or kind.__module__
            self.add(recipe, sys.modules.get(home), getattr(value, "__wrapped__", None))
            return
        build, arguments, state, items, pairs = (*recipe, None, None, None)[:5]
        if not origins.is_installed(kind.__module__) and hasattr(value, "__dict__"):
            # The user's `__getstate__` may leave out what a fit reads.
            self.add(kind, *_attributes(kind, vars(value)))
        if type(state) is dict:
            state = ("state", *_attributes(kind, state))
        self.add(build, arguments, state, tuple(items or ()), tuple(pairs or ()))

    @_object.register
    def _array(self, array: np.ndarray) -> None:
        if isinstance(array, np.ma.MaskedArray):
            self.add(np.ma.getmaskarray(array))
        array = np.asarray(array)
        self.add("array", array.dtype, array.shape)
        if array.dtype.hasobject or array.dtype.kind == "T":
            self.add(*array.reshape(-1).tolist())
            return
        rows = np.atleast_1d(array)
        step = max(1, _SLAB_BYTES // max(1, rows[:1].nbytes))
        for start in range(0, len(rows), step):
            self._hash.update(rows[start : start + step].tobytes())

    @_object.register
    def _tensor(self, tensor: torch.Tensor) -> None:
        self.add(type(tensor), str(tensor.dtype), tensor.requires_grad)
        if torch.nn.parameter.is_lazy(tensor):
            return
        hooks = (tensor._backward_hooks or {}, tensor._post_accumulate_grad_hooks or {})
        self.add(
            tuple(tensor.shape), tuple(vars(tensor).items()), *(tuple(h.values()) for h in hooks)
        )
        tensor = tensor.detach()
        if tensor.layout != torch.strided:
            entries = tensor.to_sparse_coo().coalesce()
            self.add(str(tensor.layout), entries.indices(), entries.values())
            return
        rows = torch.atleast_1d(tensor.dequantize() if tensor.is_quantized else tensor)
        for slab in rows.split(max(1, _SLAB_BYTES // max(1, rows[:1].nbytes))):
            flat = (
                slab.cpu().resolve_conj().reshape(-1).clone(memory_format=torch.contiguous_format)
            )
            self._hash.update(flat.view(torch.uint8).numpy().data)

    @_object.register
    def _frame(self, frame: pd.DataFrame) -> None:
        """Column by column, since pandas regroups them in memory when it likes."""
        self.add(type(frame), frame.index, frame.columns)
        self.add(*(frame.iloc[:, column].array for column in range(frame.shape[1])))

    @_object.register
    def _series(self, series: pd.Series) -> None:
        self.add(type(series), series.name, series.index, series.array)

    @_object.register
    def _index(self, index: pd.Index) -> None:
        self.add(tuple(index.names), str(index.dtype), index.to_numpy())

    @_object.register
    def _column(self, column: pd.api.extensions.ExtensionArray) -> None:
        if isinstance(column, pd.Categorical):
            self.add(column.categories, column.ordered, column.codes)
        else:
            self.add(str(column.dtype), np.asarray(column))

    @_object.register
    def _generator(self, generator: torch.Generator) -> None:
        self.add("generator", generator.get_state())

    @_object.register
    def _reference(self, reference: weakref.ref) -> None:
        self.add("reference", reference())

    @_object.register
    def _method(self, method: types.MethodType) -> None:
        self.add("method", method.__func__, method.__self__)

    @_object.register
    def _builtin(self, function: types.BuiltinFunctionType) -> None:
        self.add("builtin", function.__module__, function.__qualname__, function.__self__)

    @_object.register
    def _property(self, attribute: property) -> None:
        self.add("property", attribute.fget, attribute.fset)

    @_object.register
    def _cached_property(self, attribute: cached_property) -> None:
        self.add("cached property", attribute.func)

    @_object.register
    def _class(self, kind: type) -> None:
        if origins.is_installed(kind.__module__) and (
            origins.is_importable(kind) or kind.__flags__ & _IMMUTABLE_TYPE
        ):
            self._installed(kind.__module__, kind.__qualname__)
            return
        own = [(name, part) for name, part in vars(kind).items() if name not in _BOOKKEEPING]
        self.add("class", kind.__name__, type(kind), kind.__bases__, tuple(own))

    @_object.register
    def _code(self, code: types.CodeType) -> None:
        """Without its file and line numbers, so that comments and other edits cost nothing."""
        counts = (code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_flags)
        names = (code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars)
        self.add(code.co_code, code.co_exceptiontable, code.co_consts, counts, names)

    @_object.register
    def _function(self, function: types.FunctionType) -> None:
        # A decorator's wrapper claims the module of what it wraps, but has globals of its own.
        home, code = function.__globals__.get("__name__"), function.__code__
        installed = origins.is_installed(home)
        if installed:
            self._installed(str(home), function.__qualname__)
            if origins.is_installed(function.__module__) and origins.is_importable(function):
                return
        self.add(code, function.__defaults__, function.__kwdefaults__, vars(function))
        reached = [_content(cell) for cell in function.__closure__ or ()]
        if not installed:
            names = {name for own in origins.nested_code(code) for name in own.co_names}
            self.names |= names
            read = origins.global_names(code)
            hiding = {*_HIDES_NAMES.intersection(read), *names & {"import_module"}}
            if hiding:
                self._unreadable(f"{function.__qualname__} calls {min(hiding)}()")
                read = [name for name in sorted(function.__globals__) if not name.startswith("__")]
            reached += [function.__globals__.get(name) for name in read]
            reached += origins.imported_modules(function)
        self.add(*reached)

    @_object.register
    def _module(self, module: types.ModuleType) -> None:
        if origins.is_installed(module.__name__):
            self._installed(module.__name__)
        else:
            names = {name for name in vars(module) if not name.startswith("__")}
            self._unread.setdefault(module, names)
            self.add(module.__name__)

    def _read_modules(self) -> None:
        """Take in the attributes of the user's modules that any of their code mentions.

        A module may be passed from one function to another, so this waits until all are known.
        """
        while due := [
            (module, name)
            for module, unread in self._unread.items()
            for name in sorted(unread)
            if name in self.names or self.names & _READS_ANY_ATTRIBUTE
        ]:
            for module, name in due:
                self._unread[module].discard(name)
                self.add(module.__name__, name, vars(module)[name])


def _attributes(kind: type, state: dict[Any, Any]) -> Iterator[tuple[Any, Any]]:
    """An object's attributes, less what depends on the history of the process."""
    for name, value in state.items():
        if issubclass(kind, torch.nn.Module) and "_hooks" in name and isinstance(value, dict):
            # Their keys come from a global counter.
            yield name, tuple(value.values())
        elif not isinstance(getattr(kind, str(name), None), cached_property):
            yield name, value


def _has_objects(value: Any) -> bool:
    return isinstance(value, np.generic) and value.dtype.hasobject


def _content(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None
