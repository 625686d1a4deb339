"""A copy of the module that is trained one batch at a time, as a Trainer would train it."""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor

from cvc_torch.lightning.copies.copy_trainer import CopyTrainer
from cvc_torch.lightning.copies.copying import copy_module
from cvc_torch.lightning.copies.isolation import check_own_optimizers
from cvc_torch.lightning.packages import is_librarys, overridden, step_arguments
from cvc_torch.seeding import derive_seed, seeded_globals


class ModuleCopy:
    """Runs the module's own training hooks, step, optimisers and schedulers on a copy of it.

    Its dropout and other draws depend on the seed, the process, the epoch and the batch alone.

    Args:
        template: The module as it was when training started.
        trainer: The real Trainer, whose settings apply.
        seed: Shared by the two twins of a pair.
    """

    def __init__(self, template: Any, trainer: Any, seed: int) -> None:
        self.module, self._real, self._seed = copy_module(template), trainer, seed
        with self._isolated("start"):
            self.trainer = CopyTrainer(trainer, self.module, trainer.precision_plugin)
            check_own_optimizers(self.module, self.trainer.optimizers, trainer)
            self.module.on_train_start()

    def start_epoch(self, epoch: int) -> None:
        """Run the module's hook for the start of an epoch."""
        self.trainer.current_epoch = epoch
        with self._isolated(f"start of epoch {epoch}"):
            self.module.on_train_epoch_start()

    def end_epoch(self) -> None:
        """Run the module's hook for the end of an epoch."""
        with self._isolated(f"end of epoch {self.trainer.current_epoch}"):
            self.module.on_train_epoch_end()
        self.trainer.reset_logged_metrics()

    def sync_schedule(self) -> None:
        """Take the real model's clock and learning rates, which may depend on its metrics."""
        self.trainer.current_epoch = self._real.current_epoch
        self.trainer.global_step = self._real.global_step
        self.set_rates(rates(self._real.optimizers))

    def set_rates(self, values: list[dict[str, Any]]) -> None:
        """Give the optimisers what `rates` has read from others like them."""
        groups = [group for own in self.trainer.optimizers for group in own.param_groups]
        for group, value in zip(groups, values, strict=True):
            group.update(copy.deepcopy(value))

    def step(self, load: Callable[[], Any], index: int, *, last: bool) -> None:
        """Train on batch number `index` of the epoch, which `load` builds and may augment."""
        self.trainer.is_last_batch = last
        with self._isolated(f"batch of epoch {self.trainer.current_epoch}", index):
            self.train_on(self._transferred(load()), index, last=last)

    def train_on(self, batch: Any, index: int, *, last: bool) -> None:
        """Train on a batch that is ready for `training_step`, with the global random state."""
        module = self.module
        if module.on_train_batch_start(batch, index) == -1:
            return
        arguments = step_arguments(module.training_step, batch, index)
        if module.automatic_optimization:
            output = self._optimise(arguments, index, last)
        else:
            output = self._training_step(arguments)
        module.on_train_batch_end(output, batch, index)

    def state_dict(self) -> dict[str, Any]:
        """Everything that training goes on from."""
        return {
            "module": self.module.state_dict(),
            "training": [part.state_dict() for part in self._training_state()],
        }

    def load_state_dict(self, state: Mapping[str, Any], *, weights_only: bool) -> None:
        """Go on from `state`, with fresh optimisers if `weights_only`."""
        self.module.load_state_dict(state["module"])
        if not weights_only:
            for part, saved in zip(self._training_state(), state["training"], strict=True):
                part.load_state_dict(copy.deepcopy(saved))

    def _training_state(self) -> list[Any]:
        schedulers = [config.scheduler for config in self.trainer.lr_scheduler_configs]
        return [*self.trainer.optimizers, *schedulers, self.trainer.precision_plugin]

    def _transferred(self, batch: Any) -> Any:
        def hook(name: str) -> Any:
            data = self._real.datamodule
            return getattr(data if data and overridden(data, name) else self.module, name)

        if not is_librarys(hook("on_before_batch_transfer")):
            # The user's hook expects a batch as a loader yields it.
            batch = move_data_to_device(batch, torch.device("cpu"))
        batch = self.trainer.precision_plugin.convert_input(batch)
        batch = hook("on_before_batch_transfer")(batch, 0)
        batch = hook("transfer_batch_to_device")(batch, self.trainer.strategy.root_device, 0)
        return hook("on_after_batch_transfer")(batch, 0)

    def _training_step(self, arguments: tuple[Any, ...]) -> Any:
        return self.trainer.strategy.training_step(*arguments)

    def _optimise(self, arguments: tuple[Any, ...], index: int, last: bool) -> dict[str, Any]:
        module, trainer = self.module, self.trainer
        epoch, accumulate = trainer.current_epoch, trainer.accumulate_grad_batches
        optimizer, outputs = trainer.optimizers[0], dict[str, Any]()

        @torch.enable_grad()
        def closure() -> Tensor | None:
            output = self._training_step(arguments)
            if index % accumulate == 0:
                module.on_before_zero_grad(optimizer)
                module.optimizer_zero_grad(epoch, index, optimizer)
            if output is None:
                return None
            outputs.update(output if isinstance(output, Mapping) else {"loss": output})
            loss = outputs["loss"] / accumulate
            outputs["loss"] = loss.detach()
            trainer.strategy.backward(loss, optimizer)
            return outputs["loss"]

        if last or (index + 1) % accumulate == 0:
            module.optimizer_step(epoch, index, module.optimizers(), closure)
            self._step_schedulers("step", index)
        else:
            closure()
        if last:
            self._step_schedulers("epoch", epoch)
        return outputs

    def _step_schedulers(self, interval: str, count: int) -> None:
        for config in self.trainer.lr_scheduler_configs:
            due = config.interval == interval and (count + 1) % config.frequency == 0
            # A copy has no metric to watch; a twin gets such changes from `sync_schedule`.
            if due and not config.reduce_on_plateau:
                self.module.lr_scheduler_step(config.scheduler, None)

    @contextmanager
    def _isolated(self, purpose: str, index: int = 0) -> Iterator[None]:
        seed = derive_seed(self._seed, f"{purpose} in process {self._real.global_rank}", index)
        try:
            with seeded_globals(seed, self._real.strategy.root_device), torch.enable_grad():
                yield
        except Exception as error:
            error.add_note(
                f"CorrectedCV was training a copy of {type(self.module).__name__}. With "
                "method='last_layer' and a generator, it trains none."
            )
            raise


def rates(optimizers: list[Any]) -> list[dict[str, Any]]:
    """What schedulers set, for each group of parameters."""
    # Other entries may be the optimiser's own state, as in those that tune themselves.
    keys = {"lr", "momentum", "betas", "weight_decay"}
    groups = [group for optimizer in optimizers for group in optimizer.param_groups]
    return [{key: copy.deepcopy(group[key]) for key in group.keys() & keys} for group in groups]
