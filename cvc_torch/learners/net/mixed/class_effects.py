"""Predicted effects for classes: their joint posterior mode given the training rows.

With R the effects' roots side by side, and u a matrix with a column per class, it maximises

    Σ log softmax(score + R u / √2)[y] − |u|² / 2
"""

from collections.abc import Sequence

import numpy as np
from scipy import optimize, sparse, special

from cvc_torch.effects.base import Covariance, side_by_side, terms_of
from cvc_torch.fitting.protocol import Fit, Problem
from cvc_torch.inputs import Floats


def shared_class_effects(
    problem: Problem, fit: Fit, covariances: Sequence[Covariance], scores: Floats
) -> Floats:
    """What to add to the test rows' logits, given the fixed logits (m, C) of the training rows.

    New effects are estimated too, so that they do not pass for shared ones, and then left out.
    """
    rows, effects = np.concatenate([fit.train, fit.test]), terms_of(problem.effects)
    roots = [e.take(rows).root(own) for e, own in zip(effects, covariances, strict=True)]
    root = side_by_side(roots, len(rows)) / np.sqrt(2)
    mode = _posterior_mode(root[: len(fit.train)], fit.labels, scores)
    shared = np.repeat([e.is_predicted for e in effects], [own.shape[1] for own in roots])
    return root[len(fit.train) :] @ (mode * shared[:, None])


def _posterior_mode(root: sparse.csr_array, y: Floats, scores: Floats) -> Floats:
    shape = (root.shape[1], scores.shape[1])
    observed = y[:, None] == np.arange(shape[1])

    def log_means(u: Floats) -> Floats:
        return special.log_softmax(scores + root @ u.reshape(shape), axis=1)

    def loss_and_gradient(u: Floats) -> tuple[float, Floats]:
        logs = log_means(u)
        return u @ u / 2 - logs[observed].sum(), u + (root.T @ (np.exp(logs) - observed)).ravel()

    def curvature_times(u: Floats, direction: Floats) -> Floats:
        means, moves = np.exp(log_means(u)), root @ direction.reshape(shape)
        moves -= (means * moves).sum(1, keepdims=True)
        return direction + (root.T @ (means * moves)).ravel()

    # The curvature is at least 1, so the gradient's norm bounds the distance to the mode.
    found = optimize.minimize(
        loss_and_gradient,
        np.zeros(shape).ravel(),
        method="trust-ncg",
        jac=True,
        hessp=curvature_times,
        options={"gtol": 1e-6},
    )
    return found.x.reshape(shape)
