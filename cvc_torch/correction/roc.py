"""ROC curves, and their correction at every threshold, by sorting and cumulative sums."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import trapezoid
from scipy.optimize import isotonic_regression

from cvc_torch.inputs import Floats


@dataclass(frozen=True, eq=False)
class Curve:
    """One ROC curve from (0, 0) to (1, 1); all arrays have shape (t,).

    Point j calls a row positive if its score is above `thresholds[j]`. The thresholds fall from
    +inf to -inf.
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


def _as_rates(rates: Floats) -> Floats:
    # Isotonic regression, unlike a running maximum, does not push a noisy curve one way.
    inner = isotonic_regression(rates[1:-1]).x.clip(0, 1) if len(rates) > 2 else []
    return np.concatenate([[0.0], inner, [1.0]])
