"""Training a clone of an estimator or transformer on one fit."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn import config_context

from cvc_torch.fitting.protocol import Fit, Problem
from cvc_torch.inputs import Floats
from cvc_torch.learners.scikit_learn.estimators import (
    classifies,
    final_step,
    is_skorch_net,
    parts,
    seeded_clone,
)
from cvc_torch.learners.scikit_learn.exposure import route_weights
from cvc_torch.learners.scikit_learn.inner_splits import adapt_inner_splits
from cvc_torch.learners.scikit_learn.labels import Coding, codings, drop_absent_weights

# What an estimator raises for labels that it cannot take.
_REFUSALS = (ValueError, TypeError, LookupError, RuntimeError, AssertionError)


def train_predictor(
    estimator: Any, problem: Problem, fit: Fit, rows: Callable[[], Any], exposure: Floats | None
) -> tuple[Any, Coding | None]:
    """A fitted clone, and for a classifier the labels that it saw.

    Args:
        rows: Makes its training X.
        exposure: That of all the rows, if the clone is to predict rates.
    """
    if not classifies(estimator):
        return _train(estimator, "fit", problem, fit, rows(), None, exposure)[0], None
    model, _, coding = _train_on_classes(estimator, "fit", problem, fit, rows)
    return model, coding


def train_transformer(
    transformer: Any, problem: Problem, fit: Fit, rows: Callable[[], Any]
) -> tuple[Any, Any]:
    """A fitted clone, and its output for the training rows."""
    # Not fit and then transform: a target encoder cross-fits its training rows.
    if not problem.family.has_classes:
        return _train(transformer, "fit_transform", problem, fit, rows(), None)
    return _train_on_classes(transformer, "fit_transform", problem, fit, rows)[:2]


def _train_on_classes(
    estimator: Any, method: str, problem: Problem, fit: Fit, rows: Callable[[], Any]
) -> tuple[Any, Any, Coding]:
    *preferred, last = codings(estimator, problem, fit.labels)
    refusal = None
    for coding in preferred:
        try:
            model, output = _train(estimator, method, problem, fit, rows(), coding)
        except _REFUSALS as error:
            refusal = refusal or error
            continue
        # A classifier that does not report the labels back may have taken them for 0 and 1.
        reported = coding.decode(getattr(model, "classes_", []))
        if method != "fit" or set(reported) >= set(fit.labels):
            return model, output, coding
    try:
        return *_train(estimator, method, problem, fit, rows(), last), last
    except _REFUSALS:
        if refusal is None:
            raise
    # Codes did not help, so the error to show is the one that the user's own labels gave.
    raise refusal


def _train(
    estimator: Any,
    method: str,
    problem: Problem,
    fit: Fit,
    X: Any,
    coding: Coding | None,
    exposure: Floats | None = None,
) -> tuple[Any, Any]:
    model = seeded_clone(estimator, fit.seed)
    labels = coding.encode(fit.labels) if coding else fit.labels.astype(float)
    if coding:
        drop_absent_weights(model, np.delete(coding.labels, fit.labels.astype(np.intp)).tolist())
    for net in filter(is_skorch_net, parts(model)):
        from cvc_torch.learners.scikit_learn.skorch_nets import match_labels

        match_labels(net, len(coding.labels) if coding and net is final_step(model) else None)
    routed: dict[str, Any] = adapt_inner_splits(model, problem, fit.train)
    if exposure is not None:
        route_weights(model)
        labels, routed["sample_weight"] = labels / exposure[fit.train], exposure[fit.train]
    # The setting is the thread's own, and None leaves it as the user has it.
    with config_context(enable_metadata_routing=bool(routed) or None):
        return model, getattr(model, method)(X, labels, **routed)
