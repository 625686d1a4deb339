"""Ridge regression, and every left-out pair's predictions from one factorisation.

With the hat matrix H, a fit without the rows S predicts them as (I − H_SS)⁻¹ Σ_{k∉S} H_Sk y_k.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from cvc_torch.iid.held_out import ClosedForm, LeftOut
from cvc_torch.inputs import Floats, Rows, check_flag, check_positive

# Where the closed form would magnify rounding by more than this, the rows are refitted instead.
_MAX_MAGNIFICATION = 1e6
_MAX_REFITS = 20_000


@dataclass(frozen=True)
class Ridge(ClosedForm):
    """Minimises Σ (y − xᵀw − b)² + alpha·(‖w‖² + b²), with the classes coded as ±1.

    Its tournament takes one SVD of X and no refits. X is used as given, so scale it first.

    Args:
        alpha: The penalty, above 0.
        penalize_intercept: True is the model of Montoya Perez et al. False drops b² from the
            penalty, as scikit-learn's `Ridge` does.

    Example:
        >>> from cvc_torch import iid
        >>> iid.tournament(iid.Ridge(0.1), [0, 1, 2, 5, 6, 7], [0, 0, 0, 1, 1, 1]).auc
        1.0
    """

    alpha: float = 1.0
    penalize_intercept: bool = field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        check_positive("alpha", self.alpha)
        check_flag("penalize_intercept", self.penalize_intercept)

    def _refit(self, features: Floats, train: Rows, labels: Floats, test: Rows) -> Floats:
        seen, unseen, level = features[train], features[test], 0.0
        if self.penalize_intercept:
            seen, unseen = _with_ones(seen), _with_ones(unseen)
        else:
            centre, level = seen.mean(0), labels.mean()
            seen, unseen = seen - centre, unseen - centre
        left, singular, right = np.linalg.svd(seen, full_matrices=False)
        weights = singular / (singular**2 + self.alpha) * ((labels - level) @ left)
        return unseen @ (weights @ right) + level

    def _left_out(self, features: Floats, labels: Floats) -> LeftOut:
        return _RidgeLeftOut(self, features, labels)

    def _spectrum(self, features: Floats) -> tuple[Floats, Floats, Floats]:
        """The hat matrix's eigenvectors (n, r), its eigenvalues, and one minus those."""
        if self.penalize_intercept:
            basis, singular, _ = np.linalg.svd(_with_ones(features), full_matrices=False)
            total = singular**2 + self.alpha
            return basis, singular**2 / total, self.alpha / total
        # Centring alone would leave the constant vector mixed with the null space of wide data.
        contrasts = _reflect(features - features.mean(0))[1:]
        left, singular, _ = np.linalg.svd(contrasts, full_matrices=False)
        basis = np.pad(left, ((1, 0), (1, 0)))
        basis[0, 0] = 1
        total = singular**2 + self.alpha
        return _reflect(basis), np.r_[1, singular**2 / total], np.r_[0, self.alpha / total]


class _RidgeLeftOut:
    """The closed form, for which H is formed only a block of rows at a time."""

    def __init__(self, ridge: Ridge, features: Floats, labels: Floats) -> None:
        self._ridge, self._features, self._labels = ridge, features, labels
        self._basis, kept, shrunk = ridge._spectrum(features)
        squares = self._basis**2
        # Off the diagonal H and H − I agree. A fit that nearly interpolates has H close to I,
        # and only the second form keeps its digits.
        if len(kept) == len(labels) and shrunk.max() < kept.max():
            self._weights, self._residual_diagonal = -shrunk, squares @ shrunk
        else:
            self._weights, self._residual_diagonal = kept, 1 - squares @ kept
        fitted = self._basis @ (self._weights * (labels @ self._basis))
        self._from_others = fitted - (squares @ self._weights) * labels
        self._min_pivot = np.abs(self._weights).max() / _MAX_MAGNIFICATION
        self._refits = 0

    def singles(self) -> Floats:
        imprecise = self._residual_diagonal <= self._min_pivot
        scores = self._from_others / np.where(imprecise, 1, self._residual_diagonal)
        scores[imprecise] = self._refit_each(np.flatnonzero(imprecise)[:, None])[:, 0]
        return scores

    def pairs(self, first: Rows, second: Rows) -> tuple[Floats, Floats]:
        top = first[0]
        block = (self._basis[top : first[-1] + 1] * self._weights) @ self._basis[top:].T
        hat = block[first - top, second - top]
        diagonal_i, diagonal_j = self._residual_diagonal[first], self._residual_diagonal[second]
        others_i = self._from_others[first] - hat * self._labels[second]
        others_j = self._from_others[second] - hat * self._labels[first]
        determinant = diagonal_i * diagonal_j - hat**2
        imprecise = determinant <= self._min_pivot * np.maximum(
            diagonal_i + diagonal_j, self._min_pivot
        )
        determinant[imprecise] = 1
        score_i = (diagonal_j * others_i + hat * others_j) / determinant
        score_j = (diagonal_i * others_j + hat * others_i) / determinant
        held_out = np.column_stack([first[imprecise], second[imprecise]])
        score_i[imprecise], score_j[imprecise] = self._refit_each(held_out).T
        # Rounding can separate the scores of duplicate rows by more than the tolerance for ties.
        close = np.flatnonzero(np.abs(score_i - score_j) < 1e-6)
        for column in self._features.T if len(close) else ():
            close = close[column[first[close]] == column[second[close]]]
        score_j[close] = score_i[close]
        return score_i, score_j

    def _refit_each(self, held_out: Rows) -> Floats:
        self._refits += len(held_out)
        if self._refits > _MAX_REFITS:
            raise ValueError(
                f"alpha={self._ridge.alpha} is too small for the scale of X: the closed form loses "
                f"its precision on at least {self._refits:,} pairs. Standardise X or raise alpha."
            )
        scores = np.empty(held_out.shape)
        for position, test in enumerate(held_out):
            train = np.delete(np.arange(len(self._labels)), test)
            scores[position] = self._ridge._refit(self._features, train, self._labels[train], test)
        return scores


def _with_ones(features: Floats) -> Floats:
    return np.column_stack([features, np.ones(len(features))])


def _reflect(matrix: Floats) -> Floats:
    """The Householder reflection that swaps the first axis and the constant vector, up to sign."""
    normal = np.full(len(matrix), 1 / math.sqrt(len(matrix)))
    normal[0] += 1
    return matrix - np.outer(normal, normal @ matrix) / normal[0]
