"""Carrying out a NetLearner's options: building its nets, grouping its fits and training them."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from cvc_torch.families import on_arrays
from cvc_torch.inputs import Floats, count_rows
from cvc_torch.learners.glmm.modes import shared_effects
from cvc_torch.learners.net.ensemble import ensemble_of
from cvc_torch.learners.net.feeder import Feeder, score_rows
from cvc_torch.learners.net.inspection import ELEMENTWISE_OPTIMIZERS, can_stack, step_bytes
from cvc_torch.learners.net.mixed.components import Components
from cvc_torch.learners.net.mixed.plan import MixedPlan
from cvc_torch.learners.net.training import Objective, RowObjective, train
from cvc_torch.learners.protocol import Fit, Problem, Scores
from cvc_torch.seeding import derive_seed, seeded_globals

if TYPE_CHECKING:
    from cvc_torch.learners.net.learner import NetLearner

LOSS_ROSE = "diverged: their training loss more than doubled"
# On a CPU, batching saves overhead only while the steps are small and the stack stays in cache.
_CPU_STEP_BYTES, _CPU_CHUNK_BYTES = 4 * 2**20, 24 * 2**20
_TRIAL_ROWS, _MONITORED_ROWS = 3, 256


@dataclass(frozen=True, eq=False)
class Trained:
    """One fit's net, its scores without effects, and its variances if it was trained mixed."""

    net: nn.Module
    scores: Scores
    components: Components | None


@contextmanager
def trainer_for(learner: "NetLearner", problem: Problem) -> Iterator["Trainer"]:
    """Gradients on, whatever the caller's mode, and the global generators borrowed."""
    seeded = seeded_globals(problem.seed, torch.device(learner.device))
    with seeded, torch.inference_mode(False), torch.enable_grad():
        yield Trainer(learner, problem)


