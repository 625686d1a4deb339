"""The marginal likelihood of clusters that have an intercept for each of C classes.

    L = E ∏ softmax(score_i + b)[y_i],    with independent b_k ~ N(0, σ² / 2)

so σ² is the variance of the log odds between any two classes. Only differences matter, so the
integral is over the C − 1 log odds against one class, σ u. With h the log of its integrand, û the
mode of h and A Aᵀ the inverse of its curvature there,

    L = |A| ∫ exp h(û + A t(z)) ∏ t_j'(z_j) dz

which is summed over a fixed rule for a standard normal z. The map t_j stretches each side of axis
j to the width that h has there. A class that a cluster lacks needs this: the data bound its
intercept from above, but only the prior does from below.
"""

import math
from contextlib import AbstractContextManager, nullcontext

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from cvc_torch.families import Categorical, Family
from cvc_torch.inputs import Rows
from cvc_torch.nn.devices import all_settled, send_indices
from cvc_torch.nn.quadrature import cluster_sums, multivariate_rule, rule_like

_MAX_NEWTON_STEPS = 200
# A line search tries this many limits on the change in any log odds: 1/2, 1, 2, ...
_STRIDES = 7
# The slope of t passes from one side's width to the other's over about this range of z.
_BEND = 2.0


def is_softmax(family: Family) -> bool:
    """Whether the family has a score per class. Raises if its likelihood is not the softmax."""
    if not (isinstance(family, Categorical) or family.score_shape):
        return False
    if type(family).log_prob is not Categorical.log_prob:
        raise TypeError(
            "a marginal likelihood with several scores per row needs the softmax of "
            f"family='categorical', but {type(family).__name__} has a log_prob of its own"
        )
    return True


def softmax_log_likelihood(
    scores: Tensor, y: Tensor, clusters: Rows, sigma: Tensor, *, nodes: int, adaptive: bool = True
) -> Tensor:
    """log L of each cluster, shape (count,). Gradients are exact for any number of nodes.

    Args:
        scores: Logits, shape (n, C).
        y, clusters: The class and the cluster of each row, as codes from 0, shape (n,).
        sigma: One for each cluster, shape (count,). Every cluster must have a row.
        nodes: The size of the `multivariate_rule`.
        adaptive: False leaves the rule on the prior.
    """
    dimension = scores.shape[1] - 1
    with _without_autocast(scores.device):
        integrand = _Integrand(scores, y, clusters, sigma)
        z, log_weights = rule_like(scores, multivariate_rule, dimension, nodes)
        log_weights = log_weights + z.square().sum(0) / 2
        if adaptive:
            # One more Newton step, with gradients, carries the mode's derivative.
            centre = integrand.mode()
            centre = centre + integrand.newton(centre)[0]
            root = integrand.newton(centre)[1]
        else:
            centre = scores.new_zeros(len(sigma), dimension)
            root = torch.linalg.cholesky_ex(integrand.precision).L.expand(len(sigma), -1, -1)
        identity = torch.eye(dimension, dtype=z.dtype, device=z.device)
        axes = torch.linalg.solve_triangular(root.mT, identity, upper=True)
        # One node stays Laplace's method, and two classes keep the rule of the Bernoulli family.
        if adaptive and nodes > 1 and dimension > 1:
            z, log_slopes = _stretch(z, -integrand.change(centre, torch.cat([axes, -axes], 2)))
            log_weights = log_weights + log_slopes
        log_sums = (integrand.change(centre, axes @ z) + log_weights).logsumexp(1)
        return integrand.value(centre) + log_sums - root.diagonal(0, 1, 2).log().sum(1)


@torch.no_grad()
def softmax_modes(scores: Tensor, y: Tensor, clusters: Rows, sigma: Tensor) -> Tensor:
    """The posterior mode of each cluster's intercepts b, shape (count, C). Each row sums to 0."""
    with _without_autocast(scores.device):
        integrand = _Integrand(scores, y, clusters, sigma)
        modes = functional.pad(sigma[:, None] * integrand.mode(), (0, 1))
    return (modes - modes.mean(1, keepdim=True)).gather(1, integrand.order.argsort(1))


