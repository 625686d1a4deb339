"""Folds whose test rows lie as far from the training rows as the targets do from the data.

With P and Q the quantile functions of those two distances, the folds minimise

    W(√P, √Q) / mean(√Q) + penalties

As in kNNDM (Linnenbrink et al., 2024), ever larger pieces of the map are dealt to the folds, and W
is the Wasserstein distance. The roots are taken because a model's error rises fastest at short
distances. Two sizes of piece may be mixed, for targets both inside and outside a sample's clumps.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cvc_torch import tuning
from cvc_torch.effects.blocking import usable_size
from cvc_torch.effects.fold import Fold
from cvc_torch.effects.partitions import rows_by_block
from cvc_torch.effects.space.distances import (
    LEVELS,
    distances_under,
    nearest,
    quantiles,
    share_farther,
    wasserstein,
)
from cvc_torch.effects.space.nested_regions import nested_regions
from cvc_torch.effects.space.pieces import Pieces
from cvc_torch.inputs import Floats, Rows

_SAMPLED_ROWS = 2000
_NEAR_SHARES, _TRIED_MIXTURES = np.arange(1, 20) / 20, 5


@dataclass(frozen=True, eq=False)
class Layout:
    """How the rows are held out, with the distributions of distances that decided it.

    Attributes:
        target_distances: From the targets to the data.
        test_distances: From test rows to their nearest training row.
        random_distances: The same in random folds.
    """

    pieces: Pieces
    target_distances: Floats
    test_distances: Floats
    random_distances: Floats


@dataclass(frozen=True, eq=False)
class _TriedPieces:
    """Pieces, with the distances that their folds give and the penalty for their size."""

    pieces: Pieces
    distances: Floats
    penalty: float

    @classmethod
    def of(cls, pieces: Pieces, distances: Floats, trained: float, n_folds: int) -> "_TriedPieces":
        lost = max(1 - trained / (1 - 1 / n_folds), 0)
        return cls(
            pieces,
            distances,
            tuning.LOST_ROWS_PENALTY * lost + tuning.FEW_PIECES_PENALTY / (pieces.count - 1),
        )

    def cost(self, wanted: Floats) -> float:
        mismatch = wasserstein(np.sqrt(self.distances), np.sqrt(wanted)) / np.sqrt(wanted).mean()
        flattered = max(share_farther(wanted, self.distances) - tuning.TOO_NEAR / 2, 0)
        return float(mismatch + tuning.FLATTERY_PENALTY * flattered + self.penalty)


def matched_layout(points: Floats, target_distances: Floats, n_folds: int) -> tuple[Layout, Rows]:
    """The layout whose distances are most like these, and regions made of its whole pieces."""
    n, partitions = len(points), nested_regions(points)
    if not partitions[0].any():
        raise ValueError("coords must hold at least two distinct places to be matched with targets")
    if partitions[0].max() + 1 < n:
        partitions.insert(0, np.arange(n))
    trials = [_of_one_size(points, codes, n_folds) for codes in partitions]
    best = _best(points, trials, target_distances, n_folds)
    layout = Layout(best.pieces, target_distances, best.distances, trials[0].distances)
    return layout, pd.factorize(_regions(trials, best).large)[0]


def _regions(trials: Sequence[_TriedPieces], best: _TriedPieces) -> Pieces:
    """The finest pieces, from `best` upwards, that an interval may take as independent.

    The parts of one clump are not, and show as rows that lie unusually near to another piece.
    """
    most = min(
        tuning.MOST_REGIONS,
        max(len(best.pieces.large) // tuning.ROWS_PER_REGION, 2),
        best.pieces.count,
    )
    wide = [trial for trial in trials if trial.pieces.count <= most]
    wide = wide[:1] + [
        t for t in wide[1:] if t.pieces.count >= max(most / 2, tuning.FEWEST_REGIONS)
    ]
    near = np.median(best.distances) / 2
    apart = (trial for trial in wide if np.mean(trial.distances < near) <= tuning.ADJOINING_SHARE)
    return next(apart, wide[-1]).pieces


def _best(
    points: Floats, trials: Sequence[_TriedPieces], distances: Floats, n_folds: int
) -> _TriedPieces:
    """The best of `trials`, which start with random folds, and of their mixtures."""
    # Beyond the reach of every fold, a target's distance favours none of them.
    wanted = distances.clip(max=max(trial.distances[-1] for trial in trials))
    if not wanted.any():
        return trials[0]
    best = min(trials, key=lambda trial: trial.cost(wanted))
    least = best.cost(wanted) - tuning.LAYOUT_MARGIN
    # Among so many trials, some beat random folds by chance.
    enough = trials[0].cost(wanted) - tuning.LAYOUT_MARGIN - 0.5 / math.sqrt(len(points))
    if enough <= 0:
        return trials[0]
    for pieces in _promising_mixtures(trials, wanted):
        mixed = _of_two_sizes(points, pieces, n_folds)
        if mixed and mixed.cost(wanted) < least:
            best, least = mixed, mixed.cost(wanted)
    return best if best.cost(wanted) < enough else trials[0]


def _of_one_size(points: Floats, codes: Rows, n_folds: int) -> _TriedPieces:
    pieces = Pieces.of_one_size(codes)
    sample = np.random.default_rng(0).permutation(len(points))[:_SAMPLED_ROWS]
    folds, distances = pieces.deal(n_folds), np.full(len(sample), np.inf)
    # A tree for each fold's own rows is far cheaper to build than one for its training rows.
    for fold in range(folds.max() + 1):
        others = folds[sample] != fold
        found = nearest(points[folds == fold], points[sample[others]])
        distances[others] = np.minimum(distances[others], found)
    trained = 1 - np.sum((np.bincount(folds) / len(folds)) ** 2)
    return _TriedPieces.of(pieces, quantiles(distances), trained, n_folds)


def _of_two_sizes(points: Floats, pieces: Pieces, n_folds: int) -> _TriedPieces | None:
    tests = rows_by_block(pieces.deal(min(pieces.fold_count(n_folds), tuning.MOST_BLOCKED_FOLDS)))
    folds = [Fold(np.flatnonzero(~pieces.linked_to(test)), test) for test in tests]
    if not (size := usable_size(folds)):
        return None
    return _TriedPieces.of(pieces, distances_under(points, folds), size / len(points), n_folds)


def _promising_mixtures(trials: Sequence[_TriedPieces], wanted: Floats) -> Iterator[Pieces]:
    """The mixtures of two trials with the lowest expected cost.

    W is also the area between two distribution functions, and that of a mixture is linear.
    """
    roots = np.sqrt([wanted, *(trial.distances for trial in trials)])
    grid = np.unique(quantiles(roots.ravel()))
    below = np.array([np.searchsorted(own, grid[:-1], side="right") for own in roots]) / len(LEVELS)
    misses, widths = below[1:] - below[0], np.diff(grid) / roots[0].mean()
    fine, coarse = np.triu_indices(len(trials), 1)
    costs = np.array(
        [np.abs(s * misses[fine] + (1 - s) * misses[coarse]) @ widths for s in _NEAR_SHARES]
    )
    costs += np.array([trial.penalty for trial in trials])[coarse]
    rng = np.random.default_rng(0)
    for pair in np.argsort(costs.min(axis=0), kind="stable")[:_TRIED_MIXTURES]:
        large, small = (trials[own[pair]].pieces.large for own in (coarse, fine))
        # Taken in a random order, small pieces are near until they hold the share of the rows.
        order, share = rng.permutation(small.max() + 1), _NEAR_SHARES[costs[:, pair].argmin()]
        within = np.bincount(small)[order].cumsum() <= share * len(small)
        yield Pieces(large, small, np.isin(small, order[within]))
