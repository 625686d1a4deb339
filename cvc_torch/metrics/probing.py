"""Calling a user's metric on trial predictions before any training, to check and describe it."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from cvc_torch.families import Family, LabelKind, on_arrays
from cvc_torch.inputs import Floats
from cvc_torch.metrics.adapters import Adapted, OfScores, trial_output, without_warnings
from cvc_torch.metrics.base import (
    CLASS,
    MEAN,
    RANK,
    UNBOUNDED,
    Function,
    Measure,
    Summary,
    indicators,
)
from cvc_torch.metrics.row_order import check_any_rows
from cvc_torch.metrics.scored import Scored

_ROWS, _SHUFFLES = 300, 4
# Perfect predictions stay this far inside the range of the mean, so that logarithms are finite.
_MARGIN = 1e-9
# Values of a metric that differ by less than this share are equal.
_TIE = 1e-6


class Probe:
    """Some of the labels, with each class as common as any, and predictions of known quality."""

    def __init__(self, y: Floats, family: Family) -> None:
        rng = np.random.default_rng(0)
        if family.has_classes:
            first = pool = np.unique(y, return_index=True)[1]
        else:
            first, pool = np.array([y.argmax(), y.argmin()]), np.arange(len(y))
        rows = np.append(first, rng.choice(pool, _ROWS))
        self.family, self.y = family, y[rows]
        self.noisy = _noisy_scores(self.y, family, rng)
        self.shuffled = [rng.permutation(self.noisy) for _ in range(_SHUFFLES)]
        self._table, self._trial = y, Scored(self.y, self.noisy, rows)

    def measure(self, adapted: Adapted) -> Measure:
        """The first form of the user's metric that works on this family."""
        errors = []
        for form in self._forms(adapted):
            self.check_any_rows(adapted.name, form)
            try:
                output = without_warnings(form, self._trial)
            except (ValueError, TypeError, IndexError, AttributeError) as error:
                errors.append(error)
            else:
                measure = self._as_measure(adapted.name, form, output)
                return self.described(measure, adapted.higher_is_better)
        raise ValueError(
            f"metrics: {adapted.name!r} does not suit the {self.family.name} family: {errors[0]}"
        ) from errors[0]

    def described(
        self, measure: Measure, higher_is_better: bool | None = None, *, is_loss: bool = False
    ) -> Measure:
        """The measure with the `higher_is_better`, `limits` and `reads` that its values show.

        With `is_loss`, lower is better unless the values clearly show otherwise.
        """

        def value(scores: Floats) -> float:
            with suppress(ValueError), np.errstate(all="ignore"):
                return measure.value(self._trial.with_scores(scores))
            return math.nan

        best, of_noisy = value(self._certain_scores(self.y)), value(self.noisy)
        by_chance = np.array([value(scores) for scores in self.shuffled])
        others = np.append(by_chance, [value(scores) for scores in self._biased_scores()])
        if higher_is_better is None:
            higher_is_better = _direction(best, of_noisy, by_chance, others)

        def ignores(*trials: Floats) -> bool:
            return all(math.isclose(value(scores), of_noisy) for scores in trials)

        reads = MEAN
        # A metric that no trial moves, as with a threshold beyond them all, may read anything.
        if self.family.has_classes and not ignores(*self.shuffled):
            # Scaled scores keep each row's class, but the rows' order only for two classes.
            may_rank = self.family.label_kind is LabelKind.SEVERAL_CLASSES or ignores(
                4 * self.noisy
            )
            if may_rank and ignores(*map(self._towards, (self.y.min(), self.y.max()))):
                reads = RANK
            elif ignores(4 * self.noisy, self.noisy / 1000):
                reads = CLASS
        # A best value of 0 or 1 may be a limit; any other depends on these labels.
        limits, bound = UNBOUNDED, _zero_or_one(best)
        if bound is not None:
            if not (others > bound if higher_is_better else others < bound).any():
                limits = (-math.inf, bound) if higher_is_better else (bound, math.inf)
            # It is a rate if a wrong class for every row takes it to the other end.
            if reads != MEAN and limits in ((-math.inf, 1), (0, math.inf)):
                classes = np.unique(self.y)
                wrong = np.roll(classes, 1)[np.searchsorted(classes, self.y)]
                within = not ((others < 0) | (others > 1)).any()
                if within and _zero_or_one(value(self._certain_scores(wrong))) == 1 - bound:
                    limits = (0.0, 1.0)
        return replace(
            measure,
            higher_is_better=bool(higher_is_better),
            has_direction=is_loss or higher_is_better is not None,
            limits=limits,
            reads=reads,
            by_class=self.family.has_classes and isinstance(measure, Function),
        )

    def check_any_rows(self, name: str, form: OfScores) -> None:
        """Raise if the metric depends on the order of the rows, or needs the whole table."""
        scores = _noisy_scores(self._table, self.family, np.random.default_rng(0))
        check_any_rows(name, form, Scored.in_order(self._table, scores), self.family)

    def check_row_by_row(self, measure: Summary) -> None:
        """Raise if a row's value depends on other rows, as with class weights computed from y."""
        # Mostly the highest labels, so that their balance differs from that of the whole.
        some = np.append(np.argsort(self.y, kind="stable")[-_ROWS // 10 :], self.y.argmin())
        together = measure.by_row(self._trial)[some]
        if not np.allclose(together, measure.by_row(self._trial.take(some))):
            raise ValueError(
                f"metrics: {measure.name!r} must give each row a loss from its own label and "
                "prediction alone; fix any class weights or thresholds outside the function"
            )

    def _forms(self, adapted: Adapted) -> list[OfScores]:
        """A scorer that reads the labels' order and not their names gets the codes, in order."""
        if adapted.renamed is None:
            return adapted.forms
        forms = (adapted.forms[0], adapted.renamed, adapted.forms[1])
        trials = (self._trial, self._trial.with_scores(self.shuffled[0]))
        outputs = [trial_output(form, trial) for form in forms for trial in trials]
        if any(output is None for output in outputs):
            return adapted.forms
        own, renamed, coded = np.array(outputs).reshape(len(forms), -1)
        sorts = np.array_equal(own, renamed) and not np.allclose(own, coded)
        return adapted.forms[1:] if sorts else adapted.forms

    def _certain_scores(self, y: Floats) -> Floats:
        low, high = self.family.mean_limits
        means = indicators(y, self.family).clip(low + _MARGIN, high - _MARGIN)
        return self.family.clipped_score(means)

    def _towards(self, label: float) -> Floats:
        """Scores that all but promise one class, yet keep the rows' order for every class."""
        sure = indicators(np.array([label]), self.family)
        means = on_arrays(self.family.mean, self.noisy)
        return self.family.clipped_score(0.04 * means + 0.96 * sure)

    def _biased_scores(self) -> list[Floats]:
        """Scores that are too high, too low, too spread or too narrow, for signed metrics."""
        centre, shape = self.noisy.mean(axis=0), self.family.score_shape
        shifts = 2 * self.noisy.std() * np.random.default_rng(0).normal(size=(4, *shape))
        shifted = [self.noisy + shift for shift in (*shifts, *-shifts)]
        stretched = [centre + factor * (self.noisy - centre) for factor in (0.25, 1, 4)]
        ends = [np.full_like(self.y, label) for label in (self.y.min(), self.y.max())]
        return [*shifted, *stretched, *map(self._certain_scores, ends)]

    def _as_measure(self, name: str, form: OfScores, output: Floats) -> Measure:
        if not np.isfinite(output).all():
            raise ValueError(f"metrics: {name!r} returned NaN or infinity for ordinary predictions")
        if output.shape == self.y.shape:
            statistics = partial(_per_row, form)
            summary = Summary(name=name, family=self.family, statistics=statistics, linear=False)
            self.check_row_by_row(summary)
            return summary
        if output.size != 1:
            raise ValueError(
                f"metrics: {name!r} must return one number, or one per row, but gave shape "
                f"{output.shape} for {len(self.y)} rows"
            )
        function = Function(name=name, family=self.family, function=partial(_number, form))
        once = function.value(self._trial)
        twice = function.value(self._trial.take(np.tile(np.arange(len(self.y)), 2)))
        slack = 0.02 if self.family.has_classes else 0.0
        if abs(twice) > 1.3 * abs(once) + slack:
            raise ValueError(
                f"metrics: {name!r} grows with the number of rows ({once:.4g}, and {twice:.4g} for "
                "the same rows twice), so it has no value on future data; return a mean, not a sum"
            )
        return function


def _noisy_scores(y: Floats, family: Family, rng: np.random.Generator) -> Floats:
    """Fair predictions of these labels, of which no two are equal."""
    targets = indicators(y, family)
    # Mixtures of labels stay within their range, outside which a metric may be undefined.
    own = rng.random((len(targets),) + (1,) * len(family.score_shape))
    mixed = own * targets + (1 - own) * rng.permutation(targets)
    # Each row has its own weight, as rounding would break ties in one order or another.
    kept = rng.uniform(0.7, 0.9, own.shape)
    return family.clipped_score(kept * mixed + (1 - kept) * targets.mean(axis=0))


def _direction(best: float, of_noisy: float, by_chance: Floats, others: Floats) -> bool | None:
    """Whether higher is better, if perfect predictions beat every random one and lose to none."""
    if not math.isfinite(best):
        best, others = of_noisy, by_chance
    least = _TIE * np.abs(np.append(by_chance, best)).max()
    for sign in (1, -1):
        wins = sign * (best - by_chance) > least
        losses = sign * (np.append(others, of_noisy) - best) > least
        if wins.all() and not losses.any():
            return sign > 0
    return None


def _zero_or_one(value: float) -> float | None:
    return next((end for end in (0.0, 1.0) if abs(value - end) < 1e-6), None)


def _per_row(form: OfScores, scored: Scored) -> Floats:
    return without_warnings(form, scored)[:, None]


def _number(form: OfScores, scored: Scored) -> float:
    return float(without_warnings(form, scored).item())
