"""Where no real label is negative, no twin's is, and the correction keeps its size."""

import numpy as np
import pytest
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import GammaRegressor, Ridge, TweedieRegressor
from sklearn.model_selection import GroupKFold, cross_val_score

import cvc_torch as cvc
from cvc_torch.generator.amounts import simulator_for_amounts
from cvc_torch.generator.model import Copula
from cvc_torch.seeding import stream
from tests.helpers import LeastSquares, hat_matrix, same

RNG = np.random.default_rng(0)
SITE, X = np.repeat(np.arange(40), 8), RNG.normal(size=(320, 3))
PRICES = np.exp(0.4 * (X[:, 0] + RNG.normal(size=40)[SITE] + RNG.normal(size=320)))
RAIN = PRICES * RNG.poisson(2, 320)
SITES = cvc.Clusters(SITE)


def draws(generator, y, effects=SITES, count=300):
    simulator = simulator_for_amounts(generator, cvc.Gaussian(), [effects], y)
    return simulator.draws(
        [stream(0, "draw", i) for i in range(count)], [np.arange(320)] * count, 1
    )


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (TransformedTargetRegressor(Ridge(), func=np.log, inverse_func=np.exp), PRICES),
        (GammaRegressor(), PRICES),
        (TweedieRegressor(power=1.5), RAIN),
    ],
)
def test_learners_of_amounts_get_a_correction(model, y):
    result = cvc.cross_validate(model, X, y, effects=SITES, family="gaussian", pairs=10)
    folds = {"groups": SITE, "cv": GroupKFold(10), "scoring": "neg_mean_squared_error"}
    assert not result.warnings
    assert np.isfinite(result["squared_error"].replicates).all()
    assert result["squared_error"].estimate == pytest.approx(
        -cross_val_score(model, X, y, **folds).mean(), rel=0.05
    )


@pytest.mark.parametrize("copula", [None, Copula(np.array([0.4]), 2.5)])
def test_log_normal_twins_have_the_generators_moments(copula):
    found = draws(cvc.Generator(np.full(320, 2.0), [1.0, 1.5], copula=copula), PRICES)
    labels, means = (
        np.array([getattr(own, name) for own in found]) for name in ("labels", "means")
    )
    assert min(labels.min(), min(own.redrawn.min() for own in found)) > 0
    assert [labels.mean(), labels.var(), means.var()] == pytest.approx([2, 2.5, 1], rel=0.04)
    # The means are the labels' own, given the effects.
    assert np.polyfit(means.ravel(), labels.ravel(), 1) == pytest.approx([1, 0], abs=0.03)


def test_the_correction_of_least_squares_is_still_its_closed_form():
    fold, features = np.arange(320) % 4, X[SITE * 8] + 0.3 * X
    generator = cvc.Generator(np.full(320, 2.0), [1.0, 1.5])
    options = {"effects": SITES, "family": "gaussian", "cv": fold, "generator": generator}
    found = cvc.cross_validate(LeastSquares(), features, PRICES, pairs=400, **options)[
        "squared_error"
    ]
    expected = 2 * np.sum(hat_matrix(features, fold) * same(SITE)) / 320
    assert found.mc_error < 0.08 * expected
    assert found.correction == pytest.approx(expected, abs=3 * found.mc_error)


@pytest.mark.parametrize(
    "effect",
    [
        cvc.Clusters(SITE, slopes=X[:, 1]),
        cvc.Spatial(X[SITE * 8, :2], regions=SITE),
        cvc.Temporal(np.arange(320)),
    ],
    ids=["slopes", "field", "time"],
)
@pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning")
@pytest.mark.usefixtures("few_refits")
def test_any_effect_keeps_them_positive_beside_a_linear_model(effect):
    learners = {"own": (own := LeastSquares()), "glmm": cvc.GLMM()}
    comparison = cvc.compare(learners, X, PRICES, effects=effect, family="gaussian", cv=3, pairs=3)
    assert not np.isin(own.fits[-1].labels, PRICES).any()
    assert min(fit.labels.min() for fit in own.fits) > 0
    assert np.isfinite(comparison.to_frame()["corrected"]).all()


@pytest.mark.parametrize("mean", [3.5, 170.0])
def test_labels_far_from_zero_keep_their_normal_twins(mean):
    generator = cvc.Generator(np.full(320, mean), [1.0, 1.0])
    normal, kept = (
        np.array([own.labels for own in draws(generator, y, count=5)]) for y in (-PRICES, PRICES)
    )
    assert (normal < 0).any() == (mean < 100)
    np.testing.assert_array_equal(kept, normal.clip(min=PRICES.min() / 2))
