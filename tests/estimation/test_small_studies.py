"""Few units: no lean against the held-out ones, and intervals that are not too sure."""

import numpy as np
import pytest
from scipy import special, stats
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import LeaveOneGroupOut, TimeSeriesSplit, cross_val_predict

import cvc_torch as cvc
from cvc_torch.estimation.blind_spots import level_cost
from cvc_torch.estimation.combination import Combined, Gap, combine
from cvc_torch.estimation.sampling import Sampling
from cvc_torch.metrics.named import by_name
from cvc_torch.metrics.scored import Scored
from tests.helpers import LeastSquares, clustered, codes, finding

pytestmark = [
    pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning"),
    pytest.mark.usefixtures("few_refits"),
]
UNIT = np.repeat(np.arange(12), 10)
CORRELATION = cvc.Metric("r", lambda y, mean: np.corrcoef(y, mean)[0, 1], higher_is_better=True)


class Centroids:
    """Linear discriminants with the identity for a covariance, and the classes' own shares."""

    def fit_predict(self, problem, fits):
        def scores(fit):
            classes = np.eye(len(problem.classes))[fit.labels.astype(int)]
            centres = classes.T @ problem.X[fit.train] / classes.sum(0)[:, None]
            return (
                problem.X[fit.test] @ centres.T - (centres**2).sum(1) / 2 + np.log(classes.sum(0))
            )

        return list(map(scores, fits))


@pytest.mark.parametrize("cv", [10, LeaveOneGroupOut()], ids=["random", "one unit out"])
@pytest.mark.parametrize(
    ("kind", "chance"),
    [
        (2, {"accuracy": 1 / 2, "auc": 0.5, "mcc": 0}),
        (3, {"accuracy": 1 / 3, "auc": 0.5, "kappa": 0}),
        ("real", {CORRELATION: 0}),
    ],
)
def test_with_no_signal_the_interval_holds_chance(kind, chance, cv):
    errors, covered = [], []
    for seed in range(15):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(120, 3)) + 0.2 * rng.normal(size=(12, 3))[UNIT]
        learner, y, family = LeastSquares(), rng.normal(size=12)[UNIT], "gaussian"
        if kind != "real":
            learner, y, family = Centroids(), UNIT % kind, "categorical"
        options = {"family": family, "cv": cv, "metrics": list(chance), "pairs": 0}
        result = cvc.cross_validate(learner, X, y, effects=cvc.Clusters(UNIT), **options)
        pairs = list(zip(result.estimates.values(), chance.values(), strict=True))
        errors.append([e.estimate - truth for e, truth in pairs])
        covered.append([e.interval[0] < truth < e.interval[1] for e, truth in pairs])
    assert (np.abs(np.mean(errors, axis=0)) < 3 * stats.sem(errors)).all()
    assert np.mean(covered) >= 0.8


def test_matched_patients_and_controls_are_at_chance_under_the_default_options():
    X, y = np.random.default_rng(0).normal(size=(120, 1)), UNIT % 2
    model, effects = LogisticRegression(C=0.01), cvc.Clusters(UNIT)
    e = cvc.cross_validate(model, X, y, effects=effects, metrics="accuracy")["accuracy"]
    leaning = cross_val_predict(model, X, y, groups=UNIT, cv=LeaveOneGroupOut())
    assert np.mean(leaning == y) < 0.1 < e.interval[0] < 0.5 < e.interval[1]


@pytest.mark.parametrize("family", ["bernoulli", "gaussian", "poisson"])
def test_the_order_of_the_rows_and_the_units_names_change_nothing_beyond_chance(family):
    data, found = clustered(clusters=16, size=12), []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        order, names = rng.permutation(192), rng.permutation(list("abcdefghijklmnop"))
        X, y, groups = data.X[order], getattr(data, family)[order], names[data.group[order]]
        result = cvc.cross_validate(
            cvc.GLMM(), X, y, effects=cvc.Clusters(groups), family=family, cv=4, pairs=20
        )
        found.append(next(iter(result.estimates.values())))
    assert np.ptp([e.estimate for e in found]) < min(e.standard_error for e in found)


def test_the_users_folds_are_fitted_again_only_for_a_metric_that_their_lean_biases():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(120, 1)), rng.normal(size=12)[UNIT]
    options = {"effects": cvc.Clusters(UNIT), "family": "gaussian", "cv": LeaveOneGroupOut()}
    plain = np.mean((cross_val_predict(LinearRegression(), X, y, cv=12) - y) ** 2)
    for metrics, fits in ((["mse"], 12), (["mse", CORRELATION], 24)):
        result = cvc.cross_validate(learner := LeastSquares(), X, y, metrics=metrics, **options)
        assert (result["mse"].estimate, len(learner.fits)) == (pytest.approx(plain), fits)
    assert result["r"].estimate == pytest.approx(np.corrcoef(y, result.blocked_predictions)[0, 1])
    assert result["r"].cv < -0.5 and "folds_rebalanced" in codes(result)


