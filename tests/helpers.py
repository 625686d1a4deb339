"""Simulated data, plain learners and look-ups of findings that several test files share."""

import random
import warnings
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import torch
from scipy.special import expit

from cvc_torch.findings.codes import CODES
from cvc_torch.findings.finding import OTHER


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


def _known(code):
    if code != OTHER and code not in CODES:
        raise KeyError(f"{code!r} is not the code of a finding")
    return code


class _Codes(list):
    """A misspelt code would pass every `not in`, so it is refused."""

    def __contains__(self, code):
        return super().__contains__(_known(code))


def codes(source):
    """The codes of a result, a callback or a list of findings, in order."""
    return _Codes(own.code for own in getattr(source, "findings", source))


def finding(source, code, subject=None):
    """The only finding of this code, and of this subject if one is given."""
    code, every = _known(code), getattr(source, "findings", source)
    found = [own for own in every if own.code == code and subject in (None, own.subject)]
    assert len(found) == 1, f"{len(found)} of {code} in {[(f.code, f.subject) for f in every]}"
    return found[0]


@contextmanager
def warns(code, *figures, category=None):
    """Expect a warning of this code that holds the figures, and let other codes through.

    Its class is the one in `CODES`, unless given. The list that is yielded gets every warning of
    the code when the block ends.
    """
    code, issued = _known(code), []
    category = category or CODES[code][0]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield issued
    for own in caught:
        if getattr(own.message, "code", None) == code:
            issued.append(own.message)
        else:
            warnings.warn_explicit(own.message, own.category, own.filename, own.lineno)
    assert any(
        type(own) is category and all(figure in str(own) for figure in figures) for own in issued
    ), f"no warning {code} with {figures} in {[own.message for own in caught]}"
