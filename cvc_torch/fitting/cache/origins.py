"""Telling the user's code, which is read, from installed packages, which are named by version."""

import dis
import hashlib
import site
import sys
import sysconfig
from collections.abc import Iterator
from functools import cache
from importlib import import_module
from importlib.util import resolve_name
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

# These are large, and nobody changes them without changing their version.
_KNOWN_BY_VERSION = frozenset(
    ["torch", "numpy", "scipy", "sklearn", "pandas", "lightning", "pytorch_lightning"]
)
# This library counts as the oldest release whose fits it repeats, so that a cache outlives an
# upgrade. Replace the text whenever a change gives an existing learner other scores for some fit.
_SAME_FITS_AS = "cvc_torch 0.2.0 c9bdc61ec144caf06b92fd1a815d35484f917f82e08a38f9b452a443c96adbe1"
_GLOBAL_READS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")


def is_installed(module_name: object) -> bool:
    """Whether a module is part of Python, of this library, or of a package in site-packages."""
    top = module_name.partition(".")[0] if isinstance(module_name, str) else "__main__"
    if top == "__main__" or top not in sys.modules:
        return False
    if top in ("cvc_torch", *_KNOWN_BY_VERSION, *sys.builtin_module_names):
        return True
    places = _places(sys.modules[top])
    return bool(places) and all(map(_in_installation, places))


def release_of(module_name: str) -> str:
    """What tells one state of an installed module's package from another."""
    top = module_name.partition(".")[0]
    if top in sys.stdlib_module_names:
        return f"Python {sys.version_info[:2]}"
    if top == "cvc_torch":
        return _SAME_FITS_AS
    package = sys.modules.get(top)
    version = f"{top} {getattr(package, '__version__', '')}"
    if package is None or top in _KNOWN_BY_VERSION:
        return version
    # A package of the user's own may be installed anew under its old version.
    return " ".join([version, *map(_source_digest, _places(package))])


def is_importable(thing: Any) -> bool:
    """Whether a function or class is what its module has under its name."""
    found: Any = sys.modules.get(thing.__module__)
    for name in thing.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is thing


def nested_code(code: CodeType) -> Iterator[CodeType]:
    """The code, and that of the functions and classes defined in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


def global_names(code: CodeType) -> list[str]:
    """The global variables and builtins that the code reads."""
    steps = (step for own in nested_code(code) for step in dis.get_instructions(own))
    return sorted({step.argval for step in steps if step.opname in _GLOBAL_READS})


def imported_modules(function: FunctionType) -> Iterator[ModuleType]:
    """The modules that import statements inside a function name. This imports them."""
    for code in nested_code(function.__code__):
        steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        for level, parts, step in zip(steps, steps[1:], steps[2:], strict=False):
            if step.opname == "IMPORT_NAME":
                package = function.__globals__.get("__package__")
                try:
                    name = resolve_name("." * level.argval + step.argval, package)
                    __import__(name, fromlist=parts.argval or ())
                except ImportError:
                    continue
                yield import_module(name)


def _places(package: ModuleType) -> list[str]:
    """A package's folders, or a single module's file."""
    return [*vars(package).get("__path__", ())] or [*filter(None, [vars(package).get("__file__")])]


@cache
def _in_installation(place: str) -> bool:
    roots = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    roots += [*site.getsitepackages(), site.getusersitepackages()]
    return any(Path(place).resolve().is_relative_to(Path(root).resolve()) for root in roots)


@cache
def _source_digest(place: str) -> str:
    root, digest = Path(place), hashlib.sha256()
    for path in sorted(root.rglob("*.py")) if root.is_dir() else [root]:
        digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()
