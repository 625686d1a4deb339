"""Nearest neighbours weighted by inverse distance, and their left-out scores without refits.

score(x) = Σ y_i / ‖x − x_i‖, over the k nearest training rows
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from cvc_torch.iid.held_out import ClosedForm, LeftOut
from cvc_torch.inputs import Floats, Rows, check_integer

_BLOCK_CELLS = 2**20
# A distance of zero counts as this share of the widest column's range.
_ZERO_DISTANCE = 1e-8


@dataclass(frozen=True)
class KNN(ClosedForm):
    """Scores a row by Σ y / distance over its k nearest training rows, with y = ±1.

    Its tournament takes one search for neighbours and no refits. Distances are Euclidean, so
    scale X first. Of equally distant rows the earlier is nearer, so shuffle discrete data that
    is sorted by class. An exact duplicate gets a very large but finite weight.

    Example:
        >>> from cvc_torch import iid
        >>> iid.tournament(iid.KNN(1), [0, 1, 2, 5, 6, 7], [0, 0, 0, 1, 1, 1]).auc_lpo
        1.0
    """

    k: int = 3

    def __post_init__(self) -> None:
        check_integer("k", self.k, minimum=1)

    def _refit(self, features: Floats, train: Rows, labels: Floats, test: Rows) -> Floats:
        self._check_training_size(len(train))
        if (np.abs(labels) != 1).any():
            raise ValueError(f"{self} needs the labels -1 and 1, got {np.unique(labels)[:5]}")
        neighbours, weights = _nearest(features, train, test, self.k)
        return (labels[neighbours] * weights).sum(1)

    def _left_out(self, features: Floats, labels: Floats) -> LeftOut:
        self._check_training_size(len(labels) - 2)
        return _NeighboursLeftOut(features, labels, self.k)

    def _check_training_size(self, n_train: int) -> None:
        if self.k > n_train:
            raise ValueError(f"k={self.k} is more than the {n_train} rows that a fit trains on")


class _NeighboursLeftOut:
    """A score changes only if one of the k neighbours is left out; the next nearest replaces it."""

    def __init__(self, features: Floats, labels: Floats, k: int) -> None:
        rows = np.arange(len(labels))
        self._neighbours, weights = _nearest(features, rows, rows, k + 1, skip_self=True)
        votes = labels[self._neighbours] * weights
        # Each sum is made anew, as subtracting a duplicate's huge vote would lose precision.
        self._without = np.stack([np.delete(votes, rank, 1).sum(1) for rank in range(k + 1)])

    def singles(self) -> Floats:
        return self._without[-1]

    def pairs(self, first: Rows, second: Rows) -> tuple[Floats, Floats]:
        return self._score(first, without=second), self._score(second, without=first)

    def _score(self, rows: Rows, without: Rows) -> Floats:
        scores = self.singles()[rows]
        for rank, neighbour in enumerate(self._neighbours.T[:-1]):
            lost = neighbour[rows] == without
            scores[lost] = self._without[rank, rows[lost]]
        return scores


def _nearest(
    features: Floats, train: Rows, test: Rows, k: int, *, skip_self: bool = False
) -> tuple[Rows, Floats]:
    """Each test row's k nearest, as positions in `train`, and their inverse distances."""
    neighbours, distances = np.empty((len(test), k), np.intp), np.empty((len(test), k))
    candidates, step = features[train], max(1, _BLOCK_CELLS // len(train))
    for start in range(0, len(test), step):
        block = slice(start, start + step)
        # cdist takes differences, so duplicates are at exactly zero and equal distances tie.
        between = cdist(features[test[block]], candidates)
        if skip_self:
            between[test[block, None] == train] = np.inf
        row, column = np.nonzero(between <= np.partition(between, k - 1)[:, [k - 1]])
        order = np.lexsort((between[row, column], row))
        starts = np.searchsorted(row, np.arange(len(between)))
        neighbours[block] = column[order[starts[:, None] + np.arange(k)]]
        distances[block] = np.take_along_axis(between, neighbours[block], 1)
    if not distances.all():
        distances[distances == 0] = _ZERO_DISTANCE * (np.ptp(features, axis=0).max() or 1)
    return neighbours, 1 / distances
