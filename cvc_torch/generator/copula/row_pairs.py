"""Samples of pairs of rows, on which the labels' dependence is measured in linear time."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from cvc_torch.effects.partitions import rows_by_block
from cvc_torch.inputs import Floats, Rows

_ANCHORS, _RANDOM, _NEAREST = 3000, 12, 8
_MOST_PAIRS_WITHOUT_POINTS = 200_000
_DISTANCES_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False)
class RowPairs:
    """Distinct pairs of positions, each with first < second."""

    first: Rows
    second: Rows

    @classmethod
    def joined(cls, firsts: list[Rows], seconds: list[Rows]) -> Self:
        """The distinct pairs among these."""
        first, second = (np.concatenate([np.empty(0, np.intp), *own]) for own in (firsts, seconds))
        base = max(first.max(initial=0), second.max(initial=0)) + 1
        codes = np.minimum(first, second) * base + np.maximum(first, second)
        return cls(*np.divmod(np.unique(codes[first != second]), base))

    def __len__(self) -> int:
        return len(self.first)

    def distances(self, points: Floats) -> Floats:
        """The distance between the rows of each pair."""
        return np.linalg.norm(points[self.first] - points[self.second], axis=1)


def pairs_within(blocks: Rows, points: Floats | None, apart: Rows | None = None) -> RowPairs:
    """Pairs of rows in one block: random ones, and with `points` also each row's nearest.

    With `apart`, only pairs whose rows differ in it.
    """
    rng, sizes = np.random.default_rng(0), np.bincount(blocks)
    anchors = rng.permutation(np.flatnonzero(sizes[blocks] > 1))
    if points is None:
        first = np.resize(anchors, min(4 * _RANDOM * len(anchors), _MOST_PAIRS_WITHOUT_POINTS))
    else:
        anchors = anchors[:_ANCHORS]
        first = np.tile(anchors, _RANDOM)
    order, starts = np.argsort(blocks, kind="stable"), sizes.cumsum() - sizes
    firsts, seconds = [first], [order[starts[blocks[first]] + rng.integers(sizes[blocks[first]])]]
    if points is not None and len(anchors):
        for group in filter(len, rows_by_block(blocks[anchors])):
            block = blocks[anchors[group[0]]]
            members = order[starts[block] : starts[block] + sizes[block]]
            chunks = -(-len(group) * len(members) // _DISTANCES_AT_ONCE)
            for own in np.array_split(anchors[group], min(chunks, len(group))):
                nearest = _nearest(points, own, members, apart)
                firsts.append(np.repeat(own, nearest.shape[1]))
                seconds.append(nearest.ravel())
    pairs = RowPairs.joined(firsts, seconds)
    kept = slice(None) if apart is None else apart[pairs.first] != apart[pairs.second]
    return RowPairs(pairs.first[kept], pairs.second[kept])


def _nearest(points: Floats, anchors: Rows, members: Rows, apart: Rows | None) -> Rows:
    distances = cdist(points[anchors], points[members], "sqeuclidean")
    if apart is not None:
        distances[apart[anchors, None] == apart[members]] = np.inf
    # One more, as a row is its own nearest.
    count = min(_NEAREST + 1, len(members))
    return members[np.argpartition(distances, count - 1, axis=1)[:, :count]]
