"""One spatial field, by Laplace's method on each of its tiles, which are taken as independent.

With B = I + W^½ K W^½ on a tile, P = W^½ B⁻¹ W^½ and (I + W K)⁻¹ = I − P K.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import blas, lapack
from scipy.spatial.distance import cdist

from cvc_torch.effects.base import Effect
from cvc_torch.effects.field import Field
from cvc_torch.effects.geometry import rows_by_block
from cvc_torch.effects.kernels import Kernel
from cvc_torch.effects.spatial import Spatial
from cvc_torch.effects.temporal import Temporal
from cvc_torch.families import Family, on_arrays
from cvc_torch.inputs import Floats, Rows
from cvc_torch.learners.glmm.laplace import Laplace, Scaling
from cvc_torch.learners.glmm.newton import Maximum, Point, maximise
from cvc_torch.learners.glmm.ranges import candidate_ranges, range_ran_off
from cvc_torch.learners.glmm.solution import Solution
from cvc_torch.learners.glmm.stack import Stack, padded

_TILES_AT_ONCE = 16
# The search starts on at least this many rows, and is believed if it finds at least this σ.
_STARTING_ROWS, _CLEAR_SIGMA = 3000, 0.3
# On so many rows the likelihood is nearly quadratic, so a last step that gains this much leaves
# about 1% of a standard error.
_LARGE_GAIN = 0.03
_DIFFERENCE = 1e-6
# Smaller correlations would make subnormal numbers, on which arithmetic is slow.
_LEAST_CORRELATION = 1e-20

Correlation = Callable[[Floats], Floats]


def is_one_field(effects: Sequence[Effect]) -> bool:
    """Whether `fit_field` suits these active effects. A subclass may have another covariance."""
    return len(effects) == 1 and type(effects[0]) in (Spatial, Temporal)


def fit_field(
    stack: Stack,
    family: Family,
    field: Effect,
    rough: Solution,
    start: float | None,
    last_gain: float,
) -> Solution:
    """Maximise the likelihood of one member, from its GLM and any range of a similar fit."""
    assert isinstance(field, Field)
    scaling = Scaling.of(stack, family, [field], [rough], np.ones((1, 1)))
    tiles = rows_by_block(field.gpboost_arguments()["cluster_ids"])
    whole, stride = _Tiles(scaling, field, tiles), len(field) // _STARTING_ROWS
    given = field.range or start
    ranges = np.array([given]) if given else candidate_ranges(field.points)

    def solution(found: Maximum, unit: float) -> Solution:
        (own,) = scaling.solutions(found)
        reach = unit * math.exp(found.parameters[0, whole.position + 1])
        return replace(own, covariances=(replace(own.covariances[0], range=reach),))

    found = None
    if stride > 1:
        some = _Tiles(scaling, field, tiles[::stride])
        unit = some.best_range(ranges)
        first = some.maximise(scaling.start, unit, _LARGE_GAIN)
        clear = field.variance is not None or first.parameters[0, whole.position] > _CLEAR_SIGMA
        if (
            first.converged[0]
            and clear
            and not range_ran_off(solution(first, unit), [field], family)
        ):
            found = whole.maximise(first.parameters, unit, _LARGE_GAIN, stride * first.correction)
    if found is None:
        unit = whole.best_range(ranges)
        found = whole.maximise(scaling.start, unit, last_gain)
    if range_ran_off(solution(found, unit), [field], family):
        found = whole.maximise(scaling.start, unit, last_gain, hold_range=True)
    return solution(found, unit)


class _Tiles:
    """The product of some tiles' likelihoods. `position` is that of σ, which the range follows."""

    def __init__(self, scaling: Scaling, field: Field, tiles: Sequence[Rows]) -> None:
        self._scaling, self._correlation = scaling, _without_tail(field.kernel)
        self.position = scaling.origin.shape[1]
        columns, tiles = scaling.stack.rows_of(0), sorted(tiles, key=len)
        groups = [tiles[i : i + _TILES_AT_ONCE] for i in range(0, len(tiles), _TILES_AT_ONCE)]
        self._stacks = [Stack.of(*([c[rows] for rows in own] for c in columns)) for own in groups]
        self._points = [field.points[padded(own)] for own in groups]
        self._scores = [own.scores(scaling.start[:, : self.position]) for own in self._stacks]

    def best_range(self, ranges: Floats) -> float:
        if len(ranges) == 1:
            return float(ranges[0])
        values = [
            sum(fit.value.sum() for fit in self._fits(self._scaling.start, unit)) for unit in ranges
        ]
        return float(ranges[np.argmax(values)])

    def maximise(
        self,
        start: Floats,
        unit: float,
        last_gain: float,
        correction: Floats | None = None,
        *,
        hold_range: bool = False,
    ) -> Maximum:
        """The maximum, with the range as the logarithm of its ratio to `unit`."""
        free = self._scaling.space.free.copy()
        free[self.position + 1] &= not hold_range
        return maximise(
            lambda _, parameters: self._at(parameters, unit),
            start,
            replace(self._scaling.space, free=free),
            last_gain,
            correction=np.zeros(1) if correction is None else correction,
        )

    def _at(self, parameters: Floats, unit: float) -> Point:
        points = [fit.point() for fit in self._fits(parameters, unit)]
        return self._scaling.in_sigmas(Point.sums(points, np.zeros(1, np.intp)), parameters)

    def _fits(self, parameters: Floats, unit: float) -> Iterator[Laplace]:
        sigma, log_range = parameters[0, self.position : self.position + 2]
        for stack, points, scores in zip(self._stacks, self._points, self._scores, strict=True):
            prior = _Field(points / (unit * math.exp(log_range)), self._correlation, sigma**2)
            repeated = parameters.repeat(len(stack), axis=0)
            fit = Laplace(stack, self._scaling.family, prior, repeated, scores)
            scores[:] = fit.scores
            yield fit


