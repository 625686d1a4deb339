"""The sampling error of a metric, with whole units as the independent draws.

With ψ_g the influence of unit g and h_g its share of the rows, Var ≈ Σ ψ_g² / (1 − h_g). Crossed
effects add their variances, less that of the cells in which they cross (Cameron, Gelbach and
Miller, 2011). Without any new effect, the units are the rows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from cvc_torch.design.held_out import HeldOut
from cvc_torch.effects.base import Effect, new_effects
from cvc_torch.effects.blocking import outermost
from cvc_torch.effects.partitions import intersect
from cvc_torch.inputs import Floats, Rows
from cvc_torch.metrics.base import Influence, Measure, Summary, sum_by_part
from cvc_torch.metrics.scored import Scored


@dataclass(frozen=True)
class Variance:
    """An estimated variance with its degrees of freedom.

    Attributes:
        skew: The estimate's skewness, Σ ψ³ / (Σ ψ²)^1.5. It nears ±1 as one unit comes to decide.
        tail_weight: The kurtosis of the rows' errors, over that of normal ones; at least 1.
    """

    value: float
    degrees: float
    skew: float = 0.0
    tail_weight: float = 1.0


class Sampling:
    """The units of a study, for one measure on some of the rows.

    Influences are vectors over all the units, so those of any estimates can be added.
    """

    def __init__(self, effects: Sequence[Effect], measure: Measure, held: Scored) -> None:
        partitions, rows = _independent_units(effects), held.rows
        self._n_crossed, self._measure = len(partitions), measure
        if len(partitions) > 1:
            partitions.append(intersect(*partitions))
        self._partitions = [self._merged(parts, rows) for parts in partitions]
        self._counts = [effective_count(parts[rows]) for parts in self._partitions]
        self._effects, self._held = effects, held

    def trials(self) -> float:
        """The number of units on which the measure may rest: those of the rarest class."""
        if not self._measure.by_class:
            return math.inf
        return min(units_by_class(self._effects, self._held.labels, self._held.rows).values())

    def influence(self, held: Scored) -> tuple[Floats, Influence]:
        """The vector for the measure on these scores, and its influence for any other parts."""
        of_parts = self._measure.influence(held)
        return self._vector(of_parts, held.rows), of_parts

    def error_of_mean(self, values: Floats, rows: Rows) -> float:
        """The standard error of the mean of these rows' values."""
        of_parts = partial(sum_by_part, (values - values.mean()) / len(values))
        return math.sqrt(self.variance(self._vector(of_parts, rows)).value)

    def variance(self, vector: Floats) -> Variance:
        """The variance of the estimate that has this influence."""
        vectors = self._split(vector)
        sums = np.array([own @ own for own in vectors])
        skew = float(np.sum((vectors[sums.argmax()] / (math.sqrt(sums.max()) or 1)) ** 3))
        degrees = np.array(self._counts) - 1
        if self._n_crossed == 1 or not sums.all():
            return Variance(float(sums.max()), float(degrees.min()), skew)
        # Each effect's own part, then the cells'; Satterthwaite's rule joins their degrees.
        parts = np.append((sums[:-1] - sums[-1]).clip(min=0), sums[-1])
        noise = np.sum(np.append(sums[:-1] * (parts[:-1] > 0), sums[-1]) ** 2 / degrees)
        joint = max(parts.sum() ** 2 / noise, degrees.min())
        return Variance(float(parts.sum()), float(joint), skew)

    def shares_of_variance(self, vector: Floats) -> Floats:
        """How much of that variance each of the crossed effects shows by itself."""
        sums = np.array([own @ own for own in self._split(vector)[: self._n_crossed]])
        return sums / self.variance(vector).value

    def of_units(self, vector: Floats, effect: int, most: int) -> tuple[Floats, Floats]:
        """The share of the rows and the plain influence of one effect's units, merged to `most`."""
        parts, rows = self._partitions[effect], self._held.rows
        shares = np.bincount(parts[rows], minlength=parts.max() + 1) / len(rows)
        plain = self._split(vector)[effect] * np.sqrt(1 - shares)
        merged = _dealt(shares, most) if len(shares) > most else np.arange(len(shares))
        shares, plain = (sum_by_part(own, merged, most) for own in (shares, plain))
        return shares[shares > 0], plain[shares > 0]

    def between_fits(self, held: HeldOut, first: Influence, second: Influence) -> Floats:
        """By fold, values whose squares add up to the variance of one fold model's quality.

        That shows as a difference of two scorings that varies more between the folds of `held`
        than its rows can explain.
        """
        entries, gaps = np.arange(len(held.rows)), []
        for parts in (self._merged(held.folds, entries), self._merged(entries, entries)):
            if (count := parts.max() + 1) < 2:
                return np.zeros(1)
            gaps.append(_scaled(first, parts, count) - _scaled(second, parts, count))
        between, within = (own @ own for own in gaps)
        if not between > within:
            return np.zeros(len(gaps[0]))
        return gaps[0] * math.sqrt((1 - within / between) * effective_count(held.folds))

    def _split(self, vector: Floats) -> list[Floats]:
        return np.split(vector, np.cumsum([parts.max() + 1 for parts in self._partitions])[:-1])

    def _vector(self, of_parts: Influence, rows: Rows) -> Floats:
        return np.concatenate([_scaled(of_parts, p[rows], p.max() + 1) for p in self._partitions])

    def _merged(self, parts: Rows, rows: Rows) -> Rows:
        most = self._measure.most_parts
        if most is None or parts.max() < most:
            return parts
        return _dealt(np.bincount(parts[rows], minlength=parts.max() + 1), most)[parts]


def effective_count(parts: Rows, weights: Floats | None = None) -> float:
    """The number of equal parts that would make a mean as certain as these do (Kish)."""
    sizes = np.bincount(parts, weights).astype(np.float64)
    return float(sizes.sum() ** 2 / (sizes @ sizes))


def units_by_class(effects: Sequence[Effect], labels: Floats, rows: Rows) -> dict[int, float]:
    """The effective number of units behind each class among the `labels` of these rows."""
    partitions, codes = _independent_units(effects), labels.astype(np.intp)
    return {
        code: min(effective_count(parts[rows[codes == code]]) for parts in partitions)
        for code in np.unique(codes).tolist()
    }


def units_behind(effects: Sequence[Effect], loss: Summary, held: Scored) -> tuple[float, float]:
    """The effective number of units by their shares of the loss, and by those of the rows."""
    losses = np.abs(loss.by_row(held)[:, 0])
    shares = losses / losses.max() if losses.any() else None
    partitions = [parts[held.rows] for parts in _independent_units(effects)]
    return min((effective_count(parts, shares), effective_count(parts)) for parts in partitions)


def _independent_units(effects: Sequence[Effect]) -> list[Rows]:
    crossed = [effect.independent_blocks for effect in outermost(new_effects(effects))]
    return crossed or [np.arange(len(effects[0]))]


def _dealt(sizes: np.ndarray, most: int) -> Rows:
    """A merged part for each part, dealt by size so that the merged ones are alike in it."""
    return np.argsort(np.argsort(-sizes, kind="stable")) % most


def _scaled(influence: Influence, parts: Rows, count: int) -> Floats:
    rest = 1 - np.bincount(parts, minlength=count) / len(parts)
    return influence(parts, count) / np.sqrt(np.where(rest > 0, rest, math.nan))
