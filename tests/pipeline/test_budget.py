"""`max_fits` is kept, for every effect, and the count that a run announces is never passed."""

import logging
import re
from functools import partial

import numpy as np
import pytest
from scipy import stats
from sklearn import metrics
from sklearn.linear_model import Ridge
from sklearn.model_selection import GroupKFold, KFold, TimeSeriesSplit
from sklearn.neighbors import KNeighborsRegressor
from torch import nn

import cvc_torch as cvc
from tests.helpers import LeastSquares, Untrainable, clustered, codes, finding

pytestmark = [
    pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning"),
    pytest.mark.usefixtures("few_refits"),
]
DATA = clustered(days=12, day_sigma=0.5)
ROWS, RNG = np.arange(240), np.random.default_rng(0)
PLACES = RNG.random((40, 2))[DATA.group] + RNG.normal(0, 0.01, (240, 2))
PEOPLE = cvc.Clusters(DATA.group)
EFFECTS = {
    "clusters": PEOPLE,
    "six clusters": cvc.Clusters(ROWS // 40),
    "shared": cvc.Clusters(DATA.group, shared=True),
    "nested": [PEOPLE, cvc.Clusters(DATA.group // 2)],
    "crossed": [PEOPLE, cvc.Clusters(DATA.day)],
    "slopes": cvc.Clusters(DATA.group, slopes=DATA.X[:, 1]),
    "regions": cvc.Spatial(PLACES, block_size=0.25, variance=1.0, range=0.1),
    "targets": cvc.Spatial(PLACES, targets=RNG.random((50, 2)), variance=1.0, range=0.1),
    "time": cvc.Temporal(ROWS),
    "time and clusters": [cvc.Temporal(ROWS), cvc.Clusters(DATA.day)],
}


def run(learner, effects=PEOPLE, family="gaussian", **options):
    y = getattr(DATA, family)
    return cvc.cross_validate(learner, DATA.X, y, effects=effects, family=family, **options)


def announced(caplog):
    (message,) = (own.getMessage() for own in caplog.records if own.name == "cvc_torch")
    caplog.clear()
    return int(re.search(r"\d+", message)[0])


@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize(
    ("max_fits", "family"),
    [(1, "gaussian"), (2, "bernoulli"), (5, "gaussian"), (15, "bernoulli"), (25, "gaussian")],
)
def test_any_budget_is_kept_and_gives_an_interval(effects, max_fits, family, caplog):
    caplog.set_level(logging.INFO, "cvc_torch")
    result = run(learner := LeastSquares(), EFFECTS[effects], family, max_fits=max_fits)
    assert len(learner.fits) == result.fits <= announced(caplog) <= max_fits
    first = next(iter(result.estimates.values()))
    assert first.interval[0] < first.estimate < first.interval[1]
    assert np.isfinite([first.cv, first.blocked]).all()
    for fit in learner.fits:
        assert not np.intersect1d(fit.train, fit.test).size


@pytest.mark.parametrize(
    ("effects", "options"),
    [
        ("clusters", {}),
        ("clusters", {"cv": GroupKFold(4), "metrics": "r2"}),
        ("clusters", {"generator": "paper"}),
        ("crossed", {"pairs": 3}),
        ("time", {}),
        ("time", {"cv": TimeSeriesSplit(3)}),
        ("time and clusters", {"cv": 3, "pairs": 0}),
    ],
)
def test_without_a_budget_the_announced_count_is_a_bound_too(effects, options, caplog):
    caplog.set_level(logging.INFO, "cvc_torch")
    result = run(learner := LeastSquares(), EFFECTS[effects], **options)
    assert len(learner.fits) == result.fits <= announced(caplog)


def test_five_fits_are_blocked_folds_that_also_show_the_leak():
    result = run(learner := LeastSquares(), max_fits=5)
    scores = LeastSquares().fit_predict(cvc.Problem(DATA.X, cvc.Gaussian()), learner.fits)
    known = [np.isin(DATA.group[fit.test], DATA.group[fit.train]) for fit in learner.fits]
    rows, scores, known = map(np.concatenate, ([fit.test for fit in learner.fits], scores, known))
    errors, found = (DATA.gaussian[rows] - scores) ** 2, result["squared_error"]
    assert sorted(rows[~known]) == list(ROWS)
    assert len(set(rows[known])) == known.sum() == pytest.approx(96, abs=15)
    assert found.estimate == found.blocked == pytest.approx(errors[~known].mean())
    assert found.cv == pytest.approx(errors[known].mean())
    assert np.isnan(found.corrected)
    np.testing.assert_array_equal(
        np.flatnonzero(~np.isnan(result.predictions)), np.sort(rows[known])
    )
    paired = np.mean((DATA.gaussian - result.blocked_predictions)[rows[known]] ** 2) - found.cv
    assert f"{paired:+.3g}" in finding(result, "withheld_rows").text


def test_a_withheld_row_has_as_much_of_its_unit_in_training_as_under_cv():
    group = np.arange(6000) // 10
    X, y = np.random.default_rng(0).normal(size=(2, 6000))
    learner, shares, withheld = LeastSquares(), [], []
    cvc.cross_validate(
        learner, X[:, None], y, effects=cvc.Clusters(group), family="gaussian", max_fits=5
    )
    for fit in learner.fits:
        mates = np.bincount(group[fit.train], minlength=600)[group[fit.test]]
        shares += list(mates[mates > 0] / 9)
        withheld.append(np.count_nonzero(mates))
    assert np.mean(withheld) == pytest.approx(0.05 * 0.8 * 6000, rel=0.1)
    assert np.mean(shares) == pytest.approx(0.8, abs=0.02)


def test_the_leak_has_on_average_the_size_that_full_cv_shows():
    leaks = []
    for seed in range(12):
        data = clustered(seed, features=12)
        call = partial(cvc.cross_validate, KNeighborsRegressor(3), data.X, data.gaussian, seed=seed)
        options = {"effects": cvc.Clusters(data.group), "family": "gaussian"}
        results = call(max_fits=5, **options), call(cv=5, pairs=0, **options)
        leaks.append([own["squared_error"].blocked - own["squared_error"].cv for own in results])
    few, full = np.transpose(leaks)
    assert full.mean() > 6 * stats.sem(few - full)
    assert few.mean() == pytest.approx(full.mean(), abs=3 * stats.sem(few - full))


def test_a_large_budget_changes_nothing_and_a_smaller_one_cuts_the_twins_first():
    default = run(Ridge())
    assert run(Ridge(), max_fits=1000).to_frame().equals(default.to_frame())
    for max_fits, pairs in [(20, 0), (23, 0), (24, 2), (27, 3)]:
        result = run(LeastSquares(), max_fits=max_fits)
        assert (result.fits, result.pairs) == (20 + 2 * pairs, pairs)
        assert "withheld_rows" not in codes(result)


def test_twins_fit_beside_the_blocked_folds_and_a_linear_model_has_them_for_nothing():
    result, linear = run(LeastSquares(), max_fits=9, pairs=2), run(cvc.GLMM(), max_fits=5)
    assert (result.folds, result.pairs, result.fits, linear.fits) == (5, 2, 9, 5)
    assert np.isfinite([own["squared_error"].corrected for own in (result, linear)]).all()


@pytest.mark.parametrize("method", ["hot_start", "last_layer"])
def test_the_all_data_net_counts(method):
    net = cvc.NetLearner(lambda: nn.Linear(4, 1), epochs=1)
    needed = 10 if method == "hot_start" else 6
    with pytest.raises(ValueError, match=f"max_fits={needed}"):
        run(net, max_fits=5, method=method)
    assert run(net, max_fits=needed, method=method).fits == needed


@pytest.mark.parametrize(
    ("options", "enough"),
    [
        ({"cv": 10}, 10),
        ({"cv": 6}, 6),
        ({"pairs": 2}, 9),
        ({"cv": 3, "pairs": 4}, 11),
        ({"generator": cvc.Generator(DATA.fixed, [1.0, 1.0])}, 9),
        ({"cv": KFold(4, shuffle=True)}, 8),
        ({"cv": GroupKFold(7)}, 7),
    ],
)
def test_a_refusal_names_the_budget_that_would_do(options, enough):
    for budget in (1, 2, 5, enough - 1):
        with pytest.raises(ValueError, match=f"max_fits={budget} is too few.*max_fits={enough}"):
            run(Untrainable(), max_fits=budget, **options)
    assert run(LeastSquares(), max_fits=enough, **options).fits <= enough


def test_effects_that_cannot_be_blocked_need_twins():
    crossed = [cvc.Clusters(ROWS % 3 == 0), cvc.Clusters(ROWS % 3 == 1)]
    assert np.isfinite(run(cvc.GLMM(), crossed, max_fits=3)["squared_error"].estimate)
    with pytest.raises(ValueError, match="max_fits=9"):
        run(Untrainable(), crossed, max_fits=5, generator=cvc.GLMM())
    with pytest.raises(ValueError, match="max_fits=9 and pairs=2"):
        run(cvc.GPBoostLearner(), crossed, max_fits=3)


@pytest.mark.parametrize("value", [0, -1, 2.5, "5", True])
def test_a_budget_must_be_a_count(value):
    with pytest.raises((ValueError, TypeError), match="max_fits"):
        run(Untrainable(), max_fits=value)


def test_one_fit_of_a_series_is_tested_on_its_end():
    result = run(learner := LeastSquares(), EFFECTS["time"], max_fits=1)
    tested = np.flatnonzero(result.blocked_folds == 0)
    assert learner.fits[0].train.max() < tested.min() < tested.max() == 239
    assert "some_rows_tested" in codes(result)


def test_a_few_cells_of_a_grid_reach_nearly_every_unit():
    result = run(LeastSquares(), EFFECTS["crossed"], max_fits=5)
    tested = result.blocked_folds >= 0
    assert len(set(DATA.day[tested])) == 12
    assert len(set(DATA.group[tested])) >= 30


def test_rare_classes_stay_in_training_and_among_the_withheld_rows():
    y = np.isin(ROWS, [3, 50, 99, 140, 200, 230]).astype(int)
    result = cvc.cross_validate(learner := LeastSquares(), DATA.X, y, effects=PEOPLE, max_fits=5)
    withheld = ~np.isnan(result.predictions)
    assert min(fit.labels.sum() for fit in learner.fits) >= 2
    assert result["auc"].cv == pytest.approx(
        metrics.roc_auc_score(y[withheld], result.predictions[withheld])
    )


def test_each_learner_of_a_comparison_has_the_budget_and_one_bar_covers_them(capsys):
    learners = {"first": LeastSquares(), "second": LeastSquares(), "near": KNeighborsRegressor()}
    options = {"effects": PEOPLE, "family": "gaussian", "max_fits": 5, "progress": True}
    comparison = cvc.compare(learners, DATA.X, DATA.gaussian, **options)
    assert [len(learners[name].fits) for name in ("first", "second")] == [5, 5]
    assert np.isfinite(
        [own["squared_error"].interval for own in comparison.differences.values()]
    ).all()
    shown = re.findall(r"(\d+)/(\d+) fits at most", capsys.readouterr().err)
    assert shown[0] == ("0", "15")
    assert {total for _, total in shown} == {"15"}
