"""The record that every metric is given."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cvc_torch.inputs import Floats, Rows


@dataclass(frozen=True, eq=False)
class Scored:
    """Some rows with their labels and a model's scores. They come in any order, and may repeat.

    Attributes:
        labels: Real or simulated, shape (m,).
        scores: On the link scale, shape (m, *score_shape).
        rows: The position of each in X, shape (m,).
    """

    labels: Floats
    scores: Floats
    rows: Rows

    @classmethod
    def in_order(cls, labels: Floats, scores: Floats) -> "Scored":
        """All the rows of a table, from first to last."""
        return Scored(labels, scores, np.arange(len(labels)))

    def take(self, entries: np.ndarray | slice) -> "Scored":
        """The entries at these positions of the record, or under this mask."""
        return Scored(self.labels[entries], self.scores[entries], self.rows[entries])

    def with_scores(self, scores: Floats) -> Self:
        """The same rows under another model."""
        return replace(self, scores=scores)
