"""Each row's own distribution, as a function of a standard normal z that rows may share in part.

With z = u + spread · ε, where u holds the effects and ε is the row's own:

    two classes   y = 1 if Φ(z) > 1 − p
    C classes     y = argmax_k (log p_k + Gumbel(Φ(z_k))), with a z for each class
    real labels   y = μ + s z
    amounts       y = μ exp(s z − s²/2)
    counts        y ~ Poisson(μ Γ(Φ(z))), with Γ a gamma quantile of mean 1 and variance α

Whatever links the z of two rows, each label keeps its mean. Two rows whose z have correlation ρ
have Cov(y_i, y_j) = Σ_k a_ik a_jk ρ^k, where a holds the Hermite coefficients of y in z.

A random slope gives rows unequal variances. Real labels keep them; for the others, each row's z is
divided by its own standard deviation.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy import optimize, special, stats

from cvc_torch.effects.base import Effect
from cvc_torch.families import Family, Gaussian, Poisson, on_arrays
from cvc_torch.inputs import Floats, Rows
from cvc_torch.learners.offsets import constant_level, without_offset
from cvc_torch.metrics.base import indicators
from cvc_torch.metrics.confusion import per_class
from cvc_torch.nn.quadrature import normal_rule

ORDERS = np.arange(1, 17)
_LOGISTIC_VARIANCE = math.pi**2 / 3
_NODES, _CLASS_DRAWS = 24, 24
_GRID = np.linspace(-7, 7, 281)


class Marginal(ABC):
    """The distributions of n rows, given their scores and, for numbers, their dispersion.

    Attributes:
        weights: What each row's residual is multiplied by when moments are matched, shape (n,).
    """

    # Whether a label keeps its mean only if its z has variance 1.
    needs_unit_variance = True

    def __init__(
        self, family: Family, scores: Floats, dispersion: float, weights: Floats | None = None
    ) -> None:
        self.family, self.scores, self.dispersion = family, scores, dispersion
        self.means = on_arrays(family.mean, scores)
        self.weights = np.ones(len(scores)) if weights is None else weights

    @classmethod
    def fitted(cls, family: Family, scores: Floats, y: Floats, offset: Floats | None) -> Self:
        """The marginals of `y`, from a learner's held-out scores."""
        calibrated, weights = cls.calibrate(family, scores, y, offset), np.ones(len(y))
        if offset is not None:
            # Otherwise the few rows of greatest exposure would decide every moment.
            counts = on_arrays(family.mean, offset + constant_level(y, family, offset))
            weights = (counts + counts**2) ** -0.5
        dispersion = cls.dispersion_of(on_arrays(family.mean, calibrated), y, weights)
        return cls(family, calibrated, dispersion, weights)

    @classmethod
    @abstractmethod
    def calibrate(
        cls, family: Family, scores: Floats, y: Floats, offset: Floats | None = None
    ) -> Floats:
        """The scores of the labels' own means, as a line in a learner's held-out scores.

        Its slope is never negative. Holding a unit out moves its scores away from it, and a
        negative slope would read that as signal. An offset is in both sets of scores, and keeps
        its slope of 1.
        """

    @classmethod
    def dispersion_of(cls, means: Floats, y: Floats, weights: Floats) -> float:
        """The dispersion at which draws vary as much about their means as `y` does."""
        return 0.0

    @abstractmethod
    def labels(self, rows: Rows, z: Floats, uniform: Floats) -> Floats:
        """The labels of `rows` at z (..., rows, *score_shape); counts also need uniforms."""

    @abstractmethod
    def given(self, rows: Rows, u: Floats, spread: Floats, rng: np.random.Generator) -> Floats:
        """E[y | u], in the shape of u."""

    @abstractmethod
    def hermite(self, rows: Rows) -> Floats:
        """The coefficients a, shape (rows, outputs, orders)."""

    @abstractmethod
    def link_variances(self, shares: Floats) -> Floats:
        """The variances of a GLMM with about this dependence, with any residual one last."""

    def variances(self) -> Floats:
        """Var y, in the shape of the means."""
        return on_arrays(self.family.variance, self.means, [self.dispersion])

    def residuals(self, y: Floats) -> Floats:
        """The labels less their means, weighted; shape (n, outputs)."""
        return (indicators(y, self.family) - self.means).reshape(len(y), -1) * self.weights[:, None]


