"""The covariance of one AR(1) process over a whole series, in linear time: K = σ² Z Q⁻¹ Zᵀ.

Z maps the distinct times to the rows, and their precision Q is tridiagonal. So is
M = Q + σ² Zᵀ W Z, with which (I + W K)⁻¹ = I − σ² W Z M⁻¹ Zᵀ and |I + W K| = |M| / |Q|.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from cvc_torch.inputs import Floats

# Times that are closer than this many ranges would make Q too large to factor accurately.
_LEAST_STEP = 1e-7


class SeriesPrior:
    """K for one member.

    Args:
        steps: From each distinct time to the next, in ranges.
        rows: Z, of shape (n, times).
    """

    def __init__(self, steps: Floats, rows: sparse.csr_array, variance: float) -> None:
        self.rows, self.variance, steps = rows, variance, steps.clip(_LEAST_STEP, 300)
        kept, fresh = np.exp(-steps), -np.expm1(-2 * steps)
        self.precision = _Tridiagonal(1 + _at_both_ends(kept**2 / fresh), -kept / fresh)
        # The derivatives of Q's two bands, and of log |Q|, in the logarithm of the range.
        self.diagonal_slope = _at_both_ends(2 * steps * (kept / fresh) ** 2)
        self.beside_slope = -steps * kept * (1 + kept**2) / fresh**2
        self.determinant_slope = np.sum(2 * steps * kept**2 / fresh)

    def times(self, alpha: Floats) -> Floats:
        return self.variance * (self.rows @ self.precision.solve(self.rows.T @ alpha.T)).T

    def given(self, weights: Floats) -> "_SeriesPosterior":
        return _SeriesPosterior(self, weights)


class _SeriesPosterior:
    def __init__(self, prior: SeriesPrior, weights: Floats) -> None:
        self._prior, self._weights, self._totals = prior, weights, prior.rows.T @ weights[0]
        diagonal = prior.precision.diagonal + prior.variance * self._totals
        self._matrix = _Tridiagonal(diagonal, prior.precision.beside)

    def solve(self, right: Floats) -> Floats:
        rows = self._prior.rows
        explained = self._prior.variance * (rows @ self._matrix.solve(rows.T @ right[0]))
        return right - self._weights[..., None] * explained

    def log_determinant(self) -> Floats:
        return np.log(self._matrix.pivots / self._prior.precision.pivots).sum(keepdims=True)

    def summary(self, alpha: Floats) -> tuple[Floats, Floats, Floats]:
        prior, (diagonal, beside) = self._prior, self._matrix.inverse_bands()
        levels = prior.precision.solve(prior.rows.T @ alpha.T)[:, 0]
        changed = prior.diagonal_slope * levels
        changed[:-1] += prior.beside_slope * levels[1:]
        changed[1:] += prior.beside_slope * levels[:-1]
        in_range = -prior.variance * prior.precision.solve(changed[:, None])
        range_trace = diagonal @ prior.diagonal_slope + 2 * beside @ prior.beside_slope
        return (
            prior.variance * (prior.rows @ diagonal)[None],
            (prior.rows @ np.column_stack([levels, in_range]))[None],
            np.array([[diagonal @ self._totals, range_trace - prior.determinant_slope]]),
        )


class _Tridiagonal:
    """A symmetric, positive definite matrix with its factors L D Lᵀ."""

    def __init__(self, diagonal: Floats, beside: Floats) -> None:
        self.diagonal, self.beside = diagonal, beside
        self.pivots, self._lower, _ = lapack.dpttrf(diagonal, beside)

    def solve(self, right: Floats) -> Floats:
        return lapack.dpttrs(self.pivots, self._lower, right)[0]

    def inverse_bands(self) -> tuple[Floats, Floats]:
        """S_ii = 1 / d_i + l_i² S_i+1,i+1 and S_i,i+1 = −l_i S_i+1,i+1 of the inverse S."""
        bands = np.array([np.append(0, -(self._lower**2)), np.ones(len(self.pivots))])
        diagonal = lapack.dtbtrs(bands, 1 / self.pivots[:, None])[0][:, 0]
        return diagonal, -self._lower * diagonal[1:]


def _at_both_ends(values: Floats) -> Floats:
    """For each time, the sum over the steps before and after it."""
    return np.append(values, 0) + np.append(0, values)
