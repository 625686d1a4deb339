"""Exact moments of error estimates for LDA on one Gaussian feature (Zollanvari et al.).

Given the difference d of the two sample means, the residuals are independent of the means'
midpoint. So the true error and its estimates are independent given d, and each moment is an
integral over d alone. For an estimate e of the true error ε:

    Var(e − ε) = E[Var(e | d) + Var(ε | d)] + Var(E[e | d] − E[ε | d])
"""

import math
from bisect import bisect_left
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from cvc_torch.iid.bivariate import gauss_legendre, indicator_covariance
from cvc_torch.iid.checks import check_fraction, check_number
from cvc_torch.inputs import Floats, check_choice, check_integer, check_positive
from cvc_torch.results.tables import PrintedTable, Tabular

_ESTIMATORS = ("resubstitution", "leave_one_out")
_MAX_CLASS_SIZE = 10**9
# A variance below this is lost in the error of the integral, and gives no correlation.
_NEGLIGIBLE_VARIANCE = 1e-16


@dataclass(frozen=True, kw_only=True)
class EstimatorMoments:
    """How an estimate e of the true error ε behaves over training samples.

    Attributes:
        mean: E[e].
        variance: Var(e).
        bias: E[e − ε].
        deviation_variance: Var(e − ε).
        correlation: Corr(e, ε); NaN if either is constant.
        rms: √E[(e − ε)²].

    Example:
        >>> moments = lda_error_moments(n0=2, n1=2, mu0=0, mu1=1).resubstitution
        >>> round(moments.bias, 4), round(moments.rms, 4)
        (-0.1437, 0.2539)
    """

    mean: float
    variance: float
    bias: float
    deviation_variance: float
    correlation: float
    rms: float


@dataclass(frozen=True, repr=False, kw_only=True)
class LDAMoments(Tabular):
    """The result of `lda_error_moments`.

    Attributes:
        true_error: The mean of the trained rule's error on new data.
        true_error_variance: Its variance over training samples.
        resubstitution: The moments of the error on the training rows.
        leave_one_out: The moments of the leave-one-out error.

    Example:
        >>> round(lda_error_moments(n0=2, n1=2, mu0=0, mu1=1).true_error, 4)
        0.3821
    """

    true_error: float
    true_error_variance: float
    resubstitution: EstimatorMoments
    leave_one_out: EstimatorMoments

    def to_frame(self) -> pd.DataFrame:
        """One row for each estimator, and one column for each moment."""
        rows = [asdict(getattr(self, name)) for name in _ESTIMATORS]
        return pd.DataFrame(rows, pd.Index(_ESTIMATORS, name="estimator"))

    def _table(self) -> PrintedTable:
        return PrintedTable(
            f"Univariate LDA: the true error has mean {self.true_error:.4f} and standard "
            f"deviation {math.sqrt(self.true_error_variance):.4f}",
            ["", *_ESTIMATORS],
            list(self.to_frame().T.itertuples(name=None)),
        )


def lda_error_moments(
    *,
    n0: int,
    n1: int,
    mu0: float,
    mu1: float,
    sigma0: float = 1.0,
    sigma1: float = 1.0,
    prior0: float = 0.5,
) -> LDAMoments:
    """Exactly how far resubstitution and leave-one-out fall from the true error of LDA.

    There is one feature, class k is N(mu_k, sigma_k²), and the rule picks the class with the
    nearer sample mean. The true error weights the classes by their priors, and the estimates
    weight them by their numbers of rows.

    Args:
        n0: The training rows of class 0, at least 2; `n1` likewise.
        mu0: The mean of class 0; `mu1` likewise.
        sigma0: The standard deviation of class 0; `sigma1` likewise.
        prior0: The probability of class 0 in new data.

    Example:
        >>> moments = lda_error_moments(n0=10, n1=10, mu0=-1, mu1=1, sigma1=2)
        >>> round(moments.true_error, 4), round(moments.leave_one_out.rms, 4)
        (0.243, 0.0969)
    """
    sizes = _check_class_size("n0", n0), _check_class_size("n1", n1)
    sigma0, sigma1 = check_positive("sigma0", sigma0), check_positive("sigma1", sigma1)
    prior0 = check_fraction("prior0", prior0, zero=True, one=True)
    # The errors depend on neither the origin nor the unit.
    unit = max(sigma0, sigma1)
    gap = (check_number("mu0", mu0) - check_number("mu1", mu1)) / unit
    if abs(gap) > 1e50 or min(sigma0, sigma1) / unit < 1e-50:
        raise ValueError(
            f"mu0 - mu1 = {mu0 - mu1:g}, sigma0={sigma0:g} and sigma1={sigma1:g} differ too much "
            "in scale to compute with"
        )
    model = _TwoGaussians(sizes, (sigma0 / unit, sigma1 / unit), gap)
    true = model.true_error(prior0)
    return LDAMoments(
        true_error=model.expect(true.mean),
        true_error_variance=model.variance(true),
        resubstitution=model.compare(model.estimate(leave_one_out=False), true),
        leave_one_out=model.compare(model.estimate(leave_one_out=True), true),
    )


