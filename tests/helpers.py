"""Simulated data and plain learners that several test files share."""

import random
from types import SimpleNamespace

import numpy as np
import torch
from scipy.special import expit


def clustered(seed=0, clusters=40, size=6, features=4, sigma=1.5, days=5, day_sigma=0.0):
    """Features that partly reveal the cluster, with labels of every family."""
    rng = np.random.default_rng(seed)
    n = clusters * size
    group, day = np.repeat(np.arange(clusters), size), rng.integers(days, size=n)
    X = 0.7 * rng.normal(size=(clusters, features))[group] + 0.7 * rng.normal(size=(n, features))
    X[:, -1] += day_sigma * rng.normal(size=days)[day]
    fixed = X[:, 0] - 0.5 * X[:, 1]
    score = (
        fixed + sigma * rng.normal(size=clusters)[group] + day_sigma * rng.normal(size=days)[day]
    )
    return SimpleNamespace(
        X=X,
        group=group,
        day=day,
        fixed=fixed,
        fold=rng.permutation(n) % 5,
        gaussian=score + rng.normal(size=n),
        bernoulli=(rng.random(n) < expit(score)).astype(int),
        poisson=rng.poisson(np.exp(score / 2)),
    )


def same(labels):
    """The n × n indicator of equal labels."""
    return np.equal.outer(labels, labels).astype(float)


def label_covariance(scores, variance, groups):
    """The covariance that a random intercept gives logistic labels, by Gauss–Hermite."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    chances = expit(scores[:, None] + np.sqrt(variance) * nodes)
    return np.cov(chances, aweights=weights, ddof=0) * same(groups)


def hat_matrix(X, fold, covariance=None):
    """H with H y the out-of-fold predictions of least squares, generalised by `covariance`."""
    design = np.column_stack([np.ones(len(X)), X])
    covariance = np.eye(len(X)) if covariance is None else covariance
    hat = np.zeros((len(X), len(X)))
    for k in np.unique(fold):
        train, test = fold != k, fold == k
        weighted = np.linalg.solve(covariance[np.ix_(train, train)], design[train]).T
        hat[np.ix_(test, train)] = design[test] @ np.linalg.solve(
            weighted @ design[train], weighted
        )
    return hat


class LeastSquares:
    """A user's own learner, which also keeps the fits that it was handed."""

    def __init__(self):
        self.fits = []

    def fit_predict(self, problem, fits):
        self.fits += fits
        design = np.column_stack([np.ones(len(problem.X)), problem.X])
        return [design[f.test] @ np.linalg.lstsq(design[f.train], f.labels)[0] for f in fits]


class Untrainable:
    """For showing that an error comes before any training."""

    def fit_predict(self, problem, fits):
        raise AssertionError("training began")


def global_random_state():
    numpy_state = np.random.get_state()  # noqa: NPY002
    return (
        random.getstate(),
        numpy_state[1].tobytes(),
        numpy_state[2],
        torch.get_rng_state().tolist(),
    )
