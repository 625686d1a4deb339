"""The paired difference between two learners' estimates."""

import math

import numpy as np

from cvc_torch.design.study import Study
from cvc_torch.estimation.assessment import Assessment
from cvc_torch.estimation.estimates import Estimate
from cvc_torch.estimation.intervals import interval
from cvc_torch.twins.bootstrap import Bootstrap


def difference(study: Study, own: Assessment, other: Assessment, twins: Bootstrap) -> Estimate:
    """One learner's estimate less another's, with paired errors; `twins` has their pairs."""
    first, second = own.estimate, other.estimate
    # A correction in closed form has no replicates; it is the same for every pair.
    gaps = np.subtract(first.replicates or first.correction, second.replicates or second.correction)
    paired = all(e.replicates or e.mc_error == 0 for e in (first, second))
    if paired and (first.replicates or second.replicates):
        mc_error, replicates = twins.averaging.mean_and_error(gaps)[1], tuple(gaps.tolist())
    else:
        mc_error, replicates = math.hypot(first.mc_error, second.mc_error), ()
        if own is other and not math.isnan(mc_error):
            mc_error = 0.0
    error = own.combined.error_of_difference(other.combined, mc_error)
    return Estimate(
        first.cv - second.cv,
        first.correction - second.correction,
        mc_error,
        first.blocked - second.blocked,
        replicates,
        estimate=first.estimate - second.estimate,
        interval=interval(first.estimate - second.estimate, error, study.confidence),
        standard_error=math.sqrt(error.value),
        higher_is_better=first.higher_is_better,
    )


def is_beaten(study: Study, own: Assessment, best: Assessment, gap: Estimate, count: int) -> bool:
    """Whether the `gap` to the best of `count` learners is beyond chance.

    Any two of them might have come first and last, so all the pairs share the level (Bonferroni).
    """
    error = own.combined.error_of_difference(best.combined, gap.mc_error)
    level = (1 - study.confidence) / math.comb(count, 2)
    low, high = interval(gap.estimate, error, 1 - level)
    return low > 0 or high < 0
