"""One random intercept, fitted by Newton's method on the adaptive Gauss–Hermite likelihood.

    ℓ = Σ_g log ∫ Π_{i in g} p(y_i | x_iᵀβ + σ z) φ(z) dz

Each cluster's nodes are centred on its posterior mode, and scaled to its posterior spread.
Laplace's method, which is all that GPBoost offers, understates the variance of small clusters.
"""

import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from scipy import sparse

from cvc_torch.effects.base import Covariance
from cvc_torch.families import Family
from cvc_torch.inputs import Floats, Rows
from cvc_torch.learners.glmm.independent import constant_fit
from cvc_torch.learners.glmm.newton import MAX_SIGMA, ParameterSpace, Point, maximise
from cvc_torch.learners.glmm.solution import Solution
from cvc_torch.learners.glmm.stack import Stack
from cvc_torch.nn.quadrature import adapted_rule, normal_rule, posterior_modes

_STARTING_ROWS, _STARTING_CLUSTERS = 10_000, 200
_CACHED_ENTRIES, _CACHED_ROWS = 2**14, 2**15

# A member's design, labels, offset and clusters.
_Rows = tuple[Floats, Floats, Floats, Rows]


def fit_adaptive(
    stack: Stack,
    family: Family,
    constants: Floats,
    clusters: Sequence[Rows],
    variance: float | None,
    last_gain: float,
) -> list[Solution]:
    """Maximise over the coefficients and, unless `variance` is given, the intercept's σ."""
    sigma = np.full(len(stack), 1.0 if variance is None else math.sqrt(variance))
    parameters = np.column_stack([constant_fit(stack, constants), sigma])
    is_sigma = np.arange(parameters.shape[1]) == stack.design.shape[2]
    upper = np.where(is_sigma, MAX_SIGMA, np.inf)
    space = ParameterSpace(
        ~is_sigma | (variance is None), is_sigma, np.full_like(upper, -np.inf), upper
    )
    rows = [_by_cluster((*stack.rows_of(i), own)) for i, own in enumerate(clusters)]
    whole, pending = _Likelihoods(rows, family), np.arange(len(stack))

    # Three nodes and some of the clusters bring the parameters close, for a fraction of the cost.
    some = list(map(_subsample, rows))
    sizes = np.array([len(own[1]) for own in some])
    rough = whole if sizes.sum() == stack.present.sum() else _Likelihoods(some, family)
    found = maximise(partial(rough.at, 3, pending), parameters, space, sizes * 1e-3, max_steps=8)
    parameters, values, converged = found.parameters, found.value, found.converged
    nodes = np.array([_nodes_for(width) for width in rough.widths])
    for _ in range(3):
        for count in np.unique(nodes[pending]).tolist():
            group = pending[nodes[pending] == count]
            found = maximise(partial(whole.at, count, group), parameters[group], space, last_gain)
            parameters[group], values[group] = found.parameters, found.value
            converged[group] = found.converged
        # The rule has some slack, so a width just past its bound needs no second search.
        pending = pending[[_nodes_for(0.8 * whole.widths[i]) > nodes[i] for i in pending]]
        if not len(pending):
            break
        nodes[pending] = [_nodes_for(width) for width in whole.widths[pending]]
    return [
        Solution(own[:-1], (Covariance(variance or float(own[-1] ** 2)),), 1.0, value, done)
        for own, value, done in zip(parameters, values.tolist(), converged.tolist(), strict=True)
    ]


def _by_cluster(rows: _Rows) -> _Rows:
    design, y, offset, clusters = rows
    order = np.argsort(clusters, kind="stable")
    return design[order], y[order], offset[order], clusters[order]


