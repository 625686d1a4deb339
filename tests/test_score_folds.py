"""`score` on out-of-fold predictions, and on several models."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import special, stats
from sklearn import metrics
from sklearn.model_selection import GroupKFold, TimeSeriesSplit

import cvc_torch as cvc
from tests.helpers import LeastSquares, clustered, codes, hat_matrix, warns

pytestmark = pytest.mark.filterwarnings("error")
DATA = clustered()
Y, EFFECT, FOLD = DATA.gaussian, cvc.Clusters(DATA.group), (DATA.group + 2) % 5
OUT_OF_FOLD = hat_matrix(DATA.X, FOLD) @ Y
PAIRS = [(np.flatnonzero(k != FOLD), np.flatnonzero(k == FOLD)) for k in range(5)]
MODELS = {"old": 0.2 * DATA.fixed, "new": DATA.fixed}


def run(predictions=OUT_OF_FOLD, effects=EFFECT, y=Y, **options):
    return cvc.score(y, predictions, effects=effects, family="gaussian", **options)


@pytest.mark.parametrize("folds", [FOLD, np.array(list("abcde"))[FOLD], PAIRS])
def test_out_of_fold_predictions_get_the_result_of_cross_validate(folds):
    options = {"effects": EFFECT, "family": "gaussian", "metrics": ["rmse", "mae"]}
    fitted = cvc.cross_validate(LeastSquares(), DATA.X, Y, cv=folds, **options)
    result = cvc.score(Y, OUT_OF_FOLD, folds=folds, **options)
    pd.testing.assert_frame_equal(result.to_frame(), fitted.to_frame())
    np.testing.assert_allclose(result.blocked_predictions, fitted.blocked_predictions)
    assert "240 rows, 5 folds\n" in str(result)


def test_the_roc_curve_is_the_blocked_one():
    p = special.expit(DATA.fixed)
    result = cvc.score(DATA.bernoulli, p, effects=EFFECT, folds=FOLD, metrics="accuracy")
    area = metrics.roc_auc_score(DATA.bernoulli, p)
    assert (result.roc.auc, result.roc.blocked.auc) == pytest.approx((area, area))


def test_rows_that_no_fold_tests_are_left_out_and_marked():
    tested = FOLD > 1
    first = run(np.where(tested, OUT_OF_FOLD, 0), folds=iter(PAIRS[2:]))
    assert first["squared_error"].estimate == pytest.approx(np.mean((Y - OUT_OF_FOLD)[tested] ** 2))
    assert "144 of 240 rows" in str(first)
    again = run(first.blocked_predictions, folds=first.blocked_folds)
    np.testing.assert_array_equal(again.blocked_folds, np.where(tested, FOLD - 2, -1))
    pd.testing.assert_frame_equal(again.to_frame(), first.to_frame())


def test_leaky_folds_claim_no_blocked_or_corrected_value():
    with warns("folds_leak", "5 of the 5 folds"):
        result = run(folds=DATA.fold)
    e = result["squared_error"]
    assert np.isnan([e.blocked, e.corrected]).all() and result.blocked_predictions is None
    assert e.estimate == pytest.approx(np.mean((Y - OUT_OF_FOLD) ** 2))


def test_folds_in_time_need_a_gap():
    time = cvc.Temporal(np.arange(240), range=2)
    with warns("folds_leak", "next to the periods"):
        run(effects=time, folds=np.arange(240) // 48)
    assert not run(effects=time, folds=TimeSeriesSplit(4, gap=8).split(Y)).warnings


def test_other_doubts_about_the_folds():
    shared = cvc.Clusters(DATA.group, shared=True)
    with warns("shared_units_held_out"):
        run(effects=shared, folds=FOLD)
    assert not run(effects=shared, folds=DATA.fold).warnings
    with warns("index_mismatch", "folds"):
        run(y=pd.Series(Y), folds=pd.Series(FOLD, np.arange(240)[::-1]))
    means = hat_matrix(DATA.X[:, :0], DATA.group) @ Y
    assert "folds_lean" in codes(run(means, folds=DATA.group, metrics="r2"))
    assert "folds_lean" not in codes(run(folds=FOLD, metrics="r2"))


def test_a_fold_for_each_row_needs_no_square_array():
    rows = np.arange(1500)
    tracemalloc.start()
    run(np.cos(rows), cvc.Clusters(rows), np.sin(rows), folds=rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * len(rows) ** 2


@pytest.mark.parametrize(("folds", "inflation"), [(None, 1), (FOLD, 2)])
def test_several_models_get_paired_intervals(folds, inflation, tmp_path):
    comparison = run(MODELS, folds=folds)
    gaps = ((Y - MODELS["old"]) ** 2 - (Y - MODELS["new"]) ** 2).reshape(40, 6).mean(axis=1)
    e = comparison.differences["old"]["squared_error"]
    assert comparison.ranking == ("new", "old")
    assert (e.estimate, e.standard_error**2) == pytest.approx(
        (gaps.mean(), inflation * stats.sem(gaps) ** 2)
    )
    assert str(comparison["old"]) == str(run(MODELS["old"], folds=folds))
    comparison.save(tmp_path / "saved.json")
    assert str(cvc.Comparison.load(tmp_path / "saved.json")) == str(comparison)
    assert "CV" not in str(comparison) and "pairs" not in str(comparison)
    figure = comparison.plot()
    assert len(figure.legends[0].texts) == 1
    pyplot.close(figure)


def test_models_and_classes_are_not_taken_for_each_other():
    y, p = np.where(DATA.bernoulli, "ill", "well"), special.expit(DATA.fixed)
    with pytest.raises(ValueError, match="are the classes"):
        cvc.score(y, {"ill": p, "well": 1 - p}, effects=EFFECT)
    with pytest.raises(ValueError, match="for several models a dict"):
        cvc.score(y, pd.DataFrame({"old": p, "new": p}), effects=EFFECT)
    models = {"frame": pd.DataFrame({"well": 1 - p, "ill": p}), "column": 1 - p}
    gap = cvc.score(y, models, effects=EFFECT).to_frame().difference_estimate
    np.testing.assert_allclose(gap, 0, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 5}, "folds must be a fold label.*got 5"),
        ({"folds": GroupKFold(5)}, "folds must be a fold label.*GroupKFold"),
        ({"folds": FOLD[:9]}, "folds has 9 rows but y has 240"),
        ({"folds": 0 * FOLD}, "at least two folds"),
        ({"folds": []}, "folds: gave no folds"),
        ({"folds": FOLD - 1}, "folds is -1 at row 18"),
        ({"folds": PAIRS * 2}, "row 0 2 times"),
        ({"folds": [([0, 1], [1])]}, "folds: fold 0 both trains and tests on row 1"),
        ({"folds": FOLD, "trained_on": EFFECT}, "folds and trained_on"),
        ({"folds": FOLD, "predictions": np.where(FOLD, Y, np.nan)}, "finite.*row 18"),
        ({"predictions": {}}, r"names as keys, got \[\]"),
        ({"predictions": {1: Y}}, r"names as keys, got \[1\]"),
        ({"predictions": {"a": Y, "b": Y[:7]}}, r"predictions\['b'\] must have shape"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(**options)
