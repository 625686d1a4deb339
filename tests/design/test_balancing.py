"""Folds whose training rows all have the same mean label."""

import numpy as np
import pytest
from sklearn.model_selection import GroupKFold, TimeSeriesSplit

import cvc_torch as cvc
from cvc_torch.design.balancing import ClassBalance, MeanBalance, take_turns
from cvc_torch.effects.blocking import hold_out
from cvc_torch.effects.fold import Fold


def one_out(balance, unit, seed=0):
    """Each unit's fold, before and after balancing."""
    effects = [cvc.Clusters(unit)]
    folds = hold_out(effects[0].blocks, effects)
    return folds, balance.apply(folds, effects, seed)


@pytest.mark.parametrize("classes", [2, 4])
def test_one_whole_unit_of_each_other_class_is_left_out(classes):
    unit = np.repeat(np.arange(16), 5)
    y = unit % classes
    for fold in one_out(ClassBalance(y), unit)[1]:
        assert set(np.bincount(unit[fold.train])) == {0, 5}
        assert np.bincount(y[fold.train]).tolist() == [80 // classes - 5] * classes


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("kind", ["binary", "classes", "real"])
def test_uneven_folds_keep_their_test_rows_and_get_the_overall_mean(kind, seed):
    rng = np.random.default_rng(seed)
    unit = rng.permutation(np.repeat(np.arange(14), rng.integers(10, 60, 14)))
    y = rng.normal(size=14)[unit] + rng.normal(size=len(unit))
    if kind == "real":
        balance, values = MeanBalance(y), y[:, None] / y.std()
    else:
        y = np.digitize(y, [0] if kind == "binary" else [-0.5, 0.5])
        balance, values = ClassBalance(y), np.eye(3)[y]
    plain, balanced = one_out(balance, unit, seed)
    for before, after in zip(plain, balanced, strict=True):
        assert after.test is before.test and np.isin(after.train, before.train).all()
    misses = [
        np.mean([np.abs(values[f.train].mean(0) - values.mean(0)).max() for f in folds])
        for folds in (plain, balanced)
    ]
    assert misses[1] < misses[0] / 4


def test_counts_keep_their_rate_and_not_their_mean():
    unit, exposure = np.repeat(np.arange(10), 4), np.repeat(np.arange(1.0, 11), 4)
    plain, balanced = one_out(MeanBalance(4 * exposure + unit % 2, np.log(exposure)), unit)
    y = 4 * exposure + unit % 2
    rates = [y[fold.train].sum() / exposure[fold.train].sum() for fold in balanced]
    np.testing.assert_allclose(rates, y.sum() / exposure.sum(), rtol=1e-3)
    assert min(len(fold.train) for fold in balanced) >= len(plain[0].train) - 8


def test_a_rare_class_leaves_no_lean_on_average():
    unit = np.repeat(np.arange(20), 20)
    y = np.isin(np.arange(400), [0, 1, 20, 40, 60, 80, 100, 120])
    shares = [
        [y[fold.train].mean() for fold in one_out(ClassBalance(y), unit, seed)[1]]
        for seed in range(30)
    ]
    np.testing.assert_allclose(np.mean(shares, axis=0), 0.02, rtol=0.04)


def test_a_fold_keeps_half_of_its_rows_and_every_class_that_it_had():
    unit = np.repeat(np.arange(10), 10)
    outlier, rare = 100.0 * (unit == 0) + np.arange(100) % 2, np.arange(100) <= 10
    assert len(one_out(MeanBalance(outlier), unit)[1][0].train) == 45
    for fold in one_out(ClassBalance(rare), unit)[1]:
        assert len(fold.train) >= 45 and rare[fold.train].any()


def test_only_folds_that_train_on_each_others_test_rows_take_turns():
    rows = np.arange(40)
    grouped = [Fold(*fold) for fold in GroupKFold(4).split(rows, groups=rows // 5)]
    forward = [Fold(*fold) for fold in TimeSeriesSplit(4).split(rows)]
    assert [take_turns(own, 40) for own in (grouped, forward, grouped[:1])] == [True, False, False]


def test_a_trend_in_time_is_left_alone():
    times = np.arange(100.0)
    y = times + 0.01 * (-1) ** times
    plain, balanced = one_out(MeanBalance(y, times=times), times // 20)
    for before, after in zip(plain, balanced, strict=True):
        assert y[after.train].mean() == pytest.approx(y[before.train].mean(), abs=2)
