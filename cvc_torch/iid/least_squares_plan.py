"""Split planning for least squares (Afendras and Markatou, section 4.2.1).

With n1 training rows, n2 test rows, p coefficients, and θ the sum of the squared leverages:

    Var(test MSE) = σ⁴ (2/n2 + (4p + 3θ)/(n1·n2) + 2p/n1²)
    Cov(two splits) = 2σ⁴ (1 + p/n1)² / (n − p)
"""

from typing import Any

import numpy as np

from cvc_torch.exceptions import CorrectionWarning
from cvc_torch.families import Gaussian
from cvc_torch.iid.held_out import warn_caller
from cvc_torch.iid.linear_design import design_basis, small_sample_cautions
from cvc_torch.iid.split_plan import SplitPlan, by_folds, candidate_train_sizes
from cvc_torch.inputs import Floats, Inputs, check_length


def plan_least_squares_split(X: Inputs, y: Any = None) -> SplitPlan:
    """The variance of the test MSE of linear regression with normal errors, for every split.

    The best training size is half of the rows and the best K-fold is leave-one-out, whatever
    the data; the plan says how much other choices lose.

    Args:
        X: Independent rows, shape (n, d). An intercept is added.
        y: The responses, shape (n,), from which the error variance is estimated. Without them
            it is taken to be 1.

    Example:
        >>> X = np.random.default_rng(0).normal(size=(100, 4))
        >>> plan = plan_least_squares_split(X)
        >>> plan.n_train, plan.folds, round(plan.variance, 3), round(plan.correlation, 2)
        (50, 100, 0.052, 0.49)
    """
    basis = design_basis(X)
    n, p = basis.shape
    noise = 1.0 if y is None else _error_variance(basis, y)
    theta = np.sum(np.sum(basis**2, axis=1) ** 2)

    def one_split(n_train: Floats) -> Floats:
        n_test = n - n_train
        return 2 / n_test + (4 * p + 3 * theta) / (n_train * n_test) + 2 * p / n_train**2

    sizes, k = candidate_train_sizes(n), np.arange(2.0, n + 1)
    ratio = k / (k - 1)
    two_folds = (2 * ratio**4 * (p - theta) - ratio**2 * theta) / (n * (n - 1))
    cautions = small_sample_cautions(basis)
    warn_caller(cautions, CorrectionWarning)
    return SplitPlan(
        model="least squares",
        train_sizes=sizes,
        expected_losses=noise * (1 + p / sizes),
        variances=noise**2 * one_split(sizes.astype(np.float64)),
        covariances=noise**2 * 2 * (1 + p / sizes) ** 2 / (n - p),
        folds=n,
        fold_variances=by_folds(noise**2 * (one_split(n / ratio) / k + two_folds / ratio)),
        warnings=cautions,
    )


def _error_variance(basis: Floats, y: Any) -> float:
    values = Gaussian().encode(y).values
    n, p = basis.shape
    check_length("y", len(values), n)
    centred = values - values.mean()
    residuals = centred - basis @ (centred @ basis)
    if residuals @ residuals <= 1e-24 * (centred @ centred):
        raise ValueError("y is an exact linear function of X, so every split has an error of 0")
    return float(residuals @ residuals / (n - p))
