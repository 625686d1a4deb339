"""One random intercept, fitted by Newton's method on the adaptive Gauss–Hermite likelihood.

Laplace's method, which is all that GPBoost offers, understates the variance of small clusters.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from cvc_torch.effects.base import Covariance
from cvc_torch.families import Family
from cvc_torch.inputs import Floats, Rows
from cvc_torch.learners.glmm.solution import HUGE_VARIANCE, Solution
from cvc_torch.nn.quadrature import adapted_rule, normal_rule, posterior_modes

_MAX_STEPS, _MAX_HALVINGS = 100, 12
_MAX_SIGMA = 2 * math.sqrt(HUGE_VARIANCE)
# Newton's error squares at each step, so a last step that is this small leaves next to none.
_LAST_GAIN, _LAST_STEP = 1e-5, 3e-3
_ESCAPE = 0.1
_STARTING_ROWS, _STARTING_CLUSTERS = 10_000, 200
_CACHED_ENTRIES = 2**14


def fit_adaptive(
    design: Floats,
    y: Floats,
    offset: Floats,
    family: Family,
    clusters: Rows,
    variance: float | None,
) -> Solution:
    """Maximise over the coefficients and, unless `variance` is given, the intercept's σ."""
    parameters = np.zeros(design.shape[1] + 1)
    parameters[0] = family.constant_score(y) - offset.mean()
    parameters[-1] = 1.0 if variance is None else math.sqrt(variance)
    # Three nodes and some of the clusters bring the parameters close, for a fraction of the cost.
    stride = max(1, min(len(y) // _STARTING_ROWS, (clusters.max() + 1) // _STARTING_CLUSTERS))
    some = np.flatnonzero(clusters % stride == 0)
    rough = _Likelihood(design[some], y[some], offset[some], family, clusters[some] // stride)
    parameters, point, _ = _climb(rough, parameters, 3, variance is None, len(some) * 1e-3, 8)
    likelihood = rough if stride == 1 else _Likelihood(design, y, offset, family, clusters)
    for _ in range(3):
        nodes = _nodes_for(point.width)
        parameters, point, converged = _climb(
            likelihood, parameters, nodes, variance is None, _LAST_GAIN, _MAX_STEPS
        )
        # The rule has some slack, so a width just past its bound needs no second climb.
        if _nodes_for(0.8 * point.width) <= nodes:
            break
    fitted = Covariance(float(parameters[-1] ** 2) if variance is None else variance)
    return Solution(parameters[:-1], (fitted,), 1.0, point.value, converged)


def _nodes_for(width: float) -> int:
    """The wider an intercept's posterior on the score's scale, the less Gaussian it can be."""
    return 7 if width < 0.7 else 15 if width < 1.3 else 31 if width < 2 else 75


@dataclass(frozen=True, eq=False)
class _Point:
    value: float
    gradient: Floats
    information: Floats
    width: float


class _Likelihood:
    """Given its nodes z, the model is a mixture of GLMs with z as one more covariate."""

    def __init__(
        self, design: Floats, y: Floats, offset: Floats, family: Family, clusters: Rows
    ) -> None:
        order = np.argsort(clusters, kind="stable")
        self._design, self._offset, self._family = design[order], offset[order], family
        self._y, self._clusters = torch.from_numpy(y[order]), torch.from_numpy(clusters[order])
        self._starts = np.concatenate([[0], np.bincount(clusters).cumsum()]).astype(np.int32)
        self._positions = np.arange(len(y), dtype=np.int32)
        self._modes: Tensor | None = None

    def at(self, parameters: Floats, nodes: int) -> _Point:
        """The log-likelihood with its gradient and observed information."""
        design, clusters, sigma = self._design, self._clusters, parameters[-1]
        scores = torch.from_numpy(self._offset + design @ parameters[:-1])
        sigmas = scores.new_full((len(self._starts) - 1,), sigma)
        modes, spreads = posterior_modes(
            self._family, scores, self._y, clusters, sigmas, start=self._modes
        )
        points, weights = map(torch.tensor, normal_rule(nodes))
        z, log_weights = (t.numpy() for t in adapted_rule(modes, spreads, points, weights.log()))

        log_joint = np.empty_like(z)
        node_scores = np.empty((nodes, len(z), len(parameters)))
        curvatures = np.empty((nodes, len(scores)))
        for some in self._chunks(nodes):
            own = z.T[some]
            shifted = scores + torch.from_numpy(self._by_row(sigma * own))
            y = self._y.expand_as(shifted)
            slopes, curvatures[some] = (t.numpy() for t in self._family.derivatives(y, shifted))
            log_joint[:, some] = self._sums(self._family.log_prob(y, shifted).numpy()).T
            node_scores[some, :, :-1] = (self._weighted(slopes) @ design).reshape(*own.shape, -1)
            node_scores[some, :, -1] = self._sums(slopes) * own
        joint = torch.from_numpy(log_joint + log_weights)
        value = float(joint.logsumexp(1).sum())
        if not math.isfinite(value):
            return _Point(-math.inf, parameters * math.nan, np.eye(len(parameters)), 0.0)
        self._modes = modes
        posterior = joint.softmax(1).numpy().T
        # A far node of no weight may have overflowed.
        node_scores[posterior == 0] = 0
        cluster_scores = np.einsum("qg,qgp->gp", posterior, node_scores)
        deviations = (node_scores - cluster_scores) * np.sqrt(posterior)[..., None]
        deviations = deviations.reshape(-1, len(parameters))
        information = self._complete_information(posterior, z.T, curvatures)
        width = float(sigma * spreads.quantile(0.9))
        return _Point(value, cluster_scores.sum(0), information - deviations.T @ deviations, width)

    def _complete_information(self, posterior: Floats, z: Floats, curvatures: Floats) -> Floats:
        """The information if z were observed, averaged over its posterior."""
        design = self._design
        total, with_z, z_with_z = np.zeros(len(design)), np.zeros(len(design)), 0.0
        for some in self._chunks(len(z)):
            weighted = self._by_row(posterior[some]) * np.minimum(curvatures[some], 1e300)
            total += weighted.sum(axis=0)
            z_with_z += np.sum(self._sums(weighted) * z[some] ** 2)
            with_z += np.einsum("qn,qn->n", weighted, self._by_row(z[some]))
        mixed = with_z @ design
        return np.block([[design.T * total @ design, mixed[:, None]], [mixed, z_with_z]])

    def _chunks(self, nodes: int) -> list[slice]:
        """As many nodes at a time as keep the arrays in cache."""
        size = max(1, _CACHED_ENTRIES // len(self._design))
        return [slice(start, start + size) for start in range(0, nodes, size)]

    def _by_row(self, values: Floats) -> Floats:
        return np.repeat(values, np.diff(self._starts), axis=-1)

    def _sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self._starts[:-1], axis=-1)

    def _weighted(self, values: Floats) -> sparse.csr_array:
        """For values (nodes, n), a row for each node and cluster that holds that cluster's."""
        nodes, n_rows = values.shape
        ends = self._starts[1:] + n_rows * np.arange(nodes, dtype=np.int32)[:, None]
        starts = np.append(np.int32(0), ends)
        columns = np.tile(self._positions, nodes)
        return sparse.csr_array((values.ravel(), columns, starts), shape=(ends.size, n_rows))


def _climb(
    likelihood: _Likelihood,
    parameters: Floats,
    nodes: int,
    free_sigma: bool,
    last_gain: float,
    max_steps: int,
) -> tuple[Floats, _Point, bool]:
    point = likelihood.at(parameters, nodes)
    for _ in range(max_steps):
        if not math.isfinite(point.value):
            break
        pinned = parameters[-1] >= _MAX_SIGMA and point.gradient[-1] > 0
        free = slice(None) if free_sigma and not pinned else slice(-1)
        values, vectors = np.linalg.eigh(point.information[free, free])
        step = np.zeros_like(parameters)
        # Absolute eigenvalues keep the step uphill where the likelihood is not concave in σ.
        step[free] = vectors @ (vectors.T @ point.gradient[free] / np.abs(values).clip(1e-10))
        gain = float(step @ point.gradient / 2)
        step *= min(1, max(3, np.abs(parameters).max()) / max(np.abs(step).max(), 1e-300))
        # At σ = 0 the slope vanishes whatever the data, so only the curvature tells a summit.
        if free_sigma and parameters[-1] < _ESCAPE and point.information[-1, -1] < 0:
            step[-1] = _ESCAPE
        elif gain < last_gain or (gain < 1 and np.abs(step).max() < _LAST_STEP):
            summit = replace(point, value=point.value + gain)
            return _bounded(parameters + step, free_sigma), summit, True
        for _ in range(_MAX_HALVINGS):
            trial = _bounded(parameters + step, free_sigma)
            if (reached := likelihood.at(trial, nodes)).value > point.value:
                break
            step /= 2
        else:
            # What is left to gain is within the quadrature's own error.
            return parameters, point, gain < 0.05
        parameters, point = trial, reached
    return parameters, point, False


def _bounded(parameters: Floats, free_sigma: bool) -> Floats:
    if free_sigma:
        parameters[-1] = min(abs(parameters[-1]), _MAX_SIGMA)
    return parameters
