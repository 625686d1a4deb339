"""A fitted classifier's predictions as scores, in the order of the library's classes."""

from typing import Any

import numpy as np
from scipy import special

from cvc_torch.families import Family
from cvc_torch.inputs import Floats, Rows
from cvc_torch.learners.scikit_learn.estimators import final_step, is_skorch_net
from cvc_torch.learners.scikit_learn.labels import Coding

# A probability of 0 counts as this, as it does for two classes.
_LEAST_PROBABILITY = 1e-15
_ROUNDING = 1e-6


def class_outputs(model: Any, X: Any, coding: Coding, counts: Rows) -> tuple[Floats, bool]:
    """A column for each class whose count is not 0, and whether they are probabilities."""
    if hasattr(model, "predict_proba"):
        return _by_class(model, _probabilities(model, X), coding, counts), True
    if hasattr(model, "decision_function"):
        margins = np.asarray(model.decision_function(X), np.float64)
        if margins.shape[1:] in ((), (1,)):
            margins = np.column_stack([np.zeros(len(margins)), margins])
        return _by_class(model, margins, coding, counts), False
    return _predicted_shares(model, X, coding)[:, counts > 0], True


def binary_scores(outputs: Floats, are_probabilities: bool, family: Family) -> Floats:
    """The link of the second class's probability, or else its margin, shape (t,)."""
    negative, positive = outputs.T
    if not are_probabilities:
        return positive - negative
    # The smaller probability holds more digits, and both links are symmetric.
    smaller = family.clipped_score(np.minimum(negative, positive))
    return np.where(positive > negative, -smaller, smaller)


def log_probabilities(outputs: Floats, are_probabilities: bool, counts: Rows) -> Floats:
    """Shape (t, C). A class with no training row has the share that half a row would have."""
    logits = np.log(outputs.clip(min=_LEAST_PROBABILITY)) if are_probabilities else outputs
    total = counts.clip(min=0.5).sum()
    scores = np.full((len(logits), len(counts)), np.log(0.5 / total))
    scores[:, counts > 0] = special.log_softmax(logits, axis=1) + np.log(counts.sum() / total)
    return scores


def predicts_otherwise(model: Any, X: Any, scores: Floats, coding: Coding) -> bool:
    """Whether `predict` gives some row a class other than the one with the highest score."""
    logits = np.column_stack([np.zeros(len(scores)), scores]) if scores.ndim == 1 else scores
    chosen = logits[np.arange(len(logits)), coding.decode(model.predict(X))]
    return bool((chosen < logits.max(axis=1) - _ROUNDING).any())


def _probabilities(model: Any, X: Any) -> Floats:
    probabilities = np.asarray(model.predict_proba(X), np.float64)
    outside = probabilities[(probabilities < -_ROUNDING) | (probabilities > 1 + _ROUNDING)]
    if len(outside):
        advice = ""
        if is_skorch_net(final_step(model)):
            advice = "; end the module in a softmax, or use criterion=nn.CrossEntropyLoss"
        raise ValueError(
            f"{type(model).__name__}.predict_proba must give probabilities, got {outside[0]:g}"
            + advice
        )
    return probabilities


def _by_class(model: Any, outputs: Floats, coding: Coding, counts: Rows) -> Floats:
    """The columns of the classes that the model was trained on, in the order of their codes."""
    present = np.flatnonzero(counts)
    codes = coding.decode(getattr(model, "classes_", []))
    if outputs.shape[1:] == counts.shape and len(codes) < len(counts):
        # A net has an output for every class, seen or not.
        codes = np.argsort(coding.labels)
    elif is_skorch_net(final_step(model)) or not np.isin(present, codes).all():
        codes = present[np.argsort(coding.labels[present])]
    if outputs.shape[1:] != codes.shape:
        raise ValueError(
            f"{type(model).__name__} must give a column for each of the classes "
            f"{coding.labels[present].tolist()}, got shape {outputs.shape}"
        )
    return outputs[:, [codes.tolist().index(code) for code in present]]


def _predicted_shares(model: Any, X: Any, coding: Coding) -> Floats:
    predicted = np.ravel(model.predict(X))
    if coding.labels.tolist() == [0, 1]:
        return np.column_stack([1.0 - predicted, predicted])
    codes = coding.decode(predicted)
    if codes.min() < 0:
        raise ValueError(
            f"{type(model).__name__}.predict must give one of the classes "
            f"{coding.labels.tolist()}, got {predicted[codes.argmin()]!r}"
        )
    return np.eye(len(coding.labels))[codes]
