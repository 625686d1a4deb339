"""How many pairs of twins are enough: those whose noise is small beside the sampling error."""

import math
from collections.abc import Sequence

from cvc_torch.correction.assessment import Evidence, assess
from cvc_torch.correction.study import Study
from cvc_torch.metrics.resolving import own_loss

# An MC error of this share of the standard error adds a ninth to the variance of CV_c.
_TOLERATED_SHARE = 1 / 3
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
        drawn, tolerated = (
            len(evidence.bootstrap.replicates),
            _TOLERATED_SHARE * found.standard_error,
        )
        excess = (found.mc_error / tolerated) ** 2 if tolerated > 0 else math.inf
        wanted = max(wanted, math.ceil(drawn * excess) if math.isfinite(excess) else most)
    return min(wanted, most)
