"""One training, as a learner and as the jobs of a plan."""

import warnings

import numpy as np

import cvc_torch as cvc
from tests.helpers import clustered

DATA = clustered(clusters=30)
PERSON = cvc.Clusters(DATA.group, name="person")


class Smoother:
    """Averages the labels of near rows, which leaks, and adds noise from the seed."""

    takes_offset = True

    def __init__(self, X=DATA.X, family="gaussian", offset=None, width=0.5):
        self.X, self.family, self.width = X, family, width
        self.offset = np.zeros(len(X)) if offset is None else offset

    def scores(self, train, labels, test, seed):
        squares = ((self.X[test, None] - self.X[train]) ** 2).sum(axis=2)
        weights = np.exp(-squares / self.width) + 1e-3
        weights *= np.random.default_rng(seed).uniform(0.9, 1.1, len(train))
        if self.family == "categorical":
            return np.log(weights @ np.eye(3)[labels.astype(int)] + 0.1)
        sums, totals = weights @ labels, weights @ np.exp(self.offset[train])
        if self.family == "bernoulli":
            return np.log(sums + 0.1) - np.log(totals - sums + 0.1)
        if self.family == "poisson":
            return np.log((sums + 0.1) / totals) + self.offset[test]
        return sums / totals

    def fit_predict(self, problem, fits):
        return [self.scores(fit.train, fit.labels, fit.test, fit.seed) for fit in fits]

    def predict(self, job):
        return self.scores(job.train, job.labels, job.test, job.seed)

    def run(self, jobs):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "These predictions end a round")
            for job in jobs:
                job.submit(self.predict(job), scale="score")

    def finish(self, folder):
        while jobs := cvc.Plan.load(folder).pending:
            self.run(jobs)
        return cvc.Plan.load(folder)


def assert_same(result, expected, tolerance=1e-9):
    """The same numbers, rows and findings."""
    np.testing.assert_allclose(result.to_frame(), expected.to_frame(), tolerance, tolerance)
    for name in ("predictions", "blocked_predictions", "blocked_folds", "variances"):
        np.testing.assert_allclose(
            getattr(result, name), getattr(expected, name), tolerance, tolerance
        )
    for name in ("fits", "pairs", "folds", "classes", "family", "findings"):
        assert getattr(result, name) == getattr(expected, name), name
    for own, other in zip(result.units, expected.units, strict=True):
        assert list(result.by_unit(own.effect).index) == list(expected.by_unit(other.effect).index)


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
