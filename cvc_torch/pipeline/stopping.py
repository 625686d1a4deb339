"""How many pairs of twins are enough: those whose noise is small beside the other errors."""

import math
from collections.abc import Iterable

from cvc_torch import tuning
from cvc_torch.design.study import Study
from cvc_torch.estimation.assessment import assess
from cvc_torch.estimation.evidence import Evidence
from cvc_torch.metrics.resolving import own_loss


def first_pair_count(study: Study, most: int) -> int:
    """The number of pairs in the first round."""
    # Folds that are not random may differ, so it reaches them all.
    fewest = tuning.FEWEST_PAIRS if study.random else len(study.folds)
    return min(most, max(fewest, most // tuning.FIRST_ROUND_DIVISOR))


def next_pair_count(study: Study, count: int, most: int, evidences: Iterable[Evidence]) -> int:
    """The number of pairs to have after another round; the present `count` if that is enough."""
    return most if count == most else min(max(_pairs_wanted(study, evidences), count), most)


def _pairs_wanted(study: Study, evidences: Iterable[Evidence]) -> int:
    """The number of pairs at which every learner's MC error should be small enough.

    One fixed loss decides, so that the pairs do not depend on which metrics were asked for.
    """
    wanted = 0
    for evidence in evidences:
        found = assess(study, evidence, [own_loss(study.problem.family)])[0].estimate
        tolerated = max(
            tuning.MC_SHARE_OF_ERROR * found.standard_error,
            tuning.MC_SHARE_OF_CORRECTION * abs(found.correction),
        )
        excess = (found.mc_error / tolerated) ** 2 if tolerated > 0 else math.inf
        # An MC error from few pairs is itself rough, so a round at most doubles them.
        growth = 2 if math.isnan(excess) else min(excess, 2)
        wanted = max(wanted, math.ceil(growth * len(evidence.bootstrap.replicates)))
    return wanted
