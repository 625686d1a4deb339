"""From the user's `metrics` to measures."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from sklearn.metrics import get_scorer, get_scorer_names

from cvc_torch.families import Bernoulli, Family, Labels, Poisson
from cvc_torch.losses import BinaryFunction, RowLoss
from cvc_torch.metrics.adapters import Adapted, adapt, of_means
from cvc_torch.metrics.base import RANK, Measure, Summary
from cvc_torch.metrics.named import available, by_name, mean_loss
from cvc_torch.metrics.probing import Probe


def as_measures(metrics: Any, family: Family, labels: Labels) -> tuple[Measure, ...]:
    """Resolve one metric, a list of them or a dict by name, and try each on some of the labels."""
    if metrics is None:
        metrics = family.default_metrics
    if hasattr(metrics, "items") and not isinstance(metrics, Mapping):
        metrics = dict(metrics.items())  # A MetricCollection of torchmetrics.
    probe = Probe(labels.values, family)
    if isinstance(metrics, Mapping):
        measures = [
            replace(_as_measure(metric, probe, labels), name=str(name))
            for name, metric in metrics.items()
        ]
    else:
        several = isinstance(metrics, Sequence) and not isinstance(metrics, str)
        measures = [_as_measure(m, probe, labels) for m in (metrics if several else [metrics])]
    names = [measure.name for measure in measures]
    if not names or len(set(names)) < len(names):
        raise ValueError(
            f"metrics must hold one or more distinct names, got {names}; a dict can name them"
        )
    return tuple(measures)


def own_loss(family: Family) -> Summary:
    """The first loss among the family's default metrics, by which a result is checked."""
    measures = (by_name(name, family) for name in (*family.default_metrics, "squared_error"))
    return next(m for m in measures if isinstance(m, Summary) and not m.higher_is_better)


def _as_measure(metric: Any, probe: Probe, labels: Labels) -> Measure:
    family = probe.family
    if isinstance(metric, str):
        if family.has_classes and _scores_numbers(metric):
            raise ValueError(
                f"metrics: {metric!r} does not suit the {family.name} family, where it could mean "
                "the error of the predicted labels or of the probabilities. For the labels pass "
                f"sklearn.metrics.get_scorer({metric!r}); for the probabilities, 'brier' or "
                "Metric(name, function)"
            )
        return by_name(metric, family) or _scorer_by_name(metric, probe, labels)
    if not isinstance(metric, RowLoss):
        if adapted := adapt(metric, family, labels.classes):
            return probe.measure(adapted)
        if not callable(metric):
            raise TypeError(
                f"metrics must hold names, scorers, functions or Metric objects, got {metric!r}"
            )
        name = getattr(metric, "__name__", type(metric).__name__)
        if not family.binary:
            return _row_function(name, metric, probe)
        metric = BinaryFunction(name, metric)
    if family.scores_each_class or not metric.suits(family):
        raise ValueError(_unsuited(metric.name, family))
    if metric.name == "auc":
        raise ValueError("metrics: the name 'auc' is taken; give the loss another")
    summary = mean_loss(metric, family)
    probe.check_any_rows(metric.name, lambda scored: summary.by_row(scored)[:, 0])
    probe.check_row_by_row(summary)
    return probe.described(summary, is_loss=not isinstance(metric, BinaryFunction))


def _row_function(name: str, function: Any, probe: Probe) -> Measure:
    measure = probe.measure(Adapted(name, [partial(of_means, function, probe.family)]))
    if not isinstance(measure, Summary):
        raise ValueError(
            f"metrics: {name!r} must return one value per row; for a function of all the rows, "
            "pass Metric(name, function)"
        )
    return measure


def _scorer_by_name(name: str, probe: Probe, labels: Labels) -> Measure:
    family = probe.family
    if any(by_name(name, other) for other in (Bernoulli(), Poisson())):
        raise ValueError(_unsuited(name, family))
    if name not in get_scorer_names():
        raise ValueError(
            f"metrics must be among {list(available(family))} or scikit-learn's scorer names; "
            f"got {name!r}"
        )
    if not (family.has_classes or _scores_numbers(name)):
        raise ValueError(_unsuited(name, family))
    # With codes for labels, the positive class is the family's.
    adapted = adapt(get_scorer(name), family, tuple(range(len(labels.classes))))
    assert adapted is not None
    measure = probe.measure(replace(adapted, name=name))
    ranks = name.startswith(("average_precision", "roc_auc"))
    return replace(measure, reads=RANK, limits=(0.0, 1.0)) if ranks else measure


def _scores_numbers(name: str) -> bool:
    """Whether it names one of scikit-learn's scorers for regression."""
    return name in get_scorer_names() and "._regression" in get_scorer(name)._score_func.__module__


def _unsuited(name: str, family: Family) -> str:
    suited = list(available(family))
    close = [other for other in suited if other.startswith(f"{name}_")]
    return (
        f"metrics: {name!r} does not suit the {family.name} family; use one of {close or suited}, "
        "or your own as Metric(name, function)"
    )
