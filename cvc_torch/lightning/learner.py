"""A LightningModule as a learner, trained by a real Trainer for each fit."""

import copy
import logging
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from cvc_torch.inputs import Floats, Rows, check_integer, count_rows
from cvc_torch.learners.net.feeder import Feeder, check_dataset
from cvc_torch.learners.parallel import map_fits
from cvc_torch.learners.protocol import Fit, Problem, Scores
from cvc_torch.lightning.label_form import FirstStep, label_layouts
from cvc_torch.lightning.loading import Layout
from cvc_torch.lightning.packages import is_a, package_of
from cvc_torch.lightning.scoring import Scorer
from cvc_torch.lightning.support import check_unshared
from cvc_torch.lightning.wiring import (
    BATCH_OPTION,
    MakeBatch,
    MakeSampler,
    Score,
    Wiring,
    copy_module,
    is_mixed,
)
from cvc_torch.seeding import derive_seed, seeded_globals, stream

_FIXED_OPTIONS = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "limit_val_batches": 0,
    "num_nodes": 1,
    "strategy": "auto",
}
# Fits in threads of one process would share its random state.
_ONE_AT_A_TIME = threading.RLock()


@dataclass(frozen=True)
class LightningLearner:
    """Trains a new module for each fit, with its own Trainer, and leaves no logs or checkpoints.

    Args:
        make_module: Builds a new LightningModule. It is called under each fit's seed.
        epochs: Passes over the training rows.
        batch_size: Rows per step, shuffled in each epoch.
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

    def __post_init__(self) -> None:
        if package_of(self.make_module) or not callable(self.make_module):
            raise TypeError(
                "make_module must be a function that builds a new module, such as lambda: "
                f"MyModule(); got an instance of {type(self.make_module).__name__}"
            )
        for name in ("epochs", "batch_size", "hot_start_epochs"):
            check_integer(name, getattr(self, name), minimum=1)
        self._wiring()
        _check_options(self.trainer)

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
        _check_callbacks("configure_callbacks", scorer.module.configure_callbacks())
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
        errors = []
        for layout in label_layouts(problem.family) if self.batch is None else [Layout()]:
            with FirstStep() as first_step:
                try:
                    return self._train(problem, fit, layout, first_step)
                except (RuntimeError, ValueError, IndexError, UserWarning) as error:
                    if not first_step.unfinished:
                        raise
                    errors.append(error)
        errors[0].add_note(
            f"LightningLearner was taking its first step. If the batch is at fault, {BATCH_OPTION}."
        )
        raise errors[0]

    def _train(
        self, problem: Problem, fit: Fit, layout: Layout, first_step: FirstStep
    ) -> "_TrainedModule":
        with _ONE_AT_A_TIME, _silenced(), tempfile.TemporaryDirectory() as folder:
            module = self._build(fit.seed)
            trainer = self._trainer(module, folder)
            trainer.callbacks.append(first_step)
            device = trainer.strategy.root_device
            with seeded_globals(derive_seed(fit.seed, "training"), device):
                # Lightning moves each batch and sets its precision, as it would a loader's.
                feeder = Feeder(problem.X, module, self.batch_size)
                trainer.fit(module, _Batches(feeder, self._wiring(), layout, fit, self.batch_size))
                module.to(device).trainer = None
                if (next(module.parameters()).dtype, device) != (feeder.dtype, feeder.device):
                    feeder = Feeder(problem.X, module, self.batch_size)
                precision = trainer.precision_plugin.forward_context
                scorer = Scorer(module, feeder, self._wiring(), precision)
                return _TrainedModule(self, problem, scorer, Scores(scorer.scores(fit.test)))

    def _scores(self, problem: Problem, fit: Fit) -> Scores:
        return self.train_one(problem, fit).scores

    def _wiring(self) -> Wiring:
        return Wiring(self.batch, self.sampler, self.scores, self.last_layer)

    def _build(self, seed: int) -> Any:
        with seeded_globals(seed):
            module = self.make_module()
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

    def _trainer(self, module: Any, folder: str) -> Any:
        package = package_of(module)
        assert package is not None
        options = {"accelerator": "cpu", "devices": 1, **copy.deepcopy(dict(self.trainer))}
        # A module may use `self.logger` without asking whether there is one.
        nowhere = {"logger": package.loggers.logger.DummyLogger(), "log_every_n_steps": 0}
        return package.Trainer(
            **options | _FIXED_OPTIONS | nowhere, max_epochs=self.epochs, default_root_dir=folder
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


class _Batches:
    """A training loader for one fit. Each pass is a new epoch."""

    def __init__(self, feeder: Feeder, wiring: Wiring, layout: Layout, fit: Fit, size: int) -> None:
        self._feeder, self._wiring, self._layout = feeder, wiring, layout
        self._fit, self._size = fit, size
        self._epoch, self._length = 0, len(self._positions(0))

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Any]:
        self._epoch += 1
        for positions in self._positions(self._epoch - 1):
            rows, labels = self._fit.train[positions], self._fit.labels[positions]
            batch = self._wiring.make_batch(self._feeder[rows], labels, rows)
            yield self._layout.conform(batch, labels)

    def _positions(self, epoch: int) -> list[Rows]:
        train, seed = self._fit.train, self._fit.seed
        if self._wiring.sampler is not None:
            return self._wiring.sampled(train, derive_seed(seed, "batch order", epoch))
        order = stream(seed, "batch order", epoch).permutation(len(train))
        # BatchNorm cannot train on one row, so a last row on its own joins the batch before it.
        return np.split(order, range(self._size, len(order) - (self._size > 1), self._size))


def _check_options(options: Any) -> None:
    if not isinstance(options, Mapping):
        raise TypeError(
            f"trainer must be a dict of Trainer arguments, got {type(options).__name__}"
        )
    if "max_epochs" in options:
        raise ValueError(f"trainer must not set max_epochs; pass epochs={options['max_epochs']}")
    for name, value in options.items():
        if name == "default_root_dir" or value != _FIXED_OPTIONS.get(name, value):
            raise ValueError(
                f"trainer must not set {name}, got {value!r}: each fit runs on one device, with no "
                "validation loop, logs or checkpoints"
            )
    devices = options.get("devices", 1)
    if devices != 1 and not (isinstance(devices, list | tuple) and len(devices) == 1):
        raise ValueError(
            f"trainer must use one device, got devices={devices!r}; n_jobs adds workers"
        )
    _check_callbacks("trainer", options.get("callbacks"))


def _check_callbacks(name: str, callbacks: Any) -> None:
    for callback in callbacks if isinstance(callbacks, Sequence) else [callbacks]:
        if is_a(callback, "Checkpoint"):
            raise ValueError(f"{name} must not save checkpoints, got {type(callback).__name__}")


@contextmanager
def _silenced() -> Iterator[None]:
    """Without this, every fit would announce its hardware and advise on its loader."""
    names = ("lightning.pytorch", "lightning.fabric", "pytorch_lightning", "lightning_fabric")
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    try:
        for logger in levels:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "GPU available but not used")
            warnings.filterwarnings("ignore", "You defined a `validation_step` but have no")
            warnings.filterwarnings("ignore", "Trying to infer the `batch_size`")
            # Lightning's own use of a deprecated part of PyTorch would be reported for every fit.
            warnings.filterwarnings("ignore", r"`isinstance\(treespec, LeafSpec\)`")
            # Scores of shape (b, 1) against labels of shape (b,) would train on every pair of them.
            warnings.filterwarnings("error", "Using a target size")
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
