"""The GLM with no effects, which starts the other fits and detects separation."""

import numpy as np

from cvc_torch.families import Family
from cvc_torch.inputs import Floats
from cvc_torch.learners.glmm.solution import Solution
from cvc_torch.learners.glmm.stack import Stack

_MAX_STEPS, _MAX_HALVINGS = 60, 60
# A direction with less than this share of the usual information counts as separated.
_LOST_INFORMATION = 1e-4


def constant_fit(stack: Stack, constants: Floats) -> Floats:
    """The coefficients (b, p) that give each member its constant score, on average."""
    coefficients = np.zeros((len(stack), stack.design.shape[2]))
    coefficients[:, 0] = constants - stack.mean(stack.offset)
    return coefficients


def fit_independent(stack: Stack, family: Family, constants: Floats) -> list[Solution]:
    """Newton's method with step halving; for Gaussian labels, least squares in one step."""
    coefficients, dispersion = constant_fit(stack, constants), np.ones(len(stack))

    def height(at: Floats) -> Floats:
        return stack.log_likelihood(family, stack.scores(at), dispersion)

    reached, moving = height(coefficients), np.ones(len(stack), bool)
    ridge = 1e-12 * np.eye(coefficients.shape[1])
    for _ in range(_MAX_STEPS):
        slopes, weights = stack.derivatives(family, stack.scores(coefficients), dispersion)
        gradient = (slopes[:, None] @ stack.design)[:, 0]
        step = np.linalg.solve(_information(stack, weights) + ridge, gradient[..., None])[..., 0]
        step[~moving] = 0
        moving &= ~(family.quadratic | ((step * gradient).sum(axis=1) < 1e-6))
        if not moving.any():
            coefficients += step
            break
        for _ in range(_MAX_HALVINGS):
            trial = height(coefficients + step)
            worse = moving & ~(trial >= reached)
            if not worse.any():
                reached = trial
                break
            step[worse] /= 2
        coefficients += step
    if family.has_dispersion:
        dispersion = stack.mean((stack.y - stack.scores(coefficients)) ** 2).clip(min=1e-300)
    return [
        Solution(own, (), float(noise), float(value), not unfinished)
        for own, noise, value, unfinished in zip(
            coefficients, dispersion, height(coefficients), moving, strict=True
        )
    ]


def separated(stack: Stack, family: Family, constants: Floats, fits: list[Solution]) -> np.ndarray:
    """For each member, whether a direction of the features has lost all its information."""
    if family.quadratic:
        return np.zeros(len(stack), bool)
    scores, ones = stack.scores(np.array([fit.coefficients for fit in fits])), np.ones(len(stack))
    weights = stack.derivatives(family, scores, ones)[1]
    usual = stack.derivatives(family, np.broadcast_to(constants[:, None], scores.shape), ones)[1]
    floor = _LOST_INFORMATION * stack.mean(usual).clip(max=1)
    if (weights >= floor[:, None] * stack.present).all():
        return np.zeros(len(stack), bool)
    least = np.linalg.eigvalsh(_information(stack, weights))[:, 0]
    return least < floor * stack.present.sum(axis=1)


def _information(stack: Stack, weights: Floats) -> Floats:
    return stack.design.swapaxes(1, 2) @ (stack.design * weights[..., None])
