"""A LightningModule as a learner, trained by a real Trainer for each fit."""

import tempfile
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import nn
from torch._dynamo import OptimizedModule

from cvc_torch.inputs import Floats, Rows, check_integer, count_rows
from cvc_torch.learners.net.feeder import Feeder, check_dataset
from cvc_torch.learners.parallel import map_fits
from cvc_torch.learners.protocol import Fit, Problem, Scores
from cvc_torch.lightning.copying import copy_module
from cvc_torch.lightning.fit_data import FitLoader, data_module, shuffled
from cvc_torch.lightning.fit_trainer import (
    check_callbacks,
    check_options,
    keeps_best,
    lacks_monitor,
    make_trainer,
    restore_best,
    silenced,
)
from cvc_torch.lightning.inner_split import held_out
from cvc_torch.lightning.label_form import FirstStep, label_layouts
from cvc_torch.lightning.loading import Layout
from cvc_torch.lightning.packages import overridden, package_of
from cvc_torch.lightning.scoring import Scorer
from cvc_torch.lightning.support import check_unshared
from cvc_torch.lightning.wiring import (
    BATCH_OPTION,
    MakeBatch,
    MakeSampler,
    Score,
    Wiring,
    is_mixed,
)
from cvc_torch.seeding import derive_seed, seeded_globals

# Fits in threads of one process would share its random state.
_ONE_AT_A_TIME = threading.RLock()
_VALIDATION_SHARE = 0.1


