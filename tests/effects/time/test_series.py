"""Cross-validation of series: the correction, the blocked folds and drift."""

import re
from functools import partial

import gpboost
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import TimeSeriesSplit
from sklearn.neighbors import KNeighborsRegressor

import cvc_torch as cvc
from tests.helpers import LeastSquares, codes, finding, hat_matrix, warns

pytestmark = [
    pytest.mark.filterwarnings("ignore::cvc_torch.DisagreementWarning"),
    pytest.mark.usefixtures("few_refits"),
]


def kernel(times, reach):
    return np.exp(-abs(times[:, None] - times) / reach)


def series(rng, times, reach, *shape):
    root = linalg.cholesky(kernel(times, reach) + 1e-9 * np.eye(len(times)), lower=True)
    return root @ rng.normal(size=(len(times), *shape))


RNG = np.random.default_rng(0)
TIMES = RNG.permutation(np.floor(RNG.uniform(0, 600, 600)))
X = series(RNG, TIMES, 10, 4)
Y = X[:, 0] + series(RNG, TIMES, 4) + 0.5 * RNG.normal(size=600)
FOLD = RNG.permutation(600) % 5


def run(learner, effects, X=X, y=Y, **options):
    options = {"cv": 5, "family": "gaussian"} | options
    return cvc.cross_validate(learner, X, y, effects=effects, **options)


def lags(fit, times=TIMES):
    return times[fit.train][:, None] - times[fit.test]


def test_least_squares_has_the_closed_form():
    effect = cvc.Temporal(TIMES, variance=1.5, range=4.0)
    e = run(LeastSquares(), effect, cv=FOLD, pairs=600)["squared_error"]
    expected = 2 * np.sum(hat_matrix(X, FOLD) * 1.5 * kernel(TIMES, 4)) / 600
    assert abs(e.correction - expected) < 3 * e.mc_error < 0.12 * expected


def test_generalised_least_squares_has_the_closed_form():
    generator = cvc.Generator(X[:, 0], [1.5, 0.25], ranges=[4.0])
    result = run(cvc.GLMM(), cvc.Temporal(TIMES), cv=FOLD, generator=generator)
    shared, design, total = 1.5 * kernel(TIMES, 4), np.column_stack([np.ones(600), X]), 0
    for fold in range(5):
        train, test = fold != FOLD, fold == FOLD
        weighted = np.linalg.solve((shared + 0.25 * np.eye(600))[train][:, train], design[train])
        hat = design[test] @ np.linalg.solve(design[train].T @ weighted, weighted.T)
        total += np.sum(hat * shared[test][:, train])
    assert result["squared_error"].correction == pytest.approx(2 * total / 600, rel=1e-5)


@pytest.mark.parametrize("rows", [200, 400])
def test_glmm_is_gpboosts_exact_fit(rows):
    some = np.argsort(TIMES)[:rows]
    direct = gpboost.GPModel(gp_coords=TIMES[some], cov_function="exponential")
    direct.fit(Y[some], np.column_stack([np.ones(rows), X[some]]))
    fit = cvc.GLMM().fit(X[some], Y[some], effects=cvc.Temporal(TIMES[some]), family="gaussian")
    found = [fit.variances_[1], fit.variances_[0], fit.ranges_[0]]
    np.testing.assert_allclose(found, direct.get_cov_pars(format_pandas=False).ravel(), 0.01)


@pytest.mark.parametrize("options", [{}, {"block_size": 3}, {"range": 7.0}])
def test_blocked_folds_are_contiguous_and_keep_the_gap_that_is_reported(options):
    learner = LeastSquares()
    result = run(learner, cvc.Temporal(TIMES, **options), pairs=0)
    details, blocked = result.effects[0].details, learner.fits[5:10]
    assert details["gap"] == pytest.approx(3 * options.get("range", 4), rel=0.45)
    chosen = pytest.approx(10 / 3 * details["gap"], rel=0.5)
    assert details["block_size"] == options.get("block_size", chosen)
    assert f"{details['block_size']:g}" == re.search(r"\d+(\.\d+)?", finding(result, "periods"))[0]
    assert sorted(np.concatenate([fit.test for fit in blocked])) == list(range(600))
    for fit in blocked:
        assert abs(lags(fit)).min() > details["gap"]
        assert (abs(np.sign(lags(fit)).mean(axis=1)) == 1).all()
    # The last fold has only its past to train on, so its blocked fit is its control.
    forward, last, control = learner.fits[10:]
    assert lags(last).max() < -details["gap"]
    assert lags(forward).max() < -details["gap"] < details["gap"] < lags(control).max()
    assert len(control.train) == len(forward.train)


