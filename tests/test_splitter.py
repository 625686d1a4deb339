"""BlockedKFold, as scikit-learn uses it."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from scipy import signal
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, cross_val_predict, cross_val_score
from sklearn.neighbors import KNeighborsRegressor

import cvc_torch as cvc
from tests.helpers import LeastSquares

RNG = np.random.default_rng(0)
GROUP, DAY, TIME = RNG.integers(23, size=400), RNG.integers(17, size=400), np.arange(400)
COORDS = RNG.uniform(0, 10, (400, 2))
X = RNG.normal(size=(23, 3))[GROUP] + 0.05 * RNG.normal(size=(400, 3))
Y = X[:, 0] + 2 * RNG.normal(size=23)[GROUP] + 0.1 * RNG.normal(size=400)


@pytest.mark.parametrize("count", [2, 5, 11])
@pytest.mark.parametrize(
    ("effects", "units"),
    [
        (cvc.Clusters(GROUP), [GROUP]),
        ([cvc.Clusters(GROUP), cvc.Clusters(DAY, shared=True)], [GROUP]),
        (cvc.Spatial(COORDS, block_size=2.5), [COORDS // 2.5 @ [1, 4]]),
        (cvc.Temporal(TIME, block_size=10), [TIME // 10]),
        (cvc.Temporal(TIME // 4), [TIME // 4]),
        (cvc.Clusters(GROUP, shared=True), []),
        ([cvc.Clusters(GROUP), cvc.Clusters(DAY)], [GROUP, DAY]),
    ],
)
def test_each_row_is_tested_once_by_a_model_that_lacks_its_units(effects, units, count):
    splitter = cvc.BlockedKFold(effects, count)
    folds = list(splitter.split(X, Y))
    assert len(folds) == splitter.get_n_splits(X, Y) == splitter.get_n_splits()
    assert len(folds) == count or len(units) == 2
    assert sorted(np.concatenate([test for _, test in folds])) == list(range(400))
    for train, test in folds:
        assert len(train)
        assert not any(np.isin(own[test], own[train]).any() for own in [TIME, *units])


@pytest.mark.parametrize(
    "effects",
    [
        cvc.Clusters(GROUP),
        cvc.Clusters(GROUP, shared=True),
        cvc.Spatial(COORDS, block_size=2.5),
        [cvc.Clusters(GROUP), cvc.Clusters(GROUP // 3), cvc.Temporal(TIME, shared=True)],
    ],
)
def test_folds_of_whole_units_are_counted_without_being_cut(effects, monkeypatch):
    monkeypatch.delattr(cvc.BlockedKFold, "_folds")
    assert cvc.BlockedKFold(effects).get_n_splits(X, Y) == 5


@pytest.mark.parametrize("count", [2, 3, 4, 5])
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("groups", ["aab", "abc", "aaabc", "abcd", "aaaabcd", "abcde"])
def test_counting_and_cutting_agree_on_few_units(groups, shared, count):
    splitter = cvc.BlockedKFold(cvc.Clusters(list(groups), shared=shared), count)
    try:
        folds = list(splitter.split())
    except ValueError as error:
        with pytest.raises(ValueError, match=re.escape(str(error))):
            splitter.get_n_splits()
    else:
        assert splitter.get_n_splits() == len(folds)


@pytest.mark.parametrize(("data", "name"), [((X[1:], Y), "X"), ((X, Y[1:]), "y")])
def test_counting_refuses_data_of_another_length(data, name):
    with pytest.raises(ValueError, match=f"{name} has 399 rows"):
        cvc.BlockedKFold(cvc.Clusters(GROUP)).get_n_splits(*data)


@pytest.mark.parametrize("from_labels", [True, False])
def test_the_gap_follows_the_correlation_of_the_labels_or_else_the_features(from_labels):
    slow = signal.lfilter([1], [1, -np.exp(-1 / 5)], np.random.default_rng(0).normal(size=2000))
    data = (np.ones((2000, 1)), slow) if from_labels else (slow[:, None],)
    for train, test in cvc.BlockedKFold(cvc.Temporal(np.arange(2000))).split(*data):
        assert np.ptp(test) + 1 == len(test)
        assert 10 < abs(train[:, None] - test).min() < 23


def test_a_search_stops_preferring_the_model_that_memorises():
    def best(cv):
        grid = {"n_neighbors": [1, 150]}
        search = GridSearchCV(KNeighborsRegressor(), grid, cv=cv, scoring="neg_mean_squared_error")
        return pickle.loads(pickle.dumps(clone(search))).fit(X, Y).best_params_["n_neighbors"]

    assert (best(5), best(cvc.BlockedKFold(cvc.Clusters(GROUP)))) == (1, 150)


def test_as_the_folds_of_cross_validate_it_needs_no_correction():
    effect = cvc.Clusters(GROUP)
    cv = cvc.BlockedKFold(effect)
    result = cvc.cross_validate(LeastSquares(), X, Y, effects=effect, family="gaussian", cv=cv)
    assert result["squared_error"].correction == 0
    np.testing.assert_allclose(result.predictions, cross_val_predict(Ridge(0), X, Y, cv=cv))


def test_a_pandas_index_lets_an_inner_search_find_its_rows():
    table = pd.DataFrame(X, index=pd.Index(np.arange(400)[::-1] * 3))
    cv = cvc.BlockedKFold(cvc.Clusters(pd.Series(GROUP, table.index)), 3)
    rows = np.random.default_rng(0).permutation(400)[:300]
    for train, test in cv.split(table.iloc[rows]):
        assert not np.isin(GROUP[rows[test]], GROUP[rows[train]]).any()
    search = GridSearchCV(Ridge(), {"alpha": [1.0]}, cv=cv)
    np.testing.assert_allclose(*(cross_val_score(m, table, Y, cv=cv) for m in (search, Ridge())))


def test_classes_are_spread_over_the_folds():
    ill = np.where(np.arange(400) // 10 % 8 == 0, "ill", "well")
    folds = cvc.BlockedKFold(cvc.Clusters(np.arange(400) // 10)).split(X, ill)
    assert [np.sum(ill[test] == "ill") for _, test in folds] == [10] * 5


def test_the_seed_fixes_the_folds():
    effect = cvc.Clusters(np.arange(400) // 10)
    first, same, other = (next(cvc.BlockedKFold(effect, seed=s).split())[1] for s in (1, 1, 2))
    assert list(first) == list(same) != list(other)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cvc.BlockedKFold(cvc.Clusters(GROUP), 1), "n_splits must be at least 2, got 1"),
        (lambda: cvc.BlockedKFold(cvc.Clusters(GROUP), 24).split(X), "n_splits=24 .* 23 clusters"),
        (lambda: cvc.BlockedKFold(cvc.Clusters(GROUP)).split(X[1:]), "X has 399 rows .* have 400"),
        (lambda: cvc.BlockedKFold(cvc.Clusters(GROUP)).split(X, Y[1:]), "y has 399 rows"),
        (lambda: cvc.BlockedKFold([cvc.Clusters(GROUP), cvc.Clusters(DAY[1:])]), "has 399 rows"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
