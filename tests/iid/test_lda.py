"""Exact LDA moments against reference values and a simulation of the rule itself."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import ndtr

from cvc_torch import iid
from cvc_torch.iid.bivariate import indicator_covariance

NAMES = ("n0", "n1", "mu0", "mu1", "sigma0", "sigma1", "prior0")
REFERENCE = {
    (10, 10, -1, 1, 1, 2, 0.5): (0.24304624, 0.23176046, 0.24369509, 0.09473127, 0.09687567),
    (7, 12, 0, 1.5, 1, 2, 0.3): (0.32647337, 0.30246168, 0.31995298, 0.11176512, 0.12188022),
    (2, 2, 0, 1, 1, 1, 0.5): (0.38214078, 0.23848034, 0.43847731, 0.25394518, 0.32815300),
}


def moments_at(*values):
    return iid.lda_error_moments(**dict(zip(NAMES, values, strict=True)))


@pytest.mark.parametrize(("values", "expected"), REFERENCE.items())
def test_reference_values(values, expected):
    moments = moments_at(*values)
    resub, loo = moments.resubstitution, moments.leave_one_out
    ours = moments.true_error, resub.mean, loo.mean, resub.rms, loo.rms
    assert_allclose(ours, expected, rtol=0, atol=1e-8)


def test_second_moment_of_leave_one_out_has_the_corrected_equation_30():
    loo = moments_at(10, 10, -1, 1, 1, 2, 0.5).leave_one_out
    assert loo.variance + loo.mean**2 == pytest.approx(0.0700, abs=1e-4)


@pytest.mark.parametrize(
    "values", [(7, 12, 0, 1.5, 1, 2, 0.3), (2, 3, 1, 0, 0.01, 1, 0.8), (5, 2, 0, 0, 3, 1, 0.2)]
)
def test_every_moment_agrees_with_simulation(values):
    n0, n1, mu0, mu1, sigma0, sigma1, prior0 = values
    rng, runs = np.random.default_rng(0), 200_000
    x0, x1 = rng.normal(mu0, sigma0, (n0, runs)), rng.normal(mu1, sigma1, (n1, runs))
    m0, m1 = x0.mean(0), x1.mean(0)
    side, cut = np.sign(m0 - m1), (m0 + m1) / 2
    true = prior0 * ndtr(side * (cut - mu0) / sigma0)
    true += (1 - prior0) * ndtr(side * (mu1 - cut) / sigma1)

    def error_rate(own0, own1):
        wrong = np.vstack([abs(x0 - own0) > abs(x0 - m1), abs(x1 - own1) > abs(x1 - m0)])
        return wrong.mean(0)

    moments = moments_at(*values)
    pairs = [(moments.true_error, true), (moments.true_error_variance, (true - true.mean()) ** 2)]
    for exact, estimate in [
        (moments.resubstitution, error_rate(m0, m1)),
        (moments.leave_one_out, error_rate((n0 * m0 - x0) / (n0 - 1), (n1 * m1 - x1) / (n1 - 1))),
    ]:
        centred, deviation = estimate - estimate.mean(), estimate - true
        covariance = exact.correlation * math.sqrt(exact.variance * moments.true_error_variance)
        pairs += [
            (exact.mean, estimate),
            (exact.variance, centred**2),
            (exact.bias, deviation),
            (exact.deviation_variance, (deviation - deviation.mean()) ** 2),
            (exact.rms**2, deviation**2),
            (covariance, centred * (true - true.mean())),
        ]
    for exact, draws in pairs:
        assert abs(exact - draws.mean()) < 4 * stats.sem(draws)


def test_units_and_the_order_of_classes_do_not_matter():
    expected = moments_at(7, 12, 0, 1.5, 1, 2, 0.3).to_frame()
    assert_allclose(moments_at(12, 7, 1.5, 0, 2, 1, 0.7).to_frame(), expected)
    assert_allclose(moments_at(7, 12, 0, -1.5e-200, 1e-200, 2e-200, 0.3).to_frame(), expected)


def test_huge_samples_reach_the_binomial_limit():
    moments = iid.lda_error_moments(n0=10**9, n1=10**9, mu0=0, mu1=2)
    bayes = ndtr(-1)
    assert moments.true_error == pytest.approx(bayes)
    assert moments.leave_one_out.rms == pytest.approx(math.sqrt(bayes * (1 - bayes) / 2e9), 1e-3)


def test_a_constant_true_error_has_no_correlation():
    for mu1 in (0, 1000):
        moments = iid.lda_error_moments(n0=5, n1=5, mu0=0, mu1=mu1)
        assert math.isnan(moments.leave_one_out.correlation)
        assert math.isfinite(moments.leave_one_out.rms)
        assert "deviation_variance" in repr(moments)


@pytest.mark.parametrize(
    ("estimator", "sizes"),
    [("resubstitution", [51, 36, 26, 20, 16, 13]), ("leave_one_out", [793, 403, 230, 143, 95, 67])],
)
def test_table_1(estimator, sizes):
    assert [iid.lda_sample_size(b / 100, estimator=estimator) for b in range(5, 11)] == sizes


def test_the_closest_call_of_table_1():
    rms = iid.lda_error_moments(n0=402, n1=402, mu0=0, mu1=0).leave_one_out.rms
    assert rms == pytest.approx(0.0600017, abs=1e-7)


@pytest.mark.parametrize("estimator", ["resubstitution", "leave_one_out"])
@pytest.mark.parametrize("bound", [0.9, 0.3, 0.2, 0.02])
def test_the_sample_size_is_the_least_that_holds_at_every_separation(estimator, bound):
    def rms(n, gap):
        return getattr(iid.lda_error_moments(n0=n, n1=n, mu0=0, mu1=gap), estimator).rms

    n = iid.lda_sample_size(bound, estimator=estimator)
    assert max(rms(n, gap) for gap in (0, 0.01, 0.1, 0.5, 1, 3)) <= bound
    assert n == 2 or rms(n - 1, 0) > bound


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n0": 1}, "n0 must be at least 2, got 1"),
        ({"n1": 10**10}, "n1 must be at most"),
        ({"sigma1": 0}, "sigma1 must be finite and above 0"),
        ({"prior0": 1.5}, r"prior0 must be in \[0, 1\], got 1.5"),
        ({"mu0": math.nan}, "mu0 must be finite"),
        ({"mu0": 1e300}, "differ too much in scale"),
    ],
)
def test_bad_parameters(change, message):
    with pytest.raises(ValueError, match=message):
        iid.lda_error_moments(**({"n0": 5, "n1": 5, "mu0": 0, "mu1": 1} | change))


def test_bad_sample_size_requests():
    with pytest.raises(ValueError, match=r"rms must be in \(0, 1\), got 0"):
        iid.lda_sample_size(0)
    with pytest.raises(ValueError, match="estimator must be one of"):
        iid.lda_sample_size(0.1, estimator="loo")
    with pytest.raises(ValueError, match="more than 1,000,000,000 rows per class"):
        iid.lda_sample_size(1e-4)


@pytest.mark.parametrize("rho", [-0.999, -0.9, -0.2, 0, 0.5, 0.9, 0.99])
def test_bivariate_normal_against_quadrature(rho):
    def density(u, k):
        return math.exp(-u * u / 2) * ndtr((k - rho * u) / math.sqrt(1 - rho**2))

    for h, k in np.random.default_rng(0).normal(scale=1.5, size=(8, 2)):
        joint = integrate.quad(density, -10, h, (k,), epsabs=1e-13)[0] / math.sqrt(2 * math.pi)
        assert indicator_covariance(h, k, rho) == pytest.approx(joint - ndtr(h) * ndtr(k), abs=1e-9)


def test_bivariate_normal_at_perfect_correlation():
    h, k = np.random.default_rng(0).normal(size=(2, 20))
    p, q = ndtr(h), ndtr(k)
    assert_allclose(indicator_covariance(h, k, 1 + 1e-15), np.minimum(p, q) - p * q)
    assert_allclose(indicator_covariance(h, k, -1), np.maximum(0, p + q - 1) - p * q)