def test_short_periods_do_not_narrow_the_interval():
    errors = [
        run(LeastSquares(), cvc.Temporal(TIMES, block_size=size, range=4.0), pairs=0)
        for size in (1, 40)
    ]
    short, long = (own["squared_error"].standard_error for own in errors)
    assert short == pytest.approx(long, rel=0.1)
    assert "40 periods" in finding(errors[0], "periods")


def test_a_cycle_that_the_learner_explains_does_not_lengthen_the_periods():
    rng, times = np.random.default_rng(0), np.arange(900.0)
    phase = times % 300 / 300
    y = 3 * np.cos(2 * np.pi * phase) + series(rng, times, 2)
    validate = partial(run, effects=cvc.Temporal(times), X=phase[:, None], y=y, pairs=2)
    result = validate(KNeighborsRegressor(20))
    assert result.effects[0].details["gap"] < 15
    assert result.effects[0].count >= 15
    # Another learner gets longer periods, and still takes that generator.
    with warns("short_series"):
        assert validate(LeastSquares(), generator=result.generator).effects[0].count < 15


def test_dates_and_the_order_of_the_rows_change_nothing():
    dates, order = pd.Timestamp("2020-01-01") + pd.to_timedelta(TIMES, "D"), np.argsort(TIMES)
    plain = run(LeastSquares(), cvc.Temporal(TIMES, block_size=20), cv=FOLD, pairs=0)
    effect = cvc.Temporal(dates[order], block_size="20D")
    dated = run(LeastSquares(), effect, X[order], Y[order], cv=FOLD[order], pairs=0)
    np.testing.assert_allclose(dated.to_frame(), plain.to_frame())
    assert dated.by_unit().index[1] == pd.Timestamp("2020-01-21")


@pytest.mark.parametrize(("splits", "reach"), [(4, None), (20, 12.0)])
def test_time_series_split_never_trains_on_the_future(splits, reach):
    order, learner = np.argsort(TIMES), LeastSquares()
    effect = cvc.Temporal(TIMES[order], variance=1.0, range=reach)
    result = run(learner, effect, X[order], Y[order], cv=TimeSeriesSplit(splits))
    assert all(fit.train.max() < fit.test.min() for fit in learner.fits)
    e = result["squared_error"]
    assert abs(e.estimate - e.cv) < e.standard_error


@pytest.mark.parametrize("kind", ["level", "slope", "noise"])
def test_drift_is_reported(kind):
    rng, share = np.random.default_rng(0), np.linspace(0, 1, 2000)
    X, noise = rng.normal(size=(2000, 2)), rng.normal(size=2000)
    y = {"level": 4 * share, "slope": 4 * share * X[:, 1], "noise": share * noise}[kind] + noise
    with warns("drift", "mse") as issued:
        options = {"pairs": 0, "metrics": ["mse", "r2"]}
        result = run(LeastSquares(), cvc.Temporal(np.arange(2000)), X, y, **options)
    assert len(issued) == 1
    # The last fifth, predicted from all of its past.
    design = np.column_stack([np.ones(2000), X])
    errors = y[1600:] - design[1600:] @ np.linalg.lstsq(design[:1600], y[:1600])[0]
    assert result["mse"].interval[1] > np.mean(errors**2)
    assert result["r2"].interval[0] < 1 - np.mean(errors**2) / np.var(y[1600:])


@pytest.mark.parametrize("in_space", [False, True])
@pytest.mark.parametrize("reach", [6, 0.01])
def test_each_stations_own_series_sets_the_gap(reach, in_space):
    rng = np.random.default_rng(0)
    day, station = np.sort(rng.integers(400, size=1500)), rng.integers(25, size=1500)
    own = series(rng, np.arange(400.0), reach, 25)[day, station]
    y = 2 * rng.normal(size=25)[station] + own + 0.3 * rng.normal(size=1500)
    known = (
        cvc.Spatial(1.0 * station, shared=True) if in_space else cvc.Clusters(station, shared=True)
    )
    result = run(LeastSquares(), [cvc.Temporal(day), known], np.eye(25)[station], y, pairs=0)
    assert result.effects[0].details["gap"] == pytest.approx(3 * reach, rel=0.45, abs=0.1)


@pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning")
@pytest.mark.parametrize("pairs", [0, 2])
def test_a_printout_gives_one_range(pairs):
    walk = np.random.default_rng(0).normal(size=600).cumsum()[TIMES.astype(int)]
    result = run(LeastSquares(), cvc.Temporal(TIMES), y=Y + walk, pairs=pairs)
    assert "short_series" in codes(result) or not pairs
    text = " ".join(str(result).split())
    assert len(re.findall(r"(range|correlated for) \D{0,10}\d", text)) == 1


@pytest.mark.parametrize("seed", range(3))
def test_a_random_walk_is_too_short_for_its_range(seed):
    walk = np.random.default_rng(seed).normal(size=600).cumsum()[TIMES.astype(int)]
    with warns("short_series") as issued:
        run(KNeighborsRegressor(), cvc.Temporal(TIMES), y=Y + walk, pairs=2)
    assert len(issued) == 1


@pytest.mark.parametrize("form", ["%Y%m%d", "%Y%m"])
def test_dates_written_as_numbers_get_a_warning(form):
    numbers = pd.to_datetime(TIMES, unit="D").strftime(form).astype(int)
    with warns("dates_as_numbers", repr(form)):
        run(LeastSquares(), cvc.Temporal(numbers), pairs=0)
    assert not cvc.Temporal(numbers.min() + TIMES.astype(int)).design_warnings()


def test_fewer_training_rows_are_not_taken_for_drift():
    class WorseOnFewerRows:
        def fit_predict(self, problem, fits):
            return [np.full(len(fit.test), 3 * (540 / len(fit.train) - 1)) for fit in fits]

    y = np.random.default_rng(0).normal(size=600)
    result = run(WorseOnFewerRows(), cvc.Temporal(TIMES), y=y, cv=10, pairs=0)
    assert not result.warnings
    # The code also stands for a drift that widens the interval, which only the text tells apart.
    assert "fewer rows" in finding(result, "possible_drift")


def test_a_steady_series_gets_no_warning():
    assert not run(KNeighborsRegressor(), cvc.Temporal(TIMES)).warnings


def test_new_patients_in_later_periods_are_held_out_together():
    patient, learner = np.random.default_rng(0).integers(40, size=600), LeastSquares()
    result = run(learner, [cvc.Temporal(TIMES, range=4.0), cvc.Clusters(patient)], pairs=0)
    assert len(learner.fits) > 20
    for fit in learner.fits[5:]:
        assert abs(lags(fit)).min() > 12
        assert not np.isin(patient[fit.test], patient[fit.train]).any()
    assert result["squared_error"].interval[0] < 1.25 < result["squared_error"].interval[1]


def test_several_classes_get_a_range():
    rng = np.random.default_rng(1)
    y = (X[:, :3] + 3 * series(rng, TIMES, 4, 3) + rng.gumbel(size=(600, 3))).argmax(axis=1)
    result = run(LogisticRegression(), cvc.Temporal(TIMES), y=y, family="categorical")
    assert 2 < result.ranges[0] < 8


def test_shared_times_are_predicted_as_a_gaussian_process_would():
    effect = cvc.Temporal(TIMES, shared=True, variance=1.0, range=4.0)
    e = run(cvc.GLMM(), effect, cv=FOLD)["squared_error"]
    shared, errors = kernel(TIMES, 4), []
    for train in np.arange(5)[:, None] != FOLD:
        weights = np.linalg.solve(shared[train][:, train] + np.eye(480) / 4, (Y - X[:, 0])[train])
        errors.append((Y - X[:, 0])[~train] - shared[~train][:, train] @ weights)
    assert e.correction == 0
    assert e.estimate == pytest.approx(np.mean(np.square(errors)), rel=0.03)


def test_the_interval_of_a_trained_model_allows_for_the_correlation():
    rng, times = np.random.default_rng(0), np.arange(1500.0)
    found = [
        cvc.score(y, np.zeros(1500), effects=cvc.Temporal(times), family="gaussian")
        for y in series(rng, times, 10, 12).T
    ]
    # The variance of a mean of squares of a Gaussian series.
    expected = np.sqrt(2 * np.sum(kernel(times, 10) ** 2)) / 1500
    errors = [own["squared_error"].standard_error for own in found]
    assert np.mean(errors) == pytest.approx(expected, rel=0.2)


