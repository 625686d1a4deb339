"""The Trainer of one of `LightningLearner`'s fits."""

import copy
import logging
import os
import signal
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch

from cvc_torch.lightning.packages import Callback, is_a, package_of

_FIXED_OPTIONS = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "limit_val_batches": 0,
    "num_nodes": 1,
    "strategy": "auto",
}


def check_options(options: Any) -> None:
    """Raise unless the user's Trainer arguments suit one fit among many."""
    if not isinstance(options, Mapping):
        raise TypeError(
            f"trainer must be a dict of Trainer arguments, got {type(options).__name__}"
        )
    if "max_epochs" in options:
        raise ValueError(f"trainer must not set max_epochs; pass epochs={options['max_epochs']}")
    for name, value in options.items():
        if name == "default_root_dir" or value != _FIXED_OPTIONS.get(name, value):
            raise ValueError(
                f"trainer must not set {name}, got {value!r}: each fit runs on one device and "
                "leaves no logs or checkpoints, and validation= sets its validation loop"
            )
    devices = options.get("devices", 1)
    listed = isinstance(devices, list | tuple) and {type(index) for index in devices} == {int}
    if devices != 1 and not listed:
        raise ValueError(
            f"trainer must give each fit one device, got devices={devices!r}; n_jobs adds "
            "workers, and a list such as devices=[0, 1] spreads the fits over those devices"
        )
    if listed and len(devices) > 1 and options.get("accelerator", "cpu") == "cpu":
        raise ValueError(
            f"trainer has devices={devices!r}, but a CPU is one device; set an accelerator, or "
            "add workers with n_jobs"
        )
    check_callbacks("trainer", options.get("callbacks"))


def devices_of(options: Mapping[str, Any]) -> Sequence[int | None]:
    """The indices of the devices to spread the fits over, or [None] if there is one."""
    devices = options.get("devices", 1)
    return [None] if devices == 1 or len(devices) == 1 else devices


@contextmanager
def interruptible() -> Iterator[None]:
    """On Ctrl-C, a Trainer ignores any further one and exits. This undoes both."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except (SystemExit, NameError) as error:
        # Some releases call `exit`, which a notebook does not define for them.
        if not isinstance(error.__context__, KeyboardInterrupt):
            raise
        if handler is not None:
            signal.signal(signal.SIGINT, handler)
        raise error.__context__ from None


@contextmanager
def keeping_workspace() -> Iterator[None]:
    """With `deterministic=True`, a Trainer also sets a variable of the environment for cuBLAS."""
    name = "CUBLAS_WORKSPACE_CONFIG"
    before = os.environ.get(name)
    try:
        yield
    finally:
        if before is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = before


def check_callbacks(name: str, callbacks: Any) -> None:
    """Raise if one would save checkpoints other than to choose the best epoch."""
    for callback in _as_list(callbacks):
        if is_a(callback, "Checkpoint") and not _chooses_epoch(callback):
            raise ValueError(
                f"{name} must not save checkpoints, got {type(callback).__name__}; to score each "
                "fit at its best epoch, give a ModelCheckpoint a monitor"
            )


def keeps_best(module: Any, options: Mapping[str, Any]) -> bool:
    """Whether the recipe has a checkpoint callback that chooses the best epoch."""
    callbacks = _as_list(options.get("callbacks")) + _as_list(module.configure_callbacks())
    return any(map(_chooses_epoch, callbacks))


def make_trainer(
    module: Any, options: Mapping[str, Any], folder: str, *, epochs: int, validates: bool
) -> Any:
    """A Trainer of the module's package, which writes to `folder` alone."""
    package = package_of(module)
    assert package is not None
    own: dict[str, Any] = {"accelerator": "cpu", "devices": 1, "num_sanity_val_steps": 0}
    own |= copy.deepcopy(dict(options)) | _FIXED_OPTIONS
    own |= {
        "callbacks": [_SaveIn(folder), *_as_list(own.get("callbacks"))],
        "enable_checkpointing": any(map(_chooses_epoch, _as_list(own.get("callbacks")))),
        "limit_val_batches": 1.0 if validates else 0,
        # A module may use `self.logger` without asking whether there is one.
        "logger": package.loggers.logger.DummyLogger(),
        "log_every_n_steps": 0,
    }
    return package.Trainer(**own, max_epochs=epochs, default_root_dir=folder)


def restore_best(trainer: Any, module: Any) -> None:
    """Give the module the weights that a checkpoint callback has chosen, if there is one."""
    if (chooser := trainer.checkpoint_callback) is None:
        return
    if not chooser.best_model_path:
        raise ValueError(
            f"{type(chooser).__name__} monitors {chooser.monitor!r}, but saved no epoch; the "
            f"module logged {list(trainer.callback_metrics)}"
        )
    saved = torch.load(chooser.best_model_path, map_location="cpu", weights_only=False)
    module.load_state_dict(saved["state_dict"])


def lacks_monitor(error: Exception) -> bool:
    """Whether early stopping or a plateau schedule has failed to find its metric."""
    return "conditioned on metric" in str(error)


class _SaveIn(Callback):
    """Sends checkpoints to the fit's folder, those of `configure_callbacks` too."""

    def __init__(self, folder: str) -> None:
        self._folder = folder

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        for callback in trainer.checkpoint_callbacks:
            callback.dirpath = self._folder


def _chooses_epoch(callback: Any) -> bool:
    return is_a(callback, "ModelCheckpoint") and callback.monitor is not None


def _as_list(callbacks: Any) -> list[Any]:
    if isinstance(callbacks, Sequence):
        return list(callbacks)
    return [] if callbacks is None else [callbacks]


@contextmanager
def silenced() -> Iterator[None]:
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
