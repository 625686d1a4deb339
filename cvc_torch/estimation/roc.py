"""ROC curves, and their correction at every threshold, by sorting and cumulative sums."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.integrate import trapezoid
from scipy.optimize import isotonic_regression

from cvc_torch.inputs import Floats

_SAME_AREA = 1e-9


@dataclass(frozen=True, eq=False)
class Curve:
    """One ROC curve from (0, 0) to (1, 1); all arrays have shape (t,).

    Point j calls a row positive if its score is above `thresholds[j]`. The thresholds fall from
    +inf to -inf, or are NaN if the curve is a mixture of others.
    """

    thresholds: Floats
    fpr: Floats
    tpr: Floats

    @property
    def auc(self) -> float:
        """The area under the curve; tied scores count one half."""
        return float(trapezoid(self.tpr, self.fpr))


def roc_curve(y: Floats, scores: Floats) -> Curve:
    """The ordinary ROC curve of 0/1 labels, which must hold both classes."""
    thresholds = np.concatenate([[np.inf], np.unique(scores)[-2::-1], [-np.inf]])
    negatives, positives = (weight_above(thresholds, scores, w) for w in (1 - y, y))
    return Curve(thresholds, negatives / negatives[-1], positives / positives[-1])


def weight_above(thresholds: Floats, scores: Floats, weights: Floats) -> Floats:
    """For each of the falling thresholds, the total weight of the scores above it."""
    first_below = np.searchsorted(-thresholds, -scores, side="right")
    return np.bincount(first_below, weights, len(thresholds)).cumsum()


def corrected_curve(curve: Curve, bias: Floats, prevalence: float) -> Curve:
    """Move each point by `bias`, the w_cv of the indicator of a score above its threshold."""
    if not bias.any():
        return curve
    return Curve(
        curve.thresholds,
        _as_rates(curve.fpr + bias / (1 - prevalence)),
        _as_rates(curve.tpr - bias / prevalence),
    )


def auc_slope(curve: Curve, prevalence: float) -> Callable[[Floats], Floats]:
    """The L2 of a score for which w_cv is the AUC's correction, before any clipping.

    The corrected area is linear in the bias at each threshold, so it has a per-row part like any
    loss, which gives it a Monte Carlo error in the same way.
    """
    rates = curve.fpr / prevalence + curve.tpr / (1 - prevalence)
    midpoints = (rates[1:] + rates[:-1]) / 2
    rising = -curve.thresholds
    return lambda scores: midpoints[np.searchsorted(rising, -scores, side="right") - 1]


def with_area(curve: Curve, area: float, others: Sequence[Curve]) -> Curve:
    """The curve, mixed vertically with the first of `others` that can bring it to this area."""
    gap = area - curve.auc
    if abs(gap) < _SAME_AREA:
        return curve
    # Chance, a perfect ranking and its reverse reach any area that the others do not.
    corners = [_through(0.5, 0.5), _through(0, 1), _through(1, 0)]
    other = next(own for own in (*others, *corners) if np.sign(gap) * (area - own.auc) < _SAME_AREA)
    share, fpr = min(gap / (other.auc - curve.auc), 1), np.union1d(curve.fpr, other.fpr)
    tpr = (1 - share) * _heights(curve, fpr) + share * _heights(other, fpr)
    return Curve(np.full(len(tpr), np.nan), fpr.repeat(2), tpr)


def _through(fpr: float, tpr: float) -> Curve:
    return Curve(np.full(3, np.nan), np.array([0.0, fpr, 1.0]), np.array([0.0, tpr, 1.0]))


def _heights(curve: Curve, fpr: Floats) -> Floats:
    """The foot and then the top of the curve at each rate, as it may rise straight up there."""
    foot, top = np.searchsorted(curve.fpr, fpr), np.searchsorted(curve.fpr, fpr, side="right") - 1
    between = np.interp(fpr, curve.fpr, curve.tpr)
    return np.where(foot <= top, curve.tpr[[foot, top]], between).T.ravel()


def _as_rates(rates: Floats) -> Floats:
    # Isotonic regression, unlike a running maximum, does not push a noisy curve one way.
    inner = isotonic_regression(rates[1:-1]).x.clip(0, 1) if len(rates) > 2 else []
    return np.concatenate([[0.0], inner, [1.0]])