class Trainer:
    """One learner at work on one problem; see `trainer_for`."""

    def __init__(self, learner: "NetLearner", problem: Problem) -> None:
        self._learner, self._problem = learner, problem
        self._plan = MixedPlan(problem) if learner.mixed else None
        first, second = self._made(), self._made()
        self.same_net = first is second
        self._borrowed = not _parts(first).isdisjoint(_parts(second))
        self.feeder = Feeder(problem.X, self._fresh(), learner.batch_size)

    def trial_batch(self) -> Tensor:
        """A few inputs to try a net on."""
        return self.feeder[np.arange(_TRIAL_ROWS) % count_rows(self._problem.X)]

    def build(self, seed: int) -> nn.Module:
        """A new net, in evaluation mode."""
        with self._seeded(seed):
            net = self._fresh()
            if any(map(nn.parameter.is_lazy, net.parameters())):
                net(torch.zeros_like(self.feeder[[0, 0]]))
            return net

    def chunks(self, fits: Sequence[Fit]) -> Iterator[list[int]]:
        """Positions of fits to train together: of one batch width, and alike in length."""
        order = sorted(range(len(fits)), key=lambda i: len(fits[i].train))
        capacity = self._capacity(fits[order[-1]]) if len(fits) > 1 else 1
        for _, group in groupby(order, lambda i: self._width(fits[i])):
            alike = list(group)
            yield from (c.tolist() for c in np.array_split(alike, -(-len(alike) // capacity)))

    def train(self, fits: list[Fit], start: Components | None = None) -> list[Trained]:
        """Train one chunk. A mixed net given a `start` for its variances needs no warm-up."""
        nets = [self.build(fit.seed) for fit in fits]
        before = [self._loss(net, fit, start) for net, fit in zip(nets, fits, strict=True)]
        components: Sequence[Components | None] = [None] * len(fits)
        if self._plan and self._plan.active and self._width(fits[0]) > 1:
            components = self._train_mixed(self._plan, nets, fits, start)
        else:
            self._train_plain(nets, fits, self._learner.epochs)
        trained = []
        for net, fit, loss, own in zip(nets, fits, before, components, strict=True):
            with self._seeded(fit.seed):
                rose = self._loss(net, fit, own) > 2 * loss
                scores = score_rows(net, self.feeder, fit.test) + (own.intercept if own else 0)
            trouble = self._plan.trouble(own) if self._plan and own else None
            trained.append(
                Trained(net, Scores(scores, trouble or (LOSS_ROSE if rose else None)), own)
            )
        return trained

    def with_shared_effects(self, trained: Trained, fit: Fit) -> Scores:
        """A fit's scores, plus what a mixed net predicts for the effects that are shared."""
        own = trained.components
        if own is None or not any(effect.shared for effect in self._problem.effects):
            return trained.scores
        seen = self._training_scores(trained.net, fit) + own.intercept
        if not (np.isfinite(seen).all() and np.isfinite(own.flatten()).all()):
            return Scores(np.full(len(fit.test), np.nan))
        effects = shared_effects(self._problem, fit, own.covariances, own.dispersion, seen)
        return Scores(trained.scores.values + effects, trained.scores.trouble)

    def _train_plain(self, nets: list[nn.Module], fits: list[Fit], epochs: int) -> None:
        family, width = self._problem.family, self._width(fits[0])
        self._run(nets, RowObjective(fits, family, self.feeder, epochs, width), epochs)

    def _train_mixed(
        self, plan: MixedPlan, nets: list[nn.Module], fits: list[Fit], start: Components | None
    ) -> list[Components]:
        warm_up = 0 if start else plan.warm_up(self._learner.epochs)
        if warm_up:
            self._train_plain(nets, fits, warm_up)
        starts, members = [], []
        for net, fit in zip(nets, fits, strict=True):
            scores = self._training_scores(net, fit)
            starts.append(start or plan.start(fit, scores))
            members.append(plan.member(fit, starts[-1], scores))
        epochs, width = self._learner.epochs - warm_up, self._width(fits[0])
        objective = plan.objective(members, self._problem.family, self.feeder, epochs, width)
        self._run(nets, objective, epochs)
        return [
            plan.complete(own, objective.components.fitted(i, self._training_scores(net, fit)))
            for i, (net, fit, own) in enumerate(zip(nets, fits, starts, strict=True))
        ]

    def _run(self, nets: list[nn.Module], objective: Objective, epochs: int) -> None:
        """Train the nets in place for some of the epochs, and leave them in evaluation mode."""
        ensemble = ensemble_of(nets, self.trial_batch())
        optimizer = self._optimizer(ensemble.parameters())
        share, advance = epochs / self._learner.epochs, self._problem.advance
        with self._seeded(derive_seed(self._problem.seed, "dropout")):
            train(ensemble, objective, optimizer, self.feeder, lambda fits: advance(share * fits))
        for net in nets:
            net.eval()

    def _capacity(self, fit: Fit) -> int:
        """How many nets to train at once; 1 means a loop."""
        learner = self._learner
        if learner.batched is False:
            return 1
        inputs = self.feeder[fit.train[: learner.batch_size]]
        nets = [self.build(derive_seed(self._problem.seed, "trial net", i)) for i in range(2)]
        size = step_bytes(nets[0], inputs.clone())
        budget = learner.memory
        if self.feeder.device.type == "cpu" and not learner.batched:
            convolves = any(isinstance(m, nn.modules.conv._ConvNd) for m in nets[0].modules())
            if convolves or size > _CPU_STEP_BYTES:
                return 1
            budget = min(budget, _CPU_CHUNK_BYTES)
        optimizer = self._optimizer(list(nets[0].parameters()))
        # Groups may be chosen by a weight's shape, which stacking changes.
        uniform = [len(group["params"]) for group in optimizer.param_groups] == [
            len(list(nets[0].parameters()))
        ]
        if uniform and type(optimizer) in ELEMENTWISE_OPTIMIZERS and can_stack(nets, inputs):
            return max(1, budget // size)
        if learner.batched:
            raise ValueError(
                f"batched=True, but this {type(nets[0]).__name__} with {type(optimizer).__name__} "
                "cannot be trained as a stack; leave batched unset to fall back to a loop"
            )
        return 1

    def _width(self, fit: Fit) -> int:
        return min(self._learner.batch_size, len(fit.train))

    def _optimizer(self, weights: list[Tensor]) -> torch.optim.Optimizer:
        learner = self._learner
        decay = learner.weight_decay
        options: dict[str, Any] = {"weight_decay": decay} if decay else {}
        fusable = learner.optimizer in (torch.optim.Adam, torch.optim.AdamW)
        if fusable and all(
            w.is_floating_point() and w.device.type in ("cpu", "cuda") for w in weights
        ):
            options["fused"] = True
        return learner.optimizer(weights, lr=learner.lr, **options)

    def _made(self) -> nn.Module:
        net = self._learner.make_net()
        if not isinstance(net, nn.Module):
            raise TypeError(f"make_net must return an nn.Module, got {type(net).__name__}")
        return net

    def _fresh(self) -> nn.Module:
        # The caller may still hold the net, or a pretrained part of it. Other nets are not copied,
        # since a copy loses gradient hooks, and its closures still point at the original.
        net = copy.deepcopy(self._made()) if self._borrowed else self._made()
        return net.to(self._learner.device).eval()

    def _seeded(self, seed: int) -> Any:
        return seeded_globals(seed, torch.device(self._learner.device))

    def _training_scores(self, net: nn.Module, fit: Fit) -> Floats:
        with self._seeded(fit.seed):
            return score_rows(net, self.feeder, fit.train)

    def _loss(self, net: nn.Module, fit: Fit, own: Components | None) -> float:
        """The loss on some of the training rows, or that of a constant score if it is larger."""
        some = slice(None, None, -(-len(fit.train) // _MONITORED_ROWS))
        labels, family = fit.labels[some], self._problem.family
        scores = score_rows(net, self.feeder, fit.train[some]) + (own.intercept if own else 0)
        candidates = scores, [family.constant_score(fit.labels)]
        return max(on_arrays(family.training_loss, labels, c).mean() for c in candidates)


def _parts(net: nn.Module) -> set[int]:
    """The identities of a net's modules, and of the memory behind its tensors."""
    tensors = [t for t in (*net.parameters(), *net.buffers()) if not nn.parameter.is_lazy(t)]
    return {*map(id, net.modules()), *(t.data_ptr() for t in tensors if t.numel())}
