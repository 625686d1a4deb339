"""A search within a fit holds out what the effects say."""

import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.preprocessing import FunctionTransformer

import cvc_torch as cvc
from cvc_torch.learners.resolving import as_learner

TIME = np.random.default_rng(0).permutation(120)
TRAIN = np.flatnonzero(TIME >= 30)
EFFECT = cvc.Temporal(TIME, block_size=10, range=1)


@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.parametrize("cv", [GroupKFold(3), cvc.BlockedKFold(EFFECT, 3)])
def test_a_search_holds_out_contiguous_periods_with_a_gap(cv, wrapped):
    splits = []

    class Recording(Ridge):
        def fit(self, X, y):
            self.times_ = set(X[:, 0])
            return super().fit(X, y)

        def score(self, X, y):
            splits.append((sorted(X[:, 0]), self.times_))
            return 0.0

    learner = as_learner(GridSearchCV(Recording(), {"alpha": [1]}, cv=cv))
    learner = cvc.Preprocessed(FunctionTransformer(), learner) if wrapped else learner
    problem = cvc.Problem(1.0 * TIME[:, None], cvc.Gaussian(), (EFFECT,))
    learner.fit_predict(problem, [cvc.Fit(TRAIN, np.sin(TRAIN), TRAIN, seed) for seed in (0, 1)])
    expected = [
        (list(range(start, start + 30)), set(range(30, 120)) - set(range(start - 3, start + 33)))
        for start in (30, 60, 90)
    ]
    assert sorted(splits[:3]) == sorted(splits[3:]) == expected
