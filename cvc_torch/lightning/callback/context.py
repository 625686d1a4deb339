"""What one `Trainer.fit` gives the callback to work with."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

import numpy as np

from cvc_torch.design.study import Study
from cvc_torch.effects.fold import Fold
from cvc_torch.fitting.protocol import Scores
from cvc_torch.inputs import Floats, Rows
from cvc_torch.learners.net.feeding.augmenting import check_augment
from cvc_torch.lightning.batches import BatchMaker, LabelLayout
from cvc_torch.lightning.batching import Batching, require_batching
from cvc_torch.lightning.checks.row_search import RowSearch
from cvc_torch.lightning.checks.setup import check_scorable
from cvc_torch.lightning.checks.steps import check_steps
from cvc_torch.lightning.copies.copying import copy_module
from cvc_torch.lightning.copies.isolation import RandomState, guarded
from cvc_torch.lightning.copies.module_copy import ModuleCopy, rates
from cvc_torch.lightning.options import TRANSFER_HOOKS, ModuleOptions
from cvc_torch.lightning.packages import overridden
from cvc_torch.lightning.scoring import ModuleFeeder, Scorer
from cvc_torch.seeding import derive_seed, stream


class Context:
    """The Trainer, the module and the data, and the means to train and score copies.

    Attributes:
        layout: How the real batches hold their labels, once one has been seen.
        has_transfer_hooks: Whether these may change a batch before the callback sees it.
    """

    def __init__(self, trainer: Any, module: Any, study: Study, options: ModuleOptions) -> None:
        check_scorable(trainer, module)
        options.check(module, trainer.datamodule)
        self.trainer, self.module, self.study, self.options = trainer, module, study, options
        self.fold, problem = study.folds[0], study.problem
        owners = [owner for owner in (module, trainer.datamodule) if owner is not None]
        self.has_transfer_hooks = any(overridden(owner, *TRANSFER_HOOKS) for owner in owners)
        self._random = RandomState(*module.modules(), trainer.datamodule, problem.X, options)
        # Padding may depend on the batch, so rows are scored as many at a time as in validation.
        loader = trainer.val_dataloaders if trainer.enable_validation else trainer.train_dataloader
        batching = Batching.of(loader, trainer.world_size)
        with self._seeded():
            size = batching.batch_size if batching else 1
            precision = trainer.precision_plugin.forward_context
            self.feeder = ModuleFeeder(problem, module, options, size, precision)
            self.model = self.scorer(module)
            self.model.check()
            if options.augment is not None:
                check_augment(options.augment, self.feeder)
            self.batches = BatchMaker(problem, self.feeder, options)
            self.search = RowSearch(self.feeder)
        self.layout = LabelLayout()
        self._template: Any = None
        self._first_rates: list[dict[str, Any]] | None = None

    def keep_template(self) -> None:
        """Keep the module's present state, for the copies that will be trained."""
        # Later the module may hold tensors with a graph, which cannot be copied.
        with self._seeded():
            self._template = copy_module(self.module)
        self._first_rates = None if self.trainer.global_step else rates(self.trainer.optimizers)

    @contextmanager
    def isolated(self) -> Iterator[None]:
        """A block of work that leaves no trace on the model's training."""
        with self._seeded(), guarded(self.module, self.trainer.optimizers):
            yield

    def scorer(self, module: Any) -> Scorer:
        """Scores the module or a copy of it."""
        return Scorer(module, self.feeder)

    def try_steps(self) -> None:
        """Raise if the steps of a copy contradict its scores."""
        if not self.has_transfer_hooks:
            check_steps(self.scorer(copy_module(self._template)), self.batches, [self.layout])

    def new_copy(self, seed: int) -> ModuleCopy:
        """A copy with fresh optimisers and the model's present weights."""
        trained = ModuleCopy(self._template, self.trainer, seed)
        trained.module.load_state_dict(self.module.state_dict())
        if self._first_rates is not None:
            # A scheduler may have acted twice on an optimiser that the module keeps.
            trained.set_rates(self._first_rates)
        return trained

    def epoch_batches(self, rows: Rows, seed: int, epoch: int) -> list[Rows]:
        """This process's batches of `rows`, no more of them than the real model gets."""
        trainer = self.trainer
        if self.options.sampler is not None:
            batches = self.options.sampled(rows, derive_seed(seed, "batch order", epoch))
        else:
            # Read each time, as a loader that is reloaded may change its batch size.
            batching = require_batching(trainer)
            order = np.arange(len(rows))
            if batching.shuffle or not self.layout.in_order:
                # A loader that does not shuffle keeps the order of its first epoch.
                rng = stream(seed, "batch order", epoch if batching.shuffle else 0)
                order = rng.permutation(order)
            batches = batching.cut(order, trainer.global_rank, trainer.world_size)
        return [rows[batch] for batch in batches[: min(len(batches), trainer.num_training_batches)]]

    def loading(self, rows: Rows, labels: Floats) -> Callable[[], Any]:
        """A function that builds the batch of `rows`, given the labels of all rows."""
        return partial(self.batches, rows, labels[rows], self.layout)

    def train_copy(
        self, fold: Fold, labels: Floats, seed: int, epochs: float, *, embed: bool = False
    ) -> Iterator[Scores]:
        """Train a copy on its own schedule, and score the fold's test rows after each epoch."""
        trained, most_steps = self.new_copy(seed), self.trainer.max_steps
        for epoch in range(math.ceil(epochs)):
            batches = self.epoch_batches(fold.train, seed, epoch)
            batches = batches[: math.ceil(min(epochs - epoch, 1) * len(batches))]
            trained.start_epoch(epoch)
            for index, rows in enumerate(batches):
                if trained.trainer.global_step != most_steps:
                    trained.step(self.loading(rows, labels), index, last=index + 1 == len(batches))
            trained.end_epoch()
            yield self.scorer(trained.module).scored(fold.test, embed=embed)

    def from_rank_zero(self, value: Any) -> Any:
        """The first process's value: BatchNorm statistics differ between processes."""
        return self.trainer.strategy.broadcast(value, src=0)

    def _seeded(self) -> AbstractContextManager[None]:
        return self._random.kept(self.study.problem.seed, self.trainer.strategy.root_device)
