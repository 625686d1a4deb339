"""The metrics that the library computes itself, by name."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from cvc_torch.families import Family, LabelKind, on_arrays
from cvc_torch.inputs import Floats
from cvc_torch.losses import LOSSES, RowLoss
from cvc_torch.metrics.base import CLASS, MEAN, AreaUnderRoc, Measure, Summary
from cvc_torch.metrics.confusion import (
    FORMULAS,
    OF_POSITIVE_CLASS,
    confusion_summary,
    predicted_classes,
)
from cvc_torch.metrics.scored import Scored

_NOT_NEGATIVE = (0.0, math.inf)
_MOST_SQUARED_ERROR = {LabelKind.TWO_CLASSES: 1.0, LabelKind.SEVERAL_CLASSES: 2.0}
_ALIASES = {
    "roc_auc": "auc",
    "roc_auc_ovr": "auc",
    "mse": "squared_error",
    "mean_squared_error": "squared_error",
    "root_mean_squared_error": "rmse",
    "mean_absolute_error": "mae",
    "brier_score": "brier",
}


def by_name(name: str, family: Family) -> Measure | None:
    """The metric, or None if the family has none of this name. "neg_" negates a loss."""
    plain = name.removeprefix("neg_")
    measure = available(family).get(_ALIASES.get(plain, plain))
    if measure is None:
        return None
    if name == plain:
        return replace(measure, name=name)
    if not isinstance(measure, Summary) or measure.higher_is_better:
        return None
    low, high = measure.limits
    finish = partial(_negated, measure.finish)
    return replace(measure, name=name, higher_is_better=True, limits=(-high, -low), finish=finish)


def available(family: Family) -> dict[str, Measure]:
    """Every built-in metric that suits the family."""
    losses, measures = _losses(family), list[Measure]()
    squared = next(loss for loss in losses if loss.name == "squared_error")
    if family.has_classes:
        several = family.label_kind is LabelKind.SEVERAL_CLASSES
        measures += [replace(squared, name="brier"), AreaUnderRoc(name="auc", family=family)]
        measures += [
            confusion_summary(name, family)
            for name in FORMULAS
            if not (several and name in OF_POSITIVE_CLASS)
        ]
    if not family.scores_each_class:
        absolute = partial(_absolute_error, family)
        measures += [
            replace(squared, name="rmse", finish=_root),
            replace(squared, name="mae", statistics=absolute, linear=False, loss=None),
        ]
    if not family.has_classes:
        measures += [
            Summary(
                name="r2",
                family=family,
                higher_is_better=True,
                limits=(-math.inf, 1.0),
                statistics=partial(_error_and_spread, family),
                finish=_r_squared,
                relative=True,
            ),
        ]
    # A loss that the user has added to `LOSSES` keeps its name.
    return {measure.name: measure for measure in (*losses, *measures, *losses)}


def mean_loss(loss: RowLoss, family: Family) -> Summary:
    """The mean of a loss over the rows."""
    statistics = partial(_loss_values, loss, family)
    return Summary(name=loss.name, family=family, statistics=statistics, loss=loss)


def _losses(family: Family) -> list[Summary]:
    if family.scores_each_class:
        forms = {"log_loss": _log_loss, "zero_one": _zero_one, "squared_error": _brier}
        losses = [
            Summary(name=name, family=family, statistics=partial(form, family))
            for name, form in forms.items()
        ]
    else:
        losses = [mean_loss(loss, family) for loss in LOSSES.values() if loss.suits(family)]
    limits = {
        **dict.fromkeys(("log_loss", "hinge", "poisson_nll"), _NOT_NEGATIVE),
        "zero_one": (0.0, 1.0),
        "squared_error": (0.0, _MOST_SQUARED_ERROR.get(family.label_kind, math.inf)),
    }
    return [
        replace(
            loss,
            limits=limits.get(loss.name, loss.limits),
            reads=CLASS if loss.name == "zero_one" else MEAN,
        )
        for loss in losses
    ]


def _loss_values(loss: RowLoss, family: Family, scored: Scored) -> Floats:
    return loss.values(scored.labels, scored.scores, family)[:, None]


def _log_loss(family: Family, scored: Scored) -> Floats:
    log_means = special.log_softmax(scored.scores, axis=1)
    return -np.sum(scored.labels * log_means, axis=1, keepdims=True)


def _zero_one(family: Family, scored: Scored) -> Floats:
    hits = scored.labels * predicted_classes(scored.scores, family)
    return 1 - np.sum(hits, axis=1, keepdims=True)


def _brier(family: Family, scored: Scored) -> Floats:
    squares = np.sum(_errors(scored, family) ** 2, axis=1, keepdims=True)
    # Two classes count their one error twice.
    return squares / 2 if family.label_kind is LabelKind.TWO_CLASSES else squares


def _absolute_error(family: Family, scored: Scored) -> Floats:
    return np.abs(_errors(scored, family))[:, None]


def _error_and_spread(family: Family, scored: Scored) -> Floats:
    # Centring keeps the digits of a variance that is small beside the mean.
    centred = scored.labels - scored.labels.mean()
    return np.column_stack([_errors(scored, family) ** 2, centred, centred**2])


def _errors(scored: Scored, family: Family) -> Floats:
    return scored.labels - on_arrays(family.mean, scored.scores)


def _r_squared(means: Floats) -> Floats:
    error, mean, square = np.moveaxis(means, -1, 0)
    variance = square - mean**2
    return 1 - error / np.where(variance > 1e-12 * square, variance, np.nan)


def _root(means: Floats) -> Floats:
    return np.sqrt(means[..., 0].clip(min=0))


def _negated(finish: Callable[[Floats], Floats], means: Floats) -> Floats:
    return -finish(means)
