"""How many pairs of twins are enough: those whose noise is small beside the other errors."""

import math
from collections.abc import Callable, Iterable

from cvc_torch import tuning
from cvc_torch.design.study import Study
from cvc_torch.estimation.assessment import assess
from cvc_torch.estimation.evidence import Evidence
from cvc_torch.metrics.resolving import own_loss

Evidences = dict[str, Evidence]


def with_enough_pairs(study: Study, most: int, with_pairs: Callable[[int], Evidences]) -> Evidences:
    """Ask for more pairs in rounds, until their noise is small or there are `most`."""
    # Folds that are not random may differ, so the first round reaches them all.
    fewest = tuning.FEWEST_PAIRS if study.random else len(study.folds)
    count = min(most, max(fewest, most // tuning.FIRST_ROUND_DIVISOR))
    while True:
        evidences = with_pairs(count)
        if count == most or (wanted := _pairs_wanted(study, evidences.values())) <= count:
            return evidences
        count = min(wanted, most)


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
