"""The folds behind out-of-fold predictions that were made elsewhere."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from cvc_torch.design.folds import are_labels, ordinary_folds
from cvc_torch.effects.fold import Fold
from cvc_torch.effects.partitions import rows_by_block
from cvc_torch.inputs import Floats, Rows
from cvc_torch.inputs.ids import factorized

_UNTESTED = ("-1", "-1.0")


class _AgainstTheRest(Fold):
    """Lists its training rows only when asked, as there may be a fold for each row."""

    _n_rows: int

    def __init__(self, test: Rows, n_rows: int) -> None:
        vars(self).update(test=test, _n_rows=n_rows)

    @property
    def train(self) -> Rows:
        return np.delete(np.arange(self._n_rows), self.test)


def given_folds(folds: Any, y: Floats) -> list[Fold]:
    """Folds that test no row twice, from `rereadable` labels or (train, test) pairs."""
    if hasattr(folds, "get_n_splits") or isinstance(folds, str) or not isinstance(folds, Iterable):
        raise TypeError(
            "folds must be a fold label per row or (train, test) pairs, as folds that are cut anew "
            f"may not be those behind the predictions; got {folds!r}"
        )
    if are_labels(folds):
        return _labelled(folds, len(y))
    try:
        pairs = ordinary_folds(folds, y, (), seed=0)
    except ValueError as error:
        raise ValueError(f"folds: {str(error).removeprefix('cv').lstrip(': ')}") from None
    counts = np.bincount(np.concatenate([fold.test for fold in pairs]))
    if counts.max() > 1:
        raise ValueError(
            f"folds test row {counts.argmax()} {counts.max()} times, but it has one prediction; "
            "score each repeat by itself, as the mean of several beats any one model"
        )
    return pairs


def _labelled(folds: Any, n_rows: int) -> list[Fold]:
    codes, levels = factorized("folds", folds)
    if len(codes) != n_rows:
        raise ValueError(f"folds has {len(codes)} rows but y has {n_rows}")
    if len(levels) < 2:
        raise ValueError(f"folds must label at least two folds, got only {levels[0]!r}")
    # Folds that are numbered from 0 keep their numbers.
    numbered = all(isinstance(level, int | float | np.number) for level in levels)
    order = np.argsort(levels) if numbered else range(len(levels))
    tests = rows_by_block(codes)
    return [_AgainstTheRest(tests[k], n_rows) for k in order if str(levels[k]) not in _UNTESTED]
