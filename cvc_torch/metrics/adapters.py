"""The user's own metrics, and those of other libraries, as functions of scored rows."""

import copy
import inspect
import re
import sys
import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import make_scorer

from cvc_torch.families import Family, LabelKind, on_arrays
from cvc_torch.inputs import Floats, check_flag, to_numpy
from cvc_torch.metrics.base import probabilities
from cvc_torch.metrics.confusion import per_class, predicted_classes
from cvc_torch.metrics.scored import Scored

# A function of scored rows that gives one number, or one per row.
OfScores = Callable[[Scored], Any]


@dataclass(frozen=True, eq=False)
class Metric:
    """The user's own metric, for any family.

    Args:
        name: The name shown in results.
        function: `function(y, prediction)` gives one number, or one per row to be averaged. Classes
            arrive as integer positions in `result.classes`. The prediction is the mean: a number
            or the positive class's probability, shape (n,), or every class's, shape (n, C).
        higher_is_better: The direction by which `compare` ranks. By default it is found by trying
            the function on good and on bad predictions; if they do not show it, it must be given.

    Example:
        >>> def top_two(y, probability):
        ...     return (np.argsort(probability)[:, -2:] == y[:, None]).any(axis=1)
        >>> Metric("top_two", top_two, higher_is_better=True).name
        'top_two'
    """

    name: str
    function: Callable[[Any, Any], Any]
    _: KW_ONLY
    higher_is_better: bool | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise TypeError(f"name must be a string, got {self.name!r}")
        if not callable(self.function):
            raise TypeError(f"function must be a function, got {self.function!r}")
        if self.higher_is_better is not None:
            check_flag("higher_is_better", self.higher_is_better)


@dataclass(frozen=True)
class Adapted:
    """An outside metric: its name, its direction if declared, and the forms to try it in.

    Attributes:
        renamed: For a scorer whose forms take the labels and then the codes, one that takes other
            names, which sort as the labels do.
    """

    name: str
    forms: list[OfScores]
    higher_is_better: bool | None = None
    renamed: OfScores | None = None


def adapt(metric: Any, family: Family, classes: tuple[Any, ...]) -> Adapted | None:
    """The metric, if it is a `Metric`, a scorer, or comes from scikit-learn or torchmetrics."""
    if isinstance(metric, Metric):
        forms: list[OfScores] = [partial(of_means, metric.function, family)]
        return Adapted(metric.name, forms, metric.higher_is_better)
    torchmetrics = sys.modules.get("torchmetrics")
    if torchmetrics and isinstance(metric, torchmetrics.Metric):
        name = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", type(metric).__name__).lower()
        own = copy.deepcopy(metric).cpu()
        # Every process scores all the rows, so there is nothing to gather.
        own.sync_on_compute = own._to_sync = False
        return Adapted(name, [partial(_call_torchmetric, own, family)], metric.higher_is_better)
    function = metric.func if isinstance(metric, partial) else metric
    from_sklearn = getattr(function, "__module__", "").startswith("sklearn.metrics")
    if from_sklearn and inspect.isfunction(function):
        scorer = make_scorer(metric, response_method=_response(function))
        return _adapted_scorer(function.__name__, scorer, family, classes, None)
    if from_sklearn or _required_arguments(metric) == 3:
        return _adapted_scorer(_scorer_name(metric), metric, family, classes, True)
    return None


def of_means(function: Callable[..., Any], family: Family, scored: Scored) -> Any:
    """Call `function(y, prediction)` on copies, since it may work in place."""
    labels = scored.labels.astype(np.int64 if family.has_classes else np.float64)
    return function(labels, on_arrays(family.mean, scored.scores).copy())


def _call_torchmetric(metric: Any, family: Family, scored: Scored) -> Any:
    means = on_arrays(family.mean, scored.scores)
    if family.label_kind is LabelKind.TWO_CLASSES:
        # A multiclass metric would take a single column of probabilities for classes.
        means = per_class(means) if hasattr(metric, "num_classes") else per_class(means)[:, 1]
    labels = torch.tensor(scored.labels, dtype=torch.long if family.has_classes else torch.float64)
    metric.reset()
    try:
        metric.update(torch.tensor(means), labels)
        return metric.compute()
    except RuntimeError as error:
        raise ValueError(str(error)) from error


