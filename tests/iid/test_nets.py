"""Nets go through the same protocol as every other learner."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from torch import nn
from torch.utils.data import TensorDataset

from cvc_torch import NetLearner, iid
from tests.iid.toy_learners import two_classes

EPOCHS, RATE = 5, 0.5


def zeroed_linear():
    net = nn.Linear(3, 1)
    for weight in net.parameters():
        nn.init.zeros_(weight)
    return net


class GradientDescent:
    """What `zeroed_linear` learns by full-batch SGD, in NumPy."""

    def fit_predict(self, problem, fits):
        design = np.column_stack([problem.X, np.ones(len(problem.X))])
        scores = []
        for fit in fits:
            seen, weights = design[fit.train], np.zeros(4)
            for _ in range(EPOCHS):
                weights += RATE * (fit.labels - expit(seen @ weights)) @ seen / len(seen)
            scores.append(design[fit.test] @ weights)
        return scores


NET = NetLearner(zeroed_linear, epochs=EPOCHS, lr=RATE, optimizer=torch.optim.SGD, batched=True)


def test_a_batched_tournament_equals_training_each_net_by_hand():
    X, y = two_classes(6, 7)
    state = torch.get_rng_state()
    ours = iid.tournament(NET, TensorDataset(torch.tensor(X, dtype=torch.float32)), y)
    expected = iid.tournament(GradientDescent(), X, y)
    assert_array_equal(ours.scores, expected.scores)
    assert_allclose(ours.loo_scores, expected.loo_scores, atol=1e-5)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("options", [{"repeats": 2}, {"method": "monte_carlo", "repeats": 200}])
def test_standard_errors_of_a_net_with_uneven_folds(options):
    X, y = two_classes(10, 11)
    ours, expected = (
        iid.auc_standard_error(learner, X, y, folds=3, **options)
        for learner in (NET, GradientDescent())
    )
    assert ours.auc == pytest.approx(expected.auc)
    assert ours.standard_errors == pytest.approx(expected.standard_errors)
