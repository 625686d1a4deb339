"""Errors that are correlated in time, as variance · exp(−|s − t| / range)."""

import copy
import math
from collections.abc import Callable
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from cvc_torch import tuning
from cvc_torch.effects.adapting import Residuals
from cvc_torch.effects.base import Covariance, index_of
from cvc_torch.effects.field import Field
from cvc_torch.effects.kernels import ExponentialKernel
from cvc_torch.effects.time.series import fit_own_range, fit_range, series_root
from cvc_torch.effects.time.times import Times
from cvc_torch.findings.finding import found
from cvc_torch.inputs import Floats, Rows, as_pandas, check_positive

# Beside other effects, the likelihood of more rows than this is a product over tiles.
_EXACT_ROWS = 200
# A tile takes runs of consecutive rows from all over a period, so that it holds all lags.
_TILE_ROWS, _RUN_ROWS = 100, 10


class Temporal(Field):
    """Rows that are near in time have similar errors, and future rows come from later periods.

    The errors follow an AR(1) process, at any spacing of the times and with any ties. Blocked folds
    hold contiguous periods out, with a gap of three ranges on either side.

    Args:
        time: The time of each row, shape (n,), in any order: numbers, datetimes, dates, pandas
            periods, durations, or text such as "2024-12-31".
        block_size: The length of a period: a number, or for dates a duration such as "7D" or "3M".
            By default it is chosen from the range.
        shared: True if future rows lie among the present times, as when gaps are filled in.
        variance: The process's variance on the link scale, if known; else it is estimated.
        range: The lag at which the correlation is 1/e, if known; else it is estimated. For dates
            it is a duration or a number of days, and results give it in days.
        name: The name shown in results; by default that of a pandas Series.

    Example:
        >>> Temporal(pd.date_range("2024-01-01", periods=70), block_size="7D")
        Temporal(70 rows, 10 periods, shared=False, variance=None)
    """

    unit = "period"
    kernel = ExponentialKernel

    def __init__(
        self,
        time: Any,
        *,
        block_size: Any = None,
        shared: bool = False,
        variance: float | None = None,
        range: Any = None,
        name: str | None = None,
    ) -> None:
        index, time = index_of(time), as_pandas(time)
        self._times = times = Times.of(time)
        self.points = times.values[:, None]
        if isinstance(range, Real) and not isinstance(range, np.timedelta64):
            self.range = check_positive("range", range)
        else:
            self.range = None if range is None else times.length("range", range)
        self._given_size = None if block_size is None else times.length("block_size", block_size)
        self._lay_out(self.range)
        if name is None and isinstance(time, pd.Series | pd.Index) and time.name is not None:
            name = str(time.name)
        super().__init__(self.blocks, shared=shared, variance=variance, name=name)
        self.pandas_index = index
        if self.n_blocks < 2 and not shared:
            raise ValueError(
                f"block_size={block_size!r} makes one period of times that span "
                f"{times.spell(np.ptp(times.values))}; at least two are needed"
            )

    @property
    def independent_blocks(self) -> Rows:
        return np.unique(self._periods // self._joined, return_inverse=True)[1]

    @property
    def fingerprint_codes(self) -> Rows:
        # The periods depend on the learner, and a generator must serve any other.
        return np.unique(self._times.values, return_inverse=True)[1]

    def adapted_to(self, residuals: Callable[[], Floats], n_folds: int) -> Self:
        if self.shared:
            return self
        if (reach := self.range) is None:
            values = residuals()
            scored = np.isfinite(values).all(axis=1)
            times, values = self._times.values[scored], values[scored]
            panels = residuals.stations() if isinstance(residuals, Residuals) else []
            own = [fit_own_range(times, values, stations[scored]) for stations in panels]
            reach = max([fit_range(times, values), *own])
        both = np.array([reach, self._reach], float)
        if n_folds == self._n_folds and both.max() <= tuning.SAME_RANGE * both.min():
            return self
        adapted = copy.copy(self)
        adapted._lay_out(reach, n_folds)
        return adapted

    def rows_linked_to(self, rows: Rows) -> np.ndarray:
        if self._gap < self._span(0):
            return super().rows_linked_to(rows)
        return _distances(self._times.values, self._times.values[rows]) <= self._gap * (1 + 1e-9)

    def blocked_fold_count(self, n_folds: int) -> int:
        # More folds would be shorter, and so nearer to their training rows than the future is.
        return n_folds

    def deal_rows(self, count: int, seed: int, classes: Floats | None = None) -> Rows:
        _, order, sizes = np.unique(self._periods, return_inverse=True, return_counts=True)
        # Each fold ends at the border of periods that leaves it nearest to its share of the rows.
        ends, count = np.append(0, sizes.cumsum()), min(count, len(sizes))
        starts = [0]
        for left in range(count, 1, -1):
            aim = ends[starts[-1]] + (len(self) - ends[starts[-1]]) / left
            starts.append(np.clip(abs(ends - aim).argmin(), starts[-1] + 1, len(sizes) - left + 1))
        return np.searchsorted(starts, order, side="right") - 1

    def design_notes(self) -> list[str]:
        if self.shared or self._reach is None:
            return []
        spell = self._times.spell
        gap = f"a gap of {spell(self._gap)}" if self._gap else "no gap"
        text = f"Periods last {spell(self._size)}, and blocked folds keep {gap}"
        text += "." if self._reach else ", as the residuals show no clear correlation in time."
        if self._joined > 1:
            text += f" The interval takes {self._joined} periods together as one independent unit."
        return [found("periods", text)]

    def design_warnings(self) -> list[str]:
        warnings = self._too_short_for(self._reach)
        if form := self._times.date_format:
            warnings.append(
                found(
                    "dates_as_numbers",
                    f"time looks like dates written as numbers, such as {self._times.origin} in "
                    f"the format {form!r}, whose differences are not durations.",
                )
            )
        return warnings

    def fit_warnings(self, covariance: Covariance) -> list[str]:
        # Residuals lose their trend and each fold's mean, which hides the longest ranges.
        # Without any correlation in them, the generator's range is arbitrary.
        if not self._reach or self._too_short_for(self._reach):
            return []
        return self._too_short_for(covariance.range)

    def design_details(self) -> dict[str, float | str]:
        layout = {} if self.shared else {"block_size": self._size, "gap": self._gap}
        if self._reach:
            layout["range"] = self._reach
        return {**layout, **({"range_unit": "days"} if self._times.in_days else {})}

    def take(self, rows: Rows) -> Self:
        subset = super().take(rows)
        subset._times, subset._periods = self._times.take(rows), self._periods[rows]
        return subset

    def join(self, other: Self) -> Self:
        joined = copy.copy(self)
        joined._times, joined.pandas_index = self._times.join(other._times), None
        joined.points = joined._times.values[:, None]
        joined._cut_periods()
        return joined

    def rows_known_to(self, other: Self) -> np.ndarray:
        own, others = np.split(self._times.join(other._times).values, [len(self)])
        # Rows that merely follow the others are the future itself, however closely they do.
        among = (own >= others.min()) & (own <= others.max())
        return among & (_distances(own, others) <= max(self._gap, self._span(0)))

    def root(self, covariance: Covariance) -> sparse.csr_array:
        unit = series_root(self._times.values, covariance.range or math.nan)
        return math.sqrt(covariance.variance) * unit

    def gpboost_arguments(self) -> dict[str, Any]:
        n, tiles = len(self), np.zeros(len(self), np.intp)
        if n > _EXACT_ROWS:
            order = np.lexsort([np.random.default_rng(0).random(n), self._times.values])
            per_period = max(1, round(n / _TILE_ROWS / (self.independent_blocks.max() + 1)))
            periods, places = np.divmod(np.arange(n), per_period * _TILE_ROWS)
            tiles[order] = periods * per_period + places // _RUN_ROWS % per_period
        return {
            "gp_coords": self.points - self.points.mean(),
            "cluster_ids": tiles,
            **self.kernel.gpboost_arguments,
        }

    @property
    def _longest_gap(self) -> float:
        if len(np.unique(self._times.values)) < tuning.FEWEST_TIMES:
            return 0.0
        return self._span(tuning.LONGEST_GAP)

    def _too_short_for(self, reach: float | None) -> list[str]:
        """A warning if no gap can be as long as this range."""
        if self.shared or not reach or self._longest_gap >= reach:
            return []
        return [
            found(
                "short_series",
                "Some errors stay correlated beyond the longest gap that folds can keep, which is "
                "too long for this series to show an independent period. The estimate may be too "
                "good for later ones.",
            )
        ]

    def _lay_out(self, reach: float | None, n_folds: int = 2) -> None:
        """Set the gap and the periods from a range, which is None until it has been fitted."""
        self._reach, self._n_folds = reach, n_folds
        self._gap = min(tuning.GAP_RANGES * (reach or 0), self._longest_gap)
        longest = self._span(tuning.LONGEST_PERIOD)
        wanted = min(tuning.PERIOD_RANGES * (reach or 0), longest)
        if (size := self._given_size) is None:
            # Folds come out alike in size if each holds several periods.
            lengths, most = self._times.round_lengths, self._span(1 / max(2 * n_folds, 10))
            first = np.searchsorted(
                lengths, max(wanted, self._span(tuning.SHORTEST_PERIOD)) * (1 - 1e-9)
            )
            last = np.searchsorted(lengths, most * (1 + 1e-9)) - 1
            size = float(lengths[max(min(int(first), int(last)), 0)])
        # Fitted ranges run short, so a unit is rounded up.
        joined = min(math.ceil(wanted / size - 1e-9), round(longest / size))
        self._size, self._joined = size, max(joined, 1)
        self._cut_periods()

    def _cut_periods(self) -> None:
        numbers, starts = self._times.periods(self._size)
        self._periods, self._levels = numbers - numbers.min(), starts.to_numpy(object)
        self.blocks = np.unique(numbers, return_inverse=True)[1]

    def _span(self, share: float) -> float:
        """The time that this share of the series usually takes, holes aside; at least one step."""
        distinct = np.unique(self._times.values)
        steps = max(1, int(share * len(distinct)))
        return float(np.median(distinct[steps:] - distinct[:-steps])) if len(distinct) > 1 else 0.0


def _distances(times: Floats, others: Floats) -> Floats:
    """From each time to the nearest of the others."""
    others = np.concatenate([[-np.inf], np.unique(others), [np.inf]])
    after = np.searchsorted(others, times)
    return np.minimum(others[after] - times, times - others[after - 1])
