"""Forward-style folds on rows that are not in the order of time."""

import numpy as np
import pytest
from sklearn import model_selection as selection

import cvc_torch as cvc
from cvc_torch.design.folds import ordinary_folds
from cvc_torch.design.time_order import training_on_the_future
from tests.helpers import LeastSquares, clustered, finding, warns

ROWS = np.arange(240)
SHUFFLE = np.random.default_rng(0).permutation(240)
DISORDERED = {"reversed": ROWS[::-1], "shuffled": SHUFFLE, "by station": ROWS % 60}
LISTED = list(selection.TimeSeriesSplit(4).split(ROWS))


def found(cv, *effects):
    return list(training_on_the_future(cv, ordinary_folds(cv, ROWS % 2, effects, 0), effects))


@pytest.mark.parametrize("time", DISORDERED.values(), ids=DISORDERED)
@pytest.mark.parametrize(
    "cv",
    [
        selection.TimeSeriesSplit(4),
        selection.TimeSeriesSplit(2, gap=40, test_size=20, max_train_size=50),
        LISTED,
        LISTED[::-1],
        [(ROWS[:200], ROWS[200:])],
        selection.PredefinedSplit(np.where(ROWS < 200, -1, 0)),
    ],
)
def test_forward_folds_need_sorted_rows(cv, time):
    assert len(found(cv, cvc.Temporal(time))) == 1
    assert not found(cv, cvc.Temporal(np.sort(time // 7)))


def test_listed_folds_are_judged_by_their_times_and_not_their_positions():
    cv = [(SHUFFLE[train], SHUFFLE[test]) for train, test in LISTED]
    assert not found(cv, cvc.Temporal(np.argsort(SHUFFLE)))
    assert found(cv, cvc.Temporal(ROWS))


@pytest.mark.parametrize("time", [ROWS, *DISORDERED.values()])
def test_folds_without_a_direction(time):
    effect = cvc.Temporal(time, block_size=10)
    for cv in (
        5,
        selection.KFold(2),
        selection.LeaveOneOut(),
        selection.LeaveOneGroupOut(),
        selection.GroupShuffleSplit(2, train_size=0.5, test_size=1),
        list(selection.ShuffleSplit(3, random_state=0).split(ROWS)),
        cvc.BlockedKFold(effect, 3),
        ROWS // 60,
    ):
        assert not found(cv, effect)


def test_the_last_rows_may_be_held_out_for_another_reason():
    cv = [(ROWS[:180], ROWS[180:])]
    assert not found(cv, cvc.Temporal(ROWS % 60), cvc.Clusters(ROWS // 60))
    assert not found(cv, cvc.Temporal(SHUFFLE, shared=True))


def test_the_result_says_so():
    data, options = clustered(), {"family": "gaussian", "cv": iter(LISTED), "pairs": 0}
    with warns("trains_on_the_future"):
        result = cvc.cross_validate(
            LeastSquares(), data.X, data.gaussian, effects=cvc.Temporal(-ROWS), **options
        )
    assert "192 of 192" in finding(result, "trains_on_the_future")
