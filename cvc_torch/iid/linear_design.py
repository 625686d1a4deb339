"""The design matrix of a linear model, reduced to what the split plans need."""

import math

import numpy as np
from scipy.linalg import svd

from cvc_torch.iid.checks import dense_features
from cvc_torch.inputs import Floats, Inputs, check_inputs

_MIN_ROWS_PER_COEFFICIENT = 4
_AMPLE_ROWS_PER_COEFFICIENT = 20
_RANK_TOLERANCE = 1e-10


def design_basis(X: Inputs) -> Floats:
    """An orthonormal basis (n, p) of an intercept and the columns of X, less any redundant."""
    features = dense_features(check_inputs(X))
    n = len(features)
    ranges = np.ptp(features, axis=0)
    varying = features[:, ranges > 0]
    basis = np.full((n, 1), 1 / math.sqrt(n))
    if varying.size:
        # Scaling keeps the rank from depending on the columns' units.
        scaled = (varying - varying.mean(0)) / ranges[ranges > 0]
        left, singular, _ = svd(scaled, full_matrices=False)
        basis = np.hstack([basis, left[:, singular > _RANK_TOLERANCE * singular[0]]])
    p = basis.shape[1]
    if n <= _MIN_ROWS_PER_COEFFICIENT * p:
        raise ValueError(
            f"X has {n} rows for {p} coefficients, the intercept included; the large-sample "
            f"formulas need more than {_MIN_ROWS_PER_COEFFICIENT * p}"
        )
    return basis


def small_sample_cautions(basis: Floats) -> tuple[str, ...]:
    """A warning if there are too few rows for the formulas to be close."""
    n, p = basis.shape
    if n >= _AMPLE_ROWS_PER_COEFFICIENT * p:
        return ()
    return (
        f"With {n} rows for {p} coefficients, fewer than {_AMPLE_ROWS_PER_COEFFICIENT} each, the "
        "large-sample formulas are rough, and a larger training set may be better.",
    )
