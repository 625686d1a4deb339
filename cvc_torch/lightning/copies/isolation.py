"""Keeping the callback's work from changing the user's model or its random numbers."""

import random
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.lazy import LazyModuleMixin

from cvc_torch.lightning.copies.references import own_methods, reachable
from cvc_torch.seeding import seeded_globals

_GENERATORS = (torch.Generator, np.random.BitGenerator, np.random.RandomState, random.Random)


class RandomState:
    """The global generators, and any that these objects or their methods may draw from.

    A Dataset that the model also reads, say, may have a generator of its own.
    """

    def __init__(self, *sources: Any) -> None:
        kinds = {type(source): source for source in sources}
        methods = [method for source in kinds.values() for method in own_methods(source).values()]
        self._generators = [
            found
            for found in reachable(*sources, *methods)
            if issubclass(type(found), _GENERATORS) and type(found) is not random.SystemRandom
        ]

    @contextmanager
    def kept(self, seed: int, device: torch.device | None = None) -> Iterator[None]:
        """Seed the global generators, and put every generator back afterwards."""
        with ExitStack() as stack:
            for generator in self._generators:
                stack.callback(_restorer(generator))
            with seeded_globals(seed, device):
                yield


@contextmanager
def guarded(module: Any, optimizers: list[Any]) -> Iterator[None]:
    """Raise before a gradient, an optimiser's step or a training batch can change the module."""

    def refuse(part: str, *_: Any) -> NoReturn:
        raise _shared_part(module, part)

    def refuse_training(layer: nn.Module, _: Any) -> None:
        if layer.training:
            refuse(f"{type(layer).__name__} layer")

    with ExitStack() as hooks:
        for name, weight in module.named_parameters():
            if weight.requires_grad:
                hooks.enter_context(weight.register_hook(partial(refuse, f"weights {name}")))
        for optimizer in optimizers:
            hooks.enter_context(optimizer.register_step_pre_hook(partial(refuse, "optimiser")))
        for layer in module.modules():
            if isinstance(layer, nn.modules.batchnorm._NormBase) and layer.track_running_stats:
                hooks.enter_context(layer.register_forward_pre_hook(refuse_training))
        yield


def check_own_optimizers(duplicate: Any, optimizers: list[Any], trainer: Any) -> None:
    """Raise if the optimisers of a copy would train the model."""
    theirs = {id(weight) for weight in trainer.lightning_module.parameters()}
    for group in (group for optimizer in optimizers for group in optimizer.param_groups):
        if any(id(weight) in theirs and weight.requires_grad for weight in group["params"]):
            raise _shared_part(duplicate, "optimiser")


def _shared_part(module: Any, part: str) -> ValueError:
    return ValueError(
        f"a copy of {type(module).__name__} uses the original's {part}, by a way that cannot be "
        "copied, such as a class attribute or a global variable in a helper function; reach "
        "layers through self, and build optimisers from self.parameters() in configure_optimizers"
    )


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Put the module in eval mode, and afterwards undo that and whatever its forward has stored."""
    # `train()` afterwards would also switch the layers that the user keeps in eval mode.
    modes = [(layer, layer.training) for layer in module.modules()]
    # A lazy layer is meant to change.
    layers = [layer for layer in module.modules() if not isinstance(layer, LazyModuleMixin)]
    tables: list[Any] = [table for layer in layers for table in (vars(layer), layer._buffers)]
    before = [dict(table.items()) for table in tables]
    # Observers for quantisation, and embeddings with a largest norm, write even in eval mode.
    written: list[Tensor] = [buffer for layer in layers for buffer in layer.buffers(recurse=False)]
    for layer in layers:
        if isinstance(layer, nn.Embedding | nn.EmbeddingBag) and layer.max_norm is not None:
            written.append(layer.weight)
    values = [tensor.detach().clone() for tensor in written]
    try:
        module.eval()
        yield
    finally:
        for table, saved in zip(tables, before, strict=True):
            if isinstance(table, dict):
                table.clear()
                table.update(saved)
        for layer, training in modes:
            layer.training = training
        for tensor, value in zip(written, values, strict=True):
            if tensor.shape != value.shape:
                tensor.data = value
            elif not tensor.is_sparse and not torch.equal(tensor, value):
                tensor.data.copy_(value)


def _restorer(generator: Any) -> Callable[[], object]:
    if isinstance(generator, np.random.BitGenerator):
        return partial(setattr, generator, "state", generator.state)
    if isinstance(generator, random.Random):
        return partial(generator.setstate, generator.getstate())
    return partial(generator.set_state, generator.get_state())
