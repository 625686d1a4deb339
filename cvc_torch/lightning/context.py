"""What one `Trainer.fit` gives the callback to work with."""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from cvc_torch.correction.study import Study
from cvc_torch.inputs import Floats, Rows
from cvc_torch.learners.net.augmenting import check_augment
from cvc_torch.lightning.batches import BatchMaker, Layout
from cvc_torch.lightning.copying import copy_module
from cvc_torch.lightning.isolation import RandomState, guarded
from cvc_torch.lightning.loading import Loader, Sampling
from cvc_torch.lightning.packages import overridden
from cvc_torch.lightning.replica import Replica, rates
from cvc_torch.lightning.row_search import RowSearch
from cvc_torch.lightning.scoring import ModuleFeeder, Scorer
from cvc_torch.lightning.step_check import check_steps
from cvc_torch.lightning.support import check_scorable
from cvc_torch.lightning.wiring import TRANSFER_HOOKS, Wiring

_SCORING_ROWS = 32


class Context:
    """The Trainer, the module and the data, and the means to train and score copies.

    Attributes:
        hooked: Whether batch-transfer hooks may change a batch before the callback sees it.
    """

    def __init__(self, trainer: Any, module: Any, study: Study, wiring: Wiring) -> None:
        check_scorable(trainer, module)
        wiring.check(module, trainer.datamodule)
        self.trainer, self.module, self.study, self.wiring = trainer, module, study, wiring
        self.fold, problem = study.folds[0], study.problem
        owners = [owner for owner in (module, trainer.datamodule) if owner is not None]
        self.hooked = any(overridden(owner, *TRANSFER_HOOKS) for owner in owners)
        self._random = RandomState(*module.modules(), trainer.datamodule, problem.X, wiring)
        sampling = Sampling.of(trainer.train_dataloader, trainer.world_size)
        with self._seeded():
            size = sampling.batch_size if sampling else _SCORING_ROWS
            precision = trainer.precision_plugin.forward_context
            self.feeder = ModuleFeeder(problem, module, wiring, size, precision)
            self.model = self.scorer(module)
            self.model.check()
            if wiring.augment is not None:
                check_augment(wiring.augment, self.feeder)
            self.batches = BatchMaker(problem, self.feeder, wiring)
            self.search = RowSearch(self.feeder)
        self.loader = Loader(trainer, self.batches, wiring, Layout())
        self._template: Any = None
        self._first_rates: list[dict[str, Any]] | None = None

    def keep_template(self) -> None:
        """Keep the module's present state, for the copies that will be trained."""
        # Later the module may hold tensors with a graph, which cannot be copied.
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
        if not self.hooked:
            check_steps(
                self.scorer(copy_module(self._template)), self.batches, [self.loader.layout]
            )

    def replica(self, seed: int) -> Replica:
        """A copy with fresh optimisers and the model's present weights."""
        replica = Replica(self._template, self.trainer, seed)
        replica.module.load_state_dict(self.module.state_dict())
        if self._first_rates is not None:
            # A scheduler may have acted twice on an optimiser that the module keeps.
            replica.set_rates(self._first_rates)
        return replica

    def train_alone(
        self, rows: Rows, labels: Floats, test: Rows, seed: int, epochs: float
    ) -> Iterator[Floats]:
        """Train a copy on its own schedule, and yield the scores of `test` after each epoch."""
        replica, most_steps = self.replica(seed), self.trainer.max_steps
        scorer = self.scorer(replica.module)
        for epoch in range(math.ceil(epochs)):
            batches: Sequence[Rows] = self.loader.epoch(rows, seed, epoch)
            batches = batches[: math.ceil(min(epochs - epoch, 1) * len(batches))]
            replica.start_epoch(epoch)
            for index, batch in enumerate(batches):
                if replica.trainer.global_step != most_steps:
                    last = index + 1 == len(batches)
                    replica.step(self.loader.batch(batch, labels), index, last=last)
            replica.end_epoch()
            yield scorer.scores(test)

    def agreed(self, value: Any) -> Any:
        """The first process's value: BatchNorm statistics differ between processes."""
        return self.trainer.strategy.broadcast(value, src=0)

    def _seeded(self) -> AbstractContextManager[None]:
        return self._random.kept(self.study.problem.seed, self.trainer.strategy.root_device)
