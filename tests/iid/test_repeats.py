"""The number of random splits."""

import numpy as np
import pytest

from cvc_torch import iid

TABLE_1 = {
    0.2: [16, 23, 36, 76, 6, 8, 12, 19],
    0.3: [10, 14, 21, 45, 5, 7, 10, 15],
    0.4: [6, 9, 14, 29, 4, 6, 8, 13],
    0.5: [4, 6, 9, 19, 4, 5, 7, 11],
    0.6: [3, 4, 6, 13, 3, 4, 6, 9],
    0.7: [2, 3, 4, 9, 3, 4, 5, 7],
}


@pytest.mark.parametrize(("rho", "published"), TABLE_1.items())
def test_table_1(rho, published):
    ours = [iid.repeats_for_effectiveness(rho, target) for target in (0.8, 0.85, 0.9, 0.95)]
    ours += [iid.repeats_for_reduction(rho, ratio) for ratio in (0.1, 0.05, 0.025, 0.01)]
    assert ours == published


@pytest.mark.parametrize("repeats", [2, 3, 20])
def test_both_measures_follow_from_the_variance_of_a_mean(repeats):
    def variance(count):
        return np.where(np.eye(count), 1, 0.3).mean()

    assert iid.resampling_effectiveness(0.3, repeats) == pytest.approx(0.3 / variance(repeats))
    gain = variance(repeats - 1) / variance(repeats) - 1
    assert iid.reduction_ratio(0.3, repeats) == pytest.approx(gain)


def test_the_repeats_are_the_fewest_that_meet_the_target():
    for rho, target in np.random.default_rng(0).random((300, 2)) ** 3:
        repeats = iid.repeats_for_effectiveness(rho, target)
        assert iid.resampling_effectiveness(rho, repeats) >= target
        assert repeats == 1 or iid.resampling_effectiveness(rho, repeats - 1) < target
        repeats = iid.repeats_for_reduction(rho, target)
        assert iid.reduction_ratio(rho, repeats) <= target
        assert repeats == 2 or iid.reduction_ratio(rho, repeats - 1) > target


def test_extreme_correlations():
    assert (iid.repeats_for_effectiveness(1, 0.99), iid.repeats_for_reduction(1, 0.01)) == (1, 2)
    assert iid.repeats_for_reduction(1e-18, 0.01) == 101


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (iid.repeats_for_effectiveness, (0, 0.9), r"rho must be in \(0, 1\], got 0"),
        (iid.repeats_for_effectiveness, (0.5, 1), r"effectiveness must be in \(0, 1\), got 1"),
        (iid.repeats_for_reduction, (1.2, 0.1), "rho must be in"),
        (iid.repeats_for_reduction, (0.5, 0), "ratio must be finite and above 0"),
        (iid.resampling_effectiveness, (0.5, 0), "repeats must be at least 1"),
        (iid.reduction_ratio, (0.5, 1), "repeats must be at least 2"),
    ],
)
def test_bad_parameters(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(*arguments)
