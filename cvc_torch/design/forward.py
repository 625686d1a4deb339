"""Forward-only folds, which show whether later periods are harder than blocked folds say.

Blocked folds train on both sides of a period. That is as good as training on the past alone if the
series is stationary, and flatters the model if it drifts. But the past alone is also fewer rows. A
control fold trains on as few from both sides, so that what that costs is not taken for drift.
"""

from collections.abc import Sequence

import numpy as np

from cvc_torch import tuning
from cvc_torch.design.study import Study
from cvc_torch.effects.base import Effect, new_effects
from cvc_torch.effects.fold import Fold
from cvc_torch.effects.time.effect import Temporal
from cvc_torch.inputs import Floats


def row_times(effects: Sequence[Effect]) -> Floats | None:
    """The time of each row, if future rows come from later periods."""
    series = (effect for effect in new_effects(effects) if isinstance(effect, Temporal))
    return next((effect.points[:, 0] for effect in series), None)


def forward_folds(study: Study) -> dict[int, tuple[Fold, Fold]]:
    """By position, the latest folds without their later training rows, and without the earliest.

    The first are cut from unbalanced folds, as balancing would tell the past where the labels are
    heading. Their controls are cut from the balanced ones, against which they are measured. There
    are none without an effect in time.
    """
    if (times := row_times(study.problem.effects)) is None:
        return {}
    whole, balanced = (
        (study.unbalanced, study.blocked) if study.leaky else (study.folds, study.folds)
    )
    if study.withheld:
        # The latest fold is then its own forward-only one, which costs no fit.
        whole = balanced
    forward, late = {}, np.quantile(times, 1 - tuning.LATE_SHARE)
    for position, fold in enumerate(whole):
        past = fold.train[times[fold.train] < times[fold.test].min()]
        if np.median(times[fold.test]) >= late and len(past) >= tuning.LEAST_PAST_SHARE * len(
            fold.train
        ):
            train = balanced[position].train
            latest = np.argsort(times[train], kind="stable")[-len(past) :]
            forward[position] = Fold(past, fold.test), Fold(train[np.sort(latest)], fold.test)
    return forward
