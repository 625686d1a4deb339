"""How a net takes its inputs: which fields, as which arguments, and in which dtypes.

The net's signature proposes the ways, and a copy of it tries them, the least altered first.
"""

import copy
import inspect
import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from cvc_torch.inputs.own_labels import LABEL_NAMES, field_at
from cvc_torch.inputs.trees import Path, Tree, leaves, map_tensors, map_with_paths, tensors_of
from cvc_torch.seeding import seeded_globals

# Calls a net on inputs in the user's own way.
Forward = Callable[[Any, Tree], Any]
_MOST_CASTS = 81
_ARITHMETIC = ("add", "radd", "iadd", "sub", "rsub", "isub", "mul", "rmul", "imul", "pow", "neg")
_NARROW = (torch.bool, torch.uint8, torch.int8, torch.int16)
# Functions that convert values to another dtype, and which argument holds the values.
_CONVERSIONS = {"to": 0, "type_as": 0, "tensor": 0, "as_tensor": 0, "new_tensor": 1, "setitem": 2}


@dataclass(frozen=True)
class Call:
    """One way to hand a batch to a net.

    Attributes:
        dtype: The dtype of real inputs, unless `dtypes` has another.
        keys: The fields that the net takes, or None for the batch as it is.
        spread: Whether they are separate arguments. If not, there is one, which is passed bare.
        dtypes: The dtypes of tensors, by their paths in what `select` returns.
    """

    dtype: torch.dtype
    keys: tuple[Any, ...] | None = None
    spread: bool = False
    dtypes: Mapping[Path, torch.dtype] = field(default_factory=dict)

    def select(self, batch: Tree) -> Tree:
        """The part of a batch that the net takes."""
        if self.keys is None:
            return batch
        if not self.spread:
            return batch[self.keys[0]]
        if isinstance(batch, tuple):
            return tuple(batch[key] for key in self.keys)
        return {key: field_at(batch, key) for key in self.keys}

    def convert(self, inputs: Tree, device: torch.device) -> Tree:
        """Selected inputs on the device and in their dtypes."""
        if isinstance(inputs, Tensor):
            return self._move((), inputs, device)
        return map_with_paths(partial(self._move, device=device), inputs)

    def _move(self, path: Path, leaf: Any, device: torch.device) -> Any:
        if not isinstance(leaf, Tensor):
            return leaf.to(device) if hasattr(leaf, "to") else leaf
        dtype = self.dtypes.get(path, self.dtype if leaf.is_floating_point() else leaf.dtype)
        return leaf if leaf.dtype is dtype and leaf.device == device else leaf.to(device, dtype)

    def __call__(self, net: Callable[..., Any], inputs: Tree) -> Any:
        if not self.spread:
            return net(inputs)
        return net(**inputs) if isinstance(inputs, Mapping) else net(*inputs)


def find_call(
    net: nn.Module,
    batch: Tree,
    dtype: torch.dtype,
    device: torch.device,
    *,
    forward: Forward | None,
    may_skip: bool,
) -> Call:
    """The first way that works, or else the likeliest, whose error the caller will then see.

    Args:
        batch: A few rows, without labels.
        may_skip: Whether the last fields of a tuple may be no inputs, such as an item's id.
    """
    layouts = [Call(dtype)] if forward else list(_layouts(net, batch, dtype, may_skip))
    embeds = any(isinstance(m, nn.Embedding | nn.EmbeddingBag) for m in net.modules())
    calls = [call for layout in layouts for call in _casts(layout, batch, embeds)]
    doubles = any(t.dtype == torch.float64 != dtype for t in tensors_of(batch))
    if len(calls) == 1 and not doubles:
        return calls[0]
    trial = _Trial(net, batch, device, forward)
    lossy = []
    for call in calls:
        if trial.output(call) is None:
            continue
        if trial.lossy:
            lossy.append(call)
        elif trial.trains(call):
            return _keeping_float64(call, batch, trial) if doubles else call
    if lossy:
        return lossy[0]
    usual = torch.long if embeds else dtype
    return replace(calls[0], dtypes={(): usual}) if () in calls[0].dtypes else calls[0]


def _layouts(net: nn.Module, batch: Tree, dtype: torch.dtype, may_skip: bool) -> Iterator[Call]:
    if isinstance(batch, Tensor | list) or (isinstance(batch, tuple) and hasattr(batch, "to")):
        yield Call(dtype)
        return
    parameters = _parameters(net)
    if not isinstance(batch, Mapping | tuple):
        # An object such as a batch of graphs, of which the net may name some attributes.
        yield Call(dtype)
        if held := tuple(p.name for p in parameters if getattr(batch, p.name, None) is not None):
            yield Call(dtype, held, spread=True)
        return
    kinds = {parameter.kind for parameter in parameters}
    if isinstance(batch, Mapping):
        names = {parameter.name for parameter in parameters}
        if inspect.Parameter.VAR_KEYWORD in kinds:
            yield Call(dtype, tuple(batch), spread=True)
        if known := tuple(key for key in batch if key in names):
            yield Call(dtype, known, spread=True)
        yield Call(dtype)
        arrays = [key for key, part in batch.items() if any(t.ndim > 1 for t in tensors_of(part))]
        if len(batch) == 1 or (may_skip and len(arrays) == 1):
            yield Call(dtype, tuple(arrays or batch))
        return
    positional = [p for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]
    # An optional argument such as `labels=None` is never filled.
    places = list(
        itertools.takewhile(lambda p: p.default is p.empty or p.name not in LABEL_NAMES, positional)
    )
    room = len(batch) if inspect.Parameter.VAR_POSITIONAL in kinds else len(places)
    if len(batch) <= room:
        yield Call(dtype, tuple(range(len(batch))), spread=True)
    yield Call(dtype)
    # An id or a label of another task may not suit an optional argument that happens to be there.
    kept = min(room, len(batch) - 1)
    spare = len(batch) > room or all(t.ndim == 1 for t in tensors_of(batch[-1]))
    if may_skip and kept and spare:
        yield Call(dtype, tuple(range(kept)), spread=kept > 1)


