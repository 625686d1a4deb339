"""The public interface as plain data. `python -m tests.released.interface` prints today's."""

import dataclasses
import inspect
import json
from importlib import import_module

PACKAGES = ("cvc_torch", "cvc_torch.nn", "cvc_torch.iid", "cvc_torch.lightning")
# Not exported, but the manual tells users to subclass it.
DOCUMENTED = {"cvc_torch.losses": ["RowLoss"]}


def parameters(function):
    """The name, kind and default of each parameter; None for what has no signature."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [f"{p.name}:{p.kind.name.lower()}:{_default(p.default)}" for p in found]


def _default(value):
    if value is inspect.Parameter.empty:
        return "required"
    return repr(value) if isinstance(value, int | float | str | tuple | None) else "object"


def members(kind):
    """The public methods, properties and fields that the package itself defines."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("cvc_torch")]
    names = {name for base in own for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    return sorted(name for name in names if not name.startswith("_"))


def describe():
    """The parameters of every public name, and the methods that a subclass must define."""
    signatures, abstract = {}, {}
    listed = {package: import_module(package).__all__ for package in PACKAGES} | DOCUMENTED
    for package, names in listed.items():
        for name in names:
            value, path = getattr(import_module(package), name), f"{package}.{name}"
            signatures[path] = parameters(value)
            if inspect.isclass(value):
                abstract[path] = sorted(getattr(value, "__abstractmethods__", ()))
                for member in members(value):
                    found = getattr(value, member, None)
                    routine = inspect.isfunction(found) or inspect.ismethod(found)
                    signatures[f"{path}.{member}"] = parameters(found) if routine else None
    return {"signatures": signatures, "abstract": abstract}


if __name__ == "__main__":
    print(json.dumps(describe(), separators=(",", ":")))
