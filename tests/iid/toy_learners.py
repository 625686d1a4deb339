"""Small learners and data that the tests of cvc_torch.iid share."""

from dataclasses import replace

import numpy as np


def two_classes(n_positive, n_negative, features=3, seed=0):
    rng = np.random.default_rng(seed)
    y = rng.permutation(np.repeat([1, 0], [n_positive, n_negative]))
    return rng.normal(size=(len(y), features)) + 0.6 * y[:, None], y


def step(difference):
    return (1 + np.sign(difference)) / 2


class MeanDifference:
    """Scores x by x · (mean of the positives − mean of the negatives), and keeps its batches."""

    def __init__(self):
        self.batches = []

    def fit_predict(self, problem, fits):
        self.batches.append(fits)
        return [self.score(problem.X, fit.train, fit.labels, fit.test) for fit in fits]

    @staticmethod
    def score(X, train, labels, test):
        return X[test] @ (X[train][labels == 1].mean(0) - X[train][labels == 0].mean(0))

    @property
    def fits(self):
        return [fit for batch in self.batches for fit in batch]


class ByRefits:
    """Hides a learner's closed form, so that it is refitted like any other."""

    def __init__(self, learner):
        self.learner = learner

    def fit_predict(self, problem, fits):
        signed = [replace(fit, labels=2 * fit.labels - 1) for fit in fits]
        return self.learner.fit_predict(problem, signed)


class NeverFitted:
    def fit_predict(self, problem, fits):
        raise AssertionError("the request should have been refused before any fit")
