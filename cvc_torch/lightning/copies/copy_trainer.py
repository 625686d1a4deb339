"""What a copy of the module finds at `self.trainer`."""

import copy
import math
from collections import defaultdict
from typing import Any

import torch
from torchmetrics import Metric

from cvc_torch.lightning.packages import Callback, package_of


class CopyTrainer:
    """Has the real Trainer's settings, and its own clock, optimisers and precision plugin.

    So Lightning's own code takes a copy's optimiser steps, and nothing that the copy logs, prints
    or saves through Lightning gets out.
    """

    # By convention, only the process for which this is true writes files.
    is_global_zero = False
    training, validating, evaluating, sanity_checking = True, False, False, False
    checkpoint_callback = early_stopping_callback = progress_bar_callback = None

    def __init__(self, real: Any, module: Any, precision_plugin: Any) -> None:
        package = package_of(module)
        assert package is not None
        self._real, self.lightning_module, self.model = real, module, module
        self.current_epoch, self.global_step, self.is_last_batch = 0, 0, False
        self.profiler = package.profilers.PassThroughProfiler()
        self.logger = package.loggers.logger.DummyLogger()
        self.loggers = [self.logger]
        self.callbacks = [_AverageGradients(real.strategy)] if real.world_size > 1 else []
        self._logged: dict[int, Metric] = {}
        module.trainer = self
        for part in filter(package_of, module.modules()):
            part.log, part.log_dict = self._log, self._log_dict

        self.precision_plugin = copy.deepcopy(precision_plugin)
        self.strategy = package.strategies.SingleDeviceStrategy(
            real.strategy.root_device, precision_plugin=self.precision_plugin
        )
        # Every process trains the same copies at the same time, so they can exchange tensors.
        for name in ("all_gather", "barrier", "broadcast", "reduce"):
            setattr(self.strategy, name, getattr(real.strategy, name))
        self.strategy.connect(module)
        self.strategy.setup_optimizers(self)
        for optimizer in self.optimizers:
            optimizer.register_step_post_hook(self._count_step)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or callable(value := getattr(self._real, name)):
            raise AttributeError(f"a twin of the module cannot use trainer.{name}")
        return value

    @property
    def optimizers(self) -> list[Any]:
        return self.strategy.optimizers

    @property
    def lr_scheduler_configs(self) -> list[Any]:
        return self.strategy.lr_scheduler_configs

    @property
    def callback_metrics(self) -> dict[str, Any]:
        """The real model's metrics, with NaN for any that it has yet to log."""
        return defaultdict(lambda: torch.tensor(math.nan), self._real.callback_metrics)

    logged_metrics = progress_bar_metrics = callback_metrics

    def print(self, *args: Any, **kwargs: Any) -> None:
        """Print nothing."""

    def save_checkpoint(self, *args: Any, **kwargs: Any) -> None:
        """Save nothing."""

    def reset_logged_metrics(self) -> None:
        """As Lightning does after each epoch; some metrics keep every prediction until then."""
        for metric in self._logged.values():
            metric.reset()

    def _log(self, name: str, value: Any, *args: Any, **kwargs: Any) -> None:
        if isinstance(value, Metric):
            self._logged[id(value)] = value

    def _log_dict(self, dictionary: Any, *args: Any, **kwargs: Any) -> None:
        for name, value in dictionary.items():
            self._log(name, value)

    def _count_step(self, *_: Any) -> None:
        self.global_step += 1


class _AverageGradients(Callback):
    """Does for a copy what DistributedDataParallel does for the model."""

    def __init__(self, strategy: Any) -> None:
        self._strategy = strategy

    def on_after_backward(self, trainer: Any, pl_module: Any) -> None:
        weights = [weight for weight in pl_module.parameters() if weight.requires_grad]
        # A weight may have a gradient in some processes only, so that goes along too.
        parts = [torch.zeros_like(w) if w.grad is None else w.grad for w in weights]
        parts.append(weights[0].new_tensor([w.grad is not None for w in weights]))
        mean = self._strategy.reduce(torch.cat([p.reshape(-1) for p in parts]), reduce_op="mean")
        *gradients, used = mean.split([part.numel() for part in parts])
        for weight, gradient, share in zip(weights, gradients, used.tolist(), strict=True):
            if share:
                weight.grad = torch.empty_like(weight).copy_(gradient.view(weight.shape))
