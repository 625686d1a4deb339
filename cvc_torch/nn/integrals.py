"""Marginal log-likelihoods of clusters and of pairs, as pure and differentiable functions.

The adaptive rules find their centres without gradients and then take one more Newton step with
them. That step carries the centre's derivative, so gradients are exact for any number of nodes.
"""

import math

import torch
from torch import Tensor

from cvc_torch.families import Family
from cvc_torch.nn.devices import all_settled
from cvc_torch.nn.quadrature import (
    MAX_NEWTON_STEPS,
    adapted_rule,
    cluster_sums,
    normal_rule,
    posterior_modes,
    pruned_rule,
    rule_like,
)


def cluster_log_likelihood(
    family: Family,
    scores: Tensor,
    y: Tensor,
    clusters: Tensor,
    sigma: Tensor,
    dispersion: Tensor,
    *,
    nodes: int,
    adaptive: bool = True,
) -> Tensor:
    """log E ∏ p(y | score + sigma · Z) over the rows of each cluster, shape (count,).

    `scores`, `y`, `clusters` (codes from 0) and `dispersion` have shape (n,), `sigma` (count,).
    """
    count = len(sigma)

    def newton(mode: Tensor) -> tuple[Tensor, Tensor]:
        slopes, curvatures = family.derivatives(y, scores + (sigma * mode)[clusters], dispersion)
        curvature = sigma**2 * cluster_sums(curvatures, clusters, count) + 1
        return (sigma * cluster_sums(slopes, clusters, count) - mode) / curvature, curvature

    z, log_weights = rule_like(scores, normal_rule, 1 if adaptive and family.quadratic else nodes)
    if adaptive:
        mode = posterior_modes(family, scores, y, clusters, sigma, dispersion)[0]
        mode = mode + newton(mode)[0]
        z, log_weights = adapted_rule(mode, newton(mode)[1].rsqrt(), z, log_weights)
    shifted = scores[:, None] + (sigma[:, None] * z).index_select(0, clusters)
    log_probs = safe_log_prob(family, y[:, None], shifted, dispersion[:, None])
    return (cluster_sums(log_probs, clusters, count) + log_weights).logsumexp(1)


def pair_log_likelihood(
    family: Family,
    scores: Tensor,
    y: Tensor,
    variance: Tensor,
    correlation: Tensor,
    dispersion: Tensor,
    *,
    nodes: int,
    prune: float,
    adaptive: bool = True,
) -> Tensor:
    """log E p(y₁ | score₁ + δ₁) p(y₂ | score₂ + δ₂) for two correlated Gaussian effects.

    `scores` and `y` have shape (2, ...), to which `variance` broadcasts. The other tensors
    broadcast to (...), the shape of the result.
    """
    pairs = _Pairs(family, scores, y, variance, correlation, dispersion)
    nodes = 1 if adaptive and family.quadratic else nodes
    (u, v), log_weights = rule_like(scores, pruned_rule, nodes, prune)
    if adaptive:
        u, v, log_ratio = pairs.adapt(u, v)
        log_weights = log_weights + log_ratio
    shifted = pairs.scores + pairs.effects(u, v)
    return (
        safe_log_prob(family, pairs.y, shifted, pairs.dispersion).sum(0) + log_weights
    ).logsumexp(-1)


class _Pairs:
    """δ₁ = sigma · u and δ₂ = common · u + own · v, for independent standard normals u and v.

    Every tensor has a last axis for the nodes.
    """

    def __init__(
        self,
        family: Family,
        scores: Tensor,
        y: Tensor,
        variance: Tensor,
        correlation: Tensor,
        dispersion: Tensor,
    ) -> None:
        self.family, self.scores, self.y = family, scores[..., None], y[..., None]
        self.dispersion = dispersion[..., None]
        limits = torch.finfo(scores.dtype)
        # Both square roots have an infinite slope at 0: no variance, or two rows in one place.
        self.sigma, second = variance.clamp(min=limits.tiny).sqrt().expand(scores.shape)[..., None]
        self.common = second * correlation[..., None]
        self.own = second * (1 - correlation[..., None] ** 2).clamp(min=limits.eps).sqrt()

    def effects(self, u: Tensor, v: Tensor) -> Tensor:
        return torch.stack([self.sigma * u, self.common * u + self.own * v])

    def adapt(self, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Nodes moved to each pair's posterior, and what that adds to their log weights."""
        mode_u, mode_v = self._mode()
        step_u, step_v, *_ = self._newton(mode_u, mode_v)
        mode_u, mode_v = mode_u + step_u, mode_v + step_v
        *_, precision_u, precision_v, tilt = self._newton(mode_u, mode_v)
        across = u * precision_u.rsqrt()
        moved_u, moved_v = mode_u + across, mode_v + v * precision_v.rsqrt() - tilt * across
        log_volume = precision_u.log() + precision_v.log()
        return moved_u, moved_v, (u**2 + v**2 - log_volume - moved_u**2 - moved_v**2) / 2

    @torch.no_grad()
    def _mode(self) -> tuple[Tensor, Tensor]:
        u = v = torch.zeros_like(self.sigma)
        tolerance = torch.finfo(u.dtype).eps ** 0.4
        for taken in range(0 if self.family.quadratic else MAX_NEWTON_STEPS):
            step_u, step_v, *_ = self._newton(u, v)
            stride = self.effects(step_u, step_v).abs().amax(0).clamp(min=tolerance**2)
            # This damping cannot overshoot if the curvature changes at most e-fold per unit score.
            damping = stride.log1p() / stride
            u, v = u + damping * step_u, v + damping * step_v
            if all_settled(stride > tolerance, taken):
                break
        return u, v

    def _newton(self, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """The step in u and in v, the precisions of u and of v given u, and minus v's slope on u.

        Eliminating v by hand avoids the 2 × 2 determinant, which overflows at large scores.
        """
        shifted = self.scores + self.effects(u, v)
        slopes, curvatures = self.family.derivatives(self.y, shifted, self.dispersion)
        (slope_1, slope_2), (curvature_1, curvature_2) = slopes, curvatures
        precision_v = 1 + self.own**2 * curvature_2
        slope_2, curvature_2 = slope_2 / precision_v, curvature_2 / precision_v
        precision_u = 1 + self.sigma**2 * curvature_1 + self.common**2 * curvature_2
        tilt = self.common * self.own * curvature_2
        step_u = (self.sigma * slope_1 + self.common * slope_2 - u + tilt * v) / precision_u
        step_v = self.own * slope_2 - v / precision_v - tilt * step_u
        return step_u, step_v, precision_u, precision_v, tilt


def safe_log_prob(family: Family, y: Tensor, scores: Tensor, dispersion: Tensor) -> Tensor:
    """`family.log_prob`, where a far node that overflows has a gradient of 0 instead of NaN."""
    log_probs = family.log_prob(y, scores, dispersion)
    # On an accelerator, asking would cost more than the second pass.
    if log_probs.device.type == "cpu" and log_probs.sum().isfinite():
        return log_probs
    lost = log_probs == -math.inf
    return family.log_prob(y, scores.masked_fill(lost, 0), dispersion).masked_fill(lost, -math.inf)
