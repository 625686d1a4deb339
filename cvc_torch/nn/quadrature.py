"""Rules for integrals against a normal, plain and adapted to each cluster's posterior."""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from scipy.special import ndtri, roots_hermitenorm
from torch import Tensor

from cvc_torch.families import Family
from cvc_torch.inputs import Floats
from cvc_torch.nn.devices import all_settled

Rule = Callable[..., tuple[Floats, Floats]]

MAX_NEWTON_STEPS = 200
# A rule in several dimensions has about this many points per node, whatever their number.
_POINTS_PER_NODE = 16
# With more dimensions than this, a product of that size has too few points along each axis.
_PRODUCT_DIMENSIONS = 3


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
    for taken in range(MAX_NEWTON_STEPS):
        slopes, curvatures = family.derivatives(y, scores + (sigma * mode)[clusters], dispersion)
        slope = sigma * cluster_sums(slopes, clusters, len(sigma)) - mode
        curvature = sigma**2 * cluster_sums(curvatures, clusters, len(sigma)) + 1
        step = slope / curvature
        moving = step.abs() * curvature.sqrt() > tolerance
        if family.quadratic or all_settled(moving, taken):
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


@cache
def multivariate_rule(dimension: int, nodes: int) -> tuple[Floats, Floats]:
    """A rule for a standard normal vector, whose size does not grow exponentially with it.

    In few dimensions it is a product of `normal_rule`s of at most `nodes`. In more, it is a fixed
    set of Sobol points with their mirror images, adjusted to have a covariance of exactly I.

    Returns:
        Points, shape (dimension, m), and weights that sum to 1, shape (m,). Do not modify.
    """
    size = _POINTS_PER_NODE * nodes
    if nodes == 1:
        return np.zeros((dimension, 1)), np.ones(1)
    if dimension <= _PRODUCT_DIMENSIONS:
        points, weights = normal_rule(min(nodes, round(size ** (1 / dimension))))
        grid = np.indices((len(points),) * dimension).reshape(dimension, -1)
        return points[grid], weights[grid].prod(0)
    # Sobol points are balanced in powers of two.
    pairs = 2 ** (max(size // 2, 4 * dimension).bit_length() - 1)
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(dimension, scramble=True, seed=0)
        uniform = engine.draw(pairs, dtype=torch.float64).numpy().T[::-1]
    left, _, right = np.linalg.svd(ndtri(uniform.clip(1e-9, 1 - 1e-9)), full_matrices=False)
    points = np.sqrt(pairs) * left @ right
    return np.hstack([points, -points]), np.full(2 * pairs, 0.5 / pairs)


def rule_like(like: Tensor, rule: Rule, *arguments: float) -> tuple[Tensor, Tensor]:
    """The points and log weights of `rule(*arguments)` in the dtype and on the device of `like`.

    Each dtype is rounded from float64, so no cast can degrade them. Do not modify.
    """
    return _rule_on(like.device, like.dtype, rule, arguments)


@cache
def _rule_on(
    device: torch.device, dtype: torch.dtype, rule: Rule, arguments: tuple[float, ...]
) -> tuple[Tensor, Tensor]:
    points, weights = rule(*arguments)
    # A tensor made during validation, in inference mode, could not be used in training later.
    with torch.inference_mode(False), np.errstate(divide="ignore"):
        return (
            torch.from_numpy(points.copy()).to(dtype).to(device),
            torch.from_numpy(np.log(weights)).to(dtype).to(device),
        )
