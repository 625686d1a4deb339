"""Predicted effects R û, where û maximises Σ log p(y | scores + R u) − uᵀu / 2 on training rows."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from cvc_torch.effects.base import Covariance, Effect, side_by_side, terms_of
from cvc_torch.effects.solver import solve_effects
from cvc_torch.families import Family, on_arrays
from cvc_torch.fitting.protocol import Fit, Problem
from cvc_torch.inputs import Floats

_MAX_STEPS = 100


def predicted_effects(
    effects: Sequence[Effect],
    covariances: Sequence[Covariance],
    dispersion: float,
    family: Family,
    y: Floats,
    scores: Floats,
) -> Floats:
    """The sum of the shared effects on the rows after the first len(y), which are for training.

    New effects are estimated too, so that they do not pass for shared ones, and then left out.
    There is a covariance for each of `terms_of(effects)`.
    """
    terms = terms_of(effects)
    roots = [term.root(own) for term, own in zip(terms, covariances, strict=True)]
    root = side_by_side(roots, len(effects[0]))
    mode = posterior_mode(root[: len(y)], family, y, scores, dispersion)
    shared = np.repeat([term.is_predicted for term in terms], [r.shape[1] for r in roots])
    return root[len(y) :] @ (mode * shared)


def shared_effects(
    problem: Problem, fit: Fit, covariances: Sequence[Covariance], dispersion: float, scores: Floats
) -> Floats:
    """What to add to the test rows' scores, given the fixed `scores` of the training rows."""
    if not any(effect.is_predicted for effect in problem.effects):
        return np.zeros(len(fit.test))
    effects = [effect.take(np.concatenate([fit.train, fit.test])) for effect in problem.effects]
    return predicted_effects(effects, covariances, dispersion, problem.family, fit.labels, scores)


def posterior_mode(
    root: sparse.csr_array, family: Family, y: Floats, scores: Floats, dispersion: float
) -> Floats:
    """û, given the fixed `scores`."""

    def log_posterior(u: Floats) -> float:
        return on_arrays(family.log_prob, y, scores + root @ u, [dispersion]).sum() - u @ u / 2

    mode = np.zeros(root.shape[1])
    for _ in range(_MAX_STEPS):
        slopes, weights = on_arrays(family.derivatives, y, scores + root @ mode, [dispersion])
        gradient = root.T @ slopes - mode
        step = solve_effects(root, weights[:, None], gradient[:, None])[:, 0]
        if family.quadratic or not step @ gradient > 1e-8:
            return mode + step
        height = log_posterior(mode)
        while not log_posterior(mode + step) >= height and np.abs(step).max() > 1e-12:
            step /= 2
        mode += step
    return mode
