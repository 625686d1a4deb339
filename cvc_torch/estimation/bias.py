"""The bias w of ordinary CV, for any metric M of labels y and scores s.

Twin 2 never saw twin 1's effects, so it stands for a model that meets new units:

    w = [M(y¹, s²) + M(y², s¹) − M(y¹, s¹) − M(y², s²)] / 2

Where M is linear in the labels, their conditional means take their place, which has less noise.
For a loss L1 − L2·y + L3 that is the paper's covariance of L2 and y.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, singledispatch
from itertools import product
from typing import Any

import numpy as np
from scipy import stats

from cvc_torch.estimation.roc import Curve, auc_slope, corrected_curve, roc_curve, weight_above
from cvc_torch.families import Family
from cvc_torch.inputs import Floats, Rows
from cvc_torch.metrics.base import AreaUnderRoc, Function, Measure, Summary
from cvc_torch.metrics.confusion import ConfusionSummary, per_class, predicted_classes
from cvc_torch.metrics.scored import Scored
from cvc_torch.twins.bootstrap import Bootstrap, Replicate

# A function of all the rows is called for this many groups of pairs, each with enough test rows.
_MOST_GROUPS, _ROWS_PER_CLASS, _MOST_DRAWN_ROWS = 100, 10, 10_000
_STEP = 1e-3


@dataclass(frozen=True)
class Bias:
    """w, its standard error from simulation, and each pair's own w where pairs have one."""

    value: float = 0.0
    mc_error: float = 0.0
    replicates: tuple[float, ...] = ()


def estimate_bias(measure: Measure, scored: Scored, cv: float, bootstrap: Bootstrap) -> Bias:
    """w of a measure that is `cv` on the ordinary folds' scores; CV + w stays in its range."""
    if bootstrap.failed or bootstrap.skipped or math.isnan(cv):
        return Bias(math.nan, math.nan)
    if bootstrap.score_covariance is not None and (multiple := closed_form_multiple(measure)):
        assert isinstance(measure, Summary)
        means = measure.by_row(scored).mean(axis=0)
        bias = Bias(float(measure.finish(means + multiple * bootstrap.score_covariance)) - cv)
    elif bootstrap.replicates:
        try:
            bias = _from_twins(measure, scored, bootstrap)
        except Exception:  # A metric of the user's may raise anything on simulated labels.
            return Bias(math.nan, math.nan)
    else:
        return Bias()
    low, high = measure.limits
    return replace(bias, value=float(np.clip(bias.value, min(low - cv, 0), max(high - cv, 0))))


def closed_form_multiple(measure: Measure) -> float | None:
    """c if the measure rests on a loss whose w is c · Cov(score, label)."""
    loss = measure.loss if isinstance(measure, Summary) else None
    return loss.score_multiple(measure.family) if loss else None


def look_alike_share(loss: Summary, bootstrap: Bootstrap) -> float:
    """The share of a linear loss's w that is due to look-alikes; 0 without any."""
    whole = part = 0.0
    for replicate, weight in bootstrap.weighted():
        if (gap := replicate.look_alike_gap) is not None:
            middle = replicate.means.mean(axis=0)
            alike = replace(replicate, means=np.stack([middle + gap / 2, middle - gap / 2]))
            whole += weight * _shift(loss, replicate)[0]
            part += weight * _shift(loss, alike)[0]
    return float(np.clip(part / whole, 0, 1)) if whole > 0 else 0.0


def corrected_confusion(counts: Floats, family: Family, bootstrap: Bootstrap) -> Floats:
    """The confusion matrix to expect on new units, with the same number of rows in each class."""
    shift = np.zeros_like(counts)
    if pooled := bootstrap.pooled:
        change = predicted_classes(pooled.second, family) - predicted_classes(pooled.first, family)
        gap = per_class(pooled.means[0]) - per_class(pooled.means[1])
        shift = gap.T * pooled.row_weights @ change / 2
    moved, sizes = counts + counts.sum() * shift, counts.sum(axis=1)
    # Clipping the rare cells must not change the number of errors, so they are scaled back to it.
    hits, elsewhere = moved.diagonal().clip(0, sizes), 1 - np.eye(len(counts))
    # A class that is neither true nor predicted must stay so, or a macro average would count it.
    if (occurs := sizes + counts.sum(axis=0) > 0).sum() > 1:
        elsewhere *= occurs
    errors = (moved.clip(min=0) + 1e-12) * elsewhere
    return np.diag(hits) + errors * ((sizes - hits) / errors.sum(axis=1))[:, None]


