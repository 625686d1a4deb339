"""A confidence interval from an estimate and its variance.

It holds the values θ with (estimate − θ)² ≤ t² Var(θ). The variance is not the same at every θ: it
shrinks towards a limit of the metric, and grows along a long tail.
"""

import math

from scipy import stats

from cvc_torch import tuning
from cvc_torch.estimation.sampling import Variance
from cvc_torch.metrics.base import UNBOUNDED


def interval(
    value: float,
    error: Variance,
    confidence: float,
    limits: tuple[float, float] = UNBOUNDED,
    trials: float = math.inf,
) -> tuple[float, float]:
    """The interval (low, high), within the limits.

    For a rate that is Wilson's interval, which stays in range and is not empty at 0 errors.
    There it rests on the number of units, or on `trials` if fewer of them could have erred.
    """
    if not (math.isfinite(value) and math.isfinite(error.value) and error.degrees > 0):
        return math.nan, math.nan
    # With one unit holding nearly all the rows, t would have no bound.
    t = stats.t.isf((1 - confidence) / 2, max(error.degrees, 1))
    half = t * math.sqrt(error.value)
    finite = [limit for limit in limits if math.isfinite(limit)]
    reaches = [value - limit for limit in finite]
    if any(abs(reach) <= 1e-12 * max(map(abs, finite)) for reach in reaches):
        # At a limit, as if every unit were a single trial.
        span = (limits[1] - limits[0]) * t**2 / (min(error.degrees + 1, trials) + t**2)
        width = max(span if len(reaches) == 2 else 0.0, half)
        ends = [-width, width]
    elif len(reaches) == 2:
        # Var(θ) / Var(value) is the product of 1 + (θ − value) / reach over the limits.
        ends = _ends(half, sum(half / reach for reach in reaches), half**2 / math.prod(reaches))
    else:
        ends = _ends(half, sum(half / reach for reach in reaches))
        if (skew := abs(error.skew) - tuning.CHANCE_SKEW) > 0:
            growth = min(tuning.GROWTH_PER_SKEW * error.tail_weight * skew, tuning.MOST_GROWTH)
            # A tail moves only its own end.
            ends.append(math.copysign(_ends(half, t * growth)[1], error.skew))
    return float(max(value + min(ends), limits[0])), float(min(value + max(ends), limits[1]))


def _ends(half: float, slope: float, bend: float = 0.0) -> list[float]:
    """The distances half · x at which x² = 1 + slope · x + bend · x²."""
    root = math.sqrt(slope**2 / 4 + 1 - bend)
    return [half * (slope / 2 + sign * root) / (1 - bend) for sign in (-1, 1)]
