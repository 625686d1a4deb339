"""The generator and the correction with random slopes and with offsets."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit, ndtri
from sklearn.linear_model import LogisticRegression

import cvc_torch as cvc
from cvc_torch.design.held_out import HeldOut
from cvc_torch.generator.model import Copula
from cvc_torch.generator.moments import marginal_moments
from cvc_torch.generator.recipes import Recipes
from cvc_torch.generator.simulator import simulator_of
from tests.helpers import LeastSquares, Untrainable, codes, finding, hat_matrix, same, warns

rng = np.random.default_rng(0)
GROUP, FOLD = np.repeat(np.arange(12), 10), rng.permutation(120) % 3
X = rng.normal(0.5, 1, size=(120, 2))
Y = (X * rng.normal(1, 1, size=(12, 2))[GROUP]).sum(axis=1) + rng.normal(size=120)
COVARIANCE = same(GROUP) * (0.2 + (X * [1.5, 0.5]) @ X.T)
KNOWN = cvc.Clusters(GROUP, slopes=X, variance=[0.2, 1.5, 0.5])
BY_HAND = cvc.Generator(X.sum(axis=1), [0.2, 1.0], slope_variances=[1.5, 0.5])


def gaussian(learner, effects, **options):
    options |= {"family": "gaussian", "cv": FOLD, "metrics": "squared_error"}
    return cvc.cross_validate(learner, X, Y, effects=effects, **options)


def fitted(y, family, effect, scores, offset=None, tested=slice(None)):
    """The generator for a flexible learner with these held-out scores."""
    rows = np.arange(len(y))[tested]
    held = HeldOut(y[tested], scores[tested], rows, effect.blocks[tested] % 5)
    return Recipes(1.0 * y, family, [effect], 0, offset).from_blocked(held, None)[0]


def draws(generator, family, effect, count):
    simulator = simulator_of(generator, family, [effect])
    streams = np.random.default_rng(0).spawn(count // 2)
    return np.concatenate([d.labels for d in simulator.draws(streams, [GROUP[:0]] * len(streams))])


@pytest.mark.parametrize(
    ("effect", "generator"), [(KNOWN, None), (cvc.Clusters(GROUP, slopes=X), BY_HAND)]
)
def test_known_slopes_give_the_closed_form(effect, generator):
    result = gaussian(cvc.GLMM(), effect, generator=generator)
    hat = hat_matrix(X, FOLD, COVARIANCE + result.variances[-1] * np.eye(120))
    assert result["squared_error"].correction == pytest.approx(2 * np.mean(hat * COVARIANCE) * 120)
    assert result.variances[:-1].tolist() == [0.2]
    assert result.generator.slope_variances.tolist() == [1.5, 0.5]

    refitted = gaussian(LeastSquares(), effect, generator=generator, pairs=1500)["squared_error"]
    exact = 2 * np.sum(hat_matrix(X, FOLD) * COVARIANCE) / 120
    assert refitted.mc_error < 0.05 * exact
    assert refitted.correction == pytest.approx(exact, abs=3 * refitted.mc_error)


@pytest.mark.usefixtures("few_refits")
def test_the_units_of_a_slope_and_a_distant_origin_change_nothing():
    centred = X - X.mean(axis=0)
    plain, other = (
        gaussian(LeastSquares(), cvc.Clusters(GROUP, slopes=own), pairs=6)
        for own in (centred, centred * [1e-5, 300] + [0, 1e6])
    )
    assert other["squared_error"].correction == pytest.approx(
        plain["squared_error"].correction, rel=1e-4
    )
    assert "column 2" in finding(other, "slope_centred")


def test_a_generator_must_describe_the_slopes():
    own = gaussian(cvc.GLMM(), KNOWN).generator
    assert cvc.Generator._from_plain(own._to_plain()).slope_variances.tolist() == [1.5, 0.5]
    for effect, generator, message in [
        (KNOWN, replace(BY_HAND, slope_variances=None), "must have 2 slope_variances"),
        (cvc.Clusters(GROUP), BY_HAND, "must have 0 slope_variances"),
        (KNOWN, replace(BY_HAND, slope_variances=[1.5, 2]), "2 where column 2 by clusters is"),
        (cvc.Clusters(GROUP, slopes=2 * X), own, "fitted to other"),
    ]:
        with pytest.raises(ValueError, match=message):
            gaussian(Untrainable(), effect, generator=generator)


def test_a_slope_that_the_learner_misses_in_every_cluster_is_no_leak():
    rng, group = np.random.default_rng(1), np.repeat(np.arange(300), 8)
    x = rng.normal(size=2400)
    y = x * (3 + 0.7 * rng.normal(size=300)[group]) + rng.normal(size=2400)
    generator = fitted(y, cvc.Gaussian(), cvc.Clusters(group, slopes=x), np.zeros(2400))
    assert generator.slope_variances == pytest.approx([0.49], rel=0.25)
    assert np.polyfit(x, generator.scores, 1)[0] == pytest.approx(3, abs=0.15)


def test_a_copula_with_slopes_keeps_each_mean_and_has_the_stated_correlations():
    effect, scores = cvc.Clusters(GROUP, slopes=X[:, 0]), np.where(GROUP % 2, 0.0, -1.5)
    generator = cvc.Generator(scores, [1], slope_variances=[1], copula=Copula([0.1, 0.5]))
    labels = draws(generator, cvc.Bernoulli(), effect, 3000)
    np.testing.assert_allclose(labels.mean(axis=0), expit(scores), atol=0.035)
    # Labels that are 1 half the time have Sheppard's covariance, arcsin(ρ) / 2π.
    x = X[10:20, 0] / np.sqrt(np.mean(X[:, 0] ** 2))
    normal = 0.1 + 0.5 * np.outer(x, x) + 0.4 * np.eye(10)
    rho = normal / np.sqrt(np.outer(normal.diagonal(), normal.diagonal()))
    expected = np.arcsin(rho.clip(max=1)) / (2 * np.pi)
    np.testing.assert_allclose(np.cov(labels[:, 10:20].T), expected, atol=0.018)


def test_the_shares_of_a_copula_are_recovered_for_several_classes():
    rng, group = np.random.default_rng(2), np.repeat(np.arange(400), 8)
    x = rng.normal(size=3200)
    effects = rng.normal(size=(2, 400, 3))[:, group]
    z = 0.2**0.5 * effects[0] + 0.4**0.5 * (x[:, None] * effects[1] + rng.normal(size=(3200, 3)))
    effect = cvc.Clusters(group, slopes=1000 * x)
    generator = fitted(
        z.argmax(axis=1), cvc.Categorical(classes=[0, 1, 2]), effect, np.zeros((3200, 3))
    )
    np.testing.assert_allclose(generator.copula.shares, [0.2, 0.4], atol=0.07)
    assert 1e6 * generator.slope_variances[0] / generator.variances[0] == pytest.approx(
        generator.copula.shares[1] / generator.copula.shares[0] / np.mean(x**2)
    )


def test_known_slopes_of_several_classes_are_reported_as_given():
    classes = np.digitize(Y, ndtri([0.3, 0.8]))
    options = {"family": "categorical", "cv": 2, "pairs": 2, "metrics": "log_loss"}
    result = cvc.cross_validate(LogisticRegression(), X, classes, effects=KNOWN, **options)
    on_a_row = np.array([0.2, *([1.5, 0.5] * np.mean(X**2, axis=0))])
    shares = on_a_row / (on_a_row.sum() + np.pi**2 / 3)
    np.testing.assert_allclose(result.generator.copula.shares, shares)
    assert result.generator.slope_variances.tolist() == [1.5, 0.5]


def test_the_moments_of_counts_with_slopes_are_log_normal():
    generator = cvc.Generator(X[:, 1], [0.1], slope_variances=[0.05])
    effect = cvc.Clusters(GROUP, slopes=X[:, 0])
    moments = marginal_moments(simulator_of(generator, cvc.Poisson(), [effect]))
    covariance = same(GROUP) * (0.1 + 0.05 * np.outer(X[:, 0], X[:, 0]))
    mean = np.exp(X[:, 1] + covariance.diagonal() / 2)
    np.testing.assert_allclose(moments.mean, mean)
    found = (moments.factor @ moments.factor.T).toarray() + np.diag(moments.noise - mean)
    relative, exact = found / np.outer(mean, mean), np.expm1(covariance)
    np.testing.assert_allclose(relative.diagonal(), exact.diagonal(), rtol=1e-6)
    # Between rows it is an approximation, which only weighs the rows of the linear step.
    assert np.linalg.norm(relative - exact) < 0.1 * np.linalg.norm(exact)
    assert not moments.exact


def exposed(noise, clusters=150, seed=3):
    """Counts whose exposures differ by cluster, with their offset and their true log rate."""
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(clusters), 8)
    x = rng.normal(size=len(group))
    offset = 5 + rng.normal(size=clusters)[group] + 0.3 * rng.normal(size=len(group))
    means = np.exp(offset - 4 + 0.5 * x + 0.5 * rng.normal(size=clusters)[group])
    y = rng.poisson(means * (rng.gamma(1 / noise, noise, len(group)) if noise else 1))
    return group, x, offset, y


@pytest.mark.parametrize("recipe", ["features", "paper", "blocked", "constant", "some rows"])
def test_every_recipe_keeps_the_offset_out_of_the_effects(recipe):
    group, x, offset, y = exposed(0, clusters=60)
    effect, family = cvc.Clusters(group), cvc.Poisson()
    recipes = Recipes(1.0 * y, family, [effect], 0, offset)
    generator = {
        "features": lambda: recipes.from_features(x[:, None], adjust=True)[0],
        "paper": lambda: recipes.from_fitted_scores(offset + 0.5 * x)[0],
        "blocked": lambda: fitted(y, family, effect, offset + 2 * x, offset),
        "constant": lambda: fitted(y, family, effect, offset - 4, offset),
        "some rows": lambda: fitted(y, family, effect, offset + x, offset, slice(40, None)),
    }[recipe]()
    # Left to the effects, the offset would add 1 to this variance.
    assert generator.variances == pytest.approx([0.25], abs=0.1)
    line = np.linalg.lstsq(np.column_stack([offset, x, np.ones(480)]), generator.scores)[0]
    np.testing.assert_allclose(line[:2], [1, 0.5 * (recipe != "constant")], atol=0.06)
    generator.check(1.0 * y, family, [effect], offset)
    with pytest.raises(ValueError, match="fitted to other"):
        generator.check(1.0 * y, family, [effect], None)


def test_overdispersed_counts_do_not_pass_for_slopes():
    found = []
    for group, x, offset, y in (exposed(1.0, seed=seed) for seed in range(5)):
        generator = fitted(y, cvc.Poisson(), cvc.Clusters(group, slopes=x), offset + x, offset)
        assert np.corrcoef(generator.scores - offset, x)[0, 1] == pytest.approx(1)
        found.append([*generator.variances, *generator.slope_variances])
    # A Poisson GLMM finds about 0.4 and 0.2.
    np.testing.assert_allclose(np.mean(found, axis=0), [0.25, 0], atol=0.1)


def test_the_linear_method_with_an_offset_has_the_closed_form_of_log_normal_counts():
    offset = np.random.default_rng(4).normal(size=120)
    scores = offset + 0.3 * X[:, 0]
    y = np.random.default_rng(5).poisson(np.exp(scores))
    options = {"effects": cvc.Clusters(GROUP), "family": "poisson", "offset": offset, "cv": FOLD}
    result = cvc.cross_validate(cvc.GLMM(), X, y, generator=cvc.Generator(scores, [0.2]), **options)
    mean = np.exp(scores + 0.1)
    shared = np.outer(mean, mean) * np.expm1(0.2 * same(GROUP))
    hat = hat_matrix(X, FOLD, (shared + np.diag(mean)) / np.outer(mean, mean)) / mean
    assert result["poisson_nll"].correction == pytest.approx(np.sum(hat * shared) / 120, rel=0.01)
    assert "generator_lacks_offset" not in codes(result)
    with warns("generator_lacks_offset"):
        cvc.cross_validate(
            cvc.GLMM(), X, y, generator=cvc.Generator(scores - offset, [0.2]), **options
        )
