"""Building the user's optimiser and stepping their learning-rate schedule."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from torch import Tensor, optim
from torch.optim.lr_scheduler import OneCycleLR, ReduceLROnPlateau

from cvc_torch.learners.net.settings import Settings

_TOTAL_STEPS = ("total_steps", "num_training_steps")


def build_optimizer(settings: Settings, weights: Sequence[Tensor]) -> optim.Optimizer:
    """The optimiser for these weights, fused where that is known to be safe."""
    make = settings.optimizer
    options: dict[str, Any] = {}
    if settings.weight_decay or _decays_by_default(make):
        options["weight_decay"] = settings.weight_decay
    if make in (optim.Adam, optim.AdamW) and all(
        w.is_floating_point() and w.device.type in ("cpu", "cuda") for w in weights
    ):
        options["fused"] = True
    return make(weights, lr=settings.lr, **options)


def _decays_by_default(make: Any) -> bool:
    """Whether an optimiser's class, like AdamW, has a decay that the user did not choose."""
    while isinstance(make, partial) and "weight_decay" not in make.keywords:
        make = make.func
    if not isinstance(make, type):
        return False
    parameter = inspect.signature(make).parameters.get("weight_decay")
    return parameter is not None and bool(parameter.default)


class Schedule:
    """Steps a scheduler after each epoch, or after each batch if it asks for the total of steps."""

    def __init__(
        self, make: Callable[..., Any], optimizer: optim.Optimizer, epochs: int, epoch_steps: int
    ) -> None:
        wanted = {
            name: epochs * epoch_steps
            for name, parameter in inspect.signature(make).parameters.items()
            if name in _TOTAL_STEPS and parameter.default in (None, parameter.empty)
        }
        self._scheduler = scheduler = make(optimizer, **wanted)
        self._period, self._taken = 1 if wanted else epoch_steps, 0
        if isinstance(scheduler, ReduceLROnPlateau):
            raise ValueError(
                "scheduler gave a ReduceLROnPlateau, which needs a validation loss; use a fixed "
                "schedule, or LightningLearner with validation="
            )
        if not callable(getattr(scheduler, "step", None)):
            raise TypeError(f"scheduler must return a learning-rate scheduler, got {scheduler!r}")
        if isinstance(scheduler, OneCycleLR) and not wanted and scheduler.total_steps != epochs:
            raise ValueError(
                f"scheduler gave a OneCycleLR of {scheduler.total_steps} steps, but is stepped "
                f"once in each of {epochs} epochs; to step it after each batch, pass "
                "lambda optimizer, total_steps: OneCycleLR(optimizer, max_lr, total_steps)"
            )

    def step(self) -> None:
        """Count one step of the optimiser."""
        self._taken += 1
        if self._taken % self._period == 0:
            self._scheduler.step()

    def skip(self, steps: int) -> None:
        """Go on from where an earlier optimiser stopped."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Detected call of `lr_scheduler.step")
            for _ in range(steps):
                self.step()
