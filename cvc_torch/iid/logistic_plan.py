"""Split planning for logistic regression (Afendras and Markatou, Algorithm 1).

    Var(test error rate) = (r(1 − r) + (n2 − 1)·c) / n2

There are n2 test rows, r is the expected error rate, and c the covariance of two rows' losses.
A row with P(y = 1) = p errs with probability p − (2p − 1)·Φ(m), where the margin m is its logit
over that logit's standard error.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy.optimize import linprog
from scipy.special import expit, ndtr
from sklearn.linear_model import LogisticRegression

from cvc_torch.exceptions import CorrectionWarning
from cvc_torch.families import Bernoulli
from cvc_torch.iid.bivariate import indicator_covariance
from cvc_torch.iid.held_out import warn_caller
from cvc_torch.iid.linear_design import design_basis, small_sample_cautions
from cvc_torch.iid.split_plan import SplitPlan, candidate_train_sizes
from cvc_torch.inputs import (
    Floats,
    Inputs,
    as_column,
    check_integer,
    check_length,
    check_positive,
)

_MAX_PAIRS = 5_000_000
# The sums over rows are analytic in the training size, so this many sizes fix them at all others.
_INTERPOLATION_NODES = 14
# A row this many standard errors from the boundary is classified alike by every fit.
_CERTAIN_MARGIN = 7.5
_BLOCK_PAIRS = 2**12


def plan_logistic_split(
    X: Inputs, y: Any, *, sigma: float | None = None, max_pairs: int = _MAX_PAIRS
) -> SplitPlan:
    """The training size at which the test error rate of logistic regression varies least.

    The model is fitted to all the rows, without a penalty. Coefficients fitted to n1 rows are
    then taken to be normal about it, with covariance sigma²·(n/n1)·(XᵀX)⁻¹.

    Args:
        X: Independent rows, shape (n, d). An intercept is added.
        y: Two classes, shape (n,), that no hyperplane separates.
        sigma: By default 1/√mean(p(1 − p)), from the fitted probabilities p.
        max_pairs: The cost grows with the pairs of rows near the decision boundary. A request
            with more is refused.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(80, 2))
        >>> plan_logistic_split(X, X[:, 0] + rng.logistic(size=80) > 0).n_train
        40
    """
    if sigma is not None:
        sigma = check_positive("sigma", sigma)
    max_pairs = check_integer("max_pairs", max_pairs, minimum=1)
    basis, column = design_basis(X), as_column("y", y)
    check_length("y", len(column), len(basis))
    # The plan is the same whichever class is called positive.
    labels = Bernoulli(positive=column.iloc[0]).encode(column).values
    plan = plan_from_logits(basis, _fit_logits(basis, labels), sigma=sigma, max_pairs=max_pairs)
    warn_caller(plan.warnings, CorrectionWarning)
    return plan


def plan_from_logits(
    basis: Floats, logits: Floats, *, sigma: float | None = None, max_pairs: int = _MAX_PAIRS
) -> SplitPlan:
    """Algorithm 1 for the model with these logits (n,) and this orthonormal design (n, p)."""
    n, probabilities = len(logits), expit(logits)
    if sigma is None:
        sigma = 1 / math.sqrt(np.mean(probabilities * (1 - probabilities)))
    lengths = np.linalg.norm(basis, axis=1)
    n_train = candidate_train_sizes(n)
    nodes = chebyshev.chebpts1(_INTERPOLATION_NODES)
    centre, radius = 3 * n / 4, n / 4
    margins = np.outer(logits / (sigma * lengths), np.sqrt((centre + radius * nodes) / n))

    near_boundary = np.abs(margins).min(1) < _CERTAIN_MARGIN
    pairs = math.comb(int(near_boundary.sum()), 2)
    if pairs > max_pairs:
        raise ValueError(
            f"{near_boundary.sum():,} rows lie near the decision boundary, which makes {pairs:,} "
            f"pairs, more than max_pairs={max_pairs:,}. Plan on a random subset of the rows, or "
            f"pass max_pairs={pairs} to run it anyway."
        )
    mean_signs = 2 * probabilities - 1
    errors = probabilities[:, None] - mean_signs[:, None] * ndtr(margins)
    shared = _sum_of_covariances(
        (basis / lengths[:, None])[near_boundary], margins[near_boundary], mean_signs[near_boundary]
    )
    # The second term arises because the two test rows are drawn without replacement.
    pair_covariance = shared / math.comb(n, 2) - errors.var(axis=0, ddof=1) / n

    series = chebyshev.chebfit(
        nodes, np.column_stack([errors.mean(0), pair_covariance]), len(nodes) - 1
    )
    rate, covariance = chebyshev.chebval((n_train - centre) / radius, series)
    n_test = n - n_train
    return SplitPlan(
        model="logistic regression, 0/1 loss",
        train_sizes=n_train,
        expected_losses=rate,
        variances=(rate * (1 - rate) + (n_test - 1) * covariance) / n_test,
        warnings=small_sample_cautions(basis),
    )


def _sum_of_covariances(directions: Floats, margins: Floats, mean_signs: Floats) -> Floats:
    """The covariances of the losses of all pairs i < j, summed, for each column of `margins`."""
    count, total = len(mean_signs), np.zeros(margins.shape[1])
    step = max(1, _BLOCK_PAIRS // max(1, count))
    for top in range(0, count - 1, step):
        first, second = (top + i for i in np.triu_indices(min(step, count - top), 1, count - top))
        correlations = np.sum(directions[first] * directions[second], axis=1, keepdims=True)
        covariances = indicator_covariance(margins[first], margins[second], correlations)
        total += (mean_signs[first] * mean_signs[second]) @ covariances
    return total


def _fit_logits(basis: Floats, labels: Floats) -> Floats:
    design = basis * math.sqrt(len(basis))
    signed = design * (2 * labels - 1)[:, None]
    # The likelihood has no maximum exactly when some direction puts no row on the wrong side.
    widest = linprog(-signed.sum(0), -signed, np.zeros(len(labels)), bounds=(-1, 1))
    if widest.success and -widest.fun > 1e-6 * len(labels) ** 0.5:
        raise ValueError(
            "A hyperplane in X separates the classes of y, wholly or in part, so logistic "
            "regression has no finite fit to plan from; drop or merge the columns that do it"
        )
    # scikit-learn's spelling of "no penalty" varies by version; this one is too small to matter.
    model = LogisticRegression(C=1e12, fit_intercept=False, solver="newton-cholesky", tol=1e-10)
    return np.asarray(model.fit(design, labels).decision_function(design))
