"""Lightning comes as two packages with distinct classes. Everything here accepts both."""

from types import ModuleType
from typing import Any

import lightning.pytorch
import pytorch_lightning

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


def _is_lightnings(definition: Any) -> bool:
    home = getattr(definition, "__module__", None) or ""
    return home.partition(".")[0] in ("lightning", "lightning_fabric", "pytorch_lightning")
