"""The options by which the callback and the learner build a module's batches and scores."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor, nn

from cvc_torch.inputs import Rows, to_numpy
from cvc_torch.learners.net.feeding.augmenting import Augment
from cvc_torch.learners.net.feeding.readers import Collate
from cvc_torch.lightning.packages import overridden
from cvc_torch.nn import PairwiseSpatialNLL, RandomInterceptNLL

MakeBatch = Callable[[Any, Tensor, Rows], Any]
MakeSampler = Callable[[Rows, int], Iterable[Any]]
Score = Callable[[Any, Any], Any]
BATCH_OPTION = "pass batch=lambda x, y, rows: ..., which builds what the loader yields"
SCORES_OPTION = "pass scores=lambda module, x: ..."
TRANSFER_HOOKS = ("on_before_batch_transfer", "on_after_batch_transfer")


@dataclass(frozen=True)
class ModuleOptions:
    """The user's arguments of these names; None stands for the default."""

    batch: MakeBatch | None = None
    sampler: MakeSampler | None = None
    scores: Score | None = None
    last_layer: str | None = None
    collate_fn: Collate | None = None
    augment: Augment | None = None

    def __post_init__(self) -> None:
        for name, arguments in (
            ("batch", "x, y, rows"),
            ("sampler", "rows, seed"),
            ("scores", "module, x"),
            ("collate_fn", "items"),
            ("augment", "x"),
        ):
            if (value := getattr(self, name)) is not None and not callable(value):
                raise TypeError(f"{name} must be a function of ({arguments}), got {value!r}")
        if not isinstance(self.last_layer, str | None):
            raise TypeError(f"last_layer must be the name of a layer, got {self.last_layer!r}")

    def check(self, *owners: Any) -> None:
        """Raise if a module or data module changes its inputs where scoring would not see it."""
        for owner in owners:
            hooks = overridden(owner, *TRANSFER_HOOKS) if owner is not None else []
            if hooks and self.scores is None:
                raise ValueError(
                    f"{type(owner).__name__}.{hooks[0]} may change the inputs, and rows are scored "
                    "without it; pass scores=lambda module, x: ..., which prepares x as for "
                    "validation and calls the module"
                )

    def sampled(self, rows: Rows, seed: int) -> list[Rows]:
        """One epoch of the user's sampler, as positions in `rows`."""
        assert self.sampler is not None
        batches = [to_numpy(positions) for positions in self.sampler(rows.copy(), seed)]
        for positions in batches or [np.empty(0)]:
            valid = positions.ndim == 1 and len(positions) and positions.dtype.kind in "iu"
            if not valid or positions.min() < 0 or positions.max() >= len(rows):
                raise ValueError(
                    f"sampler must give batches of positions in rows, from 0 to {len(rows) - 1}, "
                    f"as a DataLoader's batch_sampler does; got {positions!r}"
                )
        return batches


def is_mixed(module: nn.Module) -> bool:
    """Whether the module holds a marginal likelihood."""
    return any(isinstance(m, RandomInterceptNLL | PairwiseSpatialNLL) for m in module.modules())