def confusion_counts(scored: Scored, family: Family) -> Floats:
    """The number of rows of each true class (rows) and predicted class (columns)."""
    predicted = predicted_classes(scored.scores, family)
    return 1.0 * (np.arange(predicted.shape[1])[:, None] == scored.labels) @ predicted


def corrected_roc(
    measure: AreaUnderRoc, k: int, scored: Scored, bootstrap: Bootstrap
) -> tuple[Curve, Curve, Floats]:
    """The raw and corrected ROC of class `k` against the rest, and each pair's w of its area."""
    positive = 1.0 * (scored.labels == k)
    raw, prevalence = roc_curve(positive, measure.ranked(scored.scores)[:, k]), positive.mean()
    if not (pooled := bootstrap.pooled):
        return raw, raw, bootstrap.with_gaps(np.empty(0))
    overall = np.stack([r.overall for r in bootstrap.replicates if r.usable], axis=1)
    # The rates divide by the sample's own class counts, which move with the effects' level.
    gap = np.subtract(*(pooled.means - np.repeat(overall, pooled.sizes, axis=1))) / 2
    gap = gap[:, k] if measure.family.scores_each_class else gap
    first, second = (measure.ranked(own)[:, k] for own in (pooled.first, pooled.second))
    slope, weights = auc_slope(raw, prevalence), pooled.row_weights * gap
    shift = weight_above(raw.thresholds, np.append(first, second), np.append(weights, -weights))
    by_pair = pooled.by_pair((slope(first) - slope(second)) * gap)
    return raw, corrected_curve(raw, shift, prevalence), bootstrap.with_gaps(by_pair)


@singledispatch
def _from_twins(measure: Measure, scored: Scored, bootstrap: Bootstrap) -> Bias:
    raise NotImplementedError


@_from_twins.register
def _of_summary(measure: Summary, scored: Scored, bootstrap: Bootstrap) -> Bias:
    rows = measure.by_row(scored)
    means, gradient = rows.mean(axis=0), measure.gradient(rows)
    pooled = bootstrap.pooled
    assert pooled is not None
    if measure.loss is not None:
        by_row = _loss_shifts(measure, pooled.first, pooled.second, pooled.means)
        shifts = pooled.by_pair(by_row)[:, None]
    else:
        shifts = np.array([_shift(measure, replicate) for replicate, _ in bootstrap.weighted()])
    if isinstance(measure, ConfusionSummary):
        counts = confusion_counts(scored, measure.family)
        corrected = measure.of_matrix(corrected_confusion(counts, measure.family, bootstrap))
        corrected += _level_curvature(measure, means, bootstrap)
    else:
        corrected = float(measure.finish(means + pooled.weights @ shifts))
    by_pair = bootstrap.with_gaps(shifts @ gradient)
    return _with_error(corrected - float(measure.finish(means)), by_pair, bootstrap)


@_from_twins.register
def _of_area(measure: AreaUnderRoc, scored: Scored, bootstrap: Bootstrap) -> Bias:
    curves = [
        corrected_roc(measure, k, scored, bootstrap) for k in measure.contrasts(scored.labels)
    ]
    value = np.mean([corrected.auc - raw.auc for raw, corrected, _ in curves])
    return _with_error(float(value), np.mean([own for *_, own in curves], axis=0), bootstrap)


