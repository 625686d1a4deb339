"""How many pairs of twins are enough: those whose noise is small beside the other errors."""

import math
from collections.abc import Sequence

from cvc_torch.correction.assessment import Evidence, assess
from cvc_torch.correction.study import Study
from cvc_torch.metrics.resolving import own_loss

# An MC error is small if it is the first share of the estimate's standard error, or the second of
# w, by which the model errs far more than that anyway.
_SHARE_OF_ERROR, _SHARE_OF_CORRECTION = 1 / 3, 1 / 5
_FEWEST_PAIRS, _FIRST_SHARE = 3, 4


def first_pairs(study: Study, most: int) -> int:
    """The size of the first round. Folds that are not random may differ, so it reaches them all."""
    return min(most, max(_FEWEST_PAIRS if study.random else len(study.folds), most // _FIRST_SHARE))


def pairs_wanted(study: Study, evidences: Sequence[Evidence], most: int) -> int:
    """The number of pairs at which every learner's MC error should be small enough.

    One fixed loss decides, so that the pairs do not depend on which metrics were asked for.
    """
    wanted = 0
    for evidence in evidences:
        found = assess(study, evidence, own_loss(study.problem.family)).estimate
        tolerated = max(
            _SHARE_OF_ERROR * found.standard_error, _SHARE_OF_CORRECTION * abs(found.correction)
        )
        excess = (found.mc_error / tolerated) ** 2 if tolerated > 0 else math.inf
        # An MC error from few pairs is itself rough, so a round at most doubles them.
        growth = 2 if math.isnan(excess) else min(excess, 2)
        wanted = max(wanted, math.ceil(growth * len(evidence.bootstrap.replicates)))
    return min(wanted, most)
