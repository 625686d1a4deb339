"""Our own Laplace fits against GPBoost and a plain formula, alone and in stacks."""

import numpy as np
import pytest
from scipy import optimize, stats

import cvc_torch as cvc
from cvc_torch.families import as_family, on_arrays
from cvc_torch.learners.glmm import adaptive, engines, field
from cvc_torch.learners.glmm.fit import TrainingSet, fit_samples
from tests.helpers import clustered

FAMILIES = ["bernoulli", "bernoulli_probit", "poisson", "gaussian"]


def labels(rng, family, scores):
    means = on_arrays(as_family(family).mean, scores)
    return as_family(family).quantile(rng.random(len(scores)), means)


def on_a_map(family, regions=12, **options):
    rng = np.random.default_rng(1)
    region = np.repeat(np.arange(regions), rng.integers(10, 40, regions))
    coords = rng.uniform(0, 200, (regions, 2))[region] + rng.uniform(0, 4, (len(region), 2))
    X, offset = rng.normal(size=(len(region), 2)), rng.normal(0, 0.3, len(region))
    y = labels(rng, family, offset + X[:, 0] + 2 * np.sin(coords).prod(axis=1))
    return TrainingSet(X, y, [cvc.Spatial(coords, regions=region, **options)], offset)


def parameters(fit):
    spreads = [np.sqrt(own.variance) for own in fit.covariances]
    ranges = [own.range or 0 for own in fit.covariances]
    return [fit.intercept, *fit.coefficients, *spreads, *ranges, fit.dispersion, fit.log_likelihood]


def assert_as_gpboost(sample, family, monkeypatch):
    (expected,) = fit_samples([sample], as_family(family), by_gpboost=True)
    monkeypatch.delattr(engines, "fit_gpboost")
    (found,) = fit_samples([sample], as_family(family))
    assert found.trouble is None
    np.testing.assert_allclose(parameters(found), parameters(expected), atol=5e-3)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("known", [None, 0.4])
def test_crossed_effects_are_fitted_as_by_gpboost(family, known, monkeypatch):
    data, rng = clustered(clusters=20, days=8), np.random.default_rng(0)
    offset = rng.normal(0, 0.3, len(data.X))
    scores = offset + data.fixed + rng.normal(size=20)[data.group] + rng.normal(size=8)[data.day]
    effects = [cvc.Clusters(data.group), cvc.Clusters(data.day, variance=known)]
    sample = TrainingSet(data.X, labels(rng, family, scores), effects, offset)
    assert_as_gpboost(sample, family, monkeypatch)


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("bernoulli", {}),
        ("bernoulli_probit", {"kernel": "matern32", "variance": 1.5}),
        ("poisson", {"kernel": "exponential", "range": 2.0}),
        ("gaussian", {"kernel": "matern52"}),
    ],
)
def test_a_field_is_fitted_as_by_gpboost(family, options, monkeypatch):
    assert_as_gpboost(on_a_map(family, **options), family, monkeypatch)


def test_a_search_that_starts_on_some_tiles_ends_at_the_maximum_for_all(monkeypatch):
    sample = on_a_map("poisson", regions=40)
    (direct,) = fit_samples([sample], cvc.Poisson())
    monkeypatch.setattr(field, "_STARTING_ROWS", 300)
    (staged,) = fit_samples([sample], cvc.Poisson())
    assert parameters(staged) != parameters(direct)
    np.testing.assert_allclose(parameters(staged), parameters(direct), atol=2e-3)


def test_large_counts_get_laplaces_likelihood():
    data, rng = clustered(clusters=10, days=4), np.random.default_rng(0)
    y = rng.poisson(np.exp(8 + rng.normal(size=10)[data.group] + rng.normal(size=4)[data.day]))
    effects = [cvc.Clusters(data.group), cvc.Clusters(data.day)]
    model = cvc.GLMM().fit(data.X, y, effects=effects, family="poisson")
    spreads = np.sqrt(model.variances_)
    root = np.hstack([spreads[0] * np.eye(10)[data.group], spreads[1] * np.eye(4)[data.day]])
    fixed = model.predict(data.X, scale="score")

    def curvature(u):
        return np.eye(14) + root.T * np.exp(fixed + root @ u) @ root

    start = np.linalg.lstsq(root, np.log(y) - fixed, rcond=None)[0]
    mode = optimize.fsolve(
        lambda u: u - root.T @ (y - np.exp(fixed + root @ u)), start, (), curvature
    )
    joint = stats.poisson.logpmf(y, np.exp(fixed + root @ mode)).sum() - mode @ mode / 2
    expected = joint - np.linalg.slogdet(curvature(mode))[1] / 2
    assert model.log_likelihood_ == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("family", ["bernoulli", "poisson", "gaussian"])
@pytest.mark.parametrize("crossed", [False, True])
def test_a_fit_does_not_depend_on_the_others_in_its_stack(family, crossed):
    data = clustered(clusters=16, days=5, day_sigma=0.7)
    X, y = np.column_stack([data.X, data.group == 0]), 1.0 * getattr(data, family)
    effects = (cvc.Clusters(data.group), cvc.Clusters(data.day, shared=True))[: 1 + crossed]
    # Other rows, other clusters, a column that is constant, separation, and one label.
    cases = [(data.fold > 0, y), (data.group < 11, y), (data.group > 0, y), (data.day != 1, y)]
    cases += [(data.fold != 1, 1.0 * (X[:, 0] > 0)), (data.fold != 2, 0 * y)]
    fits = [cvc.Fit(np.flatnonzero(on), own[on], np.flatnonzero(~on), 0) for on, own in cases]
    problem = cvc.Problem(X, as_family(family), effects)
    for fit, together in zip(fits, cvc.GLMM().fit_predict(problem, fits), strict=True):
        (alone,) = cvc.GLMM().fit_predict(problem, [fit])
        assert alone.trouble == together.trouble
        np.testing.assert_allclose(alone.values, together.values, rtol=1e-6, atol=1e-6)


def test_a_large_sample_is_fitted_alike_in_pieces(monkeypatch):
    data = clustered(clusters=30)
    # The first cluster is longer than a piece.
    sample = TrainingSet(data.X, 1.0 * data.bernoulli, [cvc.Clusters(data.group.clip(min=12))])
    (whole,) = fit_samples([sample], cvc.Bernoulli())
    monkeypatch.setattr(adaptive, "_CACHED_ROWS", 25)
    for fit in fit_samples([sample], cvc.Bernoulli()) + fit_samples([sample] * 2, cvc.Bernoulli()):
        np.testing.assert_allclose(parameters(fit), parameters(whole), atol=1e-8)


@pytest.mark.parametrize("known", [None, 50.0])
def test_crossed_labels_without_noise_are_left_to_gpboost(known):
    data, rng = clustered(clusters=10, days=4), np.random.default_rng(0)
    y = data.fixed + rng.normal(size=10)[data.group] + rng.normal(size=4)[data.day]
    sample = TrainingSet(
        data.X, y, [cvc.Clusters(data.group), cvc.Clusters(data.day, variance=known)]
    )
    found, expected = (
        fit_samples([sample], cvc.Gaussian(), by_gpboost=b)[0] for b in (False, True)
    )
    assert found.trouble is None
    np.testing.assert_allclose(parameters(found), parameters(expected))