def _required_arguments(function: Any) -> int:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 0
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)


def _response(function: Callable[..., Any]) -> str:
    """What one of scikit-learn's functions takes, going by the name of its second parameter."""
    second = [*inspect.signature(function).parameters, "", ""][1]
    if second.startswith(("y_score", "y_prob")) or "log_loss" in function.__name__:
        return "predict_proba"
    return "decision_function" if second == "pred_decision" else "predict"


def _scorer_name(scorer: Any) -> str:
    """The name that scikit-learn would give it. Only its repr tells what a scorer was made from."""
    text = repr(scorer)
    if not (made := re.match(r"make_scorer\((\w+)", text)):
        return getattr(scorer, "__name__", type(scorer).__name__)
    average = re.search(r"average=(macro|micro|weighted)", text)
    sign = "neg_" if "greater_is_better=False" in text else ""
    return sign + made[1].removesuffix("_score") + (f"_{average[1]}" if average else "")


def _adapted_scorer(
    name: str, scorer: Any, family: Family, classes: tuple[Any, ...], higher_is_better: bool | None
) -> Adapted:
    """The scorer on the user's labels, then on codes in case it takes 1 as the positive class."""
    if any(isinstance(label, tuple) for label in classes):
        # scikit-learn would take these for several outputs.
        classes = tuple(range(len(classes)))

    def on(labels: np.ndarray) -> OfScores:
        return partial(_call_scorer, scorer, family, labels)

    labels = np.array(classes)
    if not classes:
        return Adapted(name, [on(labels)], higher_is_better)
    codes, ranks = np.arange(len(labels)), np.argsort(np.argsort(labels))
    renamed = None if np.array_equal(codes, ranks) else on(np.char.mod("class %09d", ranks))
    return Adapted(name, [on(labels), on(codes)], higher_is_better, renamed)


def _call_scorer(scorer: Any, family: Family, labels: Any, scored: Scored) -> Any:
    y, scores = scored.labels, scored.scores
    if not family.has_classes:
        return scorer(_StoredRegressor(on_arrays(family.mean, scores)), None, y.copy())
    return scorer(_StoredClassifier(scores, family, labels), None, labels[y.astype(np.intp)])


class _StoredRegressor(RegressorMixin, BaseEstimator):
    """Hands a scorer the predictions that were made already."""

    def __init__(self, means: Floats) -> None:
        self.means = means

    def predict(self, X: None) -> Floats:
        return self.means.copy()


class _StoredClassifier(ClassifierMixin, BaseEstimator):
    """The same for classes, which scikit-learn's metrics expect in sorted order."""

    def __init__(self, scores: Floats, family: Family, labels: Any) -> None:
        self.scores, self.family, self.labels = scores, family, labels
        self.classes_ = np.sort(labels)

    def predict(self, X: None) -> Any:
        return self.labels[predicted_classes(self.scores, self.family).argmax(axis=1)]

    def predict_proba(self, X: None) -> Floats:
        return per_class(probabilities(self.scores, self.family))[:, np.argsort(self.labels)]

    def decision_function(self, X: None) -> Floats:
        if len(self.labels) > 2:
            return self.predict_proba(X)
        margin = self.scores @ [-1, 1] if self.family.scores_each_class else self.scores
        return margin if self.classes_[1] == self.labels[1] else -margin


def without_warnings(form: OfScores, scored: Scored) -> Floats:
    """The metric's output as an array. It runs on many subsets, whose warnings would mislead."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return to_numpy(form(scored)).astype(np.float64)


def trial_output(form: OfScores, scored: Scored) -> Floats | None:
    """The same, or None unless it is one finite number, or one per row."""
    try:
        output = without_warnings(form, scored)
    except Exception:  # The metric may be any code of the user's.
        return None
    usable = (output.size == 1 or output.shape == scored.rows.shape) and np.isfinite(output).all()
    return output if usable else None
