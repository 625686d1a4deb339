"""Split plans against reference values, the printed formulas and exact quadratic forms."""

from itertools import combinations

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import root
from scipy.special import expit, ndtr

from cvc_torch import iid
from cvc_torch.exceptions import CorrectionWarning
from cvc_torch.iid.bivariate import indicator_covariance
from cvc_torch.iid.linear_design import design_basis
from cvc_torch.iid.logistic_plan import plan_from_logits
from cvc_torch.iid.mean_plan import LossMoments, estimate_moments, plan_from_moments


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def double_squared(prediction, y):
    return (y**2 - prediction**2) ** 2


@pytest.mark.parametrize(
    ("moments", "n", "n_train", "rho"),
    [
        ((0, 2, 4, 0), 60, 30, 0.4844),
        ((4, 2, 4, 0), 100, 58, 0.5109),
        ((1 / 12, 1 / 180, 1 / 36, 0), 301, 239, 0.6716),
    ],
)
def test_mean_reference_values(moments, n, n_train, rho):
    plan = plan_from_moments(n, LossMoments(*moments))
    assert (plan.n_train, plan.n_test, plan.folds) == (n_train, n - n_train, n)
    assert plan.correlation == pytest.approx(rho, abs=1e-4)


def test_the_scan_finds_what_rounding_misses():
    assert plan_from_moments(10, LossMoments(9, 1, 0, 0)).n_train == 7


def test_k_fold_variance_of_the_mean():
    plan = plan_from_moments(24, LossMoments(0, 2, 4, 0))
    assert plan.fold_variances[2] == pytest.approx(0.097, abs=5e-4)


@pytest.mark.parametrize(("n", "folds"), [(60, 2), (301, 7), (49, 7), (101, 101)])
def test_fewest_equal_folds_when_more_folds_add_variance(n, folds):
    assert plan_from_moments(n, LossMoments(1, 2, 1, -3)).folds == folds


def test_autograd_gives_the_derivatives_of_table_3():
    y = np.exp(normal(50) / 2)
    mean, variance = y.mean(), y.var(ddof=1)
    gap = y**2 - mean**2
    value, slope, curvature = gap**2, -4 * mean * gap, 8 * mean**2 - 4 * gap
    expected = [
        variance * slope.mean() ** 2,
        value.var(ddof=1),
        variance * slope.var(ddof=1),
        variance * np.cov(value, curvature)[0, 1],
    ]
    with torch.inference_mode():
        assert_allclose(estimate_moments(y, double_squared)[:4], expected)


def test_mean_plan_agrees_with_simulation_on_skewed_data():
    def loss(prediction, y):
        return (y - prediction) ** 2 + prediction**2

    n, runs = 100, 40_000
    population = stats.expon.ppf((np.arange(100_000) + 0.5) / 100_000)
    plan = plan_from_moments(n, estimate_moments(population, loss))
    y = np.random.default_rng(0).choice(population, (n, runs))

    def error(test):
        return loss(np.delete(y, test, 0).mean(0), y[test]).mean(0)

    first, second = error(np.arange(50)), error(np.arange(25, 75))
    k_fold = np.mean([error(test) for test in np.split(np.arange(n), 5)], axis=0)
    # Without the covariance of the loss with y, the last two would be 40% low.
    assert_allclose(
        [plan.variances[0], plan.covariances[0], plan.fold_variances[5]],
        [first.var(), np.cov(first, second)[0, 1], k_fold.var()],
        rtol=0.05,
    )
    assert abs(plan.expected_losses[0] - first.mean()) < 4 * stats.sem(first)


def test_torch_losses_work():
    y = normal(40)
    plan = iid.plan_mean_split(y, loss=torch.nn.MSELoss(reduction="none"))
    assert_allclose(plan.variances, iid.plan_mean_split(y).variances)
    assert iid.plan_mean_split(y, loss=torch.nn.HuberLoss(reduction="none")).n_train == 20


@pytest.mark.parametrize(
    ("y", "loss", "message"),
    [
        ([1, 2, 3], None, "at least 4 rows, got 3"),
        (np.ones(9), None, "y is constant"),
        (normal(9), torch.nn.MSELoss(), "reduction='none'"),
        (normal(9), lambda m, y: (y - m).abs(), "must be smooth"),
        (normal(9), lambda m, y: (y > m).double(), "no gradient"),
        (normal(9), lambda m, y: (y - m).log(), "loss must be finite"),
        (normal(9), lambda m, y: 0 * m, "does not vary"),
    ],
)
def test_bad_input_for_the_mean(y, loss, message):
    with pytest.raises(ValueError, match=message):
        iid.plan_mean_split(y, loss=loss)


def error_form(design, test):
    """Q such that the test MSE of least squares is eᵀQe, for errors e."""
    train = np.delete(np.arange(len(design)), test)
    residual = np.eye(len(design))[test]
    residual[:, train] = -design[test] @ np.linalg.pinv(design[train])
    return residual.T @ residual / len(test)


def test_least_squares_reference_values():
    assert iid.plan_least_squares_split(normal(100, 4)).covariances[0] == pytest.approx(
        0.0255, abs=5e-5
    )
    plan = iid.plan_least_squares_split(np.ones(100))
    assert plan.to_frame().loc[80, "variance"] == pytest.approx(0.10283, abs=5e-6)
    exact = 2 * np.sum(error_form(np.ones((100, 1)), np.arange(20)) ** 2)
    assert exact == pytest.approx(0.10281, abs=5e-6)


