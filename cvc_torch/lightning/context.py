"""What one `Trainer.fit` gives the callback to work with."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from cvc_torch.correction.study import Study
from cvc_torch.inputs import Floats, Rows
from cvc_torch.learners.net.feeder import Feeder
from cvc_torch.lightning.copying import copy_module
from cvc_torch.lightning.loading import Layout, Loader
from cvc_torch.lightning.replica import Replica, rates
from cvc_torch.lightning.scoring import Scorer
from cvc_torch.lightning.wiring import Wiring


class Context:
    """The Trainer, the module and the data, and the means to train and score copies.

    Args:
        copies: Whether any will be trained, for which the module's present state is kept.
    """

    def __init__(
        self, trainer: Any, module: Any, study: Study, wiring: Wiring, *, copies: bool
    ) -> None:
        self.trainer, self.module, self.study, self.wiring = trainer, module, study, wiring
        self.fold = study.folds[0]
        self.feeder = Feeder(study.problem.X, module, batch_size=1)
        self.loader = Loader(trainer, self.feeder, wiring, Layout())
        self.model = self.scorer(module)
        # Later the module may hold tensors with a graph, which cannot be copied.
        self._template = copy_module(module) if copies else None
        self._first_rates = None if trainer.global_step else rates(trainer.optimizers)

    def scorer(self, module: Any) -> Scorer:
        """Scores the module or a copy of it."""
        precision = self.trainer.precision_plugin.forward_context
        return Scorer(module, self.feeder, self.wiring, precision)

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