class _Integrand:
    """h for each cluster, less the constant in 2π, at points u of shape (count, C − 1).

    Attributes:
        order: Each cluster's classes from its rarest to its commonest, which is the order of u.
            The axes of the rare classes, whose posteriors are the most skewed, then mix the least.
        precision: That of the prior of u, shape (C − 1, C − 1).
    """

    def __init__(self, scores: Tensor, y: Tensor, clusters: Rows, sigma: Tensor) -> None:
        n_classes = scores.shape[1]
        rows, real, self._owners = send_indices(scores.device, *_tiles(clusters))
        self._real, self._sigma = real[..., None].to(scores.dtype), sigma[:, None]
        observed = y[rows][..., None] == torch.arange(n_classes, device=y.device)
        self._counts, self.order = self._total(observed).sort(dim=1, stable=True)
        columns = self.order[self._owners, None].expand(observed.shape)
        self._scores, self._observed = scores[rows].gather(2, columns), observed.gather(2, columns)
        identity = torch.eye(n_classes - 1, dtype=scores.dtype, device=scores.device)
        self.precision = 2 * (identity - 1 / n_classes)

    def value(self, u: Tensor) -> Tensor:
        """h(u), shape (count,)."""
        log_probs = self._logits(u).log_softmax(2).masked_fill(~self._observed, 0)
        log_determinant = u.shape[1] * math.log(2) - math.log(u.shape[1] + 1)
        log_prior = (log_determinant - (u @ self.precision * u).sum(1)) / 2
        return self._total(log_probs).sum(1) + log_prior

    def change(self, u: Tensor, moves: Tensor) -> Tensor:
        """h(u + move) − h(u) for moves (count, C − 1, m), shape (count, m).

        The softmax's denominators are a matrix product, so no array has rows × classes × moves.
        """
        shifts = functional.pad(self._sigma[..., None] * moves, (0, 0, 0, 1))
        shifts = shifts - shifts.detach().amax(1, keepdim=True)
        denominators = self._logits(u).softmax(2) @ shifts.exp().index_select(0, self._owners)
        # Only a very far move can underflow, and the floor lowers its weight.
        floor = torch.finfo(u.dtype).tiny ** 0.75
        log_ratios = (self._counts[:, None] @ shifts)[:, 0]
        log_ratios = log_ratios - self._total(denominators.clamp(min=floor).log())
        return log_ratios - (self.precision @ moves * (u[..., None] + moves / 2)).sum(1)

    def newton(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Newton's step from u, and the lower Cholesky factor of the curvature at u."""
        means = self._logits(u).softmax(2)
        residuals = self._total(self._observed.to(u.dtype) - means)
        slope = self._sigma * residuals[:, :-1] - u @ self.precision
        # diag(p) − p pᵀ is built from the products off its diagonal, so that nothing cancels.
        products = cluster_sums((means * self._real).mT @ means, self._owners, len(u))
        products = products - products.diagonal(0, 1, 2).diag_embed()
        information = (products.sum(2).diag_embed() - products)[:, :-1, :-1]
        curvature = self.precision + self._sigma[..., None] ** 2 * information
        # This form gives NaN for a cluster of diverged scores, where `cholesky` would raise.
        root = torch.linalg.cholesky_ex(curvature).L
        half = torch.linalg.solve_triangular(root, slope[..., None], upper=False)
        return torch.linalg.solve_triangular(root.mT, half, upper=True)[..., 0], root

    @torch.no_grad()
    def mode(self) -> Tensor:
        """The u at which h is greatest."""
        u = self._counts.new_zeros(len(self._counts), len(self.precision))
        tolerance = torch.finfo(u.dtype).eps ** 0.4
        # The shortest stride always climbs, as the curvature changes at most e-fold per unit.
        strides = 2 ** torch.arange(-1, _STRIDES - 1, dtype=u.dtype, device=u.device)
        for taken in range(_MAX_NEWTON_STEPS):
            step, root = self.newton(u)
            if all_settled((step[:, None] @ root).square().sum(2) > tolerance**2, taken):
                return u + step
            shifts = functional.pad(self._sigma * step, (0, 1))
            lengths = (strides / (shifts.amax(1) - shifts.amin(1))[:, None]).clamp(max=1)
            best = self.change(u, step[..., None] * lengths[:, None]).argmax(1, keepdim=True)
            u = u + lengths.gather(1, best) * step
        return u

    def _logits(self, u: Tensor) -> Tensor:
        shifts = functional.pad(self._sigma * u, (0, 1))
        return self._scores + shifts.index_select(0, self._owners)[:, None]

    def _total(self, values: Tensor) -> Tensor:
        """Sums by cluster of values (tiles, width, m), shape (count, m)."""
        return cluster_sums((values * self._real).sum(1), self._owners, len(self._sigma))


def _stretch(z: Tensor, falls: Tensor) -> tuple[Tensor, Tensor]:
    """t(z), shape (count, C − 1, m), and the log of its Jacobian, shape (count, m).

    `falls` is how far h falls one unit up each axis, and then one unit down each: 1/2 if normal.
    """
    up, down = (2 * falls).clamp(min=0.01).rsqrt()[..., None].chunk(2, dim=1)
    width, skew, bent = (up + down) / 2, (up - down) / 2, (z**2 + _BEND**2).sqrt()
    return width * z + skew * bent, (width + skew * (z / bent)).log().sum(1)


def _tiles(clusters: Rows) -> tuple[Rows, np.ndarray, Rows]:
    """Clusters cut into tiles of one width, for batched products with at most n rows of padding.

    Returns:
        The tiles' rows (tiles, width), which of them are not padding, and each tile's cluster.
    """
    sizes = np.bincount(clusters)
    width = -(-len(clusters) // len(sizes))
    owners = np.arange(len(sizes)).repeat(-(-sizes // width))
    earlier_tiles = np.arange(len(owners)) - np.searchsorted(owners, owners)
    real = np.arange(width) < (sizes[owners] - width * earlier_tiles)[:, None]
    return np.argsort(clusters, kind="stable")[real.cumsum().reshape(real.shape) - 1], real, owners


def _without_autocast(device: torch.device) -> AbstractContextManager[object]:
    """Under mixed precision, the matrix products here would keep only three digits."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()