def test_scoring_warns_of_rows_among_the_training_times_but_not_of_later_ones():
    options = {"family": "gaussian", "trained_on": cvc.Temporal(np.arange(0, 100, 2))}
    assert not cvc.score(
        Y[:50], X[:50, 0], effects=cvc.Temporal(np.arange(99, 149)), **options
    ).warnings
    with warns("trained_on_test_units", "49 of the 50"):
        cvc.score(Y[:50], X[:50, 0], effects=cvc.Temporal(np.arange(1, 100, 2)), **options)


def test_a_series_without_noise_of_its_own_is_fitted_as_an_autoregression():
    times = np.arange(800.0)
    y = series(np.random.default_rng(0), times, 6)
    result = run(cvc.GLMM(), cvc.Temporal(times), X=np.sin(times)[:, None], y=y)
    assert np.exp(-1 / result.ranges[0]) == pytest.approx(
        np.corrcoef(y[1:], y[:-1])[0, 1], abs=0.03
    )
    assert result.variances[1] < 0.03
    assert not result.warnings


def test_counts_in_time_match_gpboosts_laplace_fit():
    some = np.argsort(TIMES)[:150]
    y = np.random.default_rng(0).poisson(np.exp(1 + Y[some]))
    direct = gpboost.GPModel("poisson", gp_coords=TIMES[some], cov_function="exponential")
    direct.fit(y, np.column_stack([np.ones(150), X[some]]))
    fit = cvc.GLMM().fit(X[some], y, effects=cvc.Temporal(TIMES[some]), family="poisson")
    expected = direct.get_cov_pars(format_pandas=False).ravel()
    np.testing.assert_allclose([fit.variances_[0], fit.ranges_[0]], expected, 0.03)


@pytest.fixture(scope="module")
def stations():
    """Twelve stations on sixteen days: coords, day, station, X and y."""
    rng = np.random.default_rng(0)
    day, station = np.divmod(np.arange(192), 12)
    place, X = np.sort(rng.uniform(0, 10, 12)), rng.normal(size=(192, 1))
    y = X[:, 0] + series(rng, place, 2)[station] + series(rng, np.arange(16.0), 2)[day]
    return place[station], 1.0 * day, station, X, y + 0.5 * rng.normal(size=192)


@pytest.mark.parametrize("in_space", [True, False])
def test_stations_over_time_maximise_the_exact_likelihood(stations, in_space):
    place, day, station, X, y = stations
    other = cvc.Spatial(place, block_size=2.0, kernel="exponential") if in_space else None
    effects = [other or cvc.Clusters(station), cvc.Temporal(day)]
    fit = cvc.GLMM().fit(X, y, effects=effects, family="gaussian")

    def likelihood(parameters):
        first, second, noise, reach, memory = parameters
        covariance = first * kernel(place, reach) + second * kernel(day, memory)
        mean = fit.intercept_ + X @ fit.coef_
        return stats.multivariate_normal(mean, covariance + noise * np.eye(192)).logpdf(y)

    best = np.append(fit.variances_, np.nan_to_num(fit.ranges_, nan=1e-9))
    assert fit.log_likelihood_ == pytest.approx(likelihood(best), abs=0.01)
    for factors in 1 + 0.2 * np.vstack([np.eye(5), -np.eye(5)]):
        assert likelihood(best * factors) < likelihood(best) + 1e-3


def test_the_same_stations_on_later_days_leak_through_time_alone(stations):
    place, day, _, X, y = stations
    effects = [cvc.Spatial(place, shared=True), cvc.Temporal(day, variance=1.0, range=0.5)]
    generator = cvc.Generator(X[:, 0], [1, 1, 0.25], ranges=[2, 0.5])
    fold = np.random.default_rng(0).permutation(192) % 4
    X = np.column_stack([X, np.sin(day), np.cos(day)])
    e = run(LeastSquares(), effects, X, y, cv=fold, generator=generator, pairs=800)["squared_error"]
    expected = 2 * np.sum(hat_matrix(X, fold) * kernel(day, 0.5)) / 192
    assert abs(e.correction - expected) < 3 * e.mc_error < 0.2 * expected
    with pytest.raises(ValueError, match="GPBoostLearner fits one field, but effects holds 2"):
        run(cvc.GPBoostLearner(), effects, X, y)
