"""The pieces of a map that are held out to test each row."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cvc_torch.effects.clusters.effect import Clusters
from cvc_torch.inputs import Rows


@dataclass(frozen=True, eq=False)
class Pieces:
    """Two nested partitions of the rows. To test a row, its piece in one of them is held out.

    Attributes:
        large: The code of each row's large piece, shape (n,).
        small: That of its small piece, which lies within the large one.
        near: Which rows are tested without their small piece only. It marks whole small pieces.
    """

    large: Rows
    small: Rows
    near: np.ndarray

    @classmethod
    def of_one_size(cls, codes: Rows) -> "Pieces":
        """Every row is tested without the rows that have its code."""
        return cls(codes, codes, np.zeros(len(codes), bool))

    @property
    def count(self) -> int:
        """The number of large pieces."""
        return int(self.large.max()) + 1

    @property
    def near_share(self) -> float:
        """The share of the rows that are tested without their small piece only."""
        return float(self.near.mean())

    @property
    def are_rows(self) -> bool:
        """Whether each row is a piece of its own, so that random folds hold the pieces out."""
        return self.count == len(self.large)

    def linked_to(self, rows: Rows) -> np.ndarray:
        """Which rows are held out to test these."""
        far = rows[~self.near[rows]]
        return np.isin(self.large, self.large[far]) | np.isin(self.small, self.small[rows])

    def fold_count(self, n_folds: int) -> int:
        """The number of folds that train on as many rows as `n_folds` random ones."""
        # Near rows are held out twice: with their large piece, and to be tested.
        return round(n_folds * (1 + self.near_share))

    def deal(self, count: int) -> Rows:
        """The fold of each row. There is no seed, so that the folds are those that were matched."""
        folds = Clusters(self.large).deal_rows(count, 0)
        if self.near.any():
            # A near row goes to any fold but the one that holds its large piece out.
            shifts = np.random.default_rng(0).integers(1, count, self.small.max() + 1)
            folds = pd.factorize((folds + self.near * shifts[self.small]) % count)[0]
        return folds

    def take(self, rows: Rows) -> "Pieces":
        """The pieces of these rows only."""
        large, small = (pd.factorize(codes[rows])[0] for codes in (self.large, self.small))
        return Pieces(large, small, self.near[rows])

    def join(self, other: "Pieces") -> "Pieces":
        """These rows followed by those of `other`, in pieces of their own."""
        return Pieces(
            np.append(self.large, other.large + self.count),
            np.append(self.small, other.small + self.small.max() + 1),
            np.append(self.near, other.near),
        )
