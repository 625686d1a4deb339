"""Lightning comes as two packages with distinct classes. Everything here accepts both."""

from sys import stdlib_module_names
from types import ModuleType
from typing import Any

from lightning_utilities.core import rank_zero

# The package that is imported last takes over the messages of both, and the level that the user
# has set on the other's logger would no longer apply.
_users_logger = rank_zero.log

import pytorch_lightning  # noqa: E402, I001
import lightning.pytorch  # noqa: E402
from lightning.pytorch.utilities.signature_utils import is_param_in_hook_signature  # noqa: E402

if _users_logger.name != rank_zero.__name__:
    rank_zero.log = _users_logger

_PACKAGES = (lightning.pytorch, pytorch_lightning)


class Callback(lightning.pytorch.Callback, pytorch_lightning.Callback):  # type: ignore[misc]
    """A callback that the Trainer of either package takes for its own."""


def package_of(module: Any) -> ModuleType | None:
    """The package whose LightningModule this is, if it is one."""
    return next((own for own in _PACKAGES if isinstance(module, own.LightningModule)), None)


def is_a(instance: Any, *names: str) -> bool:
    """Whether `instance` is of a class that has one of these names in either package."""
    return any(kind.__name__ in names and _is_lightnings(kind) for kind in type(instance).__mro__)


def overridden(instance: Any, *hooks: str) -> list[str]:
    """Those of the hooks that the user's code defines."""
    return [hook for hook in hooks if not _is_lightnings(getattr(instance, hook))]


def is_librarys(definition: Any) -> bool:
    """Whether a class or function comes from Lightning, PyTorch or Python, and not the user."""
    package = _top_package(definition)
    return (
        _is_lightnings(definition)
        or package in {"torch", "numpy"}
        or package in stdlib_module_names
    )


def _is_lightnings(definition: Any) -> bool:
    return _top_package(definition) in ("lightning", "lightning_fabric", "pytorch_lightning")


def _top_package(definition: Any) -> str:
    return (getattr(definition, "__module__", None) or "").partition(".")[0]


def step_arguments(step: Any, batch: Any, index: int) -> tuple[Any, ...]:
    """What Lightning passes to a `training_step` or `validation_step` with this signature."""
    takes_index = is_param_in_hook_signature(step, "batch_idx", min_args=2)
    return (batch, index) if takes_index else (batch,)
