"""Wherever a metric is called, its record says which rows of X it has."""

from dataclasses import replace

import numpy as np
import pytest

import cvc_torch as cvc
from cvc_torch.design.arguments import checked_study
from cvc_torch.metrics.base import Function, Summary
from cvc_torch.pipeline.candidates import as_candidate
from cvc_torch.pipeline.procedure import run_study
from cvc_torch.pipeline.reporting import report
from tests.helpers import clustered

DATA = clustered()


class OwnRows:
    """Scores each row by its position, give or take a little that depends on the labels."""

    def fit_predict(self, problem, fits):
        return [fit.test + 0.01 * np.tanh(fit.labels.mean()) for fit in fits]


@pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning")
@pytest.mark.parametrize("by_row", [False, True])
def test_rows_follow_their_scores_through_folds_subsets_and_twins(by_row):
    def errors(scored):
        calls.append(
            (
                np.ptp(scored.scores - scored.rows),
                np.array_equal(scored.labels, DATA.gaussian[scored.rows]),
            )
        )
        return np.abs(scored.labels - scored.scores)[:, None]

    calls, known = [], {"name": "own", "family": cvc.Gaussian()}
    measure = Function(function=lambda scored: errors(scored).mean(), **known)
    if by_row:
        measure = Summary(statistics=errors, linear=False, **known)
    options = {"effects": cvc.Clusters(DATA.group), "family": "gaussian", "cv": 3, "seed": 0}
    study = checked_study(DATA.X, DATA.gaussian, metrics={"own": "mae"}, **options)
    study = replace(study, measures=(measure,))
    generator = cvc.Generator(DATA.fixed, [2.0, 1.0])
    report(*run_study(study, {"": as_candidate(study, OwnRows())}, "auto", 3, generator))
    misplaced, are_real = zip(*calls, strict=True)
    assert max(misplaced) < 0.1
    assert set(are_real) == {True, False}
