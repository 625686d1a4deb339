"""The options of a NetLearner, which documents them."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor, nn

from cvc_torch.inputs import check_flag, check_integer, check_positive

_FUNCTIONS = {
    "loss": "(outputs, y), such as nn.CrossEntropyLoss()",
    "scheduler": "the optimiser, such as lambda optimizer: StepLR(optimizer, 10)",
    "augment": "a batch of inputs",
    "collate_fn": "a list of items",
}


def as_devices(device: Any) -> list[torch.device]:
    """One device, or a list of them, as a list."""
    return [torch.device(own) for own in (device if isinstance(device, list | tuple) else [device])]


@dataclass(frozen=True)
class Settings:
    """What to build and how to train it, checked as far as is possible without data."""

    make_net: Callable[[], nn.Module]
    _: KW_ONLY
    epochs: int = 30
    lr: float = 1e-3
    batch_size: int = 100
    optimizer: Callable[..., torch.optim.Optimizer] = torch.optim.Adam
    weight_decay: float = 0.0
    device: str | torch.device | Sequence[str | torch.device] = "cpu"
    mixed: bool = False
    batched: bool | None = None
    memory: int = 2**30
    last_layer: str | None = None
    hot_start_epochs: int = 5
    loss: Callable[[Tensor, Tensor], Tensor] | None = None
    scheduler: Callable[..., Any] | None = None
    augment: Callable[[Any], Any] | None = None
    collate_fn: Callable[[list[Any]], Any] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.make_net, nn.Module) or not callable(self.make_net):
            raise TypeError(
                "make_net must be a function that builds a new net, such as lambda: MyNet(); "
                f"got an instance of {type(self.make_net).__name__}"
            )
        if not callable(self.optimizer):
            raise TypeError(
                f"optimizer must be a class such as torch.optim.SGD, got {self.optimizer!r}"
            )
        for name in ("epochs", "batch_size", "memory", "hot_start_epochs"):
            check_integer(name, getattr(self, name), minimum=1)
        check_positive("lr", self.lr)
        check_positive("weight_decay", self.weight_decay, allow_zero=True)
        if check_flag("mixed", self.mixed) and self.batch_size < 2:
            raise ValueError("mixed=True needs batches of several rows, got batch_size=1")
        if self.batched is not None:
            check_flag("batched", self.batched)
        self._check_functions()
        try:
            devices = as_devices(self.device)
            for device in devices:
                torch.empty(0, device=device)
        except (RuntimeError, AssertionError, TypeError, ImportError) as error:
            raise ValueError(f"device {self.device!r} is not available: {error}") from error
        if len({device.type for device in devices}) != 1:
            raise ValueError(
                f"device must be one device, or a list of devices of one type; got {self.device!r}"
            )

    def _check_functions(self) -> None:
        for name, arguments in _FUNCTIONS.items():
            value = getattr(self, name)
            is_module_class = isinstance(value, type) and issubclass(value, nn.Module)
            if value is not None and (is_module_class or not callable(value)):
                raise TypeError(f"{name} must be a function of {arguments}; got {value!r}")
        if self.loss is not None and self.mixed:
            raise ValueError(
                f"mixed=True trains on the marginal likelihood, so it takes no loss={self.loss!r}"
            )
        if isinstance(self.loss, nn.Module) and any(
            p.requires_grad for p in self.loss.parameters()
        ):
            raise ValueError(
                f"loss has parameters of its own, which would not be trained: {self.loss!r}; "
                "move them into the net, or use LightningLearner"
            )
