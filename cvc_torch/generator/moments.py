"""The marginal moments of labels under a generator, by Hermite expansion.

With g(η_i + σz) = Σ_k a_ik He_k(z) / √k!, two rows whose effects have correlation ρ have
Cov(m_i, m_j) = Σ_k a_ik a_jk ρ^k. The matrix of these, C, is kept as a sparse factor.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy import sparse
from scipy.special import factorial

from cvc_torch.effects.base import side_by_side
from cvc_torch.effects.partitions import indicator, intersect
from cvc_torch.families import on_arrays
from cvc_torch.generator.simulator import CopulaSimulator, Simulator
from cvc_torch.inputs import Floats
from cvc_torch.nn.quadrature import normal_rule

_NODES, _ORDERS = 48, 24
_ROWS_AT_ONCE = 4096
_STEP = 1e-3
# Directions of the expansion that hold less than this share of the variance are dropped.
_NEGLIGIBLE = 1e-4


@dataclass(frozen=True, eq=False)
class Moments:
    """Cov(y) = diag(noise) + factor · factorᵀ.

    Attributes:
        mean: μ = E g(η + δ), shape (n,).
        slope: D = E g′(η + δ), shape (n,).
        noise: The part of each row's variance that it shares with no other, shape (n,).
        factor: A root of C, with n rows.
        exact: False if C is only approximate, as for a field under a link that bends.
    """

    mean: Floats
    slope: Floats
    noise: Floats
    factor: sparse.csr_array
    exact: bool


def marginal_moments(simulator: Simulator) -> Moments:
    """The moments of the labels, with all the effects integrated out."""
    if isinstance(simulator, CopulaSimulator):
        return _of_copula(simulator)
    terms = zip(simulator.terms, simulator.covariances, strict=True)
    variances = np.array([term.row_variances(own) for term, own in terms])
    # The slope is read off the first coefficient, which needs some spread.
    sigma = np.maximum(np.sqrt(variances.sum(axis=0)), 1e-6 * math.sqrt(simulator.dispersion))
    mean, coefficients, total = _hermite_expansion(simulator, sigma)
    factor = side_by_side(list(_factors(simulator, coefficients, variances, sigma)), len(mean))
    noise = np.maximum(total - factor.power(2).sum(axis=1), 1e-10 * total + 1e-300)
    exact = simulator.family.quadratic or all(t.is_random_intercept for t in simulator.terms)
    return Moments(mean, coefficients[:, 0] / sigma, noise, factor, exact)


def _of_copula(simulator: CopulaSimulator) -> Moments:
    """To first order, around scores that are those of the marginal means already."""
    marginal, scores = simulator.marginal, simulator.scores
    loadings = marginal.hermite(np.arange(len(scores)))[:, 0, 0]
    factor = sparse.csr_array(sparse.diags_array(loadings) @ simulator.copula_root)
    above, below = on_arrays(simulator.family.mean, scores + np.array([[_STEP], [-_STEP]]))
    total = marginal.variances()
    noise = np.maximum(total - factor.power(2).sum(axis=1), 1e-3 * total + 1e-300)
    return Moments(marginal.means, (above - below) / (2 * _STEP), noise, factor, exact=False)


def _hermite_expansion(simulator: Simulator, sigma: Floats) -> tuple[Floats, Floats, Floats]:
    """Each row's mean, Hermite coefficients from order 1, and variance."""
    family, dispersion = simulator.family, [simulator.dispersion]
    points, weights = normal_rule(_NODES)
    basis = hermevander(points, _ORDERS)[:, 1:] / np.sqrt(factorial(np.arange(1, _ORDERS + 1)))
    parts = []
    for start in range(0, len(simulator.scores), _ROWS_AT_ONCE):
        scores = simulator.scores[start : start + _ROWS_AT_ONCE, None]
        means = on_arrays(family.mean, scores + sigma[start : start + _ROWS_AT_ONCE, None] * points)
        mean = means @ weights
        centred = means - mean[:, None]
        total = (on_arrays(family.variance, means, dispersion) + centred**2) @ weights
        parts.append((mean, centred @ (weights[:, None] * basis), total))
    mean, coefficients, total = map(np.concatenate, zip(*parts, strict=True))
    return mean, coefficients, total


def _factors(
    simulator: Simulator, coefficients: Floats, variances: Floats, sigma: Floats
) -> Iterator[sparse.csr_array]:
    terms, orders = simulator.terms, np.arange(1, _ORDERS + 1)
    shares = (variances / sigma**2)[:, :, None]
    present = np.flatnonzero(variances.any(axis=1)).tolist()
    grouped = [i for i in present if terms[i].is_random_intercept]
    for i in set(present) - set(grouped):
        # A field or slope keeps its correlation, scaled to the variance it causes in each mean.
        contribution = np.sum(coefficients**2 * shares[i] ** orders, axis=1)
        scale = sparse.diags_array(np.sqrt(contribution / variances[i].clip(min=1e-300)))
        yield scale @ simulator.roots[i]
    floor = _NEGLIGIBLE * np.sum(coefficients**2)
    for subset in _subsets(grouped):
        # By inclusion and exclusion, the part of ρ^k that needs every one of these effects.
        weights = sum(
            (-1) ** (len(subset) - len(part)) * shares[list(part)].sum(axis=0) ** orders
            for part in _subsets(list(subset))
        )
        loadings = coefficients * np.sqrt(np.maximum(weights, 0))
        blocks = intersect(*(terms[i].blocks for i in subset))
        if blocks.max() + 1 < len(blocks):
            strengths, directions = np.linalg.eigh(loadings.T @ loadings)
            # The leading direction of a main effect stays, however small beside the others.
            kept = strengths >= (min(floor, strengths[-1]) if len(subset) == 1 else floor)
            yield from (indicator(blocks, column) for column in (loadings @ directions[:, kept]).T)


def _subsets(items: list[int]) -> Iterator[tuple[int, ...]]:
    for size in range(1, len(items) + 1):
        yield from combinations(items, size)
