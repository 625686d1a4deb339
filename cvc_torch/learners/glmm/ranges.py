"""Where to look for a field's range, and when not to believe the one that was found."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from cvc_torch.effects.base import Effect
from cvc_torch.families import Family
from cvc_torch.inputs import Floats
from cvc_torch.learners.glmm.solution import HUGE_VARIANCE, Solution


def candidate_ranges(points: Floats) -> Floats:
    """The likelihood is flat far from the right range, so a fit starts from the best of these."""
    places = np.unique(points, axis=0)
    if len(places) < 2:
        raise ValueError("coords holds one place only, so a spatial field has nothing to vary on")
    nearest = np.median(KDTree(places).query(places, 2)[0][:, 1])
    extent = np.linalg.norm(np.ptp(places, axis=0))
    return np.geomspace(2 * nearest, max(extent / 2, 2 * nearest), 7)


def range_ran_off(solution: Solution, effects: Sequence[Effect], family: Family) -> bool:
    """Whether a range ran off to where the approximate likelihood no longer describes a field.

    As it shrinks to nothing, Laplace's method favours a huge effect for each row. As it outgrows
    the map, the product over tiles sees an intercept for each tile.
    """
    pairs = list(zip(effects, solution.covariances, strict=True))
    huge = any(c.variance * e.variance_scale > HUGE_VARIANCE for e, c in pairs)
    fitted = [(e, c.range) for e, c in pairs if c.range is not None and e.known()[-1] is None]
    if fitted and huge and not family.has_dispersion:
        return True
    for effect, found in fitted:
        arguments = effect.gpboost_arguments()
        outgrown = found > np.linalg.norm(np.ptp(arguments["gp_coords"], axis=0))
        if outgrown and len(np.unique(arguments.get("cluster_ids", 0))) > 1:
            return True
    return False
