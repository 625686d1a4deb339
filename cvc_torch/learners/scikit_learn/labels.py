"""Which labels an estimator is shown: the user's own where it can take them, or else codes.

Options such as `class_weight` name classes by the user's labels. Some estimators (XGBoost, skorch)
and some scorers ("f1") take only the codes 0, 1, ...
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.metrics import check_scoring
from sklearn.tree import DecisionTreeClassifier

from cvc_torch.fitting.protocol import Problem
from cvc_torch.inputs import Floats, Rows
from cvc_torch.learners.scikit_learn.estimators import is_skorch_net, parameter, parts


@dataclass(frozen=True, eq=False)
class Coding:
    """The label that an estimator is shown for each of the library's codes, shape (C,)."""

    labels: NDArray[Any]

    def encode(self, codes: Floats) -> NDArray[Any]:
        """The labels to train on."""
        return self.labels[codes.astype(np.intp)]

    def decode(self, labels: Any) -> Rows:
        """The code of each of the estimator's labels, or -1 for one that it was never shown."""
        known = {label: code for code, label in enumerate(self.labels.tolist())}
        return np.array([known.get(label, -1) for label in np.ravel(labels).tolist()], np.intp)


def class_labels(problem: Problem) -> list[Any]:
    """The user's label for each code."""
    return list(problem.classes or range(max(problem.family.score_shape, default=2)))


def codings(estimator: Any, problem: Problem, codes: Floats) -> list[Coding]:
    """The ways to show these training labels to the estimator, in the order to try them."""
    classes = class_labels(problem)
    plain = np.arange(len(classes))
    are_codes = set(classes) == set(plain.tolist())
    own = np.array(classes, int) if are_codes else pd.Series(classes).to_numpy()
    if _names_classes(estimator, classes):
        return [Coding(own)]
    if any(map(is_skorch_net, parts(estimator))):
        # A label is the position of an output, whichever classes the training rows lack.
        return [Coding(own if are_codes else plain)]
    # Codes without gaps: the classes that these rows lack come last.
    absent = np.bincount(codes.astype(np.intp), minlength=len(classes)) == 0
    gapless = np.argsort(np.argsort(absent, kind="stable"))
    options = [plain] if np.array_equal(plain, gapless) else [plain, gapless]
    if not np.array_equal(own, plain) and _scorers_take(estimator, own):
        options.insert(0, own)
    return [Coding(labels) for labels in options]


def drop_absent_weights(model: Any, absent: Sequence[Any]) -> None:
    """Remove the weights of classes that the training rows lack, which scikit-learn refuses."""
    for part in parts(model) if absent else ():
        if isinstance(weights := parameter(part, "class_weight"), dict):
            part.set_params(class_weight={c: w for c, w in weights.items() if c not in absent})


def _names_classes(estimator: Any, classes: list[Any]) -> bool:
    """Whether an option names classes by labels that would mean another class among the codes."""
    for part in parts(estimator):
        weights = parameter(part, "class_weight")
        single = [parameter(part, name) for name in ("constant", "pos_label")]
        named = list(weights) if isinstance(weights, dict) else list(filter(np.isscalar, single))
        if all(c in classes for c in named) and any(classes.index(c) != c for c in named):
            return True
    return False


def _scorers_take(estimator: Any, labels: NDArray[Any]) -> bool:
    """False if an inner scorer works on codes only: a search would not fail, but score NaN."""
    return all(
        _can_score(scoring, labels) or not _can_score(scoring, np.arange(len(labels)))
        for part in parts(estimator)
        if (scoring := parameter(part, "scoring")) is not None
    )


def _can_score(scoring: Any, labels: NDArray[Any]) -> bool:
    y = np.tile(labels, 2)
    X = np.arange(len(y), dtype=float)[:, None]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = DecisionTreeClassifier(random_state=0).fit(X, y)
            check_scoring(model, scoring)(model, X, y)
    except Exception:  # The scorer may be any code of the user's.
        return False
    return True
