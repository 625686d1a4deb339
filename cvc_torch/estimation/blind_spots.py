"""What the spread between units cannot show of an estimate's error.

It all fades on a large study. On a small one it can be all the error that there is, as when a model
predicts one class for every row.
"""

import math
from contextlib import suppress
from functools import partial

import numpy as np

from cvc_torch import tuning
from cvc_torch.estimation.sampling import Sampling
from cvc_torch.families import Family, LabelKind, on_arrays
from cvc_torch.metrics.base import CLASS, RANK, Measure, indicators
from cvc_torch.metrics.confusion import predicted_classes
from cvc_torch.metrics.scored import Scored

# With their negatives, these stand for a standard normal: equally likely, with a variance of 1.
_NODES = (0.23, 0.75, 1.54)
_STEP = 1e-5


def level_cost(measure: Measure, held: Scored, value: float, sampling: Sampling) -> float:
    """The mean change from the measure's `value` if all scores are off by their level's error.

    A model learns the sample's mean label, which is not that of future rows. For a squared error
    the cost is the variance of the mean residual, and for a ranking it is 0.
    """
    family, y = measure.family, held.labels
    if measure.reads == RANK and family.label_kind is not LabelKind.SEVERAL_CLASSES:
        return 0.0
    labels = indicators(y, family)
    residuals = labels - on_arrays(family.mean, held.scores)
    # However wild a model is, the sample's luck moves its level no further than the mean label.
    error_of = partial(np.apply_along_axis, sampling.error_of_mean, 0)
    errors = np.fmin(error_of(residuals, held.rows), error_of(labels, held.rows))
    mean, step = labels.mean(axis=0), _STEP * errors
    on_scores = (family.clipped_score(mean + step) - family.clipped_score(mean - step)) / (
        2 * _STEP
    )
    # As one class gains another loses, so half of them move each way.
    rng, signs = np.random.default_rng(0), (-1) ** np.arange(errors.size)
    shifts = [node * rng.permutation(signs) * on_scores for node in _NODES]
    # Shifted scores may lie where a metric of the user's own is not defined.
    with suppress(ValueError), np.errstate(all="ignore"):
        shifted = (held.with_scores(held.scores + sign * own) for own in shifts for sign in (1, -1))
        if math.isfinite(cost := np.mean([measure.value(own) for own in shifted]) - value):
            return float(cost)
    return 0.0


def unseen_error(measure: Measure, held: Scored, value: float) -> float:
    """The standard error from the class that is predicted least, if that is hardly ever.

    Future rows will get that prediction now and then, rightly or wrongly. One more row of either
    kind shows what this does to the measure's `value`, and counts for less the more there are.
    """
    if measure.reads != CLASS or len(classes := np.unique(held.labels).astype(np.intp)) < 2:
        return 0.0
    family, y = measure.family, held.labels
    predicted = predicted_classes(held.scores, family)
    rarest = classes[predicted.sum(axis=0)[classes].argmin()]
    commonest = max(classes[classes != rarest], key=np.bincount(y.astype(np.intp)).__getitem__)
    sure = family.clipped_score(indicators(np.array([1.0 * rarest]), family))
    variance = 0.0
    for label in (rarest, commonest):
        one_more = held.take(np.append(np.arange(len(y)), np.argmax(y == label)))
        change = measure.value(one_more.with_scores(np.concatenate([held.scores, sure]))) - value
        variance += np.nan_to_num(change) ** 2 * math.exp(-predicted[y == label, rarest].sum())
    return math.sqrt(tuning.EMPTY_CELL_VARIANCE * variance)


def tail_weight(family: Family, held: Scored) -> float:
    """The kurtosis of the rows' errors over a normal's 3, and at least 1; for classes, 1.

    Rows are many, so they show a heavy tail even where the sample lacks its worst units.
    """
    if family.has_classes:
        return 1.0
    errors = held.labels - on_arrays(family.mean, held.scores)
    errors -= errors.mean()
    squares = (errors / (np.abs(errors).max() or 1)) ** 2
    return max(float(np.mean(squares**2) / (3 * np.mean(squares) ** 2 or 1)), 1.0)
