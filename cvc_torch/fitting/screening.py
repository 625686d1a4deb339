"""Checking the scores that come back from a learner."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cvc_torch import tuning
from cvc_torch.families import Family, on_arrays
from cvc_torch.fitting.capabilities import capabilities_of
from cvc_torch.fitting.mistaken_means import are_probabilities
from cvc_torch.fitting.protocol import Fit, Learner, Problem, Scores
from cvc_torch.fitting.trouble import (
    DIVERGED,
    MEANS,
    NOT_FINITE,
    SATURATED,
    divergence,
    is_unusable,
)
from cvc_torch.inputs import Floats, to_numpy


def checked_scores(
    learner: Learner, problem: Problem, fits: Sequence[Fit], returned: Iterable[Any]
) -> list[Scores]:
    """What `fit_predict` has returned, as scores of the right shape."""
    name, outputs = type(learner).__name__, list(returned)
    if len(outputs) != len(fits):
        raise ValueError(f"{name}.fit_predict returned {len(outputs)} results for {len(fits)} fits")
    checked, from_user = [], capabilities_of(learner).gives_users_scores
    for fit, output in zip(fits, outputs, strict=True):
        scores = output if isinstance(output, Scores) else Scores(to_numpy(output))
        columns = _columns(name, scores.values, len(fit.test), problem.family)
        # This cannot wait, as two columns become one score.
        if from_user and are_probabilities(columns):
            scores = replace(scores, trouble=MEANS)
        values = on_arrays(problem.family.from_outputs, columns)
        checked.append(replace(scores, values=values))
    return checked


def _columns(name: str, outputs: Any, n_rows: int, family: Family) -> Floats:
    values = to_numpy(outputs).astype(np.float64)
    columns = values[:, None] if values.ndim == 1 else values
    if columns.shape not in [(n_rows, width) for width in family.widths]:
        each = "test row and class" if family.scores_each_class else "test row"
        raise ValueError(
            f"{name}.fit_predict must return one score per {each}, shape "
            f"{(n_rows, *family.score_shape)}, got shape {values.shape}"
        )
    return columns


def screen(scores: Scores, family: Family, labels: Floats) -> Scores:
    """Mark scores that no healthy fit on `labels` would give."""
    if is_unusable(scores.trouble):
        return scores
    means = on_arrays(family.mean, scores.values)
    if not (np.isfinite(scores.values).all() and np.isfinite(means).all()):
        return replace(scores, trouble=NOT_FINITE)
    if scores.trouble is not None:
        return scores
    low, high = family.score_limits()
    if family.scores_each_class:
        return replace(scores, trouble=SATURATED) if means.min() < np.exp(low) else scores
    if ((scores.values < low) | (scores.values > high)).any():
        return replace(scores, trouble=SATURATED)
    if (np.abs(means - labels.mean()) > tuning.DIVERGED_RANGES * (np.ptp(labels) or np.inf)).any():
        return replace(scores, trouble=DIVERGED)
    return scores


def require_finite(scores: Sequence[Scores], kind: str) -> None:
    """Raise if any of these fits, none of which can be left out, has no usable scores."""
    failed = sum(is_unusable(s.trouble) for s in scores)
    if failed:
        raise divergence(f"{failed} of {len(scores)} {kind} fits")
