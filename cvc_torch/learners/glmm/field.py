"""Models with fields, by Laplace's method.

One series in time has its exact likelihood. Any other model has the product of the likelihoods of
some tiles of rows, which are taken as independent.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from cvc_torch.effects.base import Covariance, Effect
from cvc_torch.effects.field import Field
from cvc_torch.effects.partitions import indicator, rows_by_block
from cvc_torch.effects.space.effect import Spatial
from cvc_torch.effects.time.effect import Temporal
from cvc_torch.families import Family
from cvc_torch.inputs import Floats, Rows
from cvc_torch.learners.glmm.laplace import Laplace, Prior, Scaling
from cvc_torch.learners.glmm.newton import Maximum, Point, maximise
from cvc_torch.learners.glmm.ranges import candidate_ranges, range_ran_off
from cvc_torch.learners.glmm.series_prior import SeriesPrior
from cvc_torch.learners.glmm.solution import Solution
from cvc_torch.learners.glmm.stack import Stack, padded
from cvc_torch.learners.glmm.tile_prior import TilePrior

_TILES_AT_ONCE = 16
# On large data, a first search uses about this many rows.
_STARTING_ROWS = 3000
# Its result starts the full search only if every field has at least this σ.
_CLEAR_SIGMA = 0.3
# On so many rows the likelihood is nearly quadratic, so a last step that gains this much leaves
# about 1% of a standard error.
_LARGE_GAIN = 0.03

# Some of the rows, and their prior for given variances and ranges.
Part = tuple[Stack, Callable[[Floats, Floats], Prior]]


def suits_fields(terms: Sequence[Effect]) -> bool:
    """Whether `fit_fields` suits these active terms. A subclass may have another covariance."""
    kinds = [type(term) for term in terms if term.has_range]
    in_time = Temporal in kinds and set(kinds) <= {Spatial, Temporal}
    return in_time or (kinds == [Spatial] and len(terms) == 1)


def fit_fields(
    stack: Stack,
    family: Family,
    terms: Sequence[Effect],
    rough: Solution,
    start: Sequence[Covariance] | None,
    last_gain: float,
) -> Solution:
    """Maximise the likelihood of one member, from its GLM and the ranges of any similar fit."""
    scales = np.array([[term.variance_scale for term in terms]])
    scaling = Scaling.of(stack, family, terms, [rough], scales)
    fields = {i: term for i, term in enumerate(terms) if isinstance(term, Field)}
    given = [term.range or (start[i].range if start else None) for i, term in fields.items()]
    candidates = [
        np.array([own]) if own else candidate_ranges(term.points)
        for own, term in zip(given, fields.values(), strict=True)
    ]
    series: list[Field] = [term for term in fields.values() if isinstance(term, Temporal)]
    exact = len(series) == len(terms) == 1
    if exact:
        whole, stride = _Likelihood(scaling, [_series(scaling.stack, series[0])]), 1
    else:
        tiled = (series or [*fields.values()])[0]
        tiles = rows_by_block(tiled.gpboost_arguments()["cluster_ids"])
        whole, stride = _Likelihood(scaling, _tiles(scaling, tiles)), len(tiled) // _STARTING_ROWS

    def solution(found: Maximum, units: Floats) -> Solution:
        (own,) = scaling.solutions(found)
        ranges = dict(zip(fields, whole.ranges(found.parameters, units).tolist(), strict=True))
        fitted = tuple(replace(c, range=ranges.get(i)) for i, c in enumerate(own.covariances))
        # A series often has no noise of its own, and its sparse form stays accurate without any.
        converged = own.converged or (exact and bool(found.converged[0]))
        return replace(own, covariances=fitted, converged=converged)

    found = None
    if stride > 1:
        some = _Likelihood(scaling, _tiles(scaling, tiles[::stride]))
        units = some.best_ranges(candidates)
        first = some.maximise(scaling.start, units, _LARGE_GAIN)
        sigmas = first.parameters[0, scaling.space.is_sigma]
        clear = all(t.variance is not None or sigmas[i] > _CLEAR_SIGMA for i, t in fields.items())
        if (
            first.converged[0]
            and clear
            and not range_ran_off(solution(first, units), terms, family)
        ):
            found = whole.maximise(first.parameters, units, _LARGE_GAIN, stride * first.correction)
    if found is None:
        units = whole.best_ranges(candidates)
        found = whole.maximise(scaling.start, units, last_gain)
    if range_ran_off(solution(found, units), terms, family):
        found = whole.maximise(scaling.start, units, last_gain, hold_ranges=True)
    return solution(found, units)


def _series(stack: Stack, series: Field) -> Part:
    distinct, codes = np.unique(series.points[:, 0], return_inverse=True)
    steps, rows = np.diff(distinct), indicator(codes)
    return stack, lambda variances, ranges: SeriesPrior(steps / ranges[0], rows, variances[0])


def _tiles(scaling: Scaling, tiles: Sequence[Rows]) -> list[Part]:
    columns, tiles = scaling.stack.rows_of(0), sorted(tiles, key=len)
    groups = [tiles[i : i + _TILES_AT_ONCE] for i in range(0, len(tiles), _TILES_AT_ONCE)]
    return [
        (
            Stack.of(*([column[rows] for rows in own] for column in columns)),
            partial(TilePrior, scaling.effects, padded(own)),
        )
        for own in groups
    ]


class _Likelihood:
    """The product of the parts' likelihoods. A range enters as the log of its ratio to a unit."""

    def __init__(self, scaling: Scaling, parts: Sequence[Part]) -> None:
        self._scaling, self._parts, width = scaling, parts, scaling.origin.shape[1]
        first = width + len(scaling.effects)
        self._log_ranges = slice(first, first + sum(term.has_range for term in scaling.effects))
        self._scores = [stack.scores(scaling.start[:, :width]) for stack, _ in parts]

    def ranges(self, parameters: Floats, units: Floats) -> Floats:
        return units * np.exp(parameters[0, self._log_ranges])

    def best_ranges(self, candidates: Sequence[Floats]) -> Floats:
        """The best of each field's candidates, found in turn."""
        units = np.array([own[len(own) // 2] for own in candidates])
        for position, own in enumerate(candidates):
            if len(own) > 1:
                trials = np.where(np.arange(len(units)) == position, own[:, None], units)
                units = max(trials, key=self._starting_value)
        return units

    def maximise(
        self,
        start: Floats,
        units: Floats,
        last_gain: float,
        correction: Floats | None = None,
        *,
        hold_ranges: bool = False,
    ) -> Maximum:
        free = self._scaling.space.free.copy()
        free[self._log_ranges] &= not hold_ranges
        return maximise(
            lambda _, parameters: self._at(parameters, units),
            start,
            replace(self._scaling.space, free=free),
            last_gain,
            correction=np.zeros(1) if correction is None else correction,
        )

    def _starting_value(self, units: Floats) -> float:
        return sum(fit.value.sum() for fit in self._fits(self._scaling.start, units))

    def _at(self, parameters: Floats, units: Floats) -> Point:
        points = [fit.point() for fit in self._fits(parameters, units)]
        return self._scaling.in_sigmas(Point.sums(points, np.zeros(1, np.intp)), parameters)

    def _fits(self, parameters: Floats, units: Floats) -> Iterator[Laplace]:
        variances = parameters[0, self._scaling.space.is_sigma] ** 2
        for (stack, prior_of), scores in zip(self._parts, self._scores, strict=True):
            prior = prior_of(variances, self.ranges(parameters, units))
            repeated = parameters.repeat(len(stack), axis=0)
            fit = Laplace(stack, self._scaling.family, prior, repeated, scores)
            scores[:] = fit.scores
            yield fit