class Classes(Marginal):
    """Two classes with one score, or several with one each."""

    @classmethod
    def calibrate(
        cls, family: Family, scores: Floats, y: Floats, offset: Floats | None = None
    ) -> Floats:
        inputs = np.log(per_class(on_arrays(family.mean, scores)).clip(min=1e-6))
        targets = per_class(indicators(y, family))
        # Smoothing by half a row for each class keeps perfect scores from separating.
        targets = (targets + 0.5 / len(y)) / (1 + 0.5 * targets.shape[1] / len(y))

        def loss(parameters: Floats) -> tuple[float, Floats]:
            log_means = special.log_softmax(parameters[0] * inputs + parameters[1:], axis=1)
            misses = (np.exp(log_means) - targets) / len(y)
            gradient = np.append(np.sum(misses * inputs), misses.sum(axis=0))
            return -np.sum(targets * log_means) / len(y), gradient

        start = np.append(0.5, np.zeros(targets.shape[1]))
        bounds = [(0, None)] + [(None, None)] * targets.shape[1]
        slope, *biases = optimize.minimize(loss, start, jac=True, bounds=bounds).x
        means = special.softmax(slope * inputs + biases, axis=1)
        return family.clipped_score(means if family.scores_each_class else means[:, 1])

    def labels(self, rows: Rows, z: Floats, uniform: Floats) -> Floats:
        if not self.family.scores_each_class:
            return 1.0 * (z > -special.ndtri(self.means[rows]))
        # The Gumbel argmax is the argmin of exponential variables with the rates p.
        return 1.0 * np.argmin(-special.log_ndtr(z) / self.means[rows].clip(min=1e-300), axis=-1)

    def given(self, rows: Rows, u: Floats, spread: Floats, rng: np.random.Generator) -> Floats:
        if not self.family.scores_each_class:
            return special.ndtr((u + special.ndtri(self.means[rows])) / spread.clip(min=1e-9))
        means, draws = np.zeros(u.shape), _CLASS_DRAWS if spread.any() else 1
        for _ in range(draws):
            z = u + spread * rng.standard_normal(u.shape[-2:])
            means += self.labels(rows, z, np.empty(0))[..., None] == np.arange(u.shape[-1])
        return means / draws

    def hermite(self, rows: Rows) -> Floats:
        """Exact for two classes. With more, each class is treated as a binary label."""
        cuts = -special.ndtri(self.means[rows].clip(1e-12, 1 - 1e-12)).reshape(len(rows), -1)
        polynomials = hermevander(cuts, ORDERS[-1] - 1) / np.sqrt(special.factorial(ORDERS))
        return stats.norm.pdf(cuts)[..., None] * polynomials

    def link_variances(self, shares: Floats) -> Floats:
        own = 1 - shares.sum()
        noise = 1.0 if self.family.name.endswith("probit") else _LOGISTIC_VARIANCE
        # Labels that their units all but fix have no variance on the link scale.
        return noise * shares / own if own > 0.01 else np.where(shares > 0, np.nan, 0.0)


class _Numbers(Marginal):
    @classmethod
    def calibrate(
        cls, family: Family, scores: Floats, y: Floats, offset: Floats | None = None
    ) -> Floats:
        learnt = without_offset(scores, offset)
        standard = (learnt - learnt.mean()) / (learnt.std() if np.ptp(learnt) else 1.0)
        level = constant_level(y, family, offset) + (0 if offset is None else offset)
        unit = y.std() if family.has_dispersion else 1.0

        def line(parameters: Floats) -> Floats:
            return level + unit * (parameters[1] + parameters[0] * standard)

        def loss(parameters: Floats) -> float:
            return -on_arrays(family.log_prob, y, line(parameters), [unit**2]).mean()

        return line(optimize.minimize(loss, np.zeros(2), bounds=[(0, 10), (-50, 50)]).x)


