"""The GLM with no effects, which starts the other fits and detects separation."""

import numpy as np

from cvc_torch.families import Family, on_arrays
from cvc_torch.inputs import Floats
from cvc_torch.learners.glmm.solution import Solution

_MAX_STEPS = 60
# A direction with less than this share of the usual information is held by extreme scores alone.
_LOST_INFORMATION = 1e-4


def fit_independent(design: Floats, y: Floats, offset: Floats, family: Family) -> Solution:
    """Newton's method with step halving; for Gaussian labels, least squares in one step."""

    def height(coefficients: Floats, dispersion: float = 1.0) -> float:
        return on_arrays(family.log_prob, y, offset + design @ coefficients, [dispersion]).sum()

    coefficients = np.zeros(design.shape[1])
    coefficients[0] = family.constant_score(y) - offset.mean()
    reached, converged = height(coefficients), False
    for _ in range(_MAX_STEPS):
        slopes, weights = on_arrays(family.derivatives, y, offset + design @ coefficients)
        gradient = design.T @ slopes
        information = design.T @ (design * weights[:, None])
        step = np.linalg.solve(information + 1e-12 * np.eye(len(gradient)), gradient)
        if converged := family.quadratic or step @ gradient < 1e-6:
            coefficients += step
            break
        while not (trial := height(coefficients + step)) >= reached and np.abs(step).max() > 1e-12:
            step /= 2
        coefficients, reached = coefficients + step, trial
    dispersion = 1.0
    if family.has_dispersion:
        dispersion = max(float(np.mean((y - offset - design @ coefficients) ** 2)), 1e-300)
    return Solution(coefficients, (), dispersion, height(coefficients, dispersion), converged)


def separated(design: Floats, y: Floats, offset: Floats, family: Family, fit: Solution) -> bool:
    """Whether some direction of the features has lost all its information to extreme scores."""
    if family.quadratic:
        return False
    weights = on_arrays(family.derivatives, y, offset + design @ fit.coefficients)[1]
    usual = on_arrays(family.derivatives, y, np.full(len(y), family.constant_score(y)))[1]
    floor = _LOST_INFORMATION * min(usual.mean(), 1)
    if weights.min() > floor:
        return False
    return bool(np.linalg.eigvalsh(design.T @ (design * weights[:, None]) / len(y))[0] < floor)
