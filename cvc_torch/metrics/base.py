"""What the library needs of a metric, and the three forms that one can take.

The influence of a part g of the rows on a metric θ is what θ loses, to first order, without it:
(θ − θ₋g)(1 − n_g / n). Influences sum to about 0, and their squares to about Var θ.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from scipy import sparse, stats

from cvc_torch.families import Family, LabelKind, on_arrays
from cvc_torch.inputs import Floats, Rows
from cvc_torch.losses import RowLoss
from cvc_torch.metrics.scored import Scored

# Maps each row's part, and the number of parts, to each part's influence.
Influence = Callable[[Rows, int], Floats]
# What a metric reads from the scores: their values, their order, or the most likely class.
MEAN, RANK, CLASS = "mean", "rank", "class"
UNBOUNDED = (-math.inf, math.inf)
_RELATIVE_STEP, _ROUNDING = 1e-5, 1e-12
_MOST_CALLS_BY_PART = 1000


def _first(means: Floats) -> Floats:
    return means[..., 0]


@dataclass(frozen=True, eq=False, kw_only=True)
class Measure(ABC):
    """A metric of the `Scored` rows of one family.

    Attributes:
        by_class: Whether a rare class may count for more in it than its share of the rows.
        has_direction: False if `higher_is_better` was neither given nor clear from trials.
    """

    name: str
    family: Family
    higher_is_better: bool = False
    limits: tuple[float, float] = UNBOUNDED
    reads: str = MEAN
    by_class: bool = False
    has_direction: bool = True

    # If each part's influence costs a pass over the rows, parts are merged into this many.
    most_parts: ClassVar[int | None] = None

    @property
    def needs_label_draws(self) -> bool:
        """Whether its correction needs simulated test labels, and not only their means."""
        return False

    def admitting(self, *values: float) -> Self:
        """The measure without its limits if a value lies beyond them, as they may be a guess."""
        low, high = self.limits
        beyond = any(value < low - _ROUNDING or value > high + _ROUNDING for value in values)
        return replace(self, limits=UNBOUNDED) if beyond else self

    @abstractmethod
    def value(self, scored: Scored) -> float:
        """The metric; NaN where these rows do not define it."""

    @abstractmethod
    def influence(self, scored: Scored) -> Influence:
        """How each part of the rows moves the metric."""

    @abstractmethod
    def by_part(self, scored: Scored, parts: Rows) -> Floats:
        """The metric within each of the parts 0, 1, ..., none of which is empty."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Summary(Measure):
    """finish(mean over rows of statistics(scored)).

    Attributes:
        statistics: Gives shape (n, d).
        finish: Maps means (..., d) to the metric (...).
        linear: Whether the statistics are linear in the label, but for a term without the score.
            They then take classes as `indicators`, and the labels' means can replace them.
        loss: The loss whose values are the one statistic, if there is one.
        relative: Whether it is set against the spread of the labels, as R² is.
    """

    statistics: Callable[[Scored], Floats]
    finish: Callable[[Floats], Floats] = _first
    linear: bool = True
    loss: RowLoss | None = None
    relative: bool = False

    @property
    def needs_label_draws(self) -> bool:
        return not self.linear

    def by_row(self, scored: Scored) -> Floats:
        """The statistics of each row, shape (n, d)."""
        if self.linear:
            scored = replace(scored, labels=indicators(scored.labels, self.family))
        return self.statistics(scored)

    def gradient(self, rows: Floats) -> Floats:
        """The slope of the metric in the mean of each statistic, shape (d,)."""
        # A relative step leaves a count of 0 alone, at which a ratio may jump.
        means, steps = rows.mean(axis=0), _RELATIVE_STEP * np.abs(rows).mean(axis=0)
        rise = self.finish(means + np.diag(steps)) - self.finish(means - np.diag(steps))
        return np.divide(rise, 2 * steps, out=np.zeros_like(rise), where=steps > 0)

    def value(self, scored: Scored) -> float:
        return float(self.finish(self.by_row(scored).mean(axis=0)))

    def influence(self, scored: Scored) -> Influence:
        rows = self.by_row(scored)
        return partial(sum_by_part, (rows - rows.mean(axis=0)) @ self.gradient(rows) / len(rows))

    def by_part(self, scored: Scored, parts: Rows) -> Floats:
        weights = 1 / np.bincount(parts)[parts]
        averaging = sparse.csr_array((weights, (parts, np.arange(len(parts)))))
        return self.finish(averaging @ self.by_row(scored))


