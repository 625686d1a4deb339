"""Distributions of the distance from places to their nearest neighbour in another set.

Each is held as its quantile function at `LEVELS`. The Wasserstein distance between two is

    W(P, Q) = ∫ |P(u) − Q(u)| du
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from cvc_torch import tuning
from cvc_torch.effects.fold import Fold
from cvc_torch.inputs import Floats

LEVELS = (np.arange(200) + 0.5) / 200
_SAMPLED_ROWS, _SAMPLED_FOLDS = 10_000, 200


def nearest(points: Floats, queries: Floats) -> Floats:
    """The distance from each of `queries` to the nearest of `points`."""
    return KDTree(points, balanced_tree=False).query(queries)[0]


def quantiles(distances: Floats) -> Floats:
    """The distribution of these distances."""
    return np.sort(distances)[(LEVELS * len(distances)).astype(np.intp)]


def distances_under(points: Floats, folds: Sequence[Fold]) -> Floats:
    """The distribution from test rows to the training rows of their fold."""
    rng = np.random.default_rng(0)
    folds = [folds[index] for index in rng.permutation(len(folds))[:_SAMPLED_FOLDS]]
    share = _SAMPLED_ROWS / sum(len(fold.test) for fold in folds)
    tests = [rng.permutation(fold.test)[: math.ceil(share * len(fold.test))] for fold in folds]
    found = [nearest(points[f.train], points[test]) for f, test in zip(folds, tests, strict=True)]
    return quantiles(np.concatenate(found))


def wasserstein(first: Floats, second: Floats) -> float:
    """W between two distributions."""
    return float(np.abs(first - second).mean())


def share_farther(far: Floats, near: Floats) -> float:
    """The share of `far` left over once each is paired with one of `near` about as far."""
    unpaired = np.searchsorted(near, far / tuning.LIKE_DISTANCE) - np.arange(len(far))
    return float(max(unpaired.max(), 0) / len(far))
