"""The effects' covariance on tiles of rows, as dense matrices: K = Σ_e σ_e² C_e.

With B = I + W^½ K W^½ on a tile, P = W^½ B⁻¹ W^½ and (I + W K)⁻¹ = I − P K.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy.linalg import blas, lapack
from scipy.spatial.distance import cdist

from cvc_torch.effects.base import Effect
from cvc_torch.effects.field import Field
from cvc_torch.effects.kernels import Kernel
from cvc_torch.families import on_arrays
from cvc_torch.inputs import Floats, Rows

_DIFFERENCE = 1e-6
# Smaller correlations would make subnormal numbers, on which arithmetic is slow.
_LEAST_CORRELATION = 1e-20


class TilePrior:
    """K on b tiles.

    Args:
        rows: The rows of each tile, shape (b, n).
        variances: One for each term, as if its covariate had a mean square of 1.
        ranges: One for each field among the terms.
    """

    def __init__(
        self, terms: Sequence[Effect], rows: Rows, variances: Floats, ranges: Floats
    ) -> None:
        self.correlations: list[Floats] = []
        self._fields, remaining = [], iter(ranges)
        for term, variance in zip(terms, variances, strict=True):
            if isinstance(term, Field):
                distances, correlation = _distances(term.points[rows]), _without_tail(term.kernel)
                distances /= next(remaining)
                self.correlations.append(correlation(distances))
                self._fields.append((variance, correlation, distances, self.correlations[-1]))
            else:
                grouping = term.as_grouping()
                assert grouping is not None
                groups, values = grouping.groups[rows], grouping.values[rows]
                same = (groups[:, :, None] == groups[:, None]) / grouping.mean_square
                self.correlations.append(same * values[:, :, None] * values[:, None])
        self.matrix = variances[0] * self.correlations[0]
        for variance, own in zip(variances[1:], self.correlations[1:], strict=True):
            self.matrix += variance * own

    def range_slopes(self) -> list[Floats]:
        """The derivative of K in the logarithm of each range."""
        slopes = []
        for variance, correlation, distances, values in self._fields:
            slopes.append(correlation(distances * (1 - _DIFFERENCE)) - values)
            slopes[-1] *= variance / _DIFFERENCE
        return slopes

    def times(self, alpha: Floats) -> Floats:
        return (self.matrix @ alpha[..., None])[..., 0]

    def given(self, weights: Floats) -> "_TilePosterior":
        return _TilePosterior(self, weights)


class _TilePosterior:
    def __init__(self, prior: TilePrior, weights: Floats) -> None:
        self._prior, self._weights, self._roots = prior, weights, np.sqrt(weights)[..., None]
        self._factors = prior.matrix * self._roots
        self._factors *= self._roots.swapaxes(1, 2)
        np.einsum("bii->bi", self._factors)[:] += 1
        # LAPACK works in place on a transpose, whose columns are contiguous.
        for matrix in self._factors:
            if lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)[1]:
                matrix[:] = np.nan

    def solve(self, right: Floats) -> Floats:
        inner = self._roots * (self._prior.matrix @ right)
        for factor, own in zip(self._factors, inner, strict=True):
            if own.shape[1] > 1:
                own[:] = lapack.dpotrs(factor.T, own, lower=True)[0]
            else:
                half = blas.dtrsv(factor.T, own[:, 0], lower=True)
                own[:, 0] = blas.dtrsv(factor.T, half, lower=True, trans=True)
        return right - self._roots * inner

    def log_determinant(self) -> Floats:
        return 2 * np.log(np.einsum("bii->bi", self._factors)).sum(axis=1)

    def summary(self, alpha: Floats) -> tuple[Floats, Floats, Floats]:
        # One triangle of B⁻¹, with zeros in the other.
        inverse, roots = self._factors.copy(), self._roots
        for matrix in inverse:
            lapack.dpotri(matrix.T, lower=True, overwrite_c=True)
        diagonal = np.einsum("bii->bi", inverse)
        variances = (1 - diagonal) / self._weights.clip(min=1e-12)
        diagonal /= 2
        spread, traces = [], []
        for slopes in self._prior.correlations + self._prior.range_slopes():
            spread.append(slopes @ alpha[..., None])
            traces.append(2 * (roots * ((inverse * slopes) @ roots)).sum(axis=(1, 2)))
        return variances, np.dstack(spread), np.column_stack(traces)


def _distances(points: Floats) -> Floats:
    distances = np.empty((*points.shape[:2], points.shape[1]))
    for own, target in zip(points, distances, strict=True):
        cdist(own, own, out=target)
    return distances


@cache
def _without_tail(kernel: type[Kernel]) -> Callable[[Floats], Floats]:
    """The kernel's correlation on arrays, held constant from where it stays negligible."""
    grid = np.append(np.geomspace(1, 1e3, 100), np.inf)
    matters = np.abs(on_arrays(kernel.correlation, grid[:-1])) > _LEAST_CORRELATION
    reach = grid[np.flatnonzero(matters).max(initial=-1) + 1]
    return lambda distances: on_arrays(kernel.correlation, np.minimum(distances, reach))
