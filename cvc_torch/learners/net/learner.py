"""Any nn.Module as a learner, with all its fits trained as one batched ensemble."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch

from cvc_torch.fitting.capabilities import Capabilities
from cvc_torch.fitting.chunks import Chunk, Fitter
from cvc_torch.fitting.device_turns import Device
from cvc_torch.fitting.parallel import ChunkedLearner
from cvc_torch.fitting.process_state import isolated
from cvc_torch.fitting.protocol import Fit, Problem, Scores
from cvc_torch.inputs import Floats
from cvc_torch.learners.net.feeding.feeder import check_dataset
from cvc_torch.learners.net.feeding.last_layer import find_last_layer, scores_and_inputs
from cvc_torch.learners.net.settings import Settings, as_devices
from cvc_torch.learners.net.trainer import ChunkTrainer, Trained
from cvc_torch.seeding import seeded_globals


@dataclass(frozen=True)
class NetLearner(Settings, ChunkedLearner):
    """Trains a fresh net for each fit, all in one batched ensemble where that is possible.

    Args:
        make_net: Builds a new net that maps a batch (b, ...) to scores on the link scale:
            logits, log rates or means (b,) or (b, 1), or a logit for each class (b, C). It is
            called under each fit's seed.
        epochs: Passes over the training rows.
        lr: The learning rate.
        batch_size: Rows per step.
        optimizer: Called as `optimizer(parameters, lr=lr)`; use `functools.partial` for more.
        weight_decay: Passed on to the optimiser. At 0 there is none, unless `optimizer` is a
            function or partial that sets its own.
        device: Where to train; or a list of devices, each of which gets a worker.
        mixed: Train on the marginal likelihood of the effects, with their variances, and add
            the predictions of shared effects to the scores.
        batched: True insists on one ensemble and False on a loop. By default, nets are batched
            if they can be and would gain from it.
        memory: The most bytes that one chunk of the ensemble should take.
        last_layer: For `method="last_layer"`, the final linear layer's name; by default it is
            found.
        hot_start_epochs: For `method="hot_start"`, the epochs that each twin trains.
        loss: Called as `loss(outputs, y)` in place of the family's loss: on floats (b,) and (b,),
            or on logits (b, C) and integers (b,). It returns a number, or one for each row.
        scheduler: Called as `scheduler(optimizer)`, and stepped after each epoch. If it takes
            `total_steps`, it is given that and stepped after each batch.
        augment: Maps a training batch of inputs to another. Scored rows never pass through it.
        collate_fn: Makes a batch of a list of X's items, as in a DataLoader.

    Example:
        >>> learner = NetLearner(lambda: nn.Linear(4, 1), epochs=10, lr=1e-2)
        >>> learner.batch_size
        100
    """

    takes_offset = True

    def check(self, problem: Problem) -> list[str]:
        """Reject bad inputs, or a net that does not suit them, before any training."""
        warnings = check_dataset(problem.X, self.collate_fn)
        with self._trainer(problem) as trainer:
            return warnings + trainer.check()

    def check_last_layer(self, problem: Problem) -> int:
        """Find the final linear layer without training, and return its number of inputs."""
        with self._trainer(problem) as trainer:
            net = trainer.build(problem.seed)
            return find_last_layer(net, trainer.feeder, self.last_layer, problem.family).in_features

    def train_one(self, problem: Problem, fit: Fit) -> "_TrainedNet":
        """Train one fit and keep the net.

        Returns:
            An object with the trained `net`, an `intercept` to add to its output with any offset,
            and the `scores` of the test rows without any effects. A mixed net's `variances`,
            `ranges` and `slope_variances` are laid out as in `GLMM`; they are None if no effect
            entered the training.
        """
        with self._trainer(problem) as trainer:
            return _TrainedNet(self, problem, trainer.train([fit])[0])

    def _amend_capabilities(self, found: Capabilities) -> Capabilities:
        return replace(super()._amend_capabilities(found), stacked_rows=math.inf)

    @property
    def _devices(self) -> Sequence[Device]:
        return as_devices(self.device)

    def _built(self) -> Any:
        return self.make_net()

    def _on_device(self, device: Device) -> "NetLearner":
        return replace(self, device=as_devices(device)[0])

    def _fitter(self, problem: Problem, device: Device) -> Fitter:
        with self._trainer(problem, device) as trainer:
            return _NetFitter(trainer)

    @contextmanager
    def _trainer(self, problem: Problem, device: Device = None) -> Iterator[ChunkTrainer]:
        """A trainer on this device, by default the first."""
        own = as_devices(self.device if device is None else device)[0]
        kind = ChunkTrainer
        if self.mixed:
            # It brings in the GLMM and scikit-learn, which would delay the start of every worker.
            from cvc_torch.learners.net.mixed.trainer import MixedTrainer

            kind = MixedTrainer
        with isolated(problem.seed), seeded_globals(problem.seed, own), _gradients_on():
            yield kind(self, problem, self._start(), own)

    def _start(self) -> Trained | None:
        """The trained net that the fits go on from, if any."""
        return None


@contextmanager
def _gradients_on() -> Iterator[None]:
    """Whatever the caller's mode is."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


@dataclass(frozen=True)
class _NetFitter:
    trainer: ChunkTrainer

    def chunks(self, fits: Sequence[Fit]) -> Iterator[Chunk]:
        with self.trainer.seeded(self.trainer.problem.seed), _gradients_on():
            return iter(list(self.trainer.chunks(fits)))

    def scores(self, fits: list[Fit]) -> list[Scores]:
        with self.trainer.seeded(fits[0].seed), _gradients_on():
            return self.trainer.scores(fits)


@dataclass(frozen=True, kw_only=True)
class _HotStart(NetLearner):
    start: Trained

    def _start(self) -> Trained:
        return self.start


class _TrainedNet:
    def __init__(self, learner: NetLearner, problem: Problem, trained: Trained) -> None:
        self._learner, self._problem, self._trained = learner, problem, trained
        self.net, self.scores, self.intercept = trained.net, trained.scores, trained.intercept
        self.variances, self.ranges = trained.variances, trained.ranges
        self.slope_variances = trained.slope_variances

    def last_layer_inputs(self) -> Floats:
        with self._learner._trainer(self._problem) as trainer:
            feeder, family = trainer.feeder, self._problem.family
            layer = find_last_layer(self.net, feeder, self._learner.last_layer, family)
            return scores_and_inputs(self.net, layer, feeder, np.arange(feeder.n_rows), family)[1]

    def hot_start(self) -> NetLearner:
        # Workers get what the function below refers to, which should not be X.
        learner, net = self._learner, self.net
        options: dict[str, Any] = {f.name: getattr(learner, f.name) for f in fields(NetLearner)}
        options["make_net"] = lambda: net
        options["epochs"] = min(learner.hot_start_epochs, learner.epochs)
        return _HotStart(**options, start=self._trained)