def lda_sample_size(rms: float, *, estimator: str = "leave_one_out") -> int:
    """The fewest rows per class that keep an error estimate's RMS within `rms`, at any means.

    This is for LDA on one Gaussian feature with equal variances, priors and class sizes. The
    RMS is then largest when the class means coincide.

    Args:
        rms: The bound on √E[(estimate − true error)²].
        estimator: "leave_one_out" or "resubstitution".

    Example:
        >>> lda_sample_size(0.1), lda_sample_size(0.1, estimator="resubstitution")
        (67, 13)
    """
    bound = check_fraction("rms", rms)
    leave_one_out = check_choice("estimator", estimator, _ESTIMATORS) == "leave_one_out"

    def worst_rms(n: int) -> float:
        model = _TwoGaussians((n, n), (1.0, 1.0), gap=0.0)
        return model.compare(model.estimate(leave_one_out), model.true_error(0.5)).rms

    enough = 2
    while (reached := worst_rms(enough)) > bound:
        if enough == _MAX_CLASS_SIZE:
            raise ValueError(
                f"rms={rms} takes more than {_MAX_CLASS_SIZE:,} rows per class, where {estimator} "
                f"reaches {reached:.3g}; ask for a larger rms"
            )
        enough = min(2 * enough, _MAX_CLASS_SIZE)
    too_few = max(1, enough // 2)
    return bisect_left(range(enough), True, too_few + 1, key=lambda n: worst_rms(n) <= bound)


def _check_class_size(name: str, value: int) -> int:
    if check_integer(name, value, minimum=2) > _MAX_CLASS_SIZE:
        raise ValueError(f"{name} must be at most {_MAX_CLASS_SIZE:,}, got {value}")
    return int(value)


class _ConditionalMoments(NamedTuple):
    """An error's mean and variance given d, at each node."""

    mean: Floats
    variance: Floats


class _TwoGaussians:
    """Two classes whose means differ by `gap`, and a quadrature rule for d = x̄0 − x̄1."""

    def __init__(self, sizes: tuple[int, int], sigmas: tuple[float, float], gap: float) -> None:
        self._sizes, self._sigmas, self._gap = sizes, sigmas, gap
        self._mean_variances = [sigma**2 / n for n, sigma in zip(sizes, sigmas, strict=True)]
        spread = math.sqrt(sum(self._mean_variances))
        # The rule flips at d = 0, and leave-one-out changes fast nearby, so panels shrink there.
        steps = 2.0 ** -np.arange(21)
        near_zero = np.concatenate([-steps, [0], steps]) - gap / spread
        edges = np.union1d(np.arange(-9, 10), near_zero[np.abs(near_zero) < 9])
        nodes, weights = gauss_legendre(16)
        z = (edges[:-1, None] + np.outer(np.diff(edges), nodes)).ravel()
        density = np.outer(np.diff(edges), weights).ravel() * np.exp(-(z**2) / 2)
        self._weights = density / density.sum()
        self._shift = spread * z
        self._d = gap + self._shift

    def true_error(self, prior0: float) -> _ConditionalMoments:
        v0, v1 = self._mean_variances
        midpoint = (v0 - v1) / (2 * (v0 + v1)) * self._shift
        midpoint_variance = v0 * v1 / (v0 + v1)
        u0, u1 = (math.sqrt(sigma**2 + midpoint_variance) for sigma in self._sigmas)
        z0 = np.sign(self._d) * (midpoint - self._gap / 2) / u0
        z1 = np.sign(self._d) * (-midpoint - self._gap / 2) / u1
        prior1 = 1 - prior0
        return _ConditionalMoments(
            prior0 * ndtr(z0) + prior1 * ndtr(z1),
            prior0**2 * indicator_covariance(z0, z0, midpoint_variance / u0**2)
            + prior1**2 * indicator_covariance(z1, z1, midpoint_variance / u1**2)
            + 2 * prior0 * prior1 * indicator_covariance(z0, z1, -midpoint_variance / (u0 * u1)),
        )

    def estimate(self, leave_one_out: bool) -> _ConditionalMoments:
        count, count_variance = np.zeros_like(self._d), np.zeros_like(self._d)
        for n, sigma in zip(self._sizes, self._sigmas, strict=True):
            distance = np.abs(self._d) / (sigma * math.sqrt(1 - 1 / n))
            rho = -1 / (n - 1)
            if leave_one_out:
                # A row errs if it lies far towards the other class, or so far the other way
                # that leaving it out swaps the order of the means.
                towards, away = -distance * (n - 1) / (2 * n - 1), -distance * (n - 1)
                rate = ndtr(towards) + ndtr(away)
                covariance = (
                    indicator_covariance(towards, towards, rho)
                    + indicator_covariance(away, away, rho)
                    + 2 * indicator_covariance(towards, away, -rho)
                )
            else:
                rate = ndtr(-distance / 2)
                covariance = indicator_covariance(-distance / 2, -distance / 2, rho)
            count += n * rate
            count_variance += n * (rate * (1 - rate) + (n - 1) * covariance)
        return _ConditionalMoments(count / sum(self._sizes), count_variance / sum(self._sizes) ** 2)

    def expect(self, values: Floats) -> float:
        return float(self._weights @ values)

    def variance(self, error: _ConditionalMoments) -> float:
        return max(0.0, self.expect(error.variance + (error.mean - self.expect(error.mean)) ** 2))

    def compare(self, estimate: _ConditionalMoments, true: _ConditionalMoments) -> EstimatorMoments:
        deviation = _ConditionalMoments(
            estimate.mean - true.mean, estimate.variance + true.variance
        )
        bias, deviation_variance = self.expect(deviation.mean), self.variance(deviation)
        variances = self.variance(estimate), self.variance(true)
        mean = self.expect(estimate.mean)
        correlation = math.nan
        if min(variances) > _NEGLIGIBLE_VARIANCE:
            covariance = self.expect((estimate.mean - mean) * (true.mean - self.expect(true.mean)))
            correlation = covariance / math.sqrt(math.prod(variances))
        return EstimatorMoments(
            mean=mean,
            variance=variances[0],
            bias=bias,
            deviation_variance=deviation_variance,
            correlation=correlation,
            rms=math.sqrt(deviation_variance + bias**2),
        )
