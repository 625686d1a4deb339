"""Checking the model: CV_c and blocked CV estimate one quantity, so they should agree."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from cvc_torch.correction.estimates import Estimate
from cvc_torch.effects.base import Effect
from cvc_torch.inputs import Floats, Rows

_LEVEL = 0.05
# Even with the right effects, a generator fitted from an imperfect learner misses by up to this
# share of the bias. Without the allowance, every large data set would set the warning off.
_ALLOWANCE = 0.3


def disagreement(
    estimate: Estimate, gaps: Floats, rows: Rows, effects: Sequence[Effect]
) -> float | None:
    """How many standard errors blocked CV lies above CV_c, or None if they are in keeping.

    Args:
        estimate: The loss to check.
        gaps: Its value under blocked folds less that under ordinary ones, for each of `rows`.
        rows: The rows that the ordinary folds test.
        effects: The new effects, by whose units the standard error is clustered.
    """
    variance, degrees = 0.0, len(rows)
    for effect in effects:
        units = np.unique(effect.blocks[rows], return_inverse=True)[1]
        sums = np.bincount(units, gaps - gaps.mean())
        if len(sums) < 2:
            return None
        # Adding one term per effect counts rows in both twice, which errs towards silence.
        variance += len(sums) / (len(sums) - 1) * float(sums @ sums) / len(rows) ** 2
        degrees = min(degrees, len(sums) - 1)
    noise = np.nan_to_num(estimate.mc_error) ** 2
    if variance + noise == 0:
        return None
    # Welch–Satterthwaite: a Monte Carlo error from few pairs is itself uncertain.
    share = noise / (variance + noise)
    combined = 1 / ((1 - share) ** 2 / degrees + share**2 / max(len(estimate.replicates) - 1, 1))
    error, gap = np.sqrt(variance + noise), gaps.mean() - estimate.correction
    allowed = _ALLOWANCE * min(abs(gaps.mean()), abs(estimate.correction))
    beyond_chance = abs(gap) - allowed > error * stats.t.isf(_LEVEL / 2, combined)
    return float(gap / error) if beyond_chance else None
