"""K-fold estimates of the AUC and Yousef's ad hoc variances, which treat folds as independent.

With a the K1 × K2 table of the AUCs of each positive with each negative fold, and s² a variance:

    all_folds      s²(a) / √(K1·K2)
    matched_folds  s²(diagonal of a) / K
    margins        s²(row means) / K1 + s²(column means) / K2
"""

import math
from itertools import product
from typing import Any

import numpy as np
from scipy.stats import rankdata

from cvc_torch.iid.held_out import Scorer
from cvc_torch.iid.ties import merge_ties
from cvc_torch.inputs import Floats, Rows, as_numeric


def fold_standard_error(errors: Any) -> float:
    """The usual standard error of a K-fold estimate, √(s² / K) (Yousef's equation 6).

    Its square is too low by the covariance of two losses in different folds.

    Args:
        errors: Each fold's mean loss or score, shape (K,), or (repeats, K) for repeated K-fold.
            Repeats are averaged as variances; they do not shrink the standard error.

    Example:
        >>> round(fold_standard_error([0.1, 0.2, 0.3]), 4)
        0.0577
    """
    values = as_numeric("errors", errors).astype(np.float64)
    if values.ndim not in (1, 2) or values.shape[-1] < 2 or values.size == 0:
        raise ValueError(
            f"errors must have shape (folds,) or (repeats, folds) with at least 2 folds, "
            f"got shape {values.shape}"
        )
    return math.sqrt(values.var(axis=-1, ddof=1).mean() / values.shape[-1])


def fold_pair_estimates(
    score: Scorer, positives: Rows, negatives: Rows, folds: tuple[int, int]
) -> tuple[float, dict[str, float]]:
    """The AUC and its standard errors, holding out each positive fold with each negative one.

    `positives` and `negatives`, shape (repeats, class size), list each class's rows in the order
    in which they are cut into folds.
    """
    repeats = len(positives)
    aucs = np.empty((repeats, *folds))
    for (across, first), (down, second) in product(
        _folds_by_size(positives, folds[0]), _folds_by_size(negatives, folds[1])
    ):
        grid = (repeats, first.shape[1], second.shape[1])
        parts = [first[:, :, None], second[:, None]]
        held_out = np.concatenate([np.broadcast_to(p, (*grid, p.shape[-1])) for p in parts], -1)
        scores = score(held_out.reshape(math.prod(grid), -1))
        aucs[:, across, down] = held_out_aucs(scores, first.shape[-1]).reshape(grid)
    shares = _shares(positives.shape[1], folds[0]), _shares(negatives.shape[1], folds[1])
    return summarise_fold_pairs(aucs, *shares)


def summarise_fold_pairs(
    aucs: Floats, positive_shares: Floats, negative_shares: Floats
) -> tuple[float, dict[str, float]]:
    """Equations 8 and 9, from AUCs (repeats, K1, K2) and each fold's share of its class."""
    repeats, k1, k2 = aucs.shape
    by_positive = np.average(aucs, axis=2, weights=negative_shares)
    by_negative = np.average(aucs, axis=1, weights=positive_shares)
    overall = np.average(by_positive, axis=1, weights=positive_shares)[:, None]
    spread1, spread2 = (((m - overall) ** 2).sum() / repeats for m in (by_positive, by_negative))
    errors = {
        "all_folds": math.sqrt(aucs.var(axis=(1, 2), ddof=1).mean() / math.sqrt(k1 * k2)),
        "margins": math.sqrt(spread1 / (k1 * (k1 - 1)) + spread2 / (k2 * (k2 - 1))),
        "margins_mle": math.sqrt(spread1 / k1**2 + spread2 / k2**2),
    }
    if k1 == k2:
        errors = {"matched_folds": fold_standard_error(aucs.diagonal(0, 1, 2)), **errors}
    return float(overall.mean()), errors


def held_out_aucs(scores: Floats, n_positive: int) -> Floats:
    """The AUC of each row of `scores`, whose first `n_positive` columns are the positives."""
    rank_sums = rankdata(merge_ties(scores), axis=1)[:, :n_positive].sum(1)
    wins = rank_sums - n_positive * (n_positive + 1) / 2
    return wins / (n_positive * (scores.shape[1] - n_positive))


def _shares(n_rows: int, folds: int) -> Floats:
    return (n_rows // folds + (np.arange(folds) < n_rows % folds)) / n_rows


def _folds_by_size(rows: Rows, folds: int) -> list[tuple[slice, Rows]]:
    """The larger folds and the smaller: which they are, and their rows (repeats, count, size)."""
    size, larger = divmod(rows.shape[1], folds)
    cut = larger * (size + 1)
    groups = [(slice(larger, None), rows[:, cut:].reshape(len(rows), -1, size))]
    if larger:
        groups.append((slice(larger), rows[:, :cut].reshape(len(rows), larger, -1)))
    return groups
