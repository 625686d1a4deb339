"""Any nn.Module as a learner, with all its fits trained as one batched ensemble."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cvc_torch.families import on_arrays
from cvc_torch.inputs import Floats, check_flag, check_integer, check_positive, count_rows
from cvc_torch.learners.net.ensemble import ensemble_of
from cvc_torch.learners.net.feeder import Feeder, check_dataset, score_rows
from cvc_torch.learners.net.inspection import (
    ELEMENTWISE_OPTIMIZERS,
    can_stack,
    check_output,
    step_bytes,
)
from cvc_torch.learners.net.last_layer import find_last_layer, layer_inputs
from cvc_torch.learners.net.training import RowObjective, train
from cvc_torch.learners.protocol import Fit, Problem, Scores
from cvc_torch.seeding import derive_seed, seeded_globals

LOSS_ROSE = "diverged: their training loss more than doubled"
# On a CPU, batching saves overhead only while the steps are small and the stack stays in cache.
_CPU_STEP_BYTES, _CPU_CHUNK_BYTES = 4 * 2**20, 24 * 2**20
_TRIAL_ROWS, _MONITORED_ROWS = 3, 256


@dataclass(frozen=True)
class NetLearner:
    """Trains a fresh net for each fit, all in one batched ensemble where that is possible.

    Args:
        make_net: Builds a new net that maps a batch (b, ...) to scores (b,) or (b, 1) on the link
            scale: logits, log rates or means. It is called under each fit's seed.
        epochs: Passes over the training rows.
        lr: The learning rate.
        batch_size: Rows per step.
        optimizer: Called as `optimizer(parameters, lr=lr)`; use `functools.partial` for more.
        weight_decay: Passed on to the optimiser unless it is 0.
        device: Where to train.
        mixed: Train on the marginal likelihood of the effects.
        batched: True insists on one ensemble and False on a loop. By default, nets are batched
            if they can be and would gain from it.
        memory: The most bytes that one chunk of the ensemble should take.
        last_layer: For `method="last_layer"`, the final linear layer's name; by default it is
            found.
        hot_start_epochs: For `method="hot_start"`, the epochs that each twin trains.

    Example:
        >>> learner = NetLearner(lambda: nn.Linear(4, 1), epochs=10, lr=1e-2)
        >>> learner.batch_size
        100
    """

    make_net: Callable[[], nn.Module]
    _: KW_ONLY
    epochs: int = 30
    lr: float = 1e-3
    batch_size: int = 100
    optimizer: Callable[..., torch.optim.Optimizer] = torch.optim.Adam
    weight_decay: float = 0.0
    device: str | torch.device = "cpu"
    mixed: bool = False
    batched: bool | None = None
    memory: int = 2**30
    last_layer: str | None = None
    hot_start_epochs: int = 5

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
        check_flag("mixed", self.mixed)
        if self.batched is not None:
            check_flag("batched", self.batched)
        try:
            torch.empty(0, device=self.device)
        except (RuntimeError, AssertionError, TypeError, ImportError) as error:
            raise ValueError(f"device {self.device!r} is not available: {error}") from error

    def check(self, problem: Problem) -> None:
        """Reject bad inputs, or a net that does not suit them, before any training."""
        check_dataset(problem.X)
        with self._isolated(problem) as feeder:
            net = self._build(problem.seed, feeder)
            check_output(net, _trial_batch(problem, feeder), problem.family)
            if not any(weight.requires_grad for weight in net.parameters()):
                raise ValueError(f"make_net built a {type(net).__name__} with nothing to train")

    def check_last_layer(self, problem: Problem) -> None:
        """Raise, without training, if the net has no final linear layer."""
        with self._isolated(problem) as feeder:
            net = self._build(problem.seed, feeder)
            find_last_layer(net, _trial_batch(problem, feeder), self.last_layer)

    def fit_predict(self, problem: Problem, fits: Sequence[Fit]) -> list[Scores]:
        """Train all the fits, a chunk at a time, and score their test rows."""
        results: dict[int, Scores] = {}
        with self._isolated(problem) as feeder:
            for chunk in self._chunks(problem, fits, feeder):
                trained = self._train(problem, [fits[i] for i in chunk], feeder)
                results.update(zip(chunk, (net.scores for net in trained), strict=True))
        return [results[i] for i in range(len(fits))]

    def train_one(self, problem: Problem, fit: Fit) -> "_TrainedNet":
        """Train one fit and keep the net, for the approximations."""
        with self._isolated(problem) as feeder:
            return self._train(problem, [fit], feeder)[0]

    @contextmanager
    def _isolated(self, problem: Problem) -> Iterator[Feeder]:
        """Gradients on, whatever the caller's mode, and the global generators borrowed."""
        with self._seeded(problem.seed), torch.inference_mode(False), torch.enable_grad():
            yield Feeder(problem.X, self._fresh(), self.batch_size)

    def _seeded(self, seed: int) -> Any:
        return seeded_globals(seed, torch.device(self.device))

    def _fresh(self) -> nn.Module:
        net = self.make_net()
        if not isinstance(net, nn.Module):
            raise TypeError(f"make_net must return an nn.Module, got {type(net).__name__}")
        # The function may hand out a net, or a pretrained part, that the caller still holds.
        return copy.deepcopy(net).to(self.device).eval()

    def _build(self, seed: int, feeder: Feeder) -> nn.Module:
        with self._seeded(seed):
            net = self._fresh()
            if any(map(nn.parameter.is_lazy, net.parameters())):
                net(torch.zeros_like(feeder[[0, 0]]))
            return net

    def _chunks(self, problem: Problem, fits: Sequence[Fit], feeder: Feeder) -> Iterator[list[int]]:
        """Positions of fits to train together: of one batch width, and alike in length."""
        order = sorted(range(len(fits)), key=lambda i: len(fits[i].train))
        capacity = self._capacity(problem, fits[order[-1]], feeder) if len(fits) > 1 else 1
        for _, group in groupby(order, lambda i: self._width(fits[i])):
            alike = list(group)
            yield from (c.tolist() for c in np.array_split(alike, -(-len(alike) // capacity)))

    def _capacity(self, problem: Problem, fit: Fit, feeder: Feeder) -> int:
        """How many nets to train at once; 1 means a loop."""
        if self.batched is False:
            return 1
        inputs = feeder[fit.train[: self.batch_size]]
        nets = [self._build(derive_seed(problem.seed, "trial net", i), feeder) for i in range(2)]
        size = step_bytes(nets[0], inputs.clone())
        budget = self.memory
        if feeder.device.type == "cpu" and not self.batched:
            convolves = any(isinstance(m, nn.modules.conv._ConvNd) for m in nets[0].modules())
            if convolves or size > _CPU_STEP_BYTES:
                return 1
            budget = min(budget, _CPU_CHUNK_BYTES)
        optimizer = type(self._optimizer(list(nets[0].parameters())))
        if optimizer in ELEMENTWISE_OPTIMIZERS and can_stack(nets, inputs):
            return max(1, budget // size)
        if self.batched:
            raise ValueError(
                f"batched=True, but this {type(nets[0]).__name__} with {optimizer.__name__} "
                "cannot be trained as a stack; leave batched unset to fall back to a loop"
            )
        return 1

    def _width(self, fit: Fit) -> int:
        return min(self.batch_size, len(fit.train))

    def _optimizer(self, weights: list[Tensor]) -> torch.optim.Optimizer:
        options: dict[str, Any] = {"weight_decay": self.weight_decay} if self.weight_decay else {}
        fusable = self.optimizer in (torch.optim.Adam, torch.optim.AdamW)
        if fusable and all(
            w.is_floating_point() and w.device.type in ("cpu", "cuda") for w in weights
        ):
            options["fused"] = True
        return self.optimizer(weights, lr=self.lr, **options)

    def _train(self, problem: Problem, fits: list[Fit], feeder: Feeder) -> list["_TrainedNet"]:
        nets = [self._build(fit.seed, feeder) for fit in fits]
        before = [_loss(net, fit, problem, feeder) for net, fit in zip(nets, fits, strict=True)]
        ensemble = ensemble_of(nets, _trial_batch(problem, feeder))
        objective = RowObjective(fits, problem.family, feeder, self.epochs, self._width(fits[0]))
        optimizer = self._optimizer(ensemble.parameters())
        for group in objective.parameter_groups():
            optimizer.add_param_group(group)
        with self._seeded(derive_seed(problem.seed, "dropout")):
            train(ensemble, objective, optimizer, feeder, problem.advance)
        trained = []
        for net, fit, start in zip(nets, fits, before, strict=True):
            with self._seeded(fit.seed):
                rose = _loss(net.eval(), fit, problem, feeder) > 2 * start
                scores = Scores(score_rows(net, feeder, fit.test), LOSS_ROSE if rose else None)
            trained.append(_TrainedNet(self, problem, net, scores))
        return trained


@dataclass(frozen=True, eq=False)
class _TrainedNet:
    learner: NetLearner
    problem: Problem
    net: nn.Module
    scores: Scores

    def last_layer_inputs(self) -> Floats:
        with self.learner._isolated(self.problem) as feeder:
            trial = _trial_batch(self.problem, feeder)
            layer = find_last_layer(self.net, trial, self.learner.last_layer)
            return layer_inputs(self.net, layer, feeder, np.arange(count_rows(self.problem.X)))

    def hot_start(self) -> NetLearner:
        epochs = min(self.learner.hot_start_epochs, self.learner.epochs)
        return replace(self.learner, make_net=lambda: self.net, epochs=epochs)


def _trial_batch(problem: Problem, feeder: Feeder) -> Tensor:
    return feeder[np.arange(_TRIAL_ROWS) % count_rows(problem.X)]


def _loss(net: nn.Module, fit: Fit, problem: Problem, feeder: Feeder) -> float:
    """The loss on some of the training rows, or that of a constant score if it is larger."""
    some = slice(None, None, -(-len(fit.train) // _MONITORED_ROWS))
    labels, family = fit.labels[some], problem.family
    candidates = score_rows(net, feeder, fit.train[some]), [family.constant_score(fit.labels)]
    return max(on_arrays(family.training_loss, labels, scores).mean() for scores in candidates)
