"""How far fold models lean against their test rows, by having trained on unlike mean labels."""

from dataclasses import replace

import numpy as np

from cvc_torch import tuning
from cvc_torch.design.blocked import can_balance
from cvc_torch.design.held_out import HeldOut
from cvc_torch.design.study import Study
from cvc_torch.families import on_arrays
from cvc_torch.metrics.base import Measure, Summary, indicators


def feels_lean(measure: Measure) -> bool:
    """Whether a lean can bias the measure. In the mean error of numbers, it is a fair cost."""
    return measure.family.has_classes or not isinstance(measure, Summary) or measure.relative


def lean(study: Study, held: HeldOut) -> tuple[float, float]:
    """How much the folds' mean labels lower the predictions' correlation with the labels.

    With it comes their slope: the fall in the mean training label per unit of the test label.
    """
    family = study.problem.family
    labels, means = indicators(held.labels, family), on_arrays(family.mean, held.scores)
    if not np.ptp(means, axis=0).any() or not np.ptp(labels, axis=0).any():
        return 0.0, 0.0
    levels = study.training_means[held.folds]
    fall = -np.sum((labels - labels.mean(axis=0)) * levels) / len(labels)
    of_labels, of_means = labels.var(axis=0).sum(), means.var(axis=0).sum()
    return float(fall / np.sqrt(of_labels * of_means)), float(fall / of_labels)


def needs_balancing(study: Study, ordinary: HeldOut) -> bool:
    """Whether the user's folds, which do not leak, lean enough to be fitted again."""
    if study.leaky or not (
        any(map(feels_lean, study.measures)) and can_balance(study, study.folds)
    ):
        return False
    size, slope = lean(study, ordinary)
    return size > (
        tuning.NEGLIGIBLE_LEAN if slope > tuning.NEGLIGIBLE_SLOPE else tuning.HARMFUL_LEAN
    )


def with_ties_restored(study: Study, blocked: HeldOut) -> HeldOut:
    """The scores of balanced folds, where models that predict just the mean label all tie.

    Rows are whole, so those means still differ a little, which would rank the rows by fold.
    """
    if not study.is_balanced:
        return blocked
    family, scores = study.problem.family, blocked.scores
    means = on_arrays(family.mean, scores)
    same = np.isclose(means, study.training_means[blocked.folds], 1e-9, 0)
    blind = np.bincount(blocked.folds, ~same.reshape(len(same), -1).all(axis=1)) == 0
    if not blind.any():
        return blocked
    scores = scores.copy()
    scores[blind[blocked.folds]] = family.constant_score(study.y)
    return replace(blocked, scores=scores)
