"""Metrics of the confusion matrix, defined as scikit-learn defines them with zero_division=0.

Each depends on three shares of the rows for every class: true, predicted, and both (hits). A
formula is NaN where it divides by 0; that counts as 0, except in the table by unit.

    precision = hits / predicted    recall = hits / true    F1 = 2·hits / (true + predicted)
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cvc_torch.families import Family, on_arrays
from cvc_torch.inputs import Floats, Rows
from cvc_torch.metrics.base import CLASS, Summary
from cvc_torch.metrics.scored import Scored

# Takes the true, predicted and hit shares, each (..., C).
Formula = Callable[[Floats, Floats, Floats], Floats]


@dataclass(frozen=True, eq=False, kw_only=True)
class ConfusionSummary(Summary):
    """A summary whose correction comes from the corrected confusion matrix."""

    formula: Formula

    def by_part(self, scored: Scored, parts: Rows) -> Floats:
        strict = replace(self, finish=partial(_of_margins, self.formula))
        return Summary.by_part(strict, scored, parts)

    def of_matrix(self, matrix: Floats) -> float:
        """The metric of a matrix with true classes in its rows."""
        margins = np.concatenate([matrix.sum(axis=1), matrix.sum(axis=0), matrix.diagonal()])
        return float(self.finish(margins / matrix.sum()))


def per_class(targets: Floats) -> Floats:
    """Indicators or probabilities of classes with shape (n, C), also if there are two."""
    return targets if targets.ndim == 2 else np.column_stack([1 - targets, targets])


def predicted_classes(scores: Floats, family: Family) -> Floats:
    """The indicators of each row's most likely class, the first if tied, shape (n, C)."""
    if family.scores_each_class:
        return 1.0 * (scores.argmax(axis=1)[:, None] == np.arange(scores.shape[1]))
    return per_class(1.0 * (scores > on_arrays(family.score, [0.5])))


def confusion_summary(name: str, family: Family) -> ConfusionSummary:
    """The metric that `FORMULAS` has under this name."""
    return ConfusionSummary(
        name=name,
        family=family,
        higher_is_better=True,
        limits=(-1.0 if FORMULAS[name] in (_kappa, _matthews) else 0.0, 1.0),
        reads=CLASS,
        by_class=FORMULAS[name] is not _accuracy and not name.endswith(("weighted", "specificity")),
        formula=FORMULAS[name],
        statistics=partial(_margins, family),
        finish=partial(_finish, FORMULAS[name]),
    )


def _margins(family: Family, scored: Scored) -> Floats:
    true, predicted = per_class(scored.labels), predicted_classes(scored.scores, family)
    return np.hstack([true, predicted, true * predicted])


def _finish(formula: Formula, means: Floats) -> Floats:
    return np.nan_to_num(_of_margins(formula, means))


def _of_margins(formula: Formula, means: Floats) -> Floats:
    return formula(*np.split(means, 3, axis=-1))


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.full(np.shape(top), np.nan), where=bottom > 1e-12)


def _total(shares: Floats) -> Floats:
    return shares.sum(axis=-1, keepdims=True)


def _precision(true: Floats, predicted: Floats, hits: Floats) -> Floats:
    return _ratio(hits, predicted)


def _recall(true: Floats, predicted: Floats, hits: Floats) -> Floats:
    return _ratio(hits, true)


def _f1(true: Floats, predicted: Floats, hits: Floats) -> Floats:
    return _ratio(2 * hits, true + predicted)


def _specificity(true: Floats, predicted: Floats, hits: Floats) -> Floats:
    others = _total(true) - true
    return _ratio(others - (predicted - hits), others)


def _averaged(rate: Formula, average: str, true: Floats, predicted: Floats, hits: Floats) -> Floats:
    rates = rate(true, predicted, hits)
    if average == "binary":
        return rates[..., 1]
    shares = true + predicted if average == "macro" else true
    weights = shares if average == "weighted" else 1.0 * (shares > 0)
    return _ratio(np.nansum(rates * weights, axis=-1), weights.sum(axis=-1))


def _accuracy(true: Floats, predicted: Floats, hits: Floats) -> Floats:
    return hits.sum(axis=-1) / true.sum(axis=-1)


def _beyond_chance(first: Floats, second: Floats, agreement: Floats) -> Floats:
    return agreement.sum(axis=-1) * first.sum(axis=-1) - (first * second).sum(axis=-1)


def _kappa(true: Floats, predicted: Floats, hits: Floats) -> Floats:
    return _ratio(_beyond_chance(true, predicted, hits), _beyond_chance(true, predicted, predicted))


def _matthews(true: Floats, predicted: Floats, hits: Floats) -> Floats:
    spreads = _beyond_chance(true, true, true) * _beyond_chance(predicted, predicted, predicted)
    # Rounding leaves a spread of 1e-16 where one class is always predicted.
    return _ratio(_beyond_chance(true, predicted, hits), np.sqrt(spreads * (spreads > 1e-14)))


_RATES: dict[str, Formula] = {
    "precision": _precision,
    "recall": _recall,
    "specificity": _specificity,
    "f1": _f1,
}
# These are of the positive class, and so need two classes.
OF_POSITIVE_CLASS = tuple(_RATES)
FORMULAS: dict[str, Formula] = {
    "accuracy": _accuracy,
    "balanced_accuracy": partial(_averaged, _recall, "present"),
    **{name: partial(_averaged, rate, "binary") for name, rate in _RATES.items()},
    **{
        f"{name}_{average}": partial(_averaged, rate, average)
        for name, rate in _RATES.items()
        for average in ("macro", "weighted")
    },
    **dict.fromkeys(("precision_micro", "recall_micro", "f1_micro"), _accuracy),
    **dict.fromkeys(("matthews_corrcoef", "mcc"), _matthews),
    **dict.fromkeys(("cohen_kappa", "kappa"), _kappa),
}
