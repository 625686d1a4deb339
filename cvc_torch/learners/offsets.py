"""What the learners that take an offset share. A row's score is f(x) + offset."""

import numpy as np
from scipy.special import logsumexp

from cvc_torch.inputs import Floats, Rows
from cvc_torch.learners.protocol import Fit, Problem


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
