"""Any scikit-learn estimator or pipeline as a learner."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import get_tags
from torch import Tensor
from torch.utils.data import Dataset

from cvc_torch.families import Family
from cvc_torch.inputs import (
    Floats,
    Inputs,
    Rows,
    as_numeric,
    check_finite,
    take_rows,
    to_numpy,
)
from cvc_torch.learners.parallel import map_fits, pairs_for_cheap_fits
from cvc_torch.learners.protocol import Fit, Problem, Scores

ONE_CLASS = "had one label only among their training rows and predicted a constant"
_OWN_THRESHOLD = (
    "predict classes by a rule of their own, whereas zero_one cuts at a probability of 0.5"
)
_SCALE_FREE_METRICS = ("zero_one", "auc", "hinge")
_CHECKED_ROWS = 200
# Steps that may fill in or drop missing cells, whatever their tags say.
_MAY_HANDLE_NAN = ("Imputer", "Encoder", "ColumnTransformer", "FunctionTransformer")


@dataclass(frozen=True)
class ScikitLearner:
    """Fits a clone of `estimator` for each fit and puts its predictions on the link scale."""

    estimator: Any
    mixed = False

    def check(self, problem: Problem) -> list[str]:
        name = type(self.estimator).__name__
        if not any(hasattr(self.estimator, m) for m in ("predict", "decision_function")):
            raise TypeError(f"learner must be able to predict, but {name} has no predict method")
        if classifies(self.estimator) and not problem.family.binary:
            raise ValueError(
                f"learner {name} is a classifier, but family is {problem.family.name!r}; "
                "use a regressor or family='bernoulli'"
            )
        check_cells(problem.X, allow_nan=may_handle_nan(self.estimator))
        misread = [metric for metric in problem.metrics if metric not in _SCALE_FREE_METRICS]
        if misread and classifies(self.estimator) and not hasattr(self.estimator, "predict_proba"):
            return [
                f"{name} has no predict_proba, so {' and '.join(misread)} takes its margins for "
                f"logits, which they are not. Calibrate it, or keep to {_SCALE_FREE_METRICS}."
            ]
        return []

    def pairs_per_fold(self, problem: Problem) -> int:
        final = type(getattr(self.estimator, "steps", [("", self.estimator)])[-1][1])
        linear = final.__module__.startswith("sklearn.linear_model")
        return pairs_for_cheap_fits(problem) if linear and not final.__name__.endswith("CV") else 1

    def fit_predict(self, problem: Problem, fits: Sequence[Fit]) -> list[Scores]:
        return map_fits(self._fit_one, problem, fits)

    def _fit_one(self, problem: Problem, fit: Fit) -> Scores:
        if np.ptp(fit.labels) == 0 and not problem.family.has_dispersion:
            constant = problem.family.constant_score(fit.labels)
            return Scores(np.full(len(fit.test), constant), ONE_CLASS)
        model = seeded_clone(self.estimator, fit.seed)
        labels = fit.labels.astype(int if classifies(model) else float)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            model.fit(estimator_rows(problem.X, fit.train), labels)
        trouble = None
        for warning in caught:
            if issubclass(warning.category, ConvergenceWarning):
                trouble = "did not converge"
            else:
                warnings.warn(warning.message, stacklevel=1)
        scores = _link_scores(model, estimator_rows(problem.X, fit.test), problem.family)
        if "zero_one" in problem.metrics and classifies(model):
            some = slice(_CHECKED_ROWS)
            predicted = np.ravel(model.predict(estimator_rows(problem.X, fit.test[some])))
            if ((2 * predicted - 1) * scores[some] < -1e-6).any():
                trouble = trouble or _OWN_THRESHOLD
        return Scores(scores, trouble)


def seeded_clone(estimator: Any, seed: int) -> Any:
    """An unfitted copy in which every `random_state` that the user left unset is `seed`."""
    model = clone(estimator)
    for name, value in model.get_params().items():
        if name.split("__")[-1] == "random_state" and value is None:
            model.set_params(**{name: seed})
        elif hasattr(value, "split") and getattr(value, "random_state", 0) is None:
            # Splitters have no get_params; clone has made this one our own copy.
            value.random_state = seed
    return model


def estimator_rows(X: Inputs, rows: Rows) -> Any:
    """The given rows in a container that scikit-learn reads."""
    subset = take_rows(X, rows)
    if isinstance(subset, Dataset):
        return as_numeric("X", subset)
    return to_numpy(subset) if isinstance(subset, Tensor) else subset


def may_handle_nan(estimator: Any) -> bool:
    """False only if the estimator is sure to fail on missing cells."""
    nested = [part for part in estimator.get_params().values() if hasattr(part, "fit")]
    for part in (estimator, *nested):
        kind = type(part)
        if not isinstance(part, BaseEstimator) or kind.__name__.endswith(_MAY_HANDLE_NAN):
            return True
        if not hasattr(part, "predict"):
            if not kind.__module__.startswith("sklearn."):
                return True
        elif not hasattr(part, "steps") and get_tags(part).input_tags.allow_nan:
            return True
    return False


def check_cells(X: Inputs, *, allow_nan: bool) -> None:
    """Check the numeric cells of X; text is the estimator's business."""
    if isinstance(X, pd.DataFrame):
        for name, column in X.select_dtypes("number").items():
            values = column.to_numpy(float, na_value=np.nan)
            check_finite(f"X[{name!r}]", values, allow_nan=allow_nan)
    elif sparse.issparse(X):
        check_finite("X.data", X.data, allow_nan=allow_nan)
    elif not isinstance(X, Dataset) and (array := to_numpy(X)).dtype.kind == "f":
        check_finite("X", array, allow_nan=allow_nan)


def classifies(estimator: Any) -> bool:
    """Whether the estimator predicts classes, even if it lacks scikit-learn's tags."""
    if isinstance(estimator, BaseEstimator) and is_classifier(estimator):
        return True
    return hasattr(estimator, "predict_proba")


def _link_scores(model: Any, X: Any, family: Family) -> Floats:
    if hasattr(model, "predict_proba"):
        negative, positive = np.asarray(model.predict_proba(X), np.float64).T
        # The smaller probability holds more digits, and both links are symmetric.
        smaller = family.clipped_score(np.minimum(negative, positive))
        return np.where(positive > negative, -smaller, smaller)
    if classifies(model) and hasattr(model, "decision_function"):
        return np.asarray(model.decision_function(X))
    return family.clipped_score(np.asarray(model.predict(X), np.float64))
