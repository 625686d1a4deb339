"""The learner that wraps an estimator: its checks, and one fit from rows to scores."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from torch import nn

from cvc_torch.families import LabelKind
from cvc_torch.findings.finding import found
from cvc_torch.fitting.capabilities import Capabilities
from cvc_torch.fitting.chunks import Fitter, OneByOne
from cvc_torch.fitting.device_turns import Device
from cvc_torch.fitting.parallel import ChunkedLearner, pairs_for_cheap_fits
from cvc_torch.fitting.protocol import Fit, Problem, Scores
from cvc_torch.fitting.trouble import ABSENT_CLASS, NOT_CONVERGED, ONE_CLASS, OWN_RULE
from cvc_torch.inputs import Rows, count_rows
from cvc_torch.learners.offsets import null_scores
from cvc_torch.learners.scikit_learn.estimators import (
    classifies,
    final_step,
    is_pairwise,
    is_skorch_net,
    may_handle_nan,
    parameter,
    parts,
    will_have,
)
from cvc_torch.learners.scikit_learn.exposure import exposures, why_no_offset
from cvc_torch.learners.scikit_learn.inner_splits import lists_rows, misplaced_splits
from cvc_torch.learners.scikit_learn.labels import Coding, class_labels
from cvc_torch.learners.scikit_learn.rows import check_cells, check_square, estimator_rows
from cvc_torch.learners.scikit_learn.scores import (
    binary_scores,
    class_outputs,
    log_probabilities,
    predicts_otherwise,
)
from cvc_torch.learners.scikit_learn.training import train_predictor
from cvc_torch.metrics.base import CLASS, MEAN, RANK
from cvc_torch.metrics.named import by_name

_CHECKED_ROWS = 200


@dataclass(frozen=True)
class ScikitLearner(ChunkedLearner):
    """Fits a clone of `estimator` for each fit and puts its predictions on the link scale.

    Attributes:
        transformed: Whether X comes from a transformer that was fitted on the training rows. The
            columns of a precomputed kernel are then those of the training rows already.
    """

    estimator: Any
    transformed: bool = field(default=False, kw_only=True)
    mixed = False
    # `check` refuses the estimators that cannot.
    takes_offset = True

    def _amend_capabilities(self, found: Capabilities) -> Capabilities:
        chunked = super()._amend_capabilities(found)
        return replace(chunked, reads_positions=lists_rows(self.estimator), takes_any_columns=True)

    @property
    def _pairwise(self) -> bool:
        return not self.transformed and is_pairwise(self.estimator)

    def check(self, problem: Problem) -> list[str]:
        self._check_kind(problem)
        self._check_offset(problem)
        check_cells(problem.X, allow_nan=may_handle_nan(self.estimator))
        if self._pairwise:
            check_square(problem.X, type(self.estimator).__name__)
        misplaced = misplaced_splits(self.estimator, count_rows(problem.X))
        return self._misread_scores(problem) + self._trained_modules() + misplaced

    def pairs_per_fold(self, problem: Problem) -> int:
        final = type(getattr(self.estimator, "steps", [("", self.estimator)])[-1][1])
        linear = final.__module__.startswith("sklearn.linear_model")
        return pairs_for_cheap_fits(problem) if linear and not final.__name__.endswith("CV") else 1

    def _fitter(self, problem: Problem, device: Device) -> Fitter:
        return OneByOne(partial(self._fit_one, problem))

    def _check_kind(self, problem: Problem) -> None:
        name, family = type(self.estimator).__name__, problem.family
        if not any(will_have(self.estimator, m) for m in ("predict", "decision_function")):
            raise TypeError(f"learner must be able to predict, but {name} has no predict method")
        if classifies(self.estimator) and not family.has_classes:
            raise ValueError(
                f"learner {name} is a classifier, but family is {family.name!r}; "
                "use a regressor, or family='bernoulli' or 'categorical'"
            )
        if family.scores_each_class and not classifies(self.estimator):
            raise ValueError(
                f"learner {name} is not a classifier, but family is {family.name!r}; "
                "use a classifier, or family='gaussian' if the labels are amounts"
            )
        by_pairs = parameter(final_step(self.estimator), "decision_function_shape") == "ovo"
        if (
            by_pairs
            and not hasattr(self.estimator, "predict_proba")
            and family.label_kind is LabelKind.SEVERAL_CLASSES
        ):
            raise ValueError(
                f"learner {name} has decision_function_shape='ovo', which scores pairs of classes; "
                "set it to 'ovr', which trains the same model"
            )

    def _check_offset(self, problem: Problem) -> None:
        if problem.offset is not None and (why := why_no_offset(self.estimator, problem.family)):
            raise ValueError(
                f"offset was given, but learner {type(self.estimator).__name__} cannot take one: "
                f"{why}. Use PoissonRegressor or HistGradientBoostingRegressor(loss='poisson'), "
                "alone or in a Pipeline or GridSearchCV; or leave offset out and pass it as a "
                "feature"
            )

    def _misread_scores(self, problem: Problem) -> list[str]:
        if not classifies(self.estimator) or will_have(self.estimator, "predict_proba"):
            return []
        # Among several classes, the rows are ranked by probabilities, which mix all the margins.
        wrong = {MEAN, RANK} if problem.family.label_kind is LabelKind.SEVERAL_CLASSES else {MEAN}
        # The hinge loss is meant for margins.
        named = {name: by_name(name, problem.family) for name in problem.metrics if name != "hinge"}
        misread = [name for name, known in named.items() if known and known.reads in wrong]
        others = [name for name, known in named.items() if known is None]
        if not misread and not (others and wrong & problem.reads):
            return []
        metrics = " and ".join(misread) or " or ".join(others)
        text = (
            f"{type(self.estimator).__name__} has no predict_proba, so {metrics} takes its margins "
            "for logits, which they are not."
        )
        return [found("margins_as_logits", text, " or ".join(misread or others))]

    def _trained_modules(self) -> list[str]:
        return [
            found(
                "trained_module",
                f"{type(net).__name__} has been trained, and every fit starts from its module's "
                "weights. If it saw these rows, all the estimates are too good.",
            )
            for net in filter(is_skorch_net, parts(self.estimator))
            if isinstance(net.module, nn.Module) and net.initialized_ and len(net.history)
        ]

    def _fit_one(self, problem: Problem, fit: Fit) -> Scores:
        family, offset = problem.family, problem.offset
        # Equal counts are still unequal rates, unless they are 0.
        constant = np.ptp(fit.labels) == 0 if offset is None else not fit.labels.any()
        if constant and not family.has_dispersion:
            return Scores(null_scores(problem, fit, fit.test), ONE_CLASS)
        exposure = None if offset is None else exposures(self.estimator, offset, fit.train)
        rows = partial(estimator_rows, problem.X, columns=fit.train if self._pairwise else None)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            model, coding = train_predictor(
                self.estimator, problem, fit, lambda: rows(fit.train), exposure
            )
        trouble = None
        for warning in caught:
            if issubclass(warning.category, ConvergenceWarning):
                trouble = NOT_CONVERGED
            else:
                warnings.warn(warning.message, stacklevel=1)
        if coding is None:
            means = np.asarray(model.predict(rows(fit.test)), np.float64)
            if exposure is not None:
                means = means.ravel() * exposure[fit.test]
            return Scores(family.clipped_score(means), trouble)
        return _class_scores(model, coding, problem, fit, rows, trouble)


def _class_scores(
    model: Any,
    coding: Coding,
    problem: Problem,
    fit: Fit,
    rows: Callable[[Rows], Any],
    trouble: str | None,
) -> Scores:
    counts = np.bincount(fit.labels.astype(np.intp), minlength=len(coding.labels))
    outputs, are_probabilities = class_outputs(model, rows(fit.test), coding, counts)
    if problem.family.binary:
        scores = binary_scores(outputs, are_probabilities, problem.family)
    else:
        scores = log_probabilities(outputs, are_probabilities, counts)
    trouble = _absent_classes(problem, counts) or trouble
    if trouble is None and CLASS in problem.reads and hasattr(model, "predict"):
        some = slice(_CHECKED_ROWS)
        if predicts_otherwise(model, rows(fit.test[some]), scores[some], coding):
            trouble = OWN_RULE
    return Scores(scores, trouble)


def _absent_classes(problem: Problem, counts: Rows) -> str | None:
    absent = [repr(c) for c, count in zip(class_labels(problem), counts, strict=True) if not count]
    if not absent:
        return None
    return f"{ABSENT_CLASS} {' or '.join(absent)}, and gave it a small fixed probability"
