"""The marginal log-likelihood of clusters that have several random coefficients.

A cluster's rows have y ~ family(score + Z u), with u standard normal in k dimensions. The columns
of Z are the covariates times their standard deviations. With W the rows' curvatures at the mode
û, and L Lᵀ = I + Zᵀ W Z, a normal rule with points z and weights w gives

    p(y) ≈ Σ w · p(y | u) · φ(u) / φ(z) / det L,    u = û + L⁻ᵀ z.

For Gaussian labels one point is exact: it is the Woodbury identity for N(score, σ² I + Z Zᵀ).
"""

import torch
from torch import Tensor

from cvc_torch.families import Family
from cvc_torch.nn.devices import all_settled
from cvc_torch.nn.integrals import safe_log_prob
from cvc_torch.nn.quadrature import MAX_NEWTON_STEPS, cluster_sums, multivariate_rule, rule_like


class RandomCoefficients:
    """Rows in `count` clusters. `design` is Z, shape (n, k); the other tensors have shape (n,)."""

    def __init__(
        self,
        family: Family,
        scores: Tensor,
        y: Tensor,
        design: Tensor,
        dispersion: Tensor,
        clusters: Tensor,
        count: int,
    ) -> None:
        self._family, self._scores, self._y, self._dispersion = family, scores, y, dispersion
        self._design, self._clusters, self._count = design, clusters, count

    def log_likelihood(self, nodes: int) -> Tensor:
        """Shape (count,)."""
        nodes = 1 if self._family.quadratic else nodes
        z, log_weights = rule_like(self._scores, multivariate_rule, self._design.shape[1], nodes)
        mode, root = self.posterior()
        u = mode + torch.linalg.solve_triangular(root.mT, z, upper=True)
        scores = self._scores[:, None] + self._effects(u)
        log_probs = safe_log_prob(self._family, self._y[:, None], scores, self._dispersion[:, None])
        terms = self._sums(log_probs) + log_weights + (z**2 - u**2).sum(1) / 2
        return terms.logsumexp(1) - root.diagonal(dim1=1, dim2=2).log().sum(1)

    def posterior(self) -> tuple[Tensor, Tensor]:
        """The modes, shape (count, k, 1), and L, shape (count, k, k)."""
        mode = self._design.new_zeros(self._count, self._design.shape[1], 1)
        tolerance = torch.finfo(mode.dtype).eps ** 0.4
        with torch.no_grad():
            for taken in range(0 if self._family.quadratic else MAX_NEWTON_STEPS):
                step = self._newton(mode)[0]
                moves = self._effects(step)[:, 0].abs()
                stride = moves.new_full((self._count,), tolerance**2)
                stride.scatter_reduce_(0, self._clusters, moves, "amax")
                # This damping cannot overshoot if the curvature changes at most e-fold per unit.
                mode += (stride.log1p() / stride)[:, None, None] * step
                if all_settled(stride > tolerance, taken):
                    break
        # One more step, with gradients, carries the mode's derivative.
        step, root = self._newton(mode)
        return mode + step, root if self._family.quadratic else self._newton(mode + step)[1]

    def _newton(self, u: Tensor) -> tuple[Tensor, Tensor]:
        scores, design = self._scores + self._effects(u)[:, 0], self._design[..., None]
        slopes, curvatures = self._family.derivatives(self._y, scores, self._dispersion)
        gradient = self._sums(slopes[:, None, None] * design) - u
        precision = self._sums(curvatures[:, None, None] * design * design.mT)
        # Rounding must not make the precision of a cluster with few rows singular.
        jitter = 4 * torch.finfo(u.dtype).eps * precision.diagonal(dim1=1, dim2=2)
        root = torch.linalg.cholesky_ex(precision + torch.diag_embed(1 + jitter)).L
        half = torch.linalg.solve_triangular(root, gradient, upper=False)
        return torch.linalg.solve_triangular(root.mT, half, upper=True), root

    def _effects(self, u: Tensor) -> Tensor:
        """Z u for each row, from u of shape (count, k, points)."""
        return (self._design[..., None] * u.index_select(0, self._clusters)).sum(1)

    def _sums(self, values: Tensor) -> Tensor:
        return cluster_sums(values, self._clusters, self._count)
