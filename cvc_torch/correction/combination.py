"""One estimate from CV_c and blocked CV, with its confidence interval.

Both estimate the bias of CV: the model by w, and the data by gap = blocked − CV. The model's error
is taken to have a standard deviation τ, the gap has a standard error s, and

    estimate = CV + w + λ (gap − w),      λ = τ² / (τ² + s²)

`docs/method.md` gives the reason for each term, and `docs/accuracy.md` says on which designs the
constants below were fixed.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from cvc_torch.correction.sampling import Sampling, Variance
from cvc_torch.inputs import Floats
from cvc_torch.metrics.base import UNBOUNDED

# A generator misses the bias by about this share of w.
_MODEL_ERROR = 0.5
# A method that recovers only part of the bias misses it by this share.
_PARTIAL_ERROR = 1.0
# Training on a share r of the rows multiplies the gap by about 1 + _SIZE_EFFECT · (1/r − 1).
_SIZE_EFFECT = 0.5
# The error of that factor is _SIZE_EFFECT_ERROR · (1 − r).
_SIZE_EFFECT_ERROR = 2.0
# The units' errors are not independent, as each trains the models that test the others. That adds
# at most half of the variance to a squared error, and all of it to a difference of like learners.
_SHARED_TRAINING, _SHARED_TRAINING_PAIRED = 1.5, 2.0


@dataclass(frozen=True, eq=False)
class Gap:
    """Blocked CV less CV on the same rows.

    Attributes:
        influence: Its vector of `Sampling`.
        fit_noise: By fold, with squares that add up to the variance from the luck of the fits.
        shortfall: The share by which blocked folds would have to grow to train on as many rows.
    """

    value: float
    influence: Floats
    fit_noise: Floats
    shortfall: float

    def variance(self, sampling: Sampling) -> Variance:
        """Its variance by chance alone."""
        own = sampling.variance(self.influence)
        return Variance(own.value + float(self.fit_noise @ self.fit_noise), own.degrees)


@dataclass(frozen=True, eq=False)
class Combined:
    """An estimate, with what its error is made of.

    Attributes:
        influence: Its vector of `Sampling`.
        fit_noise: As in `Gap`.
        model_weight: 1 − λ, the weight of the model.
        mc_error: That of w.
        departure: How far it may be off through the weight of the model.
    """

    value: float
    sampling: Sampling
    influence: Floats
    fit_noise: Floats | float = 0.0
    model_weight: float = 0.0
    mc_error: float = 0.0
    departure: float = 0.0

    def error(self, inflation: float = _SHARED_TRAINING) -> Variance:
        """The variance of the estimate about the fold models' error on new units."""
        own = self.sampling.variance(self.influence)
        others = np.append(
            self.fit_noise, [self.model_weight * np.nan_to_num(self.mc_error), self.departure]
        )
        return Variance(inflation * own.value + float(others @ others), own.degrees)

    def error_of_difference(self, other: "Combined", mc_error: float) -> Variance:
        """The same for this estimate less another of the same rows, given their paired MC error."""
        return Combined(
            self.value - other.value,
            self.sampling,
            self.influence - other.influence,
            self.fit_noise - other.fit_noise,
            max(self.model_weight, other.model_weight),
            mc_error,
            self.departure - other.departure,
        ).error(_SHARED_TRAINING_PAIRED)


def combine(blocked: Combined, gap: Gap, w: float, mc_error: float, *, partial: bool) -> Combined:
    """Move blocked CV towards CV_c as far as the gap's own error leaves room to."""
    sampling, chance = blocked.sampling, gap.variance(blocked.sampling).value
    gap_error = chance + (_SIZE_EFFECT_ERROR * gap.value * gap.shortfall / (1 + gap.shortfall)) ** 2
    if partial or math.isnan(w) or not gap_error > 0:
        return replace(blocked, fit_noise=gap.fit_noise)
    excess = gap.value / (1 + _SIZE_EFFECT * gap.shortfall) - w
    beyond_chance = max(excess**2 - chance, 0)
    # Clustered inputs flatter CV even where the labels are independent, which the model cannot see.
    from_inputs = sampling.variance(blocked.influence - gap.influence).value
    model = max((_MODEL_ERROR * w) ** 2 + np.nan_to_num(mc_error) ** 2 + from_inputs, beyond_chance)
    model_weight = float(gap_error / (model + gap_error))
    shift = w + (1 - model_weight) * excess - gap.value
    # The part of the gap that is left out takes its sampling error with it.
    dropped = min(max(-shift / gap.value, 0), 1) if gap.value else 0.0
    return Combined(
        blocked.value + shift,
        sampling,
        blocked.influence - dropped * gap.influence,
        (1 - model_weight) * gap.fit_noise,
        model_weight,
        mc_error,
        model_weight * math.copysign(math.sqrt(beyond_chance), excess),
    )


def unchecked(cv: Combined, w: float, mc_error: float, *, partial: bool) -> Combined:
    """CV_c where no blocked folds can check it, so that the model's whole error remains."""
    departure = w * (_PARTIAL_ERROR if partial else _MODEL_ERROR)
    return replace(cv, value=cv.value + w, model_weight=1.0, mc_error=mc_error, departure=departure)


def interval(
    value: float,
    error: Variance,
    confidence: float,
    limits: tuple[float, float] = UNBOUNDED,
    trials: float = math.inf,
) -> tuple[float, float]:
    """The values θ with (value − θ)² ≤ t² Var(θ), where Var(θ) ∝ the distances to the limits.

    For a rate that is Wilson's interval, which stays in range and is not empty at 0 errors.
    There it rests on the number of units, or on `trials` if fewer of them could have erred.
    """
    if not (math.isfinite(value) and math.isfinite(error.value) and error.degrees > 0):
        return math.nan, math.nan
    # With one unit holding nearly all the rows, t would have no bound.
    t = stats.t.isf((1 - confidence) / 2, max(error.degrees, 1))
    # Var(θ) / Var(value) is the product of 1 + (θ − value) / reach over the limits.
    finite = [limit for limit in limits if math.isfinite(limit)]
    reaches = [value - limit for limit in finite]
    if all(abs(reach) > 1e-12 * max(map(abs, finite)) for reach in reaches):
        slope = sum(1 / reach for reach in reaches)
        bend = 1 / math.prod(reaches) if len(reaches) == 2 else 0.0
        scale = t**2 * error.value
        leading, half = 1 - scale * bend, scale * slope / 2
        root = math.sqrt(half**2 + leading * scale)
        low, high = (value + (half + sign * root) / leading for sign in (-1, 1))
    else:
        # At a limit, as if every unit were a single trial.
        span = (limits[1] - limits[0]) * t**2 / (min(error.degrees + 1, trials) + t**2)
        width = max(span if len(reaches) == 2 else 0.0, t * math.sqrt(error.value))
        low, high = value - width, value + width
    return float(max(low, limits[0])), float(min(high, limits[1]))
