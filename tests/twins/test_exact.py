"""w_cv against closed forms and brute force."""

import numpy as np
import pytest
from scipy.special import expit
from sklearn.gaussian_process.kernels import RBF

import cvc_torch as cvc
from tests.helpers import LeastSquares, clustered, hat_matrix, same

pytestmark = pytest.mark.filterwarnings("ignore::cvc_torch.DisagreementWarning")
DATA = clustered(clusters=24, size=5, day_sigma=1.0)
GROUP, DAY = 2.0 * same(DATA.group), 0.8 * same(DATA.day)


def group(**options):
    return cvc.Clusters(DATA.group, variance=2.0, **options)


def day():
    return cvc.Clusters(DATA.day, variance=0.8)


def gaussian(learner, effects, **options):
    options = {"cv": DATA.fold, "family": "gaussian"} | options
    return cvc.cross_validate(learner, DATA.X, DATA.gaussian, effects=effects, **options)


def assert_within_error(estimate, expected, precision=0.05):
    assert abs(estimate.correction - expected) < 3 * estimate.mc_error < 3 * precision * expected


@pytest.mark.parametrize(
    ("effects", "new"),
    [
        ([group()], GROUP),
        ([group(), day()], GROUP + DAY),
        ([group(shared=True), day()], DAY),
        (
            [group(), cvc.Clusters(DATA.group // 4, variance=0.5)],
            GROUP + 0.5 * same(DATA.group // 4),
        ),
    ],
    ids=["one", "crossed", "shared", "nested"],
)
def test_least_squares(effects, new):
    result = gaussian(LeastSquares(), effects, pairs=1500)
    hat = hat_matrix(DATA.X, DATA.fold)
    np.testing.assert_allclose(result.predictions, hat @ DATA.gaussian)
    assert_within_error(result["squared_error"], 2 * np.sum(hat * new) / 120)


def test_folds_of_unequal_size_and_a_number_of_pairs_that_they_do_not_divide():
    fold = np.random.default_rng(0).choice(3, 120, p=[0.7, 0.2, 0.1])
    estimate = gaussian(LeastSquares(), group(), cv=fold, pairs=1501)["squared_error"]
    assert_within_error(estimate, 2 * np.sum(hat_matrix(DATA.X, fold) * GROUP) / 120)


def test_a_spatial_field():
    rng = np.random.default_rng(0)
    coords = rng.uniform(0, 8, (24, 2))[DATA.group] + 0.4 * rng.normal(size=(120, 2))
    kernel = 2 * RBF(2 / np.sqrt(2))(coords)
    within = (kernel - kernel[same(DATA.group) == 0].mean()) * same(DATA.group)
    effect = cvc.Spatial(coords, regions=DATA.group, variance=2.0, range=2.0)
    estimate = gaussian(LeastSquares(), effect, pairs=1500)["squared_error"]
    assert_within_error(estimate, 2 * np.sum(hat_matrix(DATA.X, DATA.fold) * within) / 120)


@pytest.mark.parametrize("pairs", [5, 20])
def test_the_monte_carlo_error_is_the_spread_over_seeds(pairs):
    options = {"generator": cvc.Generator(DATA.fixed, [2.0, 1.0]), "pairs": pairs}
    runs = [
        gaussian(LeastSquares(), group(), seed=s, **options)["squared_error"] for s in range(150)
    ]
    reported = np.sqrt(np.mean([run.mc_error**2 for run in runs]))
    assert reported == pytest.approx(np.std([run.correction for run in runs]), rel=0.2)


def test_no_correlation_gives_next_to_no_correction():
    ratios = []
    for seed in range(8):
        data = clustered(seed, clusters=100, sigma=0)
        effects = cvc.Clusters(data.group)
        result = cvc.cross_validate(
            LeastSquares(), data.X, data.gaussian, effects=effects, family="gaussian"
        )
        ratios.append(result["squared_error"].correction / result["squared_error"].cv)
    assert np.abs(ratios).max() < 0.01


def test_rare_binary_labels_match_the_papers_bootstrap():
    """The paper refits every fold on every draw, and takes each row's sample covariance."""
    rng, fixed = np.random.default_rng(0), DATA.fixed - 3
    effects = np.sqrt(2) * rng.normal(size=(40_000, 24))[:, DATA.group]
    labels = 1.0 * (rng.random(effects.shape) < expit(fixed + effects))
    scores = 8 * labels @ hat_matrix(DATA.X, DATA.fold).T - 1.5

    class Stretched(LeastSquares):
        def fit_predict(self, problem, fits):
            return [8 * own - 1.5 for own in super().fit_predict(problem, fits)]

    slopes = {
        "log_loss": scores,
        "zero_one": 2.0 * (scores > 0),
        "squared_error": 2 * expit(scores),
        "hinge": np.maximum(0, 1 + scores) - np.maximum(0, 1 - scores),
    }
    options = {"generator": cvc.Generator(fixed, [2.0]), "metrics": list(slopes), "pairs": 2000}
    result = cvc.cross_validate(
        Stretched(), DATA.X, DATA.bernoulli, effects=group(), cv=DATA.fold, **options
    )
    for name, slope in slopes.items():
        assert_within_error(result[name], np.mean(slope * (labels - labels.mean(axis=0))))


@pytest.mark.parametrize(("effects", "new"), [([group()], GROUP), ([group(), day()], GROUP + DAY)])
def test_linear_equals_the_formula_for_gaussian_data(effects, new):
    result = gaussian(cvc.GLMM(), effects)
    hat = hat_matrix(DATA.X, DATA.fold, new + result.variances[-1] * np.eye(120))
    estimate = result["squared_error"]
    assert estimate.correction == pytest.approx(2 * np.sum(hat * new) / 120, rel=1e-6)
    assert (result.method, result.pairs, estimate.mc_error) == ("linear", 0, 0)


def test_linear_adds_the_blup_of_a_shared_effect():
    result = gaussian(cvc.GLMM(), [group(shared=True), day()], pairs=2000)
    covariance = GROUP + DAY + result.variances[-1] * np.eye(120)
    design, hat = np.column_stack([np.ones(120), DATA.X]), np.zeros((120, 120))
    for k in range(5):
        train, test = DATA.fold != k, DATA.fold == k
        inverse = np.linalg.inv(covariance[np.ix_(train, train)])
        beta = np.linalg.solve(design[train].T @ inverse @ design[train], design[train].T @ inverse)
        blup = GROUP[np.ix_(test, train)] @ inverse @ (np.eye(train.sum()) - design[train] @ beta)
        hat[np.ix_(test, train)] = design[test] @ beta + blup
    assert_within_error(result["squared_error"], 2 * np.sum(hat * DAY) / 120)
