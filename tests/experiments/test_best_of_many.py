"""The truth behind the study of the best of many models."""

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from experiments import best_of_many


def test_the_true_auc_is_that_on_many_new_subjects():
    X, y, _ = best_of_many.draw(np.random.default_rng(0), 20_000, 3, signal=1.5)
    weights = np.array([1.0, -0.5, 0.3])
    expected = roc_auc_score(y, X @ weights)
    assert best_of_many.true_auc([weights], 1.5) == pytest.approx(expected, abs=0.01)


def test_a_sample_runs():
    assert best_of_many.best_of_many("folds", 0.0, 0)["truth"] == 0.5