def _parameters(net: nn.Module) -> list[inspect.Parameter]:
    # torch.compile hides the signature, and a traced module has none.
    try:
        signature = inspect.signature(getattr(net, "_orig_mod", net).forward)
    except ValueError:
        signature = inspect.signature(lambda *args, **kwargs: None)
    return list(signature.parameters.values())


def _casts(layout: Call, batch: Tree, embeds: bool) -> Iterator[Call]:
    """Integers and booleans as they are, and then with more and more of them cast."""
    wider = (torch.long, layout.dtype) if embeds else (layout.dtype, torch.long)
    options = {
        path: list(dict.fromkeys([leaf.dtype, *wider]))
        for path, leaf in leaves(layout.select(batch))
        if isinstance(leaf, Tensor) and not (leaf.is_floating_point() or leaf.is_complex())
    }
    choices = itertools.product(*(range(len(dtypes)) for dtypes in options.values()))
    for choice in sorted(itertools.islice(choices, _MOST_CASTS**2), key=sum)[:_MOST_CASTS]:
        chosen = zip(options.items(), choice, strict=True)
        yield replace(layout, dtypes={path: dtypes[i] for (path, dtypes), i in chosen})


def _keeping_float64(call: Call, batch: Tree, trial: "_Trial") -> Call:
    """Leave float64 alone for a net that takes it and needs its digits, as for timestamps."""
    doubles = {
        path: leaf.dtype
        for path, leaf in leaves(call.select(batch))
        if isinstance(leaf, Tensor) and leaf.dtype == torch.float64
    }
    exact = replace(call, dtypes={**call.dtypes, **doubles})
    if (precise := trial.output(exact)) is None:
        return call
    pairs = zip(precise, trial.output(call) or [], strict=True)
    agree = all(torch.allclose(a.to(b.dtype), b, 1e-3, 1e-4, equal_nan=True) for a, b in pairs)
    return call if agree or not trial.trains(exact) else exact


class _Trial:
    """Runs a copy of the net, so that the net and the random state stay as they are.

    Attributes:
        lossy: Whether integers lost information in the last run.
    """

    lossy = False

    def __init__(
        self, net: nn.Module, batch: Tree, device: torch.device, forward: Forward | None
    ) -> None:
        self._batch, self._device, self._forward = batch, device, forward
        try:
            self._net, self._copied = copy.deepcopy(net), True
        except Exception:
            self._net, self._copied = net, False

    def output(self, call: Call) -> list[Tensor] | None:
        """The tensors that the net returns in evaluation mode, or None if it fails."""
        return self._run(call, training=False)

    def trains(self, call: Call) -> bool:
        """False if the dtypes fail in training mode alone, as integers do in dropout."""
        if not self._copied or all(d == call.dtype for d in call.dtypes.values()):
            return True
        if self._run(call, training=True) is not None:
            return True
        cast = replace(call, dtypes=dict.fromkeys(call.dtypes, call.dtype))
        return self._run(cast, training=True) is None

    def _run(self, call: Call, *, training: bool) -> list[Tensor] | None:
        modes = [(part, part.training) for part in self._net.modules()]
        try:
            with seeded_globals(0, self._device), torch.no_grad(), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                inputs = call.convert(call.select(self._batch), self._device)
                inputs = map_tensors(torch.clone, inputs)
                self._net.train(training)
                with _LossyIntegerCheck() as check:
                    output = (self._forward or call)(self._net, inputs)
                self.lossy = check.lossy
                return tensors_of(output)
        except Exception:
            # The user's forward may raise anything.
            return None
        finally:
            for part, mode in modes:
                part.training = mode


class _LossyIntegerCheck(TorchFunctionMode):
    """Notices a forward pass that runs on integers but was written for floats.

    Its arithmetic wraps around, as in `x - 128` for uint8, or fractions are cut off, as in
    `mean.type_as(x)`.
    """

    lossy = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "").strip("_")
        exact = None
        if name in _ARITHMETIC and all(t.dtype in _NARROW for t in tensors_of(args)):
            exact = func(*map_tensors(Tensor.float, args), **kwargs)
        result = func(*args, **kwargs)
        target = args[0] if name == "setitem" else result
        if not isinstance(target, Tensor) or target.is_floating_point() or target.is_complex():
            return result
        if exact is not None:
            self.lossy |= bool((result != exact).any())
        elif name in _CONVERSIONS and len(args) > _CONVERSIONS[name]:
            source = torch.as_tensor(args[_CONVERSIONS[name]])
            # A transform of images may round a whole batch on purpose.
            if name == "setitem" or source.ndim < 2 or len(source) == 1:
                self.lossy |= source.is_floating_point() and bool(source.frac().any())
        return result
