"""A LightningModule as a learner, trained by a real Trainer for each fit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import nn
from torch._dynamo import OptimizedModule

from cvc_torch.findings.finding import found
from cvc_torch.fitting.capabilities import Capabilities
from cvc_torch.fitting.chunks import Fitter, OneByOne
from cvc_torch.fitting.device_turns import Device
from cvc_torch.fitting.parallel import ChunkedLearner
from cvc_torch.fitting.process_state import isolated
from cvc_torch.fitting.protocol import Fit, Problem, Scores
from cvc_torch.fitting.trouble import ALREADY_TRAINED
from cvc_torch.inputs import Floats, check_integer, count_rows
from cvc_torch.learners.net.building import NetFactory
from cvc_torch.learners.net.checks.monitoring import LossMonitor
from cvc_torch.learners.net.feeding.augmenting import Augment, check_augment
from cvc_torch.learners.net.feeding.feeder import check_dataset
from cvc_torch.learners.net.feeding.readers import Collate
from cvc_torch.lightning.batches import IGNORES_LABELS, BatchMaker
from cvc_torch.lightning.checks.setup import check_unshared
from cvc_torch.lightning.checks.steps import check_steps
from cvc_torch.lightning.copies.copying import copy_module
from cvc_torch.lightning.learner.fit_trainer import (
    check_callbacks,
    check_options,
    devices_of,
    interruptible,
    keeping_workspace,
    silenced,
)
from cvc_torch.lightning.learner.label_form import label_layouts
from cvc_torch.lightning.learner.module_fit import ModuleFit
from cvc_torch.lightning.options import (
    MakeBatch,
    MakeSampler,
    ModuleOptions,
    Score,
    is_mixed,
)
from cvc_torch.lightning.packages import overridden, package_of
from cvc_torch.lightning.scoring import ModuleFeeder, Scorer
from cvc_torch.seeding import seeded_globals

_SAME_MODULE = found(
    "same_net",
    "make_module returns the same module every time, so all fits start from its weights. If those "
    "were trained on these rows, every estimate is too good, blocked CV included.",
)


@dataclass(frozen=True)
class LightningLearner(ChunkedLearner):
    """Trains a new module for each fit, with its own Trainer, and leaves no logs or checkpoints.

    Args:
        make_module: Builds a new LightningModule. It is called under each fit's seed.
        epochs: Passes over the training rows.
        batch_size: Rows per step, shuffled in each epoch.
        validation: The share of each fit's training rows to hold out, in whole clusters or as
            the latest periods, for the module's validation loop. By default 0.1 if early stopping,
            a plateau schedule or a `ModelCheckpoint` needs that loop, and otherwise 0.
        trainer: More arguments for the Trainer, such as `precision`, `gradient_clip_val`,
            `accelerator` (by default "cpu") or `callbacks`. They are copied for each fit.
            With a list of `devices`, each gets a worker, and each fit trains on one of them.
        batch, sampler, scores, collate_fn, augment, last_layer: As in `CorrectedCV`. By default,
            batches are as X's items if those have labels, and otherwise `(x, y)`, in the first
            form that the training step takes. A sampler takes the place of `batch_size`.
        hot_start_epochs: For `method="hot_start"`, the epochs that each twin trains.

    Example:
        >>> import lightning
        >>> class Module(lightning.LightningModule): ...
        >>> LightningLearner(Module, epochs=10, trainer={"gradient_clip_val": 1.0}).batch_size
        100
    """

    make_module: Callable[[], Any]
    _: KW_ONLY
    epochs: int = 30
    batch_size: int = 100
    trainer: Mapping[str, Any] = field(default_factory=dict)
    batch: MakeBatch | None = None
    sampler: MakeSampler | None = None
    scores: Score | None = None
    last_layer: str | None = None
    hot_start_epochs: int = 5
    validation: float | None = None
    collate_fn: Collate | None = None
    augment: Augment | None = None

    def __post_init__(self) -> None:
        if isinstance(self.make_module, nn.Module) or not callable(self.make_module):
            raise TypeError(
                "make_module must be a function that builds a new module, such as lambda: "
                f"MyModule(); got an instance of {type(self.make_module).__name__}"
            )
        for name in ("epochs", "batch_size", "hot_start_epochs"):
            check_integer(name, getattr(self, name), minimum=1)
        share = self.validation
        if share is not None and not (isinstance(share, Real) and 0 <= share < 1):
            raise ValueError(f"validation must be a share from 0 to below 1, got {share!r:.80}")
        if share and "limit_val_batches" in self.trainer:
            raise ValueError(f"trainer must not set limit_val_batches with validation={share}")
        self._module_options()
        check_options(self.trainer)

    @property
    def mixed(self) -> bool:
        """Whether the module holds one of the likelihoods in `cvc_torch.nn`."""
        return is_mixed(self._build(0))

    def _amend_capabilities(self, found: Capabilities) -> Capabilities:
        reads_positions = self.batch is not None or self.sampler is not None
        return replace(super()._amend_capabilities(found), reads_positions=reads_positions)

    def check(self, problem: Problem) -> list[str]:
        """Reject bad inputs, or a module that does not suit them, before any training."""
        _refuse_offset(problem)
        warnings = check_dataset(problem.X, self.collate_fn)
        scorer = self._untrained(problem)
        self._module_options().check(scorer.module)
        check_callbacks("configure_callbacks", scorer.module.configure_callbacks())
        if self.validation and not overridden(scorer.module, "validation_step"):
            raise ValueError(
                f"validation={self.validation} needs a validation_step, and "
                f"{type(scorer.module).__name__} has none"
            )
        scorer.check()
        whole = self.sampler is not None or self.batch_size >= count_rows(problem.X)
        if is_mixed(scorer.module) and not whole:
            raise ValueError(
                "a marginal likelihood needs batches of whole clusters or near pairs; pass, say, "
                "sampler=lambda rows, seed: ClusterBatchSampler(groups[rows], seed=seed)"
            )
        if self.augment is not None:
            check_augment(self.augment, scorer.feeder)
        batches = BatchMaker(problem, scorer.feeder, self._module_options())
        if batches.ignores_labels(np.unique(scorer.feeder.trial_rows)):
            raise ValueError(IGNORES_LABELS)
        check_steps(scorer, batches, label_layouts(batches))
        if self._factory(problem).same_net:
            warnings.append(_SAME_MODULE)
        return warnings

    def check_last_layer(self, problem: Problem) -> int:
        """Find the final linear layer without training, and return its number of inputs."""
        with seeded_globals(problem.seed):
            scorer = self._untrained(problem)
            layer = scorer.last_layer()
        check_unshared(scorer.module, problem.effects)
        return layer.in_features

    def train_one(self, problem: Problem, fit: Fit) -> "_TrainedModule":
        """Train one fit, and return an object with the `module` and the test rows' `scores`."""
        _refuse_offset(problem)
        build, trainer = partial(self._build, fit.seed), self._on_device(self._devices[0]).trainer
        training = ModuleFit(
            problem, fit, build, self._module_options(), trainer, self.epochs, self.batch_size
        )
        with isolated(fit.seed), silenced(), interruptible(), keeping_workspace():
            return _TrainedModule(self, problem, *training.run(self.validation))

    @property
    def _devices(self) -> Sequence[Device]:
        return devices_of(self.trainer)

    def _built(self) -> Any:
        return self.make_module()

    def _on_device(self, device: Device) -> "LightningLearner":
        return (
            self if device is None else replace(self, trainer={**self.trainer, "devices": [device]})
        )

    def _fitter(self, problem: Problem, device: Device) -> Fitter:
        factory = self._factory(problem)
        loaded = factory.fixed_weights and not factory.same_net
        return OneByOne(partial(self._on_device(device)._scores, loaded, problem))

    def _scores(self, loaded: bool, problem: Problem, fit: Fit) -> Scores:
        scores = self.train_one(problem, fit).scores
        if loaded:
            with seeded_globals(fit.seed):
                start = self._untrained(problem)
                monitor = LossMonitor(start.feeder, problem, None)
                if monitor.predicts(start.module.eval(), fit):
                    return replace(scores, trouble=ALREADY_TRAINED)
        return scores

    def _module_options(self) -> ModuleOptions:
        return ModuleOptions(
            self.batch, self.sampler, self.scores, self.last_layer, self.collate_fn, self.augment
        )

    def _factory(self, problem: Problem) -> NetFactory:
        return NetFactory(self._made, torch.device("cpu"), problem.seed)

    def _made(self) -> Any:
        module = self.make_module()
        # Every fit would compile anew, which costs more than it saves.
        if isinstance(module, OptimizedModule):
            module = module._orig_mod
        if package_of(module) is None:
            raise TypeError(
                f"make_module must build a LightningModule, got {type(module).__name__}; "
                "for a plain net, use NetLearner"
            )
        return module

    def _build(self, seed: int) -> Any:
        # It may hold parts that the caller owns, such as a pretrained backbone.
        with seeded_globals(seed):
            return copy_module(self._made())

    def _untrained(self, problem: Problem) -> Scorer:
        module = self._build(problem.seed)
        return Scorer(
            module, ModuleFeeder(problem, module, self._module_options(), self.batch_size)
        )


def _refuse_offset(problem: Problem) -> None:
    if problem.offset is not None:
        raise ValueError(
            "offset was given, but LightningLearner cannot add it to the module's own loss. Leave "
            "offset out, pass X as (x, offset), and let forward(x, offset) return the log rate "
            "plus the offset; or use NetLearner"
        )


@dataclass(frozen=True, eq=False)
class _TrainedModule:
    _learner: LightningLearner
    _problem: Problem
    _scorer: Scorer
    scores: Scores

    @property
    def module(self) -> Any:
        return self._scorer.module

    def last_layer_inputs(self) -> Floats:
        rows = np.arange(count_rows(self._problem.X))
        with seeded_globals(self._problem.seed):
            return self._scorer.features(self._scorer.last_layer(), rows)[1]

    def hot_start(self) -> LightningLearner:
        learner, module = self._learner, self.module
        epochs = min(learner.hot_start_epochs, learner.epochs)
        return replace(learner, make_module=lambda: module, epochs=epochs)
