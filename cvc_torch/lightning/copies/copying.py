"""A copy of a module that shares no weight, optimiser or scheduler with it.

`copy.deepcopy` leaves functions as they are, so a closure in the copy would go on training the
original. It also drops the hooks of parameters and the attributes of optimisers.
"""

import copy
import weakref
from contextlib import suppress
from functools import partial
from itertools import islice
from types import BuiltinMethodType, CellType, FunctionType, MethodType
from typing import Any

from torch import nn, optim

from cvc_torch.lightning.copies.references import (
    global_variables,
    own_methods,
    reachable,
    variables,
)
from cvc_torch.lightning.packages import package_of


def copy_module(module: Any) -> Any:
    """An uncompiled copy of a LightningModule, with no Trainer."""
    try:
        duplicate = _Copier(module).run()
    except Exception as error:
        raise TypeError(
            f"{type(module).__name__} must be copied, but copy.deepcopy failed: {error}"
        ) from error
    trained = {id(weight) for weight in module.parameters() if weight.requires_grad}
    if shared := [name for name, weight in duplicate.named_parameters() if id(weight) in trained]:
        raise TypeError(
            f"{type(module).__name__} must be copied, but copy.deepcopy leaves {shared[0]} shared "
            "with the original; let __deepcopy__ copy every part that trains"
        )
    package = package_of(module)
    assert package is not None
    # The error means that it was not compiled.
    with suppress(ValueError):
        package.utilities.compile.to_uncompiled(duplicate)
    return duplicate


class _Copier:
    """Copies deeply, and then points every function in the copy at the copy's own parts."""

    def __init__(self, module: nn.Module) -> None:
        self._module, self._memo = module, dict[int, Any]()
        parts = (*module.modules(), *module.parameters(), *module.buffers())
        self._parts = {id(part) for part in parts}
        self._functions: dict[int, FunctionType] = {}
        # PyTorch cannot copy the buffers of a lazy layer.
        for lazy in filter(nn.parameter.is_lazy, module.buffers()):
            self._memo[id(lazy)] = nn.UninitializedBuffer()

    def run(self) -> Any:
        duplicate = self._copy(self._module)
        for name, method in own_methods(self._module).items():
            # Other methods keep their containers, in which they may well record what they see.
            test = self._leads_to_part if name == "configure_optimizers" else self._is_part
            if name not in vars(duplicate) and any(map(test, variables(method))):
                vars(duplicate)[name] = MethodType(self._function(method), duplicate)
        self._copy_gradient_hooks()
        done = 0
        # Rebinding one object may copy more.
        while pending := list(islice(self._memo.items(), done, None)):
            done += len(pending)
            originals = {id(original): original for original in self._memo[id(self._memo)]}
            for key, copied in pending:
                if key in originals and copied is not originals[key]:
                    self._rebind_members(originals[key], copied)
        return duplicate

    def _copy(self, value: Any) -> Any:
        return self._rebound(copy.deepcopy(value, self._memo))

    def _copy_gradient_hooks(self) -> None:
        for weight in self._module.parameters():
            if (own := self._copy(weight)) is not weight and own.requires_grad:
                for hook in (weight._backward_hooks or {}).values():
                    own.register_hook(self._redirected(hook))
                for hook in (weight._post_accumulate_grad_hooks or {}).values():
                    own.register_post_accumulate_grad_hook(self._redirected(hook))

    def _rebind_members(self, original: Any, copied: Any) -> None:
        if isinstance(copied, optim.Optimizer):
            vars(copied).update(self._copy(vars(original)))
        if isinstance(copied, partial):
            state = (*self._rebound((copied.func, copied.args)), copied.keywords, vars(copied))
            copied.__setstate__(state)  # type: ignore[attr-defined]
        for holder in (copied, getattr(copied, "__dict__", None)):
            if isinstance(holder, dict | list):
                items = holder.items() if isinstance(holder, dict) else enumerate(holder)
                for key, value in list(items):
                    if (rebound := self._rebound(value)) is not value:
                        holder[key] = rebound

    def _rebound(self, value: Any) -> Any:
        """A value from the copy, with what `copy.deepcopy` left pointing at the original."""
        kind = type(value)
        if kind is FunctionType:
            if uncompiled := getattr(value, "_torchdynamo_orig_callable", None):
                return self._redirected(uncompiled)
            return self._function(value) if self._leads_to_part(value) else value
        if kind is MethodType:
            return MethodType(self._redirected(value.__func__), value.__self__)
        if kind is BuiltinMethodType and self._is_part(value.__self__):
            return getattr(self._copy(value.__self__), value.__name__)
        if kind is weakref.ref and self._is_part(value()):
            return weakref.ref(self._copy(value()))
        return tuple(map(self._rebound, value)) if kind is tuple else value

    def _redirected(self, value: Any) -> Any:
        """A copy of a value that leads to the module; any other value stays shared."""
        return self._copy(value) if self._leads_to_part(value) else value

    def _function(self, old: FunctionType) -> FunctionType:
        if id(old) in self._functions:
            return self._functions[id(old)]
        cells = old.__closure__ or ()
        closure = tuple(CellType() if self._leads_to_part(cell) else cell for cell in cells)
        moved = {name: v for name, v in global_variables(old).items() if self._leads_to_part(v)}
        scope = dict(old.__globals__) if moved else old.__globals__
        new = FunctionType(old.__code__, scope, old.__name__, None, closure)
        # It is recorded before its closure is copied, as it may refer to itself.
        self._functions[id(old)] = self._functions[id(new)] = new
        self._memo[id(self._memo)].append(old)
        for cell, own in zip(cells, closure, strict=True):
            if own is not cell:
                own.cell_contents = self._copy(cell.cell_contents)
        scope.update({name: self._copy(value) for name, value in moved.items()})
        new.__defaults__ = tuple(map(self._redirected, old.__defaults__ or ()))
        new.__kwdefaults__ = {k: self._redirected(v) for k, v in (old.__kwdefaults__ or {}).items()}
        vars(new).update(vars(old))
        return new

    def _is_part(self, value: Any) -> bool:
        if issubclass(type(value), optim.lr_scheduler.LRScheduler):
            value = value.optimizer
        if issubclass(type(value), optim.Optimizer):
            return any(id(w) in self._parts for g in value.param_groups for w in g["params"])
        return id(value) in self._parts

    def _leads_to_part(self, value: Any) -> bool:
        return any(id(found) in self._parts for found in reachable(value))
