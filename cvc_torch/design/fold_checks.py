"""What the user's folds mean: are they a random split, and do they suit the shared effects?"""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.spatial import KDTree
from sklearn import model_selection

from cvc_torch import tuning
from cvc_torch.effects.base import Effect
from cvc_torch.effects.fold import Fold
from cvc_torch.effects.partitions import indicator
from cvc_torch.inputs import Floats, Inputs, Rows, as_pandas, to_numpy

_SHUFFLING = (
    *(model_selection.ShuffleSplit, model_selection.StratifiedShuffleSplit),
    *(model_selection.RepeatedKFold, model_selection.RepeatedStratifiedKFold),
    model_selection.LeaveOneOut,
)
_MOST_ROWS, _MOST_COLUMNS, _MOST_FOLDS = 20_000, 200, 50


def are_random(
    cv: Any, folds: Sequence[Fold], X: Inputs, y: Floats, effects: Sequence[Effect]
) -> bool:
    """Whether the folds forbid nothing, so that any row may help to predict any other.

    Folds that are not known to be random count as such if each trains on all its other rows, and
    its test rows are unrelated to the rows' order, labels, features and units.
    """
    shuffled = type(cv) in (model_selection.KFold, model_selection.StratifiedKFold) and cv.shuffle
    if isinstance(cv, Integral) or type(cv) in _SHUFFLING or shuffled:
        return True
    n = len(y)
    if any(len(np.union1d(fold.train, fold.test)) < n for fold in folds):
        return False
    tested = [np.isin(np.arange(n), fold.test) for fold in folds[:_MOST_FOLDS]]
    # Ranks keep an outlier from passing for a pattern.
    some = np.sort(np.random.default_rng(0).permutation(n)[:_MOST_ROWS])
    columns = stats.rankdata(np.column_stack([some, y[some], *_columns(X, some)]), axis=0)
    chances = [_chance_of_means(columns, [own[some] for own in tested])]
    for blocks in (np.arange(n) // 2, *(effect.blocks for effect in effects)):
        chances.append(_chance_of_grouping(blocks, tested))
    return min(chances) * len(chances) > tuning.RANDOM_FOLDS_LEVEL


def separates(folds: Sequence[Fold], effect: Effect) -> bool:
    """Whether test rows mostly lack a relative in training that random folds would give them."""
    relative = _relatives(effect)
    found = expected = 0.0
    for fold in folds:
        related = fold.test[relative[fold.test] != fold.test]
        found += np.isin(relative[related], fold.train).sum()
        expected += len(related) * len(fold.train) / len(effect)
    return bool(found < expected / 2 - 2 * np.sqrt(expected) + 1)


def _relatives(effect: Effect) -> Rows:
    """For each row, its nearest row or a random one of its unit; itself if there is none."""
    rows, rng = np.arange(len(effect)), np.random.default_rng(0)
    if effect.row_points is not None:
        near = KDTree(effect.row_points).query(effect.row_points, 2)[1]
        return np.where(near[:, 0] == rows, near[:, 1], near[:, 0])
    order = np.lexsort([rng.random(len(rows)), effect.blocks])
    following, ends = np.roll(order, -1), np.bincount(effect.blocks).cumsum()
    following[ends - 1] = order[np.append(0, ends[:-1])]
    return following[np.argsort(order)]


def _columns(X: Inputs, rows: Rows) -> list[Floats]:
    if isinstance(X := as_pandas(X), pd.DataFrame):
        first = X.iloc[rows, :_MOST_COLUMNS].select_dtypes(
            ["number", "bool", "category", "datetime"]
        )
        return [pd.factorize(column, sort=True)[0] for _, column in first.items()]
    if getattr(X, "ndim", 0) != 2 or sparse.issparse(X):
        return []
    array = to_numpy(X[:, :_MOST_COLUMNS][rows])
    return list(np.nan_to_num(array.T)) if array.dtype.kind in "biuf" else []


def _chance_of_means(columns: Floats, tested: list[np.ndarray]) -> float:
    """How likely random folds are to have a mean as far from the others', in any column."""
    n, spreads = len(columns), columns.std(axis=0)
    scaled = (columns - columns.mean(axis=0))[:, spreads > 0] / spreads[spreads > 0]
    # The mean of a few rows is far from normal where a value is rare, hence the allowance of one.
    excess = [
        (np.abs(scaled[own].sum(axis=0)) - np.abs(scaled).max(axis=0))
        / np.sqrt(max(own.sum() * (n - own.sum()) / (n - 1), 1e-12))
        for own in tested
    ]
    return float(2 * np.size(excess) * stats.norm.sf(np.max(excess)))


def _chance_of_grouping(blocks: Rows, tested: list[np.ndarray]) -> float:
    """How likely random folds are to test as many pairs of one unit's rows together."""
    n, sizes = len(blocks), np.bincount(blocks)
    counts = indicator(blocks).T @ np.column_stack(tested)
    linked = (sizes * (sizes - 1)).sum() / (n * (n - 1))
    totals = counts.sum(axis=0)
    together, expected = (counts * (counts - 1)).sum() / 2, linked * (totals @ (totals - 1)) / 2
    # Pairs within large units are dependent, so a small excess proves nothing.
    return float(stats.poisson.sf(together - 1, 1.25 * expected + 1e-9))