def test_forward_only_folds_are_never_balanced():
    y, learner = np.arange(120.0), LeastSquares()
    options = {"family": "gaussian", "cv": TimeSeriesSplit(3), "metrics": CORRELATION}
    cvc.cross_validate(learner, np.sin(y)[:, None], y, effects=cvc.Clusters(UNIT), **options)
    assert [len(fit.train) for fit in learner.fits] == [30, 60, 90]


def test_a_model_of_the_mean_alone_ties_every_row():
    y = np.random.default_rng(0).normal(size=120) + UNIT
    options = {"effects": cvc.Clusters(UNIT), "family": "gaussian", "pairs": 0}
    result = cvc.cross_validate(DummyRegressor(), y[:, None], y, **options)
    assert set(result.blocked_predictions) == {y.mean()}


def test_the_cost_of_the_level_is_the_variance_of_the_mean_residual():
    y, rows = np.random.default_rng(0).normal(size=12)[UNIT], np.arange(120)
    measure, held = by_name("mse", cvc.Gaussian()), Scored(y, y / 2, rows)
    cost = level_cost(
        measure, held, measure.value(held), Sampling([cvc.Clusters(UNIT)], measure, held)
    )
    assert cost == pytest.approx(stats.sem(y[::10] / 2) ** 2, rel=0.01)


def test_a_gap_that_is_noisy_because_cv_is_does_not_move_the_estimate():
    measure, rows = by_name("mse", cvc.Gaussian()), np.arange(120)
    sampling = Sampling([cvc.Clusters(UNIT)], measure, Scored(rows, rows, rows))
    steady, noisy = np.resize([0.01, -0.01], 12), np.resize([0.1, 0.1, -0.1, -0.1], 12)

    def estimate(blocked, cv):
        gap = Gap(0.5, blocked - cv, np.zeros(1), 0.0)
        return combine(Combined(1.0, sampling, blocked), gap, 0.2, 0.0, partial=False).value

    assert estimate(steady, noisy) == pytest.approx(1, abs=0.01)
    assert estimate(noisy, steady) == pytest.approx(0.7, abs=0.05)


@pytest.mark.parametrize("metric", ["balanced_accuracy", "mcc", "precision_macro"])
def test_a_class_that_is_never_predicted_leaves_room_in_the_interval(metric):
    def scored(y, chances):
        effects = cvc.Clusters(np.arange(len(y)) // 10)
        return cvc.score(y, chances, effects=effects, metrics=metric)[metric]

    rng = np.random.default_rng(0)
    chances = special.expit(rng.normal(-3, 1, 50_000))
    y = rng.random(50_000) < chances
    assert chances[:200].max() < 0.5 < chances.max()
    low, high = scored(y[:200], chances[:200]).interval
    assert low < scored(y, chances).estimate < high


def test_a_ranking_has_the_degrees_of_freedom_of_its_rarest_class():
    chances, y = np.random.default_rng(0).random(200), np.arange(200) < 5
    e = cvc.score(y, chances, effects=cvc.Clusters(np.arange(200)), metrics="auc")["auc"]
    for end in e.interval:
        error = e.standard_error * np.sqrt(end * (1 - end) / (e.estimate * (1 - e.estimate)))
        assert abs(end - e.estimate) / error == pytest.approx(stats.t.isf(0.025, 4))


def test_a_long_tail_moves_its_own_end_and_gets_a_note():
    unit, rng, covered, plain, noted = (
        np.repeat(np.arange(30), 4),
        np.random.default_rng(0),
        [],
        [],
        [],
    )
    # The squares are log-normal, with a mean of exp(2 · 0.8²).
    for _ in range(150):
        y = np.exp(0.64 * rng.normal(size=30)[unit] + 0.48 * rng.normal(size=120))
        result = cvc.score(y, 0 * y, effects=cvc.Clusters(unit), family="gaussian")
        ends = stats.ttest_1samp((y**2).reshape(30, 4).mean(1), 0).confidence_interval()
        covered.append(result["squared_error"].interval[1] > np.exp(1.28))
        plain.append(ends.high > np.exp(1.28))
        noted.append("long_tail" in codes(result))
    assert np.sum(np.logical_not(covered)) < np.sum(np.logical_not(plain)) / 1.5
    assert np.mean(np.logical_or(covered, noted)) > 0.9
    normal = cvc.score(
        rng.normal(size=30)[unit], 0 * y, effects=cvc.Clusters(unit), family="gaussian"
    )
    assert not normal.notes


def test_a_metric_without_a_direction_is_noted_but_cannot_rank():
    data, bias = clustered(), cvc.Metric("bias", lambda y, mean: mean - y)
    options = {"effects": cvc.Clusters(data.group), "family": "gaussian", "metrics": bias}
    result = cvc.score(data.gaussian, data.fixed, **options)
    assert "higher_is_better=" in finding(result, "unknown_direction", "bias").advice
    with pytest.raises(ValueError, match=r"higher 'bias' is better.*higher_is_better="):
        cvc.compare({"a": LeastSquares(), "b": LeastSquares()}, data.X, data.gaussian, **options)