def _subsample(rows: _Rows) -> _Rows:
    design, y, offset, clusters = rows
    stride = max(1, min(len(y) // _STARTING_ROWS, (clusters[-1] + 1) // _STARTING_CLUSTERS))
    some = np.flatnonzero(clusters % stride == 0)
    return design[some], y[some], offset[some], clusters[some] // stride


def _cache_sized_runs(rows: _Rows) -> list[_Rows]:
    """Runs of whole clusters that fit in the cache, so that time grows only as the rows do."""
    design, y, offset, clusters = rows
    firsts = np.unique(np.searchsorted(clusters, clusters[::_CACHED_ROWS]))
    runs = (slice(*ends) for ends in pairwise([*firsts, len(y)]))
    return [(design[run], y[run], offset[run], clusters[run] - clusters[run.start]) for run in runs]


def _nodes_for(width: float) -> int:
    """The wider an intercept's posterior on the score's scale, the less Gaussian it can be."""
    return 7 if width < 0.7 else 15 if width < 1.3 else 31 if width < 2 else 75


class _Likelihoods:
    """The likelihoods of some members, which remember their last modes and posterior widths."""

    def __init__(self, rows: Sequence[_Rows], family: Family) -> None:
        self._pieces, self._family = list(map(_cache_sized_runs, rows)), family
        self._modes = [[np.zeros(piece[3][-1] + 1) for piece in own] for own in self._pieces]
        self.widths = np.zeros(len(rows))

    def at(self, nodes: int, group: Rows, positions: Rows, parameters: Floats) -> Point:
        """The log-likelihood, gradient and observed information of the members group[positions]."""
        members = group[positions]
        counts = np.array([len(self._pieces[i]) for i in members])
        pieces = [piece for i in members for piece in self._pieces[i]]
        starts = [own for i in members for own in self._modes[i]]
        repeated, points, modes, spreads = parameters.repeat(counts, axis=0), [], [], []
        # Small members are taken all together, and a large one a piece at a time.
        for some in (slice(i, i + len(members)) for i in range(0, len(pieces), len(members))):
            joined = _ClusterBatch(pieces[some], self._family)
            point, mode, spread = joined.at(repeated[some], nodes, np.concatenate(starts[some]))
            points.append(point)
            modes += [mode[own] for own in joined.clusters_of]
            spreads += [spread[own] for own in joined.clusters_of]
        firsts = counts.cumsum() - counts
        total = Point.sums(points, firsts)
        for k in np.flatnonzero(np.isfinite(total.value)):
            own = slice(firsts[k], firsts[k] + counts[k])
            self._modes[members[k]], ordered = modes[own], np.sort(np.concatenate(spreads[own]))
            self.widths[members[k]] = parameters[k, -1] * ordered[9 * len(ordered) // 10]
        return total


class _ClusterBatch:
    """The clusters of some members, or pieces of them, end to end.

    Given its nodes z, the model is a mixture of GLMs with z as one more covariate.
    """

    def __init__(self, rows: Sequence[_Rows], family: Family) -> None:
        designs, labels, offsets, clusters = zip(*rows, strict=True)
        self._design = designs[0] if len(rows) == 1 else np.concatenate(designs)
        self._offset, self._y = np.concatenate(offsets), torch.from_numpy(np.concatenate(labels))
        sizes = [np.bincount(own) for own in clusters]
        self._family, self._counts = family, [len(own) for own in sizes]
        self._rows_of = [slice(*ends) for ends in pairwise(np.cumsum([0, *map(len, labels)]))]
        self.clusters_of = [slice(*ends) for ends in pairwise(np.cumsum([0, *self._counts]))]
        self._starts = np.concatenate([[0], *sizes]).cumsum().astype(np.int32)
        self._positions = np.arange(len(self._y), dtype=np.int32)

    def at(self, parameters: Floats, nodes: int, start: Floats) -> tuple[Point, Floats, Floats]:
        """Each member's point, and each cluster's posterior mode and spread."""
        design, sigma = self._design, np.repeat(parameters[:, -1], self._counts)
        fixed = [design[own] @ at[:-1] for own, at in zip(self._rows_of, parameters, strict=True)]
        scores = torch.from_numpy(self._offset + np.concatenate(fixed))
        clusters, sigmas, first = map(
            torch.from_numpy, (self._by_row(np.arange(len(sigma))), sigma, start)
        )
        modes, spreads = posterior_modes(
            self._family, scores, self._y, clusters, sigmas, start=first
        )
        points, weights = map(torch.tensor, normal_rule(nodes))
        z, log_weights = (t.numpy() for t in adapted_rule(modes, spreads, points, weights.log()))

        log_joint = np.empty_like(z)
        node_scores = np.empty((nodes, len(z), parameters.shape[1]))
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
        firsts = [own.start for own in self.clusters_of]
        values = np.add.reduceat(joint.logsumexp(1).numpy(), firsts)
        posterior = joint.softmax(1).numpy().T
        # A far node of no weight may have overflowed.
        node_scores[~(posterior > 0)] = 0
        cluster_scores = np.einsum("qg,qgp->gp", posterior, node_scores)
        deviations = (node_scores - cluster_scores) * np.sqrt(posterior)[..., None]
        information = self._complete_information(posterior, z.T, curvatures)
        for complete, clusters_of in zip(information, self.clusters_of, strict=True):
            flat = deviations[:, clusters_of].reshape(-1, parameters.shape[1])
            complete -= flat.T @ flat
        values[~np.isfinite(values)] = -np.inf
        point = Point(values, np.add.reduceat(cluster_scores, firsts), information)
        return point, modes.numpy(), spreads.numpy()

    def _complete_information(self, posterior: Floats, z: Floats, curvatures: Floats) -> Floats:
        """Each member's information if z were observed, averaged over its posterior."""
        n_rows, width = self._design.shape
        total, with_z, z_with_z = np.zeros(n_rows), np.zeros(n_rows), np.zeros(z.shape[1])
        for some in self._chunks(len(z)):
            weighted = self._by_row(posterior[some]) * np.minimum(curvatures[some], 1e300)
            total += weighted.sum(axis=0)
            z_with_z += np.sum(self._sums(weighted) * z[some] ** 2, axis=0)
            with_z += np.einsum("qn,qn->n", weighted, self._by_row(z[some]))
        information = np.empty((len(self._counts), width + 1, width + 1))
        for own, rows, clusters in zip(information, self._rows_of, self.clusters_of, strict=True):
            design = self._design[rows]
            own[:-1, :-1] = design.T * total[rows] @ design
            own[-1, :-1] = own[:-1, -1] = with_z[rows] @ design
            own[-1, -1] = z_with_z[clusters].sum()
        return information

    def _chunks(self, nodes: int) -> list[slice]:
        """As many nodes at a time as keep the arrays in cache."""
        size = max(1, _CACHED_ENTRIES // len(self._design))
        return [slice(start, start + size) for start in range(0, nodes, size)]

    def _by_row(self, values: np.ndarray) -> np.ndarray:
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
