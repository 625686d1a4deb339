"""Forward-only folds, which show whether later periods are harder than blocked folds say.

Blocked folds train on both sides of a period. That is as good as training on the past alone if the
series is stationary, and flatters the model if it drifts. But the past alone is also fewer rows. A
control fold trains on as few from both sides, so that what that costs is not taken for drift.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cvc_torch.correction.held_out import HeldOut
from cvc_torch.effects.base import Effect
from cvc_torch.effects.folds import Fold, new_effects
from cvc_torch.effects.temporal import Temporal
from cvc_torch.inputs import Floats

# Earlier folds would have so little to train on that this alone would make them worse.
_LATE_SHARE, _LEAST_TRAINING = 0.4, 0.5


@dataclass(frozen=True, eq=False)
class Forward:
    """The latest periods' scores from the forward-only folds, and from their controls."""

    past: HeldOut
    control: HeldOut


def row_times(effects: Sequence[Effect]) -> Floats | None:
    """The time of each row, if future rows come from later periods."""
    series = (effect for effect in new_effects(effects) if isinstance(effect, Temporal))
    return next((effect.points[:, 0] for effect in series), None)


def forward_folds(folds: Sequence[Fold], effects: Sequence[Effect]) -> dict[int, tuple[Fold, Fold]]:
    """By position, the latest folds without their later training rows, and without the earliest."""
    if (times := row_times(effects)) is None:
        return {}
    forward, late = {}, np.quantile(times, 1 - _LATE_SHARE)
    for position, fold in enumerate(folds):
        past = fold.train[times[fold.train] < times[fold.test].min()]
        if np.median(times[fold.test]) >= late and len(past) >= _LEAST_TRAINING * len(fold.train):
            latest = np.argsort(times[fold.train], kind="stable")[len(fold.train) - len(past) :]
            forward[position] = Fold(past, fold.test), Fold(fold.train[np.sort(latest)], fold.test)
    return forward
