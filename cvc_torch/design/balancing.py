"""Training rows with the same mean label in every fold.

A fold that holds out high labels trains on low ones, so its model leans against the rows that it
is tested on. With few units that puts an accuracy or an AUC far below chance; this is known as
distributional bias. So each fold also leaves out some opposite labels: whole units where those fit,
since a learner may see a unit as one example, and then single rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from cvc_torch import tuning
from cvc_torch.effects.base import Effect, new_effects
from cvc_torch.effects.fold import Fold
from cvc_torch.effects.partitions import indicator
from cvc_torch.inputs import Floats, Rows
from cvc_torch.seeding import stream

_MOST_CANDIDATES = 200


class Balance(ABC):
    """Brings some of a study's rows to the mean label of all of them.

    Attributes:
        statistics: What each row adds to the totals that show the balance, shape (n, k).
    """

    statistics: sparse.csr_array

    @abstractmethod
    def surplus(self, totals: Floats, without: Floats) -> Floats:
        """About how many more rows would have to go, once each of `without` (m, k) has gone."""

    @abstractmethod
    def spare_rows(self, rows: Rows, rng: np.random.Generator) -> Rows:
        """The surplus among these rows, in random order."""

    def apply(self, folds: Sequence[Fold], effects: Sequence[Effect], seed: int) -> list[Fold]:
        """The same folds, each with a balanced part of its training rows."""
        # Folds that are matched to a map must keep their distances, and so all their regions.
        whole = [effect for effect in new_effects(effects) if not effect.is_predicted]
        units = min(whole, key=lambda effect: effect.n_blocks).blocks if whole else None
        balanced = []
        for index, fold in enumerate(folds):
            rng, train = stream(seed, "balance", index), fold.train
            fewest = max(int(np.ceil(tuning.KEPT_BY_BALANCING * len(train))), min(len(train), 2))
            if units is not None:
                train = train[~np.isin(units[train], self._spare_units(train, units, fewest, rng))]
            spare = self.spare_rows(train, rng)[: len(train) - fewest]
            balanced.append(Fold(train[~np.isin(train, spare)], fold.test))
        return balanced

    def _spare_units(
        self, rows: Rows, units: Rows, fewest: int, rng: np.random.Generator
    ) -> list[int]:
        """Units to leave out, chosen one by one so that the least surplus remains."""
        by_unit = sparse.csr_array(indicator(units[rows]).T @ self.statistics[rows])
        sizes = np.bincount(units[rows]).astype(np.float64)
        candidates = rng.permutation(np.flatnonzero(sizes))[:_MOST_CANDIDATES]
        totals, own, sizes = by_unit.sum(axis=0), by_unit[candidates].toarray(), sizes[candidates]
        room, spare = len(rows) - fewest, list[int]()
        while True:
            gains = self.surplus(totals, 0 * own[:1]) - self.surplus(totals, own)
            useful = (gains >= tuning.LEAST_GAIN_OF_A_UNIT * sizes) & (sizes <= room)
            if not useful.any():
                return spare
            best = np.argmax(np.where(useful, gains.round(6), -1))
            spare.append(candidates[best])
            totals, room, sizes[best] = totals - own[best], room - sizes[best], np.inf


class ClassBalance(Balance):
    """Each class keeps the same share of its rows: that of the classes which the fold lacks."""

    def __init__(self, classes: Floats) -> None:
        self._codes = np.unique(classes, return_inverse=True)[1]
        self.statistics, self._counts = indicator(self._codes), np.bincount(self._codes)

    def surplus(self, totals: Floats, without: Floats) -> Floats:
        left = totals - without
        loses_a_class = ((left == 0) & (totals > 0)).any(axis=1)
        return np.where(loses_a_class, np.inf, self._by_class(left).sum(axis=1))

    def spare_rows(self, rows: Rows, rng: np.random.Generator) -> Rows:
        rows = rng.permutation(rows)
        counts = np.bincount(self._codes[rows], minlength=len(self._counts))
        # Rounding at random leaves no lean on average, even in a class of a few rows.
        spare = np.floor(self._by_class(counts[None])[0] + rng.random(len(counts)))
        places = np.argsort(np.argsort(self._codes[rows], kind="stable"))
        places -= (counts.cumsum() - counts)[self._codes[rows]]
        return rows[places < np.minimum(spare, counts - 1)[self._codes[rows]]]

    def _by_class(self, counts: np.ndarray) -> Floats:
        """Of several depleted classes the mean sets the share, lest one of them empty the fold."""
        kept, overall = counts / self._counts, counts.sum(axis=1, keepdims=True) / len(self._codes)
        # A class without any training row is beyond balancing.
        lacking = (overall * self._counts - counts).clip(min=0) * (counts > 0)
        total = lacking.sum(axis=1, keepdims=True)
        share = (kept * lacking).sum(axis=1, keepdims=True) / total.clip(min=1e-9)
        return np.where(total > 1e-9, counts - share * self._counts, 0).clip(min=0)


class MeanBalance(Balance):
    """Numbers keep their mean, and counts with an offset their rate.

    A straight trend in the `times` is not balanced: it is drift, which the future will have too.
    """

    def __init__(
        self, y: Floats, offset: Floats | None = None, times: Floats | None = None
    ) -> None:
        exposure = np.ones(len(y)) if offset is None else np.exp(offset - offset.max())
        excess = y - exposure * y.sum() / exposure.sum() if np.ptp(y) else np.zeros(len(y))
        if times is not None:
            excess = excess - np.polynomial.Polynomial.fit(times, excess, 1)(times)
        # In these units, a row that is left out takes about 1 from the total.
        self._excess = excess / (np.abs(excess).mean() or 1)
        self.statistics = sparse.csr_array(self._excess[:, None])

    def surplus(self, totals: Floats, without: Floats) -> Floats:
        return np.abs(totals - without)[:, 0]

    def spare_rows(self, rows: Rows, rng: np.random.Generator) -> Rows:
        # Sorted, so that the order of the table does not decide which rows go.
        total, rows = self._excess[rows].sum(), rows[np.argsort(self._excess[rows], kind="stable")]
        rows = rng.permutation(rows[self._excess[rows] * total > 0])
        sizes = np.abs(self._excess[rows])
        # The last row goes with the chance that leaves no lean on average.
        return rows[sizes.cumsum() - rng.random() * sizes < abs(total)]


def take_turns(folds: Sequence[Fold], n_rows: int) -> bool:
    """Whether every fold's test rows help to train others. Forward-only folds do not."""
    trained = np.zeros(n_rows, bool)
    for fold in folds:
        trained[fold.train] = True
    return all(trained[fold.test].any() for fold in folds)
