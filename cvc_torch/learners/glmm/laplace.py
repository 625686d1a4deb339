"""Laplace's approximation to the likelihood, for effects f ~ N(0, K); exact if Gaussian.

At the mode f = K α, with W the rows' weights and P = (K + W⁻¹)⁻¹,

    ℓ = Σ log p(y | Xβ + f) − αᵀf / 2 − log |I + W K| / 2,
    ∂ℓ/∂β = Xᵀ (α + t),    ∂ℓ/∂θ = (α / 2 + t)ᵀ K′α − tr(P K′) / 2,

where t = (I + W K)⁻¹ c, and c = −Var(f | y) · W′ / 2 is the slope of the last term of ℓ in the
scores. The information is taken at fixed W, as the mean of the observed and the expected one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from cvc_torch.effects.base import Covariance, Effect
from cvc_torch.families import Family
from cvc_torch.inputs import Floats
from cvc_torch.learners.glmm.newton import MAX_SIGMA, Maximum, ParameterSpace, Point
from cvc_torch.learners.glmm.solution import Solution
from cvc_torch.learners.glmm.stack import Stack

_MAX_STEPS = 60
# The last step to the mode is at most this long, and leaves an error of about its square.
_MODE_TOLERANCE = 3e-3
# Longer steps to the mode are cut to log(1 + length), which cannot overshoot under a log link.
_LONGEST_FULL_STEP = 1.5
_DIFFERENCE = 1e-5
# K α is inaccurate if the noise is below this share of the labels' or the effects' variance.
_LEAST_NOISE = 1e-4
_MOST_LOG_RANGE = 12.0


class Posterior(Protocol):
    """I + W K in factored form, for each of b members."""

    def solve(self, right: Floats) -> Floats:
        """(I + W K)⁻¹ right, for shape (b, n, m)."""
        ...

    def log_determinant(self) -> Floats:
        """log |I + W K|, shape (b,)."""
        ...

    def summary(self, alpha: Floats) -> tuple[Floats, Floats, Floats]:
        """Var(f | y) (b, n), K′α (b, n, k) and tr(P K′) (b, k).

        K′ is the derivative in each variance, and then in the logarithm of any range.
        """
        ...


class Prior(Protocol):
    """K for each of b members."""

    def times(self, alpha: Floats) -> Floats:
        """K α, for shape (b, n)."""
        ...

    def given(self, weights: Floats) -> Posterior:
        """The factors for these weights, shape (b, n)."""
        ...


class Laplace:
    """The mode of each member's effects, and the likelihood that follows from it.

    Args:
        parameters: β, then those of the prior, then any log dispersion; shape (b, k).
        start: The scores at which to begin the search for the mode, shape (b, n).

    Attributes:
        scores: Those at which the weights were last taken, which is just short of the mode.
        value: ℓ, or −∞ where no mode was found; shape (b,).
    """

    def __init__(
        self, stack: Stack, family: Family, prior: Prior, parameters: Floats, start: Floats
    ) -> None:
        self._stack, self._family, self._prior = stack, family, prior
        self._fixed = stack.scores(parameters[:, : stack.design.shape[2]])
        log_dispersion = parameters[:, -1] if family.has_dispersion else np.zeros(len(stack))
        self._dispersion, self.scores = np.exp(log_dispersion), start.copy()
        self._alpha, self._effects = np.zeros_like(start), np.zeros_like(start)
        for _ in range(_MAX_STEPS):
            slopes, self._weights = stack.derivatives(family, self.scores, self._dispersion)
            self._posterior = prior.given(self._weights)
            # With next to no noise the first solve is inexact, and a second one refines it.
            for _ in range(2 if family.quadratic else 1):
                self._newton_step(slopes)
            move = (self._fixed + self._effects - self.scores) * stack.present
            size = np.abs(move).max(axis=1).clip(min=_MODE_TOLERANCE)
            # Newton's step is exact for a quadratic family, however long it is.
            unsettled = np.zeros(len(size), bool) if family.quadratic else size > _MODE_TOLERANCE
            if not unsettled.any():
                break
            length = np.minimum(size, np.log1p(size).clip(min=_LONGEST_FULL_STEP))
            self.scores += move * (unsettled * length / size)[:, None]
        value = stack.log_likelihood(family, self._fixed + self._effects, self._dispersion)
        value -= ((self._alpha * self._effects).sum(axis=1) + self._posterior.log_determinant()) / 2
        found = np.isfinite(value) & ~unsettled
        self.value, self.scores[~found] = np.where(found, value, -np.inf), start[~found]

    def point(self) -> Point:
        """ℓ with its derivatives, which are in variances and not in standard deviations."""
        stack, alpha, weights = self._stack, self._alpha, self._weights
        variances, k_prime_alpha, traces = self._posterior.summary(alpha)
        determinant_slopes = np.zeros_like(alpha)
        if not self._family.quadratic:
            shifted = stack.derivatives(self._family, self.scores + _DIFFERENCE, self._dispersion)
            determinant_slopes = variances * (weights - shifted[1]) / (2 * _DIFFERENCE)
        if self._family.has_dispersion:
            k_prime_alpha = np.dstack([k_prime_alpha, self._dispersion[:, None] * alpha])
            traces = np.column_stack([traces, (stack.present - weights * variances).sum(axis=1)])
        columns, width = np.dstack([stack.design, k_prime_alpha]), stack.design.shape[2]
        solved = self._posterior.solve(
            np.dstack([columns * weights[..., None], determinant_slopes])
        )
        gradient = ((alpha + solved[..., -1])[:, None] @ columns)[:, 0]
        gradient[:, width:] -= ((alpha[:, None] @ k_prime_alpha)[:, 0] + traces) / 2
        information = columns.swapaxes(1, 2) @ solved[..., :-1]
        information[:, width:, width:] /= 2
        # The determinant was taken just short of the mode; this adds its first-order change.
        remainder = (determinant_slopes * (self._fixed + self._effects - self.scores)).sum(axis=1)
        return Point(self.value + remainder, gradient, information)

    def _newton_step(self, slopes: Floats) -> None:
        residual = (
            self._weights * (self.scores - self._fixed - self._effects) + slopes - self._alpha
        )
        self._alpha += self._posterior.solve(residual[..., None])[..., 0]
        self._effects = self._prior.times(self._alpha)


@dataclass(frozen=True, eq=False)
class Scaling:
    """Parameters (β, each effect's σ, any log range, any log dispersion), free of units.

    Attributes:
        stack: The members. Gaussian labels are replaced by their GLM's standardised residuals.
        origin: The coefficients that were taken out of the labels, shape (b, p).
        unit: The variance that the labels were divided by, shape (b,).
        scales: What each effect's σ² is multiplied by to give its variance, shape (b, effects).
    """

    stack: Stack
    effects: Sequence[Effect]
    family: Family
    origin: Floats
    unit: Floats
    scales: Floats
    start: Floats
    space: ParameterSpace

    @classmethod
    def of(
        cls,
        stack: Stack,
        family: Family,
        effects: Sequence[Effect],
        rough: Sequence[Solution],
        mean_squares: Floats,
    ) -> "Scaling":
        """From the GLM of each member, and the `mean_squares` of the effects' covariates."""
        coefficients = np.array([own.coefficients for own in rough])
        origin, unit = np.zeros_like(coefficients), np.array([own.dispersion for own in rough])
        share = 1 / (len(effects) + 1) if family.has_dispersion else 0.5
        if family.has_dispersion:
            residuals = (stack.y - stack.scores(coefficients)) / np.sqrt(unit)[:, None]
            stack = replace(stack, y=residuals, offset=np.zeros_like(residuals))
            origin, coefficients = coefficients, origin
        scales = unit[:, None] / mean_squares
        known = np.array([effect.variance for effect in effects], float)
        sigmas = np.sqrt(np.where(np.isnan(known), share, known / scales))
        ranges = [value for effect in effects for value in effect.known()[1:]]
        start = np.hstack([coefficients, sigmas, np.zeros((len(stack), len(ranges)))])
        free = [True] * origin.shape[1] + [*np.isnan(known)] + [v is None for v in ranges]
        if family.has_dispersion:
            start = np.column_stack([start, np.full(len(stack), np.log(share))])
            free.append(True)
        is_sigma = np.isin(np.arange(len(free)) - origin.shape[1], range(len(effects)))
        upper = np.where(is_sigma, MAX_SIGMA, np.inf)
        upper[origin.shape[1] + len(effects) :] = _MOST_LOG_RANGE
        lower = -upper
        if family.has_dispersion:
            lower[-1] = np.log(_LEAST_NOISE / 2)
        space = ParameterSpace(np.array(free), is_sigma, lower, upper)
        return cls(stack, effects, family, origin, unit, scales, start, space)

    def in_sigmas(self, point: Point, parameters: Floats) -> Point:
        """A point whose derivatives are in variances, with them in standard deviations."""
        chain = np.where(self.space.is_sigma, 2 * parameters, 1)
        information = point.information * chain[:, :, None] * chain[:, None]
        sigmas = np.flatnonzero(self.space.is_sigma)
        information[:, sigmas, sigmas] -= 2 * point.gradient[:, sigmas]
        # Where the likelihood flattens out, this keeps a logarithm's step below 1.
        logs = np.arange(sigmas[-1] + 1, len(self.space.free))
        information[:, logs, logs] += np.abs(point.gradient[:, logs])
        finite = np.isfinite(information).all(axis=(1, 2))
        return Point(np.where(finite, point.value, -np.inf), point.gradient * chain, information)

    def solutions(self, found: Maximum) -> list[Solution]:
        """Each member's fit in the units of its data, without any range.

        One with next to no noise does not count as converged.
        """
        parameters, width = found.parameters, self.origin.shape[1]
        coefficients = self.origin + parameters[:, :width] * np.sqrt(self.unit)[:, None]
        variances = parameters[:, self.space.is_sigma] ** 2 * self.scales
        dispersion = self.unit * (np.exp(parameters[:, -1]) if self.family.has_dispersion else 1)
        values = found.value - self.stack.present.sum(axis=1) * np.log(self.unit) / 2
        converged = found.converged
        if self.family.has_dispersion:
            signal = (parameters[:, self.space.is_sigma] ** 2).sum(axis=1).clip(min=1)
            converged = converged & (dispersion / self.unit > _LEAST_NOISE * signal)
        return [
            Solution(
                coefficients[member],
                tuple(
                    Covariance(float(fitted) if effect.variance is None else effect.variance)
                    for effect, fitted in zip(self.effects, variances[member], strict=True)
                ),
                float(dispersion[member]),
                float(values[member]),
                bool(converged[member]),
            )
            for member in range(len(parameters))
        ]
