"""Noticing folds that are meant to run forward in time, but do not."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from sklearn.model_selection import GroupShuffleSplit, ShuffleSplit, StratifiedShuffleSplit

from cvc_torch.effects.base import Effect, effect_names, new_effects
from cvc_torch.effects.fold import Fold
from cvc_torch.effects.time.effect import Temporal
from cvc_torch.findings.finding import Finding, found


def training_on_the_future(
    cv: Any, folds: Sequence[Fold], effects: Sequence[Effect]
) -> Iterator[Finding]:
    """A warning if the folds run in one direction, and the times of a `Temporal` in another."""
    # A few random draws of a few groups may run in one direction by chance.
    if isinstance(cv, ShuffleSplit | StratifiedShuffleSplit | GroupShuffleSplit):
        return
    for name, effect in zip(effect_names(effects), effects, strict=True):
        if not (isinstance(effect, Temporal) and _are_forward_style(folds, effect, effects)):
            continue
        times = effect.points[:, 0]
        early = sum(np.sum(times[fold.test] < times[fold.train].max()) for fold in folds)
        if early:
            yield found(
                "trains_on_the_future",
                f"cv runs forward through the rows, but not in the order of time ({name}): "
                f"{early} of {sum(len(fold.test) for fold in folds)} test rows are earlier than a "
                "row that their fold trains on. It trains on the future, so this is not the error "
                "of a forecast.",
                name,
            )


def _are_forward_style(folds: Sequence[Fold], time: Effect, effects: Sequence[Effect]) -> bool:
    if _roll_on(folds, len(time)) or _roll_on(folds[::-1], len(time)):
        return True
    # Testing the last rows also serves to hold out the last clusters, or to fill in gaps.
    others = (effect for effect in new_effects(effects) if effect is not time)
    if time.shared or any(effect.is_held_out_by(folds) for effect in others):
        return False
    return all(fold.train.max() < fold.test.min() for fold in folds)


def _roll_on(folds: Sequence[Fold], n_rows: int) -> bool:
    """Whether folds train on rows that earlier ones tested, and never the other way round."""
    tested, trained, rolls = np.zeros(n_rows, bool), np.zeros(n_rows, bool), False
    for fold in folds:
        if trained[fold.test].any():
            return False
        rolls = rolls or bool(tested[fold.train].any())
        tested[fold.test] = trained[fold.train] = True
    return rolls
