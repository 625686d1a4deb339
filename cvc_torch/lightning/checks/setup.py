"""Refusing Trainers, loaders and modules for which the twins would not train as the model does."""

import inspect
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch.nn.parameter import is_lazy

from cvc_torch.effects.base import Effect
from cvc_torch.exceptions import CorrectionWarning
from cvc_torch.lightning.batching import Batching, require_batching
from cvc_torch.lightning.options import is_mixed
from cvc_torch.lightning.packages import Callback, is_a, overridden

_ALTERNATIVE = "use method='last_layer' with a generator, which trains no copies"
_CHANGE_WEIGHTS = ("BaseFinetuning", "ModelPruning", "StochasticWeightAveraging", "WeightAveraging")
_STEP_HOOKS = (
    "on_train_batch_start",
    "on_before_backward",
    "on_after_backward",
    "on_before_optimizer_step",
    "on_before_zero_grad",
    "on_train_batch_end",
)


def check_scorable(trainer: Any, module: Any) -> None:
    """Raise unless every process holds the whole module, with all its weights made."""
    strategy = trainer.strategy
    whole = is_a(strategy, "SingleDeviceStrategy", "DDPStrategy")
    if not whole or is_a(strategy, "DeepSpeedStrategy", "XLAStrategy", "SingleDeviceXLAStrategy"):
        raise ValueError(
            f"CorrectedCV works on one device or under DDP, got strategy {type(strategy).__name__}"
        )
    if lazy := lazy_weights(module):
        raise ValueError(
            f"CorrectedCV needs the initial weights, but {lazy[0]} is lazy; call the module on one "
            "batch before the fit"
        )


def lazy_weights(module: Any) -> list[str]:
    """The names of the weights that wait for a first batch."""
    return [name for name, value in module.state_dict(keep_vars=True).items() if is_lazy(value)]


def check_loader(trainer: Any, n_rows: int, *, needs_batching: bool) -> None:
    """Raise unless the training loader has `n_rows` rows, and if need be a known sampler."""
    if needs_batching:
        require_batching(trainer)
    batching = Batching.of(trainer.train_dataloader, trainer.world_size)
    if batching is not None and batching.n_rows != n_rows:
        raise ValueError(
            f"the training loader has {batching.n_rows} rows, but X has {n_rows} outside "
            "validation; X must hold the training and validation rows, and no others"
        )


def check_copyable(trainer: Any, module: Any) -> None:
    """Raise, or warn where it cannot be known, if more than the module's own code trains it."""
    if "dataloader_iter" in inspect.signature(module.training_step).parameters:
        raise ValueError(f"twins cannot feed a training_step(dataloader_iter); {_ALTERNATIVE}")
    for callback in trainer.callbacks:
        name = type(callback).__name__
        if is_a(callback, *_CHANGE_WEIGHTS):
            raise ValueError(
                f"{name} changes the model's training and would not change the twins'; do that "
                f"in the module's own hooks, or {_ALTERNATIVE}"
            )
        watches = is_a(callback, "ProgressBar", "Checkpoint") or isinstance(callback, Callback)
        if not watches and (hooks := overridden(callback, *_STEP_HOOKS)):
            warnings.warn(
                f"{name}.{hooks[0]} runs for the model and not for its twins. If it changes "
                "batches, gradients or weights, move that into the module's own hook.",
                CorrectionWarning,
                stacklevel=2,
            )


def check_monitors(trainer: Any, keys: Sequence[str]) -> None:
    """Warn where Lightning would never let a monitor read these keys."""
    if trainer.enable_validation or trainer.check_val_every_n_epoch == 1:
        return
    for callback in trainer.callbacks:
        if getattr(callback, "monitor", None) in keys:
            warnings.warn(
                f"With check_val_every_n_epoch={trainer.check_val_every_n_epoch} and no validation "
                f"loop, {type(callback).__name__} reads {callback.monitor} only if it is given "
                "check_on_train_epoch_end=True or save_on_train_epoch_end=True.",
                CorrectionWarning,
                stacklevel=2,
            )


def check_alike(module: Any, twin: Any) -> None:
    """Raise if the model trains other weights than its twin does."""
    if _trained(module) != _trained(twin):
        raise ValueError(
            "the model now trains other weights than its twins, as when a callback freezes or "
            f"unfreezes layers; do that in the module's own hooks, or {_ALTERNATIVE}"
        )


def weight_sums(module: Any) -> torch.Tensor:
    """Enough of the weights to see whether they have been replaced."""
    return torch.stack([weight.detach().sum().float().cpu() for weight in module.parameters()])


def check_not_swapped(module: Any, sums: torch.Tensor) -> None:
    """Raise if the module no longer has the weights that it had when validation started."""
    if not torch.allclose(weight_sums(module), sums, rtol=0, atol=0, equal_nan=True):
        raise ValueError(
            "the model takes other weights for validation, such as averaged ones, and its twins "
            f"would not; choose between them in forward by self.training, or {_ALTERNATIVE}"
        )


def check_unshared(module: Any, effects: Sequence[Effect]) -> None:
    """Raise where the last-layer method would add predicted effects that the scores lack."""
    if is_mixed(module) and any(effect.is_predicted for effect in effects):
        raise ValueError(
            "method='last_layer' cannot stand in for a mixed-likelihood module when an effect is "
            "shared or has targets; use 'refit' or 'hot_start'"
        )


def _trained(module: Any) -> list[Any]:
    groups = [group for optimizer in module.trainer.optimizers for group in optimizer.param_groups]
    return [
        [weight.requires_grad for weight in module.parameters()],
        [layer.training for layer in module.modules()],
        [len(group["params"]) for group in groups],
    ]