class Reals(_Numbers):
    """Normal labels, whose variance is the dispersion."""

    needs_unit_variance = False

    @classmethod
    def dispersion_of(cls, means: Floats, y: Floats, weights: Floats) -> float:
        return float(np.mean((y - means) ** 2))

    def labels(self, rows: Rows, z: Floats, uniform: Floats) -> Floats:
        return self.means[rows] + math.sqrt(self.dispersion) * z

    def given(self, rows: Rows, u: Floats, spread: Floats, rng: np.random.Generator) -> Floats:
        return self.labels(rows, u, np.empty(0))

    def hermite(self, rows: Rows) -> Floats:
        return np.tile(math.sqrt(self.dispersion) * (ORDERS == 1), (len(rows), 1, 1))

    def link_variances(self, shares: Floats) -> Floats:
        return self.dispersion * np.append(shares, max(1 - shares.sum(), 0))


class Amounts(Reals):
    """Log-normal labels, whose logarithms have the dispersion for their variance."""

    needs_unit_variance = True

    def labels(self, rows: Rows, z: Floats, uniform: Floats) -> Floats:
        return self.means[rows] * np.exp(math.sqrt(self.dispersion) * z - self.dispersion / 2)

    def given(self, rows: Rows, u: Floats, spread: Floats, rng: np.random.Generator) -> Floats:
        return self.labels(rows, u, np.empty(0)) * np.exp(self.dispersion * spread**2 / 2)

    def hermite(self, rows: Rows) -> Floats:
        coefficients = np.sqrt(self.dispersion**ORDERS / special.factorial(ORDERS))
        return self.means[rows, None, None] * coefficients

    def variances(self) -> Floats:
        return self.means**2 * math.expm1(self.dispersion)


class Counts(_Numbers):
    """Negative binomial labels, with variance μ + α μ² for the dispersion α."""

    def __init__(
        self, family: Family, scores: Floats, dispersion: float, weights: Floats | None = None
    ) -> None:
        super().__init__(family, scores, dispersion, weights)
        alpha = max(dispersion, 1e-8)
        self._factors = alpha * special.gammainccinv(1 / alpha, special.ndtr(-_GRID))
        masses = stats.norm.pdf(_GRID) * (_GRID[1] - _GRID[0])
        basis = hermevander(_GRID, ORDERS[-1])[:, 1:] / np.sqrt(special.factorial(ORDERS))
        self._coefficients = (masses * (self._factors - 1)) @ basis

    @classmethod
    def dispersion_of(cls, means: Floats, y: Floats, weights: Floats) -> float:
        excess = np.sum(weights**2 * ((y - means) ** 2 - means))
        return max(float(excess / np.sum((weights * means) ** 2)), 0.0)

    def labels(self, rows: Rows, z: Floats, uniform: Floats) -> Floats:
        return self.family.quantile(uniform, self._rates(rows, z))

    def given(self, rows: Rows, u: Floats, spread: Floats, rng: np.random.Generator) -> Floats:
        nodes = zip(*normal_rule(_NODES), strict=True)
        return np.sum([weight * self._rates(rows, u + spread * z) for z, weight in nodes], axis=0)

    def hermite(self, rows: Rows) -> Floats:
        return self.means[rows, None, None] * self._coefficients

    def link_variances(self, shares: Floats) -> Floats:
        return np.log1p(shares[:, None] ** ORDERS @ self._coefficients**2)

    def variances(self) -> Floats:
        return self.means + self.dispersion * self.means**2

    def _rates(self, rows: Rows, z: Floats) -> Floats:
        return self.means[rows] * np.interp(z, _GRID, self._factors)


def marginal_kind(family: Family) -> type[Marginal] | None:
    """The marginals that suit the family, if any do."""
    if family.has_classes:
        return Classes
    if type(family) is Poisson:
        return Counts
    return Reals if type(family) is Gaussian else None


def excess_variances(terms: Sequence[Effect]) -> Floats:
    """Each row's variance under each term over the term's mean, less 1; shape (n, terms)."""
    variances = (term.row_variances(term.candidate_covariances()[0]) for term in terms)
    return np.column_stack([own / own.mean() - 1 for own in variances])


def share_of_log_odds(variances: Floats) -> Floats:
    """The shares of z that correspond to these variances of the log odds."""
    return variances / (variances.sum() + _LOGISTIC_VARIANCE)