@dataclass(frozen=True, eq=False, kw_only=True)
class AreaUnderRoc(Measure):
    """The AUC of two classes, or the mean of each class's AUC against the rest."""

    higher_is_better: bool = True
    limits: tuple[float, float] = (0.0, 1.0)
    reads: str = RANK
    by_class: bool = True

    def contrasts(self, y: Floats) -> list[int]:
        """The classes that these labels can set against the rest; of two, only the second."""
        present = np.unique(y).astype(int).tolist()
        if len(present) < 2:
            return []
        return present if self.family.label_kind is LabelKind.SEVERAL_CLASSES else [1]

    def ranked(self, scores: Floats) -> Floats:
        """What ranks the rows for each class, shape (n, C)."""
        if self.family.label_kind is LabelKind.SEVERAL_CLASSES:
            return probabilities(scores, self.family)
        margin = scores[:, 1] - scores[:, 0] if self.family.scores_each_class else scores
        return np.column_stack([-margin, margin])

    def value(self, scored: Scored) -> float:
        areas = [wins[own].mean() for own, wins in self._placements(scored)]
        return float(np.mean(areas)) if areas else math.nan

    def influence(self, scored: Scored) -> Influence:
        terms = [
            (wins - wins[own].mean()) / np.where(own, own.sum(), (~own).sum())
            for own, wins in self._placements(scored)
        ]
        undefined = np.full(len(scored.rows), np.nan)
        return partial(sum_by_part, np.mean(terms, axis=0) if terms else undefined)

    def by_part(self, scored: Scored, parts: Rows) -> Floats:
        ranks = pd.DataFrame(self.ranked(scored.scores)).groupby(parts).rank().to_numpy()
        y, sizes = scored.labels, np.bincount(parts)
        total, defined = np.zeros((2, len(sizes)))
        for k in self.contrasts(y):
            own = np.bincount(parts, y == k)
            wins = np.bincount(parts, ranks[:, k] * (y == k)) - own * (own + 1) / 2
            pairs = own * (sizes - own)
            total, defined = total + wins / pairs.clip(min=1), defined + (pairs > 0)
        return total / np.where(defined, defined, np.nan)

    def _placements(self, scored: Scored) -> Iterator[tuple[np.ndarray, Floats]]:
        """For each contrast, its rows, and the share of each row's pairs that are in order."""
        y, ranked = scored.labels, self.ranked(scored.scores)
        for k in self.contrasts(y):
            own, below = y == k, stats.rankdata(ranked[:, k])
            for side in (own, ~own):
                below[side] -= stats.rankdata(ranked[side, k])
            yield own, np.where(own, below / (~own).sum(), 1 - below / own.sum())


@dataclass(frozen=True, eq=False, kw_only=True)
class Function(Measure):
    """Any function of all the labels and scores, whose influences come from the jackknife."""

    function: Callable[[Scored], float]

    most_parts = 40

    @property
    def needs_label_draws(self) -> bool:
        return True

    def value(self, scored: Scored) -> float:
        try:
            value = self.function(scored)
        except (ValueError, ZeroDivisionError, IndexError):
            # It has worked on all the labels, so these rows lack something, such as a class.
            return math.nan
        return value if math.isfinite(value) else math.nan

    def influence(self, scored: Scored) -> Influence:
        def jackknife(parts: Rows, count: int) -> Floats:
            shares = np.bincount(parts, minlength=count) / len(parts)
            present = np.flatnonzero(shares)
            without = np.array([self.value(scored.take(parts != g)) for g in present])
            losses = np.zeros(count)
            losses[present] = (self.value(scored) - without) * (1 - shares[present])
            return losses - shares * losses.sum()

        return jackknife

    def by_part(self, scored: Scored, parts: Rows) -> Floats:
        sizes = np.bincount(parts)
        members = np.split(np.argsort(parts, kind="stable"), sizes.cumsum()[:-1])
        values = np.full(len(sizes), np.nan)
        for part in np.argsort(-sizes, kind="stable")[:_MOST_CALLS_BY_PART]:
            own = scored.take(members[part])
            # One class has no ranking, whatever a library returns for it.
            if self.reads != RANK or np.ptp(own.labels) > 0:
                values[part] = self.value(own)
        return values


def indicators(y: Floats, family: Family) -> Floats:
    """Labels in the shape of the family's means: one-hot for the categorical family."""
    return 1.0 * (y[:, None] == np.arange(*family.score_shape)) if family.scores_each_class else y


def probabilities(scores: Floats, family: Family) -> Floats:
    """The means, rounded for several classes so that the softmax's noise breaks no ties."""
    means = on_arrays(family.mean, scores)
    if not family.scores_each_class:
        return means
    fractions, exponents = np.frexp(means)
    return np.ldexp(np.round(fractions, 12), exponents)


def sum_by_part(values: Floats, parts: Rows, count: int) -> Floats:
    """The influence of each part on a total to which the rows add these values."""
    return np.asarray(np.bincount(parts, values, count), np.float64)
