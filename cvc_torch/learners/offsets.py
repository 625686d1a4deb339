"""What the learners that take an offset share. A row's score is f(x) + offset."""

from typing import Any

import numpy as np
from scipy.special import logsumexp

from cvc_torch.families import Family
from cvc_torch.fitting.protocol import Fit, Problem
from cvc_torch.inputs import Floats, Rows, as_numeric, read_only

# Exposures would differ by a factor of 10^13.
_WIDEST_OFFSET = 30


def check_offset(offset: Any, family: Family, n_rows: int) -> Floats | None:
    """The offset as a read-only array of shape (n,), if there is one."""
    if offset is None:
        return None
    if family.has_classes or family.quadratic:
        advice = "pass it as a feature" if family.has_classes else "subtract it from y"
        raise ValueError(f"offset is for counts, but family is {family.name!r}; {advice}")
    try:
        values = as_numeric("offset", offset).astype(np.float64)
    except ValueError as error:
        raise ValueError(f"{error}. It is log(exposure), so drop rows without exposure") from None
    if values.shape not in [(n_rows,), (n_rows, 1)]:
        raise ValueError(f"offset must have shape {(n_rows,)}, got {values.shape}")
    if np.ptp(values) > _WIDEST_OFFSET:
        raise ValueError(
            f"offset runs from {values.min():g} to {values.max():g}, which is too wide for a "
            "logarithm; pass np.log(exposure), and not the exposure itself"
        )
    return read_only(values.ravel())


def offset_of(problem: Problem, rows: Rows) -> Floats:
    """The offset of these rows, which is 0 if the problem has none."""
    return np.zeros(len(rows)) if problem.offset is None else problem.offset[rows]


def without_offset(scores: Floats, offset: Floats | None) -> Floats:
    """The part of the scores that a model has learnt. Rounding keeps a constant one constant."""
    return scores if offset is None else np.round(scores - offset, 12)


def log_mean_exposure(offset: Floats) -> float:
    """The logarithm of the mean of exp(offset)."""
    return float(logsumexp(offset) - np.log(len(offset)))


def null_scores(problem: Problem, fit: Fit, rows: Rows) -> Floats:
    """The scores of `rows` under a model without inputs: a constant, plus any offset."""
    family, offset = problem.family, problem.offset
    scores = np.full((len(rows), *family.score_shape), family.constant_score(fit.labels))
    return (
        scores if offset is None else scores + offset[rows] - log_mean_exposure(offset[fit.train])
    )


def constant_level(y: Floats, family: Family, offset: Floats | None) -> float:
    """The intercept of a model without features: the log of total count over total exposure."""
    return float(family.constant_score(y) - (0 if offset is None else log_mean_exposure(offset)))


def are_uninformative(y: Floats, offset: Floats | None) -> bool:
    """Whether only a constant can be learnt. Equal counts on unequal exposures differ in rate."""
    return np.ptp(y) == 0 and (offset is None or np.ptp(offset) == 0 or y[0] == 0)
