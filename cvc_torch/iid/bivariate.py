"""The bivariate normal distribution, as its departure from independence.

Φ₂(h, k; ρ) − Φ(h)Φ(k) = (1/2π) ∫ exp(−(h² + k² − 2hk sin t) / (2 cos² t)) dt, from 0 to asin ρ
"""

import math
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from cvc_torch.inputs import Floats

# Up to this correlation, 20 nodes are exact to rounding.
_MILD_CORRELATION = 0.9


@cache
def gauss_legendre(count: int) -> tuple[Floats, Floats]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def indicator_covariance(h: ArrayLike, k: ArrayLike, correlation: ArrayLike) -> Floats:
    """The covariance of U ≤ h and V ≤ k for standard normal U and V. The arguments broadcast."""
    h, k = np.asarray(h, np.float64), np.asarray(k, np.float64)
    rho = np.clip(np.asarray(correlation, np.float64), -1, 1)
    angle = np.arcsin(rho)
    integral = np.zeros(np.broadcast_shapes(h.shape, k.shape, rho.shape))
    half_squares, cross = (h**2 + k**2) / 2, h * k
    nodes, weights = gauss_legendre(20 if (np.abs(rho) <= _MILD_CORRELATION).all() else 64)
    for node, weight in zip(nodes, weights, strict=True):
        sine = np.sin(angle * node)
        integral += weight * np.exp((cross * sine - half_squares) / (1 - sine**2))
    covariance = integral * angle / (2 * math.pi)
    if (np.abs(rho) < 1).all():
        return covariance
    sign = np.sign(rho)
    degenerate = sign * ndtr(np.minimum(h, sign * k)) * ndtr(-np.maximum(h, sign * k))
    return np.where(np.abs(rho) == 1, degenerate, covariance)
