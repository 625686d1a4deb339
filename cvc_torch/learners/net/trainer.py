"""Carrying out a NetLearner's settings: grouping its fits into chunks, and training each chunk."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import KW_ONLY, dataclass, replace
from functools import cache

import numpy as np
import torch
from torch import Tensor, nn

from cvc_torch.findings.finding import found
from cvc_torch.fitting.protocol import Fit, Problem, Scores
from cvc_torch.fitting.trouble import ALREADY_TRAINED, LOSS_ROSE
from cvc_torch.inputs import Floats, Rows
from cvc_torch.inputs.trees import Tree
from cvc_torch.learners.net.building import NetFactory, set_training
from cvc_torch.learners.net.checks.link import check_output
from cvc_torch.learners.net.checks.monitoring import LossMonitor, doubled
from cvc_torch.learners.net.feeding.augmenting import (
    AugmentedBatches,
    check_augment,
    keeps_one_shape,
)
from cvc_torch.learners.net.feeding.channels_last import ChannelsLast, is_unchanged, may_gain
from cvc_torch.learners.net.feeding.feeder import Feeder
from cvc_torch.learners.net.feeding.outputs import outputs_of, score_and_embed
from cvc_torch.learners.net.optimizing import Schedule, build_optimizer
from cvc_torch.learners.net.settings import Settings, as_devices
from cvc_torch.learners.net.stacking.ensemble import ensemble_of
from cvc_torch.learners.net.stacking.substacks import Loop, run_in_threads, substacks
from cvc_torch.learners.net.stacking.trials import nets_stack, optimizer_stacks, step_bytes
from cvc_torch.learners.net.training import Objective, RowObjective, train
from cvc_torch.learners.net.user_loss import UserLoss
from cvc_torch.learners.offsets import log_mean_exposure
from cvc_torch.seeding import derive_seed, seeded_globals

_SAME_NET = found(
    "same_net",
    "make_net returns the same net every time, so all fits start from its weights. If those were "
    "trained on these rows, every estimate is too good, blocked CV included.",
)
_OWN_TRAINING_STEP = found(
    "own_training_step",
    "make_net builds a module with a training_step, but NetLearner calls only its forward, with "
    "NetLearner's own loss and optimiser.",
)
# On a CPU, batching saves overhead only while the steps are small and the stack stays in cache.
_CPU_STEP_BYTES, _CPU_CHUNK_BYTES = 4 * 2**20, 24 * 2**20


@dataclass(frozen=True, eq=False)
class Trained:
    """One fit's net, and its test rows' scores without effects.

    Attributes:
        frozen: The names of the parts that stayed in evaluation mode.
        intercept: What its scores add to the net's output, besides any offset.
        variances, ranges, slope_variances: What a mixed net fits beside its weights.
    """

    net: nn.Module
    scores: Scores
    frozen: frozenset[str]
    _: KW_ONLY
    intercept: Floats | float = 0.0
    variances: Floats | None = None
    ranges: Floats | None = None
    slope_variances: Floats | None = None


class ChunkTrainer:
    """Trains the fits of one problem on the loss of single rows.

    Args:
        start: For a hot start, the fit whose net `settings.make_net` returns.
    """

    def __init__(
        self, settings: Settings, problem: Problem, start: Trained | None, device: torch.device
    ) -> None:
        self.settings, self.problem, self.start = settings, problem, start
        self._device = device
        self._factory = NetFactory(settings.make_net, self._device, problem.seed)
        self._frozen = start.frozen if start else self._factory.frozen
        net = self._factory()
        # A net starts near 0, so it learns the rate at the mean exposure, whatever its unit is.
        self._offset_level = 0.0 if problem.offset is None else log_mean_exposure(problem.offset)
        offset = None if problem.offset is None else problem.offset - self._offset_level
        self.feeder = Feeder(
            problem.X, net, settings.batch_size, collate_fn=settings.collate_fn, offset=offset
        )
        self.monitor = LossMonitor(self.feeder, problem, self._user_loss())
        if not settings.batched and may_gain(net, self.feeder):
            with self.seeded(problem.seed):
                if is_unchanged(self.build(problem.seed), self.feeder):
                    self.feeder.around_call = ChannelsLast

    def check(self) -> list[str]:
        """Raise if the net or a function does not suit the data, and return any warnings."""
        settings, net = self.settings, self.build(self.problem.seed)
        check_output(net, self.feeder, self.problem.family)
        if not (weights := [weight for weight in net.parameters() if weight.requires_grad]):
            raise ValueError(f"make_net built a {type(net).__name__} with nothing to train")
        if loss := self._user_loss():
            loss.check(self._trial_outputs(net))
        if settings.augment is not None:
            check_augment(settings.augment, self.feeder)
        if settings.scheduler is not None:
            steps = -(-self.feeder.n_rows // settings.batch_size)
            Schedule(settings.scheduler, build_optimizer(settings, weights), settings.epochs, steps)
        set_training(net, self._frozen)
        check_output(net, self.feeder, self.problem.family)
        warnings: list[str] = [_SAME_NET] if self._factory.same_net else []
        if hasattr(net, "training_step") and settings.loss is None:
            warnings.append(_OWN_TRAINING_STEP)
        return warnings

    def build(self, seed: int) -> nn.Module:
        """A new net, in evaluation mode."""
        with self.seeded(seed):
            net = self._factory()
            if any(map(nn.parameter.is_lazy, net.parameters())):
                self.feeder.call(net, self.feeder[self.feeder.trial_rows])
            return net

    def chunks(self, fits: Sequence[Fit]) -> Iterator[list[int]]:
        """Positions of fits to train together: of one batch width, and alike in length."""
        order = sorted(range(len(fits)), key=lambda i: len(fits[i].train))
        groups: dict[object, list[int]] = {}
        for position in order:
            groups.setdefault(self.stack_key(fits[position]), []).append(position)
        capacity = cache(self._capacity)
        for alike in groups.values():
            size = capacity(self.width(fits[alike[0]])) if len(alike) > 1 else 1
            if self._device.type != "cpu":
                size = min(size, -(-len(alike) // len(as_devices(self.settings.device))))
            yield from (alike[start : start + size] for start in range(0, len(alike), size))

    def stack_key(self, fit: Fit) -> object:
        """What the fits of a chunk must share. One schedule needs epochs of one length."""
        scheduled = self.settings.scheduler is not None
        return self.width(fit), scheduled and -(-len(fit.train) // self.width(fit))

    def width(self, fit: Fit) -> int:
        """The rows in each of a fit's batches."""
        return min(self.settings.batch_size, len(fit.train))

    def scores(self, fits: list[Fit]) -> list[Scores]:
        """Train one chunk, and give what `fit_predict` returns for it."""
        return [trained.scores for trained in self.train(fits)]

    def train(self, fits: list[Fit]) -> list[Trained]:
        """Train one chunk."""
        nets = [self.build(fit.seed) for fit in fits]
        before = [self.inspect(net, fit) for net, fit in zip(nets, fits, strict=True)]
        self.train_plain(nets, fits, self.settings.epochs)
        return [self.finish(*own) for own in zip(nets, fits, before, strict=True)]

    def inspect(
        self, net: nn.Module, fit: Fit, intercept: Floats | float = 0.0
    ) -> tuple[float, str | None]:
        """A net's loss before training, and any trouble that shows then."""
        loaded = self._factory.fixed_weights and not (self._factory.same_net or self.start)
        with self.seeded(fit.seed):
            trouble = ALREADY_TRAINED if loaded and self.monitor.predicts(net, fit) else None
            return self.monitor.loss(net, fit, intercept), trouble

    def finish(
        self,
        net: nn.Module,
        fit: Fit,
        before: tuple[float, str | None],
        intercept: Floats | float = 0.0,
    ) -> Trained:
        """Score a trained net's test rows, given what `inspect` found."""
        loss, trouble = before
        with self.seeded(fit.seed):
            if doubled(loss, self.monitor.loss(net, fit, intercept)):
                trouble = LOSS_ROSE
            own = score_and_embed(net, self.feeder, fit.test, self.problem.family, embed=fit.embed)
        scores = replace(own, values=own.values + intercept, trouble=trouble)
        return Trained(net, scores, self._frozen, intercept=intercept - self._offset_level)

    def train_plain(self, nets: list[nn.Module], fits: list[Fit], epochs: int) -> None:
        """Train the nets for the first `epochs` on the loss of single rows."""
        family, width = self.problem.family, self.width(fits[0])

        def loop(part: slice) -> Loop:
            loss = self._user_loss()
            objective = RowObjective(fits[part], family, self.feeder, epochs, width, loss)
            return self._loop(nets[part], fits[part], objective, range(epochs))

        parts = substacks(nets, width, self.settings, self.problem, self.feeder)
        self._run_loops(nets, [loop(part) for part in parts])

    def run(
        self, nets: list[nn.Module], fits: list[Fit], objective: Objective, epochs: range
    ) -> None:
        """Train the nets in place for some of the epochs, and leave them in evaluation mode."""
        self._run_loops(nets, [self._loop(nets, fits, objective, epochs)])

    def _run_loops(self, nets: list[nn.Module], loops: list[Loop]) -> None:
        with self.seeded(derive_seed(self.problem.seed, "dropout")):
            run_in_threads(loops, self.problem.advance)
        for net in nets:
            net.eval()

    def _loop(
        self, nets: list[nn.Module], fits: list[Fit], objective: Objective, epochs: range
    ) -> Loop:
        settings, longest = self.settings, max(objective.lengths)
        for net in nets:
            set_training(net, self._frozen)
        ensemble = ensemble_of(nets, self.feeder)
        optimizer, schedule = build_optimizer(settings, ensemble.parameters()), None
        if settings.scheduler is not None:
            epoch_steps = longest // len(epochs)
            schedule = Schedule(settings.scheduler, optimizer, settings.epochs, epoch_steps)
            schedule.skip(epochs.start * epoch_steps)
        fits_per_step = len(nets) * len(epochs) / settings.epochs / longest

        def loop(advance: Callable[[float], object]) -> None:
            def after_step() -> None:
                if schedule:
                    schedule.step()
                advance(fits_per_step)

            train(ensemble, objective, optimizer, self._reader(fits, epochs.start), after_step)

        return loop

    def seeded(self, seed: int) -> AbstractContextManager[None]:
        """The global generators under a seed."""
        return seeded_globals(seed, self._device)

    def _reader(self, fits: list[Fit], first_epoch: int) -> Callable[[Rows], Tree]:
        if (augment := self.settings.augment) is not None:
            return AugmentedBatches(augment, self.feeder, [fit.seed for fit in fits], first_epoch)
        return lambda rows: self.feeder[rows if len(fits) > 1 else rows[0]]

    def _user_loss(self) -> UserLoss | None:
        loss = self.settings.loss
        return None if loss is None else UserLoss(loss, self.feeder.dtype, self.feeder.device)

    def _trial_outputs(self, net: nn.Module) -> Tensor:
        return outputs_of(net, self.feeder, self.feeder.trial_rows, self.problem.family)

    def _capacity(self, width: int) -> int:
        """How many nets to train at once on batches of this width; 1 means a loop."""
        settings, feeder = self.settings, self.feeder
        if settings.batched is False or not (feeder.stackable or settings.batched):
            return 1
        rows = np.arange(width) % feeder.n_rows
        nets = [self.build(derive_seed(self.problem.seed, "trial net", i)) for i in range(2)]
        size, budget = step_bytes(nets[0], feeder, rows), settings.memory
        if feeder.device.type == "cpu" and not settings.batched:
            convolves = any(isinstance(m, nn.modules.conv._ConvNd) for m in nets[0].modules())
            if convolves or size > _CPU_STEP_BYTES:
                return 1
            budget = min(budget, _CPU_CHUNK_BYTES)
        if (reason := self._why_not_stacked(nets, rows)) is None:
            return max(1, budget // size)
        if settings.batched:
            raise ValueError(
                f"batched=True, but {reason} cannot be trained as a stack; "
                "leave batched unset to fall back to a loop"
            )
        return 1

    def _why_not_stacked(self, nets: list[nn.Module], rows: Rows) -> str | None:
        """What keeps these nets from being stacked, if anything."""
        settings, name = self.settings, type(nets[0]).__name__
        if not self.feeder.stackable:
            return "nets on collated batches, or on inputs other than tensors,"
        if (loss := self._user_loss()) and not loss.stacks(self._trial_outputs(nets[0])):
            return "nets with this loss"
        if settings.augment is not None and not keeps_one_shape(settings.augment, self.feeder):
            return "nets whose augmented batches vary in shape"
        optimizer = build_optimizer(settings, list(nets[0].parameters()))
        if optimizer_stacks(optimizer, nets[0]) and nets_stack(
            nets, self._frozen, self.feeder, rows
        ):
            return None
        return f"this {name} with {type(optimizer).__name__}"
