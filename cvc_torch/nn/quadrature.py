"""Gauss–Hermite rules, plain and adapted to each cluster's posterior."""

from functools import cache

import numpy as np
import torch
from scipy.special import roots_hermitenorm
from torch import Tensor

from cvc_torch.families import Family
from cvc_torch.inputs import Floats

_MAX_NEWTON_STEPS = 200


@cache
def normal_rule(nodes: int) -> tuple[Floats, Floats]:
    """Points z and weights w with Σ w f(z) ≈ E f(Z) for a standard normal Z. Do not modify."""
    points, weights = roots_hermitenorm(nodes)
    return points, weights / np.sqrt(2 * np.pi)


def cluster_sums(values: Tensor, clusters: Tensor, count: int) -> Tensor:
    """Add up the rows of `values`, shape (n, ...), by cluster code: shape (count, ...)."""
    return values.new_zeros(count, *values.shape[1:]).index_add(0, clusters, values)


@torch.no_grad()
def posterior_modes(
    family: Family,
    scores: Tensor,
    y: Tensor,
    clusters: Tensor,
    sigma: Tensor,
    dispersion: Tensor | float = 1.0,
    start: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The mode and spread of z given each cluster's rows, where y ~ family(score + sigma · z).

    Args:
        family: The distribution of the labels.
        scores, y, clusters: One entry per row; cluster codes run from 0 to count − 1.
        sigma: The standard deviation of each cluster's intercept, shape (count,).
        dispersion: One value, or one per row.
        start: Modes to start from, shape (count,).

    Returns:
        The modes and the inverse square roots of the curvatures there, each shape (count,).
    """
    mode = torch.zeros_like(sigma) if start is None else start
    low, high = torch.full_like(sigma, -torch.inf), torch.full_like(sigma, torch.inf)
    tolerance = torch.finfo(sigma.dtype).eps ** 0.4
    last_step = torch.full_like(sigma, torch.inf)
    for _ in range(_MAX_NEWTON_STEPS):
        slopes, curvatures = family.derivatives(y, scores + (sigma * mode)[clusters], dispersion)
        slope = sigma * cluster_sums(slopes, clusters, len(sigma)) - mode
        curvature = sigma**2 * cluster_sums(curvatures, clusters, len(sigma)) + 1
        step = slope / curvature
        if family.quadratic or not (moving := step.abs() * curvature.sqrt() > tolerance).any():
            return mode + step, curvature.rsqrt()
        # Newton's method overshoots on a flat tail: cap its stride, and bisect if it leaves the
        # bracket or crawls.
        low, high = torch.where(slope > 0, mode, low), torch.where(slope < 0, mode, high)
        stride = torch.maximum(2 / sigma, mode.abs())
        target = mode + step.clamp(-stride, stride)
        poor = (target < low) | (target > high) | (step.abs() > 0.7 * last_step)
        target = torch.where(moving & poor & (high - low).isfinite(), (low + high) / 2, target)
        mode, last_step = target, (target - mode).abs()
    return mode, curvature.rsqrt()


def adapted_rule(
    mode: Tensor, spread: Tensor, points: Tensor, log_weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Move a `normal_rule` to each cluster's posterior; it still integrates against N(0, 1).

    Returns:
        Points and log weights, each shape (count, nodes).
    """
    moved = mode[:, None] + spread[:, None] * points
    return moved, log_weights + spread.log()[:, None] + (points**2 - moved**2) / 2


@cache
def pruned_rule(nodes: int, prune: float) -> tuple[Floats, Floats]:
    """The product of two `normal_rule`s, less the weights below `prune` times the largest.

    Returns:
        Points, shape (2, kept), and weights that sum to 1, shape (kept,). Do not modify.
    """
    points, weights = normal_rule(nodes)
    products = np.outer(weights, weights)
    kept = np.nonzero((products >= prune * products.max()) & (products > 0))
    return points[np.stack(kept)], products[kept] / products[kept].sum()
