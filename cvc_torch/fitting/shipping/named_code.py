"""The user's code that a pickle names but does not hold, and whether a worker has the same.

A worker imports such code once, from its file. The caller may since have reloaded the module, or
changed one of its variables, or may have imported the file before it was edited.
"""

import importlib
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from cvc_torch.fitting.cache import origins
from cvc_torch.fitting.cache.fingerprint import MEMOISED, Fingerprint

# On a worker, the time and size that each of the user's files had when it was imported.
_STAMPS: dict[str, tuple[int, int] | None] = {}


@dataclass
class NamedCode:
    """Collects, while something is pickled, what a worker will have to import.

    Attributes:
        imported: The user's functions, classes and modules that go by name.
        names: The attributes that the functions which go whole may read from those modules.
    """

    imported: list[Any] = field(default_factory=list)
    names: set[str] = field(default_factory=set)

    def note(self, value: Any, *, by_name: bool) -> None:
        """Take in one object of the pickle; `by_name` is how a function or a class has gone."""
        if isinstance(value, ModuleType):
            self._note_module(value)
        elif isinstance(value, type | FunctionType | MEMOISED):
            if origins.is_installed(value.__module__):
                return
            if by_name:
                self.imported.append(value)
            elif isinstance(value, FunctionType):
                codes = origins.nested_code(value.__code__)
                self.names.update(name for code in codes for name in code.co_names)
                modules = origins.imported_modules(value)
                self.imported += (own for own in modules if not origins.is_installed(own.__name__))

    def digest(self) -> bytes:
        """The digest of this process's view of that code."""
        fingerprint = _CodeFingerprint()
        fingerprint.names |= self.names
        return fingerprint.add(*self.imported).digest()

    def modules(self) -> list[str]:
        """The names of the modules that it comes from."""
        return sorted({getattr(own, "__module__", None) or own.__name__ for own in self.imported})

    def _note_module(self, module: ModuleType) -> None:
        name = module.__name__
        if name in sys.modules and not (is_copied(name) or origins.is_installed(name)):
            self.imported.append(module)


class _CodeFingerprint(Fingerprint):
    """Reads what it can of the user's code, and neither files nor installed packages."""

    def _unreadable(self, reason: str) -> None:
        self._write("unreadable")

    def _installed(self, module: str, *names: str) -> None:
        self._write(module, *names)

    def _file(self, name: str) -> None:
        pass


def is_copied(module: str) -> bool:
    """Whether pickles now hold this module's code, and not only its names."""
    return module.partition(".")[0] in cloudpickle.list_registry_pickle_by_value()


@contextmanager
def copying_modules() -> Iterator[None]:
    """Within this block, pickles hold the user's modules as this process has them."""
    already = cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as stack:
        for name, module in _users_modules().items():
            if "." not in name and name not in already:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


@contextmanager
def forgetting_edited_modules() -> Iterator[None]:
    """On a worker: if one of the user's files has changed since its last task, import all anew.

    This also covers a module that is imported by a computed name, which no comparison would find.
    """
    if any(_stamp(file) != stamp for file, stamp in _STAMPS.items()):
        for name, module in _users_modules().items():
            if vars(module).get("__file__") in _STAMPS:
                del sys.modules[name]
        _STAMPS.clear()
        _stamp_modules.cache_clear()
        importlib.invalidate_caches()
    try:
        yield
    finally:
        _stamp_modules(len(sys.modules))


@lru_cache(1)
def _stamp_modules(modules_loaded: int) -> None:
    """The scan is slow, so it is repeated only after an import."""
    for module in _users_modules().values():
        if (file := vars(module).get("__file__") or "").endswith(".py"):
            _STAMPS.setdefault(file, _stamp(file))


def _users_modules() -> dict[str, ModuleType]:
    """Those that are neither installed nor the running script."""
    loaded = {name: own for name, own in list(sys.modules.items()) if isinstance(own, ModuleType)}
    tops = {name for name in loaded if "." not in name and not origins.is_installed(name)}
    tops -= {"__main__", "__mp_main__"}
    return {
        name: module
        for name, module in loaded.items()
        if name.partition(".")[0] in tops and module.__name__ == name
    }


def _stamp(file: str) -> tuple[int, int] | None:
    try:
        status = Path(file).stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size
