"""Batches of whole clusters and of near pairs, for `DataLoader(batch_sampler=...)`."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from torch.utils.data import Sampler

from cvc_torch.effects.partitions import rows_by_block
from cvc_torch.effects.space.geometry import as_coordinates
from cvc_torch.inputs import Floats, Rows, check_integer
from cvc_torch.inputs.ids import encode_units
from cvc_torch.seeding import stream


class _EpochSampler(Sampler[list[int]], ABC):
    """Batches that depend on the seed and the epoch alone. Each pass is a new epoch."""

    def __init__(self, seed: int) -> None:
        self._seed, self._epoch = check_integer("seed", seed, minimum=0), 0

    def set_epoch(self, epoch: int) -> None:
        """Make the next pass that of `epoch`, counted from 0, as when training is resumed."""
        self._epoch = check_integer("epoch", epoch, minimum=0)

    def __iter__(self) -> Iterator[list[int]]:
        rng = stream(self._seed, "batch order", self._epoch)
        self._epoch += 1
        for batch in self._batches(rng):
            yield batch.tolist()

    @abstractmethod
    def _batches(self, rng: np.random.Generator) -> list[Rows]: ...


class ClusterBatchSampler(_EpochSampler):
    """Shuffled batches of whole clusters, for `RandomInterceptNLL`. A pass has every row once.

    Args:
        groups: The cluster of each row, shape (n,).
        batch_size: The mean number of rows in a batch. No cluster is split, however large.
        seed: Fixes the batches of every epoch.

    Example:
        >>> sorted(ClusterBatchSampler(["a", "b", "a", "b"], batch_size=2))
        [[0, 2], [1, 3]]
    """

    def __init__(self, groups: Any, *, batch_size: int = 100, seed: int = 0) -> None:
        super().__init__(seed)
        codes = encode_units("groups", groups)[0]
        if not len(codes):
            raise ValueError("groups has no rows")
        self._clusters = rows_by_block(codes)
        batches = -(-len(codes) // check_integer("batch_size", batch_size, minimum=1))
        self._length = min(batches, len(self._clusters))

    def __len__(self) -> int:
        return self._length

    def _batches(self, rng: np.random.Generator) -> list[Rows]:
        parts = np.array_split(rng.permutation(len(self._clusters)), len(self))
        return [np.concatenate([self._clusters[cluster] for cluster in part]) for part in parts]


class NearPairBatchSampler(_EpochSampler):
    """Batches in which rows 0 and 1, 2 and 3, ... are near each other, for `PairwiseSpatialNLL`.

    A pass pairs the rows off afresh and has every row once (but one, if their number is odd).
    Partners range from next neighbours to rows some way off, so that any range can be learnt.

    Args:
        coords: The place of each row, shape (n, d) with d up to 3.
        batch_size: Rows in a batch, an even number.
        seed: Fixes the batches of every epoch.

    Example:
        >>> sampler = NearPairBatchSampler([0.0, 9.0, 0.1, 9.1], batch_size=2)
        >>> sorted(sorted(batch) for batch in sampler)
        [[0, 2], [1, 3]]
    """

    def __init__(self, coords: Any, *, batch_size: int = 100, seed: int = 0) -> None:
        super().__init__(seed)
        self._points = as_coordinates(coords, lonlat=False)
        if len(self._points) < 2:
            raise ValueError(f"coords must have at least 2 rows, got {len(self._points)}")
        self._batch_size = check_integer("batch_size", batch_size, minimum=2)
        if batch_size % 2:
            raise ValueError(f"batch_size must be even, to hold whole pairs; got {batch_size}")

    def __len__(self) -> int:
        return -(-(len(self._points) // 2 * 2) // self._batch_size)

    def _batches(self, rng: np.random.Generator) -> list[Rows]:
        rows = near_pairs(self._points, rng).reshape(-1)
        return np.split(rows, range(self._batch_size, len(rows), self._batch_size))


def near_pairs(points: Floats, rng: np.random.Generator) -> Rows:
    """The rows paired off in random order, shape (n // 2, 2), at distances of many scales."""
    count, dimension = len(points) // 2, points.shape[1]
    rows = rng.permutation(len(points))[: 2 * count]
    rotation = np.linalg.qr(rng.standard_normal((dimension, dimension)))[0]
    # A k-d tree lists neighbours next to each other; the rotation moves its cuts.
    pairs = rows[KDTree(points[rows] @ rotation, leafsize=2).indices].reshape(count, 2)
    # Pairs of one level swap partners within runs of 2^level pairs, up to an eighth of them all.
    levels = rng.integers(max(1, (count // 8).bit_length()), size=count)
    runs = levels * count + (np.arange(count) >> levels)
    pairs[np.argsort(runs, kind="stable"), 1] = pairs[np.lexsort((rng.random(count), runs)), 1]
    return rng.permutation(pairs)


def shuffle_clusters(clusters: Rows, rng: np.random.Generator) -> Rows:
    """The rows, cluster by cluster, with the clusters and the rows of each in random order."""
    rows = rng.permutation(len(clusters))
    ranks = rng.permutation(clusters.max() + 1)
    return rows[np.argsort(ranks[clusters[rows]], kind="stable")]
