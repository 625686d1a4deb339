"""Grouped effects with few levels, by Laplace's method on dense matrices of levels by levels.

With K = Z S² Zᵀ for a diagonal S, the levels have the posterior covariance
C = S (I + S Zᵀ W Z S)⁻¹ S, and (I + W K)⁻¹ = I − W Z C Zᵀ.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from cvc_torch.effects.base import Effect
from cvc_torch.families import Family
from cvc_torch.inputs import Floats, Rows
from cvc_torch.learners.glmm.laplace import Laplace, Scaling
from cvc_torch.learners.glmm.newton import Point, maximise
from cvc_torch.learners.glmm.solution import Solution
from cvc_torch.learners.glmm.stack import Stack, padded

# Past this many levels GPBoost's sparse factors are faster, and sooner if it needs no mode.
_MOST_LEVELS, _MOST_GAUSSIAN_LEVELS = 100, 50


def has_few_levels(terms: Sequence[Effect], family: Family) -> bool:
    """Whether `fit_grouped` suits these active terms."""
    groupings = [term.as_grouping() for term in terms]
    levels = sum(np.inf if own is None else own.groups.max() + 1 for own in groupings)
    return levels <= (_MOST_GAUSSIAN_LEVELS if family.quadratic else _MOST_LEVELS)


def fit_grouped(
    stack: Stack,
    family: Family,
    terms: Sequence[Sequence[Effect]],
    rough: Sequence[Solution],
    last_gain: float,
) -> list[Solution]:
    """Maximise each member's likelihood, given its terms and its GLM."""
    groupings = [list(filter(None, (term.as_grouping() for term in own))) for own in terms]
    mean_squares = np.array([[g.mean_square for g in own] for own in groupings])
    codes = padded([np.column_stack([g.groups for g in own]) for own in groupings])
    loadings = padded([np.column_stack([g.values for g in own]) for own in groupings])
    loadings = loadings / np.sqrt(mean_squares)[:, None] * stack.present[..., None]
    counts = codes.max(axis=(0, 1)) + 1
    codes, owners = codes + counts.cumsum() - counts, np.repeat(np.arange(len(counts)), counts)
    scaling = Scaling.of(stack, family, terms[0], rough, mean_squares)
    scores = scaling.stack.scores(scaling.start[:, : stack.design.shape[2]])

    def likelihood(members: Rows, parameters: Floats) -> Point:
        sigmas = parameters[:, scaling.space.is_sigma]
        prior = _Levels(codes[members], loadings[members], owners, sigmas)
        fit = Laplace(scaling.stack.take(members), family, prior, parameters, scores[members])
        scores[members] = fit.scores
        return scaling.in_sigmas(fit.point(), parameters)

    found = maximise(likelihood, scaling.start, scaling.space, last_gain, correction=np.zeros(1))
    return scaling.solutions(found)


class _Levels:
    """K, from each row's level and loading in each term, shape (b, n, k), and σ, shape (b, k)."""

    def __init__(self, codes: Rows, loadings: Floats, owners: Rows, sigmas: Floats) -> None:
        count, n_rows, n_terms = codes.shape
        self.shape, self.sigmas = (count, len(owners)), sigmas[:, owners]
        self.membership = 1.0 * (owners[:, None] == np.arange(n_terms))
        flat = codes + len(owners) * np.arange(count)[:, None, None]
        starts = np.arange(0, flat.size + 1, n_terms)
        self._rows = sparse.csr_array(
            (loadings.ravel(), flat.ravel(), starts), shape=(count * n_rows, self.sigmas.size)
        )
        self._columns = self._rows.T
        # Where each row's products of two loadings belong in Zᵀ W Z, shape (k², b, n).
        pairs = [(i, j) for i in range(n_terms) for j in range(n_terms)]
        self.cells = np.array([flat[..., i] * len(owners) + codes[..., j] for i, j in pairs])
        self.products = np.array([loadings[..., i] * loadings[..., j] for i, j in pairs])

    def by_level(self, values: Floats) -> Floats:
        """Zᵀ values, from shape (b, n, m) to (b, q, m)."""
        return (self._columns @ values.reshape(-1, values.shape[2])).reshape(*self.shape, -1)

    def by_row(self, values: Floats) -> Floats:
        """Z values, from shape (b, q, m) to (b, n, m)."""
        width = values.shape[2]
        return (self._rows @ values.reshape(-1, width)).reshape(len(values), -1, width)

    def times(self, alpha: Floats) -> Floats:
        return self.by_row(self.sigmas[..., None] ** 2 * self.by_level(alpha[..., None]))[..., 0]

    def given(self, weights: Floats) -> "_LevelPosterior":
        return _LevelPosterior(self, weights)


class _LevelPosterior:
    def __init__(self, levels: _Levels, weights: Floats) -> None:
        count, size = levels.shape
        sums = np.bincount(
            levels.cells.ravel(), (levels.products * weights).ravel(), count * size**2
        )
        self._levels, self._weights, self._gram = levels, weights, sums.reshape(count, size, size)
        scale = levels.sigmas[:, :, None] * levels.sigmas[:, None]
        self._precision = scale * self._gram + np.eye(size)
        self._covariance = scale * np.linalg.inv(self._precision)

    def solve(self, right: Floats) -> Floats:
        explained = self._levels.by_row(self._covariance @ self._levels.by_level(right))
        return right - self._weights[..., None] * explained

    def log_determinant(self) -> Floats:
        return np.linalg.slogdet(self._precision)[1]

    def summary(self, alpha: Floats) -> tuple[Floats, Floats, Floats]:
        levels, gram = self._levels, self._gram
        variances = (self._covariance.ravel()[levels.cells] * levels.products).sum(axis=0)
        spread = levels.by_row(levels.by_level(alpha[..., None]) * levels.membership)
        diagonal = gram.diagonal(axis1=1, axis2=2) - (gram @ self._covariance * gram).sum(axis=2)
        return variances, spread, diagonal @ levels.membership
