"""Fitting a copula to the products of residuals, r_i · r_j, over pairs of linked rows.

Their expectation is h_ij(ρ_ij) = Σ_k (a_ik · a_jk) ρ_ij^k, with ρ_ij = Σ_e share_e K_e(i, j) and
K_e the correlation under term e. Random slopes give z_i the variance v_i = 1 + Σ_e share_e
(K_e(i, i) − 1), and ρ_ij is then divided by √(v_i v_j).

The shares minimise the squared misses, summed over cells of pairs that are linked alike. w_cv
depends on the labels through these covariances, so matching them keeps it in proportion to the
data even where the marginals are only roughly right.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, stats

from cvc_torch import tuning
from cvc_torch.effects.base import Covariance, Effect
from cvc_torch.effects.partitions import indicator, intersect, within_clusters
from cvc_torch.generator.copula.look_alikes import FeatureSpace
from cvc_torch.generator.copula.marginals import ORDERS, Marginal, excess_variances
from cvc_torch.generator.copula.row_pairs import RowPairs, pairs_within
from cvc_torch.generator.model import LookAlikes
from cvc_torch.inputs import Floats, Rows
from cvc_torch.learners.glmm.basis import Basis
from cvc_torch.metrics.base import indicators

# Pairs share a cell if their K, and their K(i, i), round alike at so many steps per unit.
_CELLS_PER_KERNEL, _CELLS_PER_EXCESS = 20, 2
_ENTRIES_AT_ONCE, _SIMULATED_ENTRIES = 2**22, 2**20
# The kernel's length is tried at these quantiles of the pairs' distances.
_LENGTH_QUANTILES = (0.005, 0.02, 0.06, 0.15, 0.35, 0.6, 0.9)
_FEWEST_PAIRS, _BIN_PAIRS = 50, 150


@dataclass(frozen=True, eq=False)
class Products:
    """Pairs of rows, with the product of their residuals and the coefficients of its h.

    Attributes:
        uneven: The positions of the terms that make v differ between rows.
        excess: Their K(i, i) − 1 on both rows of each pair, shape (pairs, 2, uneven).
    """

    pairs: RowPairs
    observed: Floats
    coefficients: Floats
    uneven: Rows
    excess: Floats

    @classmethod
    def of(
        cls, pairs: RowPairs, marginal: Marginal, y: Floats, terms: Sequence[Effect]
    ) -> "Products":
        """The products of these pairs."""
        residuals = _without_common_slopes(marginal.residuals(y), terms)
        rows, places = np.unique([pairs.first, pairs.second], return_inverse=True)
        hermite = marginal.hermite(rows) * marginal.weights[rows, None, None]
        places = places.reshape(2, -1)
        chunks = 1 + len(pairs) * hermite[:1].size // _ENTRIES_AT_ONCE
        coefficients = [
            np.einsum("pck,pck->pk", hermite[first], hermite[second])
            for first, second in np.array_split(places, chunks, axis=1)
        ]
        excess = excess_variances(terms)
        uneven = np.flatnonzero(excess.any(axis=0) & marginal.needs_unit_variance)
        ends = excess[:, uneven][np.column_stack([pairs.first, pairs.second])]
        return cls(pairs, _products(residuals, pairs), np.concatenate(coefficients), uneven, ends)

    def correlations(self, kernels: Floats, shares: Floats, excess: Floats | None = None) -> Floats:
        """ρ of each pair, or of each cell if `kernels` and `excess` are the cells' means."""
        variances = 1 + (self.excess if excess is None else excess) @ shares[self.uneven]
        # Shares that add up to more than 1, as a search may try, can leave a row no variance.
        return kernels @ shares / np.sqrt(variances.clip(min=1e-6).prod(axis=1))

    def expected(self, correlations: Floats) -> Floats:
        """h of each pair."""
        return _series(self.coefficients, correlations)

    def refined_fit(self, marginal: Marginal, kernels: Floats, known: Floats) -> Floats:
        """The shares, with h rescaled by simulation where its series is only approximate."""
        shares = self.fit(kernels, known)[0]
        if not marginal.family.scores_each_class:
            return shares
        correlations = self.correlations(kernels, shares)
        if correlations.max() < 0.05:
            return shares
        rng, classes = np.random.default_rng(0), marginal.means.shape[1]
        some = rng.integers(len(self.pairs), size=_SIMULATED_ENTRIES // classes)
        rho, (z, own) = correlations[some, None], rng.standard_normal((2, len(some), classes))
        ends = (
            (self.pairs.first[some], z),
            (self.pairs.second[some], rho * z + np.sqrt((1 - rho**2).clip(min=0)) * own),
        )
        first, second = (
            indicators(marginal.labels(rows, normals, np.empty(0)), marginal.family)
            - marginal.means[rows]
            for rows, normals in ends
        )
        ratio = np.sum(first * second) / self.expected(correlations)[some].sum()
        scaled = replace(self, coefficients=self.coefficients * np.clip(ratio, 0.5, 1.5))
        return scaled.fit(kernels, known)[0]

    def fit(self, kernels: Floats, known: Floats) -> tuple[Floats, float]:
        """The shares of `kernels` (pairs, m) where `known` is NaN, and the squared misses."""
        free, shares = np.isnan(known), np.nan_to_num(known)
        unit = self.coefficients[:, 0].mean()
        if not free.any() or unit <= 0:
            return shares, 0.0
        ends = self.excess.reshape(len(kernels), -1)
        keys = np.round(np.hstack([_CELLS_PER_KERNEL * kernels, _CELLS_PER_EXCESS * ends]))
        cells = indicator(intersect(*(keys - keys.min(axis=0).clip(max=0)).T.astype(np.intp))).T
        cells = cells[cells.sum(axis=1) > 0]
        counts = cells.sum(axis=1)
        observed, coefficients, linked, excess = (
            (cells @ own.reshape(len(own), -1)) / counts[:, None]
            for own in (self.observed, self.coefficients, kernels, ends)
        )
        excess = excess.reshape(len(counts), 2, -1)

        def misses(values: Floats) -> Floats:
            shares[free] = values
            correlations = self.correlations(linked, shares, excess)
            errors = (observed[:, 0] - _series(coefficients, correlations)) / unit
            # The shares cannot add up to more than the whole variance.
            return np.append(np.sqrt(counts / counts.sum()) * errors, 30 * max(shares.sum() - 1, 0))

        start = np.full(free.sum(), (1 - shares.sum()) / (free.sum() + 1))
        found = optimize.least_squares(misses, start.clip(min=1e-3), bounds=(0, 1), xtol=1e-5).x
        shares[free] = np.where(found > 1e-4, found, 0)
        shares /= max(shares.sum(), 1)
        return shares, float(np.sum(self.misses(kernels, shares) ** 2))

    def misses(self, kernels: Floats, shares: Floats) -> Floats:
        """Each pair's product less its expectation."""
        return self.observed - self.expected(self.correlations(kernels, shares))


@dataclass(frozen=True, eq=False)
class Dependence:
    """The fitted share and parameters of each term, and any look-alikes."""

    shares: Floats
    covariances: list[Covariance]
    look_alikes: LookAlikes | None = None


def fit_effects(
    marginal: Marginal, y: Floats, terms: Sequence[Effect], known: Floats
) -> Dependence:
    """The terms' shares where `known` is NaN, and the best of each one's candidates."""
    pairs = _linked_pairs(terms, [])
    covariances = [term.candidate_covariances()[0] for term in terms]
    if not len(pairs):
        return Dependence(np.nan_to_num(known), covariances)
    products = Products.of(pairs, marginal, y, terms)
    kernels = _kernels(terms, covariances, pairs)
    # A term that links no pair has nothing to be fitted to.
    known = np.where(np.isnan(known) & ~kernels.any(axis=0), 0, known)
    for position, term in enumerate(terms):
        if len(candidates := term.candidate_covariances()) > 1:
            misses = []
            for candidate in candidates:
                kernels[:, position] = term.covariance_of(candidate, pairs.first, pairs.second)
                misses.append(products.fit(kernels, known)[1])
            covariances[position] = candidates[int(np.argmin(misses))]
            kernels = _kernels(terms, covariances, pairs)
    return Dependence(products.refined_fit(marginal, kernels, known), covariances)


def fit_look_alikes(
    marginal: Marginal,
    y: Floats,
    terms: Sequence[Effect],
    space: FeatureSpace,
) -> tuple[Dependence, float] | None:
    """The fit with a kernel inside one effect's clusters, and its z statistic, if one shows."""
    position, points, models = space
    blocks = terms[position].blocks
    near = pairs_within(blocks, points)
    pairs = _linked_pairs([e for e in terms if e is not terms[position]], [near])
    inside = blocks[pairs.first] == blocks[pairs.second]
    distances = np.where(inside, pairs.distances(points), np.inf)
    if np.sum(inside & (distances > 0)) < _FEWEST_PAIRS:
        return None
    products = Products.of(pairs, marginal, y, terms)
    model_error = _products_across_clusters(
        marginal.residuals(y), points, blocks, models, distances
    )
    products = replace(products, observed=products.observed - model_error)

    covariances = [term.candidate_covariances()[0] for term in terms]
    if any(len(term.candidate_covariances()) > 1 for term in terms):
        covariances = fit_effects(marginal, y, terms, np.full(len(terms), np.nan)).covariances
    kernels, unknown = _kernels(terms, covariances, pairs), np.full(len(terms) + 1, np.nan)
    unknown[:-1][~kernels.any(axis=0)] = 0
    misses = products.misses(kernels, products.fit(kernels, unknown[:-1])[0])
    lengths = np.quantile(distances[inside & (distances > 0)], _LENGTH_QUANTILES)
    likenesses = np.exp(-((distances / lengths[:, None]) ** 2))
    clusters, weights = blocks[pairs.first][inside], products.coefficients[inside, 0]
    evidence = max(
        _trend_statistic(misses[inside], k[inside], weights, clusters) for k in likenesses
    )
    if evidence < tuning.LOOK_ALIKE_EVIDENCE:
        return None
    fits = [products.fit(np.column_stack([kernels, k]), unknown) for k in likenesses]
    best = int(np.argmin([miss for _, miss in fits]))
    *shares, share = products.refined_fit(
        marginal, np.column_stack([kernels, likenesses[best]]), unknown
    )
    if share == 0:
        return None
    scaled = np.round(within_clusters(points, blocks) / lengths[best], 2)
    alike = LookAlikes(position, float(share), scaled)
    return Dependence(np.array(shares), covariances, alike), evidence


def _linked_pairs(terms: Sequence[Effect], others: list[RowPairs]) -> RowPairs:
    every = others + [pairs_within(term.blocks, term.row_points) for term in terms]
    return RowPairs.joined([own.first for own in every], [own.second for own in every])


def _kernels(terms: Sequence[Effect], covariances: list[Covariance], pairs: RowPairs) -> Floats:
    owns = zip(terms, covariances, strict=True)
    return np.column_stack([e.covariance_of(c, pairs.first, pairs.second) for e, c in owns])


def _without_common_slopes(residuals: Floats, terms: Sequence[Effect]) -> Floats:
    """A slope that the marginals miss in every cluster is no part of the random slopes."""
    groupings = filter(None, (term.as_grouping() for term in terms))
    if not (covariates := [own.covariate for own in groupings if own.covariate is not None]):
        return residuals
    features = np.column_stack(covariates)
    design = Basis.of(features).columns(features)
    return residuals - design @ (design.T @ residuals) / len(design)


def _products(residuals: Floats, pairs: RowPairs) -> Floats:
    return np.einsum("pc,pc->p", residuals[pairs.first], residuals[pairs.second])


def _series(coefficients: Floats, correlations: Floats) -> Floats:
    total = np.zeros(len(correlations))
    for order in ORDERS[::-1]:
        total = (total + coefficients[:, order - 1]) * correlations
    return total


def _products_across_clusters(
    residuals: Floats, points: Floats, blocks: Rows, models: Rows, distances: Floats
) -> Floats:
    """The mean product of rows from different clusters that lie as far apart.

    A model errs alike on like inputs, whichever cluster they come from, and that does not leak.
    """
    across = pairs_within(models, points, apart=blocks)
    if len(across) < 2 * _BIN_PAIRS:
        return np.zeros(len(distances))
    apart = across.distances(points)
    order = np.argsort(apart)
    edges = np.unique(np.geomspace(_BIN_PAIRS, len(order), 8).astype(int))[:-1]
    bins, products = np.split(order, edges), _products(residuals, across)
    means = optimize.isotonic_regression(
        [products[own].mean() for own in bins], weights=list(map(len, bins)), increasing=False
    ).x
    centres = [apart[own].mean() for own in bins]
    return np.where(np.isfinite(distances), np.interp(distances, centres, means.clip(min=0)), 0)


def _trend_statistic(misses: Floats, likeness: Floats, weights: Floats, clusters: Rows) -> float:
    """The z statistic for products that rise with likeness within a cluster, or 0.

    Pairs share rows, so it overstates. It is 0 unless the clusters, which are independent, agree.
    """
    clusters = np.unique(clusters, return_inverse=True)[1]
    totals = np.bincount(clusters, weights).clip(min=1e-300)
    centred = likeness - (np.bincount(clusters, weights * likeness) / totals)[clusters]
    terms = misses * np.where(np.abs(centred) > 1e-9, centred, 0)
    # A few clusters hold most of a good model's errors; roots keep them from hiding the rest.
    sums = np.bincount(clusters, terms)
    roots = np.sign(sums) * np.sqrt(np.abs(sums))
    if len(roots) < 2 or roots.mean() <= stats.t.isf(
        tuning.LOOK_ALIKE_LEVEL, len(roots) - 1
    ) * stats.sem(roots):
        return 0.0
    return float(terms.sum() / np.linalg.norm(terms))