@pytest.mark.parametrize("features", [0, 4])
def test_least_squares_against_exact_moments_of_quadratic_forms(features):
    n, rng = 200, np.random.default_rng(0)
    design = np.column_stack([np.ones(n), normal(n, features)])
    plan = iid.plan_least_squares_split(design)
    assert (plan.n_train, plan.folds, plan.fold_variances.idxmin()) == (100, n, n)
    forms = np.array([error_form(design, rng.permutation(n)[:100]).ravel() for _ in range(60)])
    covariances = 2 * forms @ forms.T
    assert plan.variance == pytest.approx(covariances.diagonal().mean(), rel=0.02)
    assert plan.covariances[0] == pytest.approx(covariances[np.triu_indices(60, 1)].mean(), 0.02)
    assert plan.expected_losses[0] == pytest.approx(forms[:, :: n + 1].sum(1).mean(), rel=0.005)
    for k in (2, 5, 20):
        form = np.mean([error_form(design, test) for test in np.split(np.arange(n), k)], axis=0)
        assert plan.fold_variances[k] == pytest.approx(2 * np.sum(form**2), rel=0.04)


def test_least_squares_scales_with_the_error_variance_and_ignores_redundant_columns():
    X, y = normal(100, 2), 3 * normal(100, seed=1)
    noise = np.linalg.lstsq(np.column_stack([X, np.ones(100)]), y, rcond=None)[1][0] / 97
    redundant = np.column_stack([X * [1e-12, 1e12], X.sum(1), np.full(100, 0.1)])
    plan = iid.plan_least_squares_split(redundant, y)
    assert_allclose(plan.variances, noise**2 * iid.plan_least_squares_split(X).variances)


def test_least_squares_with_few_rows_or_no_noise():
    with pytest.raises(ValueError, match="20 rows for 5 coefficients"):
        iid.plan_least_squares_split(normal(20, 4))
    with pytest.warns(CorrectionWarning, match="formulas are rough"):
        assert iid.plan_least_squares_split(normal(21, 4)).n_train == 11
    with pytest.raises(ValueError, match="exact linear function"):
        iid.plan_least_squares_split(normal(99), 2 * normal(99))
    with pytest.raises(ValueError, match="y has 5 rows but X has 99"):
        iid.plan_least_squares_split(normal(99), normal(5))


def test_logistic_reference_values():
    x = (np.arange(1, 21) - 10.5) / 5
    plan = plan_from_logits(design_basis(x), 0.3 + x)
    assert_allclose(plan.variances[[0, 5]], [0.02759825, 0.04615220], rtol=0, atol=1e-8)
    assert plan.n_train == 10


def algorithm_1(design, coefficients, sigma, n_train):
    """The algorithm as printed: four bivariate terms for each pair, and Theorem 3."""
    n, logits = len(design), design @ coefficients
    n_test, p = n - n_train, expit(logits)
    g = n * design @ np.linalg.inv(design.T @ design) @ design.T
    a = np.sqrt(n_train) * logits / (sigma * np.sqrt(g.diagonal()))
    e = ndtr(-a) * p + ndtr(a) * (1 - p)
    i, j = np.array(list(combinations(range(n), 2))).T
    rho = g[i, j] / np.sqrt(g[i, i] * g[j, j])
    both = sum(
        (ndtr(s * a[i]) * ndtr(t * a[j]) + indicator_covariance(s * a[i], t * a[j], s * t * rho))
        * (first * second)
        for s, first in ((-1, p[i]), (1, 1 - p[i]))
        for t, second in ((-1, p[j]), (1, 1 - p[j]))
    )
    pairs = np.sum(n * (n_test - 1) * both - (n - 1) * n_test * e[i] * e[j])
    return (np.sum(n * e - n_test * e**2) + 2 * pairs / (n - 1)) / (n**2 * n_test)


@pytest.mark.parametrize(("discrete", "sigma"), [(False, None), (True, None), (False, 0.5)])
def test_logistic_plan_equals_the_printed_algorithm(discrete, sigma):
    X = normal(101, 2).round(0 if discrete else 8)
    y = X @ [1.5, -0.5] + np.random.default_rng(1).logistic(size=101) > 0
    design = np.column_stack([np.ones(101), X])
    coefficients = root(lambda b: design.T @ (y - expit(design @ b)), np.zeros(3), tol=1e-13).x
    p = expit(design @ coefficients)
    spread = sigma or np.mean(p * (1 - p)) ** -0.5
    expected = [algorithm_1(design, coefficients, spread, size) for size in (51, 64, 87, 100)]
    plan = iid.plan_logistic_split(X, np.where(y, 7, 2), sigma=sigma)
    assert_allclose(plan.to_frame().loc[[51, 64, 87, 100], "variance"], expected, rtol=1e-7)
    assert (plan.correlation, plan.folds) == (None, None)
    assert "correlation" not in repr(plan)


def test_bad_input_for_logistic_regression():
    X, noise = normal(100, 2), normal(100, seed=1) > 0
    rare = np.arange(100) < 3
    for inputs, y in [(X, X[:, 0] > 0), (np.column_stack([X, rare]), noise | rare)]:
        with pytest.raises(ValueError, match="separates the classes"):
            iid.plan_logistic_split(inputs, y)
    with pytest.raises(ValueError, match="one class"):
        iid.plan_logistic_split(X, np.zeros(100))
    with pytest.raises(ValueError, match="sigma must be finite and above 0"):
        iid.plan_logistic_split(X, noise, sigma=0)
    with pytest.raises(ValueError, match=r"12,497,500 pairs.*random subset"):
        iid.plan_logistic_split(normal(5000), normal(5000, seed=1) > 0)


def test_table_frame_and_plot():
    plan = iid.plan_mean_split(normal(31))
    assert "Split of 31 rows" in repr(plan)
    assert plan.to_frame().loc[plan.n_train, "correlation"] == plan.correlation
    figure = plan.plot()
    assert figure.axes[0].lines[1].get_xydata().tolist() == [[16, plan.variance]]
    pyplot.close(figure)