def _without_tail(kernel: type[Kernel]) -> Correlation:
    """The kernel's correlation on arrays, held constant from where it stays negligible."""
    grid = np.append(np.geomspace(1, 1e3, 100), np.inf)
    matters = np.abs(on_arrays(kernel.correlation, grid[:-1])) > _LEAST_CORRELATION
    reach = grid[np.flatnonzero(matters).max(initial=-1) + 1]
    return lambda distances: on_arrays(kernel.correlation, np.minimum(distances, reach))


class _Field:
    """K on b tiles, from their points in units of the range, shape (b, n, d)."""

    def __init__(self, points: Floats, correlation: Correlation, variance: float) -> None:
        self._distances = np.empty((*points.shape[:2], points.shape[1]))
        for own, distances in zip(points, self._distances, strict=True):
            cdist(own, own, out=distances)
        self._correlation, self.variance = correlation, variance
        self.correlations = self._correlation(self._distances)

    def range_slopes(self) -> Floats:
        """The derivative of the correlations in the logarithm of the range."""
        slopes = self._correlation(self._distances * (1 - _DIFFERENCE)) - self.correlations
        slopes /= _DIFFERENCE
        return slopes

    def times(self, alpha: Floats) -> Floats:
        return self.variance * (self.correlations @ alpha[..., None])[..., 0]

    def given(self, weights: Floats) -> "_FieldPosterior":
        return _FieldPosterior(self, weights)


class _FieldPosterior:
    def __init__(self, field: _Field, weights: Floats) -> None:
        self._field, self._weights, self._roots = field, weights, np.sqrt(weights)[..., None]
        self._factors = field.correlations * (field.variance * self._roots)
        self._factors *= self._roots.swapaxes(1, 2)
        np.einsum("bii->bi", self._factors)[:] += 1
        # LAPACK works in place on a transpose, whose columns are contiguous.
        for matrix in self._factors:
            if lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)[1]:
                matrix[:] = np.nan

    def solve(self, right: Floats) -> Floats:
        inner = self._field.variance * self._roots * (self._field.correlations @ right)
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
        field, roots = self._field, self._roots
        # One triangle of B⁻¹, with zeros in the other.
        inverse = self._factors.copy()
        for matrix in inverse:
            lapack.dpotri(matrix.T, lower=True, overwrite_c=True)
        diagonal = np.einsum("bii->bi", inverse)
        variances = (1 - diagonal) / self._weights.clip(min=1e-12)
        diagonal /= 2
        spread, traces = [], []
        for scale, slopes in ((1, field.correlations), (field.variance, field.range_slopes())):
            spread.append(scale * (slopes @ alpha[..., None]))
            traces.append(2 * scale * (roots * ((inverse * slopes) @ roots)).sum(axis=(1, 2)))
        return variances, np.dstack(spread), np.column_stack(traces)