@dataclass(frozen=True)
class LightningLearner:
    """Trains a new module for each fit, with its own Trainer, and leaves no logs or checkpoints.

    Args:
        make_module: Builds a new LightningModule. It is called under each fit's seed.
        epochs: Passes over the training rows.
        batch_size: Rows per step, shuffled in each epoch.
        validation: The share of each fit's training rows to hold out, in whole clusters, for the
            module's validation loop. By default 0.1 if early stopping, a plateau schedule or a
            `ModelCheckpoint` needs that loop, and otherwise 0.
        trainer: More arguments for the Trainer, such as `precision`, `gradient_clip_val`,
            `accelerator` (by default "cpu") or `callbacks`. They are copied for each fit.
        batch, sampler, scores, last_layer: As in `CorrectedCV`. By default, batches are `(x, y)`,
            with `y` in the first form that the training step takes: floats of shape (b,) or
            (b, 1), or integers. A sampler takes the place of `batch_size`.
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
        self._wiring()
        check_options(self.trainer)

    @property
    def mixed(self) -> bool:
        """Whether the module holds one of the likelihoods in `cvc_torch.nn`."""
        return is_mixed(self._build(0))

    @property
    def _shows_rows(self) -> bool:
        """Whether the user's functions see positions in X, which must then not be renumbered."""
        return self.batch is not None or self.sampler is not None

    def check(self, problem: Problem) -> None:
        """Reject bad inputs, or a module that does not suit them, before any training."""
        check_dataset(problem.X)
        scorer = self._untrained(problem)
        self._wiring().check(scorer.module)
        check_callbacks("configure_callbacks", scorer.module.configure_callbacks())
        if self.validation and not overridden(scorer.module, "validation_step"):
            raise ValueError(
                f"validation={self.validation} needs a validation_step, and "
                f"{type(scorer.module).__name__} has none"
            )
        scorer.check(problem.family)
        whole = self.sampler is not None or self.batch_size >= count_rows(problem.X)
        if is_mixed(scorer.module) and not whole:
            raise ValueError(
                "a marginal likelihood needs batches of whole clusters or near pairs; pass, say, "
                "sampler=lambda rows, seed: ClusterBatchSampler(groups[rows], seed=seed)"
            )

    def check_last_layer(self, problem: Problem) -> int:
        """Find the final linear layer without training, and return its number of inputs."""
        with seeded_globals(problem.seed):
            scorer = self._untrained(problem)
            layer = scorer.last_layer()
        check_unshared(scorer.module, problem.effects)
        return layer.in_features

    def fit_predict(self, problem: Problem, fits: Sequence[Fit]) -> list[Scores]:
        """Train the fits one by one, on `n_jobs` workers, and score their test rows."""
        return map_fits(self._scores, problem, fits)

    def train_one(self, problem: Problem, fit: Fit) -> "_TrainedModule":
        """Train one fit, and return an object with the `module` and the test rows' `scores`."""
        if self.validation is not None:
            return self._train_on_any_labels(problem, fit, self.validation)
        with _ONE_AT_A_TIME:
            module = self._build(fit.seed)
        can_validate = bool(overridden(module, "validation_step"))
        if not (can_validate and keeps_best(module, self.trainer)):
            try:
                return self._train_on_any_labels(problem, fit, 0)
            except Exception as error:
                # What a monitor needs shows only once the module has logged an epoch.
                if not (can_validate and lacks_monitor(error)):
                    raise
        return self._train_on_any_labels(problem, fit, _VALIDATION_SHARE)

    def _train_on_any_labels(self, problem: Problem, fit: Fit, share: float) -> "_TrainedModule":
        errors = []
        for layout in label_layouts(problem.family) if self.batch is None else [Layout()]:
            with FirstStep() as first_step:
                try:
                    return self._train(problem, fit, share, layout, first_step)
                except (RuntimeError, ValueError, IndexError, UserWarning) as error:
                    if not first_step.unfinished:
                        raise
                    errors.append(error)
        errors[0].add_note(
            f"LightningLearner was taking its first step. If the batch is at fault, {BATCH_OPTION}."
        )
        raise errors[0]

    def _train(
        self, problem: Problem, fit: Fit, share: float, layout: Layout, first_step: FirstStep
    ) -> "_TrainedModule":
        with _ONE_AT_A_TIME, silenced(), tempfile.TemporaryDirectory() as folder:
            module = self._build(fit.seed)
            trainer = make_trainer(
                module, self.trainer, folder, epochs=self.epochs, validates=bool(share)
            )
            trainer.callbacks.append(first_step)
            device = trainer.strategy.root_device
            with seeded_globals(derive_seed(fit.seed, "training"), device):
                # Lightning moves each batch and sets its precision, as it would a loader's.
                feeder = Feeder(problem.X, module, self.batch_size)
                held = held_out(fit.train, problem.effects, share, fit.seed)
                loader = partial(self._loader, feeder, fit, held, layout)
                trainer.fit(module, datamodule=data_module(module, loader, validates=bool(share)))
                restore_best(trainer, module)
                module.to(device).trainer = None
                if (next(module.parameters()).dtype, device) != (feeder.dtype, feeder.device):
                    feeder = Feeder(problem.X, module, self.batch_size)
                precision = trainer.precision_plugin.forward_context
                scorer = Scorer(module, feeder, self._wiring(), precision)
                return _TrainedModule(self, problem, scorer, Scores(scorer.scores(fit.test)))

    def _loader(
        self, feeder: Feeder, fit: Fit, held: NDArray[np.bool_], layout: Layout, training: bool
    ) -> FitLoader:
        wiring, own = self._wiring(), np.flatnonzero(held != training)

        def cut(epoch: int) -> list[Rows]:
            # Validation batches stay the same, so that epochs can be compared.
            epoch *= training
            if wiring.sampler is not None:
                return wiring.sampled(fit.train[own], derive_seed(fit.seed, "batch order", epoch))
            return shuffled(len(own), self.batch_size, fit.seed, epoch)

        def batch(positions: Rows) -> Any:
            rows, labels = fit.train[positions], fit.labels[positions]
            return layout.conform(wiring.make_batch(feeder[rows], labels, rows), labels)

        return FitLoader(own, self.batch_size, cut, batch)

    def _scores(self, problem: Problem, fit: Fit) -> Scores:
        return self.train_one(problem, fit).scores

    def _wiring(self) -> Wiring:
        return Wiring(self.batch, self.sampler, self.scores, self.last_layer)

    def _build(self, seed: int) -> Any:
        with seeded_globals(seed):
            module = self.make_module()
        # Every fit would compile anew, which costs more than it saves.
        if isinstance(module, OptimizedModule):
            module = module._orig_mod
        if package_of(module) is None:
            raise TypeError(
                f"make_module must build a LightningModule, got {type(module).__name__}; "
                "for a plain net, use NetLearner"
            )
        # It may hold parts that the caller owns, such as a pretrained backbone.
        return copy_module(module)

    def _untrained(self, problem: Problem) -> Scorer:
        module = self._build(problem.seed)
        return Scorer(module, Feeder(problem.X, module, self.batch_size), self._wiring())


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
