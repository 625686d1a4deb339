import numpy as np
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.neighbors import KNeighborsRegressor

import cvc_torch as cvc
from cvc_torch.generator.recipes import Recipes
from tests.helpers import LeastSquares, Untrainable, clustered

pytestmark = pytest.mark.filterwarnings("ignore::cvc_torch.DisagreementWarning")


def run(learner, data, **options):
    options = {"effects": cvc.Clusters(data.group), "family": "gaussian", "cv": 5} | options
    return cvc.cross_validate(learner, data.X, data.gaussian, **options)


def test_a_learner_that_memorises_collapses_the_papers_generator_but_not_ours():
    data, memoriser = clustered(clusters=150), KNeighborsRegressor(5, weights="distance")
    assert run(memoriser, data, generator="paper")["squared_error"].correction == 0
    assert run(memoriser, data).variances[0] == pytest.approx(1.5**2, rel=0.35)


def test_held_out_means_do_not_explain_few_clusters_away():
    """With a cluster to a fold, a constant learner's blocked score is minus the cluster's mean."""
    data = clustered(clusters=5, size=40)
    means = data.gaussian.reshape(5, 40).mean(axis=1)
    assert run(DummyRegressor(), data).variances[0] == pytest.approx(means.var(ddof=1), rel=0.35)


def test_the_adjustment_undoes_what_maximum_likelihood_loses():
    """With three cluster-level features and 8 clusters, it keeps (8 − 4) / 8 of the variance."""
    group, ratios = np.repeat(np.arange(8), 20), []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X, y = rng.normal(size=(8, 3))[group], 3 * rng.normal(size=8)[group] + rng.normal(size=160)
        recipes = Recipes(y, cvc.Gaussian(), [cvc.Clusters(group)], seed)
        plain, adjusted = (recipes.from_features(X, adjust=a)[0].variances for a in (False, True))
        ratios.append(adjusted / plain)
    np.testing.assert_allclose(np.mean(ratios, axis=0), [2, 1], rtol=0.12)


def test_a_known_variance_is_kept():
    data = clustered(day_sigma=1.0)
    effects = [cvc.Clusters(data.group, variance=0.123), cvc.Clusters(data.day)]
    assert run(LeastSquares(), data, effects=effects).variances[0] == 0.123


def test_a_generator_can_be_reused_or_fitted_from_another_learner():
    data = clustered()
    first = run(LeastSquares(), data)
    assert run(LeastSquares(), data, generator=first.generator).estimates == first.estimates
    for source in (LeastSquares, cvc.GLMM):
        borrowed = run(DummyRegressor(), data, generator=source()).generator
        np.testing.assert_array_equal(borrowed.scores, run(source(), data).generator.scores)


@pytest.mark.parametrize(
    ("generator", "message"),
    [
        (cvc.Generator(np.zeros(7), [1, 1]), "generator has 7 rows but X has 240"),
        (cvc.Generator(np.zeros(240), [1]), "must have 2 variance"),
        (cvc.Generator(np.zeros(240), [1, 1], fingerprint="other"), "fitted to other labels"),
        (cvc.Generator(np.zeros(240), [3, 1]), "has 3 where clusters is given as 1"),
        ("blocked", "generator must be one of"),
    ],
)
def test_a_generator_that_does_not_suit(generator, message):
    data = clustered()
    with pytest.raises(ValueError, match=message):
        run(Untrainable(), data, effects=cvc.Clusters(data.group, variance=1), generator=generator)
