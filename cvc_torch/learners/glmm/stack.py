"""Several fits side by side, so that small ones share the overhead of each array operation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cvc_torch.families import Family, on_arrays
from cvc_torch.inputs import Floats, Rows


@dataclass(frozen=True, eq=False)
class Stack:
    """The rows of b members, each padded to n rows.

    Attributes:
        design: Shape (b, n, p).
        y, offset: Shape (b, n).
        present: 1 for a row and 0 for padding, which comes last; shape (b, n).
    """

    design: Floats
    y: Floats
    offset: Floats
    present: Floats

    @classmethod
    def of(
        cls, designs: Sequence[Floats], labels: Sequence[Floats], offsets: Sequence[Floats]
    ) -> "Stack":
        """Stack members that have the same number of columns."""
        counts = np.array([len(y) for y in labels])
        present = (np.arange(counts.max()) < counts[:, None]).astype(np.float64)
        return cls(padded(designs), padded(labels), padded(offsets), present)

    def __len__(self) -> int:
        return len(self.y)

    def take(self, members: Rows) -> "Stack":
        """The members at these increasing positions."""
        if len(members) == len(self):
            return self
        return Stack(*(a[members] for a in (self.design, self.y, self.offset, self.present)))

    def only(self, member: int) -> "Stack":
        """One member, without padding."""
        return Stack.of(*([array] for array in self.rows_of(member)))

    def rows_of(self, member: int) -> tuple[Floats, Floats, Floats]:
        """One member's design, labels and offset, without padding."""
        count = int(self.present[member].sum())
        return self.design[member, :count], self.y[member, :count], self.offset[member, :count]

    def mean(self, values: Floats) -> Floats:
        """Each member's mean of `values`, shape (b, n), over its rows."""
        return (values * self.present).sum(axis=1) / self.present.sum(axis=1)

    def scores(self, coefficients: Floats) -> Floats:
        """The fixed scores (b, n) for coefficients (b, p)."""
        return self.offset + (self.design @ coefficients[..., None])[..., 0]

    def log_likelihood(self, family: Family, scores: Floats, dispersion: Floats) -> Floats:
        """Each member's sum of log p(y | score), for a dispersion of shape (b,)."""
        terms = on_arrays(family.log_prob, self.y, scores, dispersion[:, None])
        return np.where(self.present, terms, 0).sum(axis=1)

    def derivatives(
        self, family: Family, scores: Floats, dispersion: Floats
    ) -> tuple[Floats, Floats]:
        """The slope and the weight of each row, which are 0 for padding."""
        slopes, weights = on_arrays(family.derivatives, self.y, scores, dispersion[:, None])
        return slopes * self.present, weights * self.present


def padded(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Arrays on a new first axis. Short ones repeat their first row, which is valid in any use."""
    if len(arrays) == 1:
        return arrays[0][None]
    stacked = np.empty((len(arrays), max(map(len, arrays)), *arrays[0].shape[1:]), arrays[0].dtype)
    for target, array in zip(stacked, arrays, strict=True):
        target[: len(array)], target[len(array) :] = array, array[0]
    return stacked
