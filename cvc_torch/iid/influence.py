"""The Monte Carlo K-fold estimate of the AUC, and its influence-function standard error.

    Var(AUC) ≈ Σ U_i² / n1² + Σ U_j² / n2²

U is the derivative of the AUC in the weight of a positive row i or a negative row j. The weight
acts on the row's own pairs, and on the chance of each training set that holds the row.
"""

import math
from dataclasses import dataclass

import numpy as np

from cvc_torch.iid.ties import merge_ties
from cvc_torch.inputs import Floats, Rows


@dataclass(frozen=True, eq=False)
class Influence:
    """The AUC, each row's influence on it, each draw's own AUC, and the pairs never drawn."""

    auc: float
    of_positives: Floats
    of_negatives: Floats
    draw_aucs: Floats
    uncovered_pairs: int


def influence(first: Rows, second: Rows, scores: Floats, sizes: tuple[int, int]) -> Influence:
    """Yousef's equations 2d and 43, one positive row at a time to keep n1 × n2 out of memory.

    Args:
        first: Each draw's held-out positives, numbered within their class, shape (M, t1).
        second: The same for the negatives, shape (M, t2).
        scores: The scores of both, positives first, shape (M, t1 + t2).
        sizes: The numbers of positive and of negative rows.
    """
    (n1, n2), (n_draws, t1), t2 = sizes, first.shape, second.shape[1]
    first_scores, second_scores = np.split(merge_ties(scores), [t1], axis=1)
    row_sums, row_uncovered = np.zeros(n1), np.zeros(n1)
    column_sums, column_uncovered = np.zeros(n2), np.zeros(n2)
    wins, draw_effects = np.zeros(n_draws), np.zeros(n_draws)
    ends = np.bincount(first.ravel(), minlength=n1).cumsum()
    for row, cells in enumerate(np.split(np.argsort(first, axis=None), ends[:-1])):
        draws, places = np.divmod(cells, t1)
        negatives = second[draws]
        outcomes = (1 + np.sign(first_scores[draws, places, None] - second_scores[draws])) / 2
        pair_counts = np.bincount(negatives.ravel(), minlength=n2)
        pair_weights = 1 / np.maximum(pair_counts, 1)
        win_rates = np.bincount(negatives.ravel(), outcomes.ravel(), n2) * pair_weights
        # More weight on a draw moves the win rates of the pairs that it holds out by this much.
        draw_effects[draws] += ((outcomes - win_rates[negatives]) * pair_weights[negatives]).sum(1)
        wins[draws] += outcomes.sum(1)
        row_sums[row], row_uncovered[row] = win_rates.sum(), np.sum(pair_counts == 0)
        column_sums += win_rates
        column_uncovered += pair_counts == 0
    uncovered = int(row_uncovered.sum())
    auc = float(row_sums.sum() / (n1 * n2 - uncovered))
    # A pair that no draw held out is given the mean of the others.
    u1 = (
        row_sums + auc * row_uncovered - np.bincount(first.ravel(), draw_effects.repeat(t1), n1)
    ) / n2
    u2 = (
        column_sums
        + auc * column_uncovered
        - np.bincount(second.ravel(), draw_effects.repeat(t2), n2)
    ) / n1
    return Influence(auc, u1 - auc, u2 - auc, wins / (t1 * t2), uncovered)


def draw_standard_errors(found: Influence, fold_sizes: tuple[int, int]) -> dict[str, float]:
    """Equations 15 and 10. The number of folds is class size over fold size, whole or not."""
    classes = (found.of_positives, found.of_negatives)
    folds = [len(u) / size for u, size in zip(classes, fold_sizes, strict=True)]
    return {
        "influence": math.sqrt(sum(u @ u / len(u) ** 2 for u in classes)),
        "draws": math.sqrt(found.draw_aucs.var(ddof=1) / math.sqrt(math.prod(folds))),
    }
