"""One estimate from CV_c and blocked CV, with its standard error.

Both estimate the bias of CV: the model by w, and the data by gap = blocked − CV. The model's error
is taken to have a standard deviation τ, the gap has a standard error s, and

    estimate = CV + w + λ (gap − w),      1 − λ = s_b² / (τ² + s²)

where s_b² is the part of s² that blocked CV's own error makes up.

`docs/method.md` gives the reason for each term.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from cvc_torch import tuning
from cvc_torch.estimation.sampling import Sampling, Variance
from cvc_torch.inputs import Floats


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
        level: What a model's level costs if it is off by its standard error. The true cost is this
            times a χ² with one degree of freedom, and so has a variance of twice its square.
        unseen: The standard error from kinds of prediction that are too rare to have occurred.
        tail_weight: As in `Variance`.
        shares_training: Whether each unit helped to train the models that test the others.
    """

    value: float
    sampling: Sampling
    influence: Floats
    fit_noise: Floats | float = 0.0
    model_weight: float = 0.0
    mc_error: float = 0.0
    departure: float = 0.0
    level: float = 0.0
    unseen: float = 0.0
    tail_weight: float = 1.0
    shares_training: bool = True

    def error(self, inflation: float | None = None) -> Variance:
        """The variance of the estimate about the fold models' error on new units."""
        if inflation is None:
            inflation = tuning.SHARED_TRAINING if self.shares_training else 1.0
        own = self.sampling.variance(self.influence)
        twins, level = self.model_weight * np.nan_to_num(self.mc_error), math.sqrt(2) * self.level
        others = np.append(self.fit_noise, [twins, self.departure, level, self.unseen])
        return replace(
            own, value=inflation * own.value + float(others @ others), tail_weight=self.tail_weight
        )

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
            self.level - other.level,
            self.unseen - other.unseen,
        ).error(tuning.SHARED_TRAINING_PAIRED if self.shares_training else 1.0)


def combine(blocked: Combined, gap: Gap, w: float, mc_error: float, *, partial: bool) -> Combined:
    """Move blocked CV towards CV_c as far as the gap's own error leaves room to."""
    sampling, chance = blocked.sampling, gap.variance(blocked.sampling).value
    from_size = tuning.SIZE_EFFECT_ERROR * gap.value * gap.shortfall / (1 + gap.shortfall)
    if partial or math.isnan(w) or not math.isfinite(chance) or not (chance > 0 or from_size):
        return replace(blocked, fit_noise=gap.fit_noise)
    # Balanced folds hide up to twice the level's cost, which CV_c includes.
    gap_error = chance + from_size**2 + (2 * blocked.level) ** 2
    excess = gap.value / (1 + tuning.SIZE_EFFECT * gap.shortfall) - w
    beyond_chance = max(excess**2 - chance, 0)
    of_blocked, of_gap, of_cv = (
        sampling.variance(own).value
        for own in (blocked.influence, gap.influence, blocked.influence - gap.influence)
    )
    # Clustered inputs flatter CV even where the labels are independent, which the model cannot see.
    model = max((tuning.MODEL_ERROR * w) ** 2 + np.nan_to_num(mc_error) ** 2 + of_cv, beyond_chance)
    # Where the gap is noisy because CV is, as for a rare outcome, CV_c is no refuge from that.
    from_cv = of_gap - np.clip((of_blocked + of_gap - of_cv) / 2, 0, of_gap)
    model_weight = float((gap_error - from_cv) / (model + gap_error))
    to_corrected = w - gap.value
    shift = to_corrected + (1 - model_weight) * excess
    # The estimate stays between blocked CV and CV_c.
    shift = float(np.clip(shift, min(to_corrected, 0), max(to_corrected, 0)))
    # The part of the gap that is left out takes its sampling error with it.
    dropped = min(max(-shift / gap.value, 0), 1) if gap.value else 0.0
    return replace(
        blocked,
        value=blocked.value + shift,
        influence=blocked.influence - dropped * gap.influence,
        fit_noise=(1 - model_weight) * gap.fit_noise,
        model_weight=model_weight,
        mc_error=mc_error,
        departure=model_weight * math.copysign(math.sqrt(beyond_chance), excess),
    )


def unchecked(cv: Combined, w: float, mc_error: float, *, partial: bool) -> Combined:
    """CV_c where no blocked folds can check it, so that the model's whole error remains."""
    departure = w * (tuning.PARTIAL_ERROR if partial else tuning.MODEL_ERROR)
    return replace(cv, value=cv.value + w, model_weight=1.0, mc_error=mc_error, departure=departure)