@_from_twins.register
def _of_function(measure: Function, scored: Scored, bootstrap: Bootstrap) -> Bias:
    """Pair by pair; pairs with too few test rows to define the metric are taken together."""
    usable = [replicate for replicate, _ in bootstrap.weighted()]
    sizes = np.array([replicate.means.shape[1] for replicate in usable])
    fewest = _ROWS_PER_CLASS * math.prod(measure.family.score_shape or (2,))
    count = int(np.clip(sizes.sum() // fewest, 1, len(usable)))
    values, weights = [], []
    for members in np.array_split(np.arange(len(usable)), count)[:_MOST_GROUPS]:
        group, draws = [usable[i] for i in members], 1 + _MOST_DRAWN_ROWS // sizes[members].sum()
        labels = np.concatenate([own.redrawn[:, :draws] for own in group], axis=-1)
        first = np.concatenate([own.first.values for own in group] * labels.shape[1])
        second = np.concatenate([own.second.values for own in group] * labels.shape[1])
        rows = np.concatenate([own.rows for own in group] * labels.shape[1])
        value = float(_crossed(measure.value, labels.reshape(2, -1), first, second, rows))
        if not math.isnan(value):
            values.append(value)
            weights.append(sizes[members].sum())
    if len(values) < 2:
        return Bias(values[0] if values else math.nan, math.nan)
    return Bias(float(np.average(values, weights=weights)), float(stats.sem(values)))


def _level_curvature(measure: ConfusionSummary, margins: Floats, bootstrap: Bootstrap) -> float:
    """The part of w that a corrected matrix misses, as a ratio is not linear in its counts.

    When the effects make a class commoner, it is both truer and predicted more often. That raises
    the hits, and so the accuracy, but not a rate that divides by the size of the class.
    """
    true, predicted, hits = np.split(margins, 3)
    total = 0.0
    for replicate, weight in bootstrap.weighted():
        first, second = (
            predicted_classes(own.values, measure.family).mean(axis=0)
            for own in (replicate.first, replicate.second)
        )
        # Small steps, and none for a class that is absent, keep every share positive.
        labels = _STEP * np.subtract(*per_class(replicate.overall)) * (true > 0) / 2
        scores = _STEP * (first - second) * (predicted > 0) / 2
        for a, b in product((1, -1), repeat=2):
            moved = true + a * labels, predicted + b * scores
            by_chance = a * labels * predicted + b * scores * true
            value = measure.finish(np.concatenate([*moved, hits + by_chance]))
            total -= weight * a * b * float(value) / (2 * _STEP**2)
    return total


def _shift(measure: Summary, replicate: Replicate) -> Floats:
    """One pair's w of each statistic, shape (d,)."""
    first, second = replicate.first.values, replicate.second.values
    if measure.loss is not None:
        return _loss_shifts(measure, first, second, replicate.means).mean()[None]
    outcomes = [replicate.means] if measure.linear else np.swapaxes(replicate.redrawn, 0, 1)
    shifts = [_crossed(measure.statistics, y, first, second, replicate.rows) for y in outcomes]
    return np.mean([own.mean(axis=0) for own in shifts], axis=0)


def _loss_shifts(measure: Summary, first: Floats, second: Floats, means: Floats) -> Floats:
    """Each row's w of a loss in the form L1 − L2·y + L3."""
    assert measure.loss is not None
    slope = partial(measure.loss.slope, family=measure.family)
    return (slope(first) - slope(second)) * np.subtract(*means) / 2


def _crossed(
    metric: Callable[[Scored], Any], y: Floats, first: Floats, second: Floats, rows: Rows
) -> Floats:
    """The formula for w, from both twins' labels and each one's scores."""

    def of(twin: int, scores: Floats) -> Any:
        return metric(Scored(y[twin], scores, rows))

    return (np.add(of(0, second), of(1, first)) - of(0, first) - of(1, second)) / 2


def _with_error(value: float, by_pair: Floats, bootstrap: Bootstrap) -> Bias:
    return Bias(value, bootstrap.averaging.mean_and_error(by_pair)[1], tuple(by_pair.tolist()))
