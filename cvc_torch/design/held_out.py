"""The scores that fold models give their test rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from cvc_torch.effects.partitions import group_means
from cvc_torch.fitting.protocol import Scores
from cvc_torch.inputs import Floats, Rows
from cvc_torch.metrics.scored import Scored


@dataclass(frozen=True, eq=False)
class HeldOut(Scored):
    """The test rows of some folds end to end, with their real labels.

    Attributes:
        folds: The index of the fold that tested each, shape (m,).
        embeddings: Each fold's embedding of its test rows, if the learner gave them.
    """

    folds: Rows
    embeddings: Sequence[Any] = ()

    @classmethod
    def of(cls, y: Floats, tests: Sequence[Rows], scores: Sequence[Scores]) -> Self:
        """Join the scores of each fold's test rows; `y` has the labels of all the rows."""
        rows = np.concatenate(tests)
        embeddings = [own.embedding for own in scores if own.embedding is not None]
        return cls(
            y[rows],
            np.concatenate([own.values for own in scores]),
            rows,
            np.repeat(np.arange(len(tests)), [len(test) for test in tests]),
            embeddings if len(embeddings) == len(tests) else (),
        )

    def by_row(self, n_rows: int) -> Floats:
        """The mean score of each row; NaN for a row that no fold tests."""
        return group_means(self.scores, self.rows, n_rows)

    def on_rows_of(self, other: "HeldOut") -> "HeldOut":
        """These scores for the rows of `other`, in its order and with its folds.

        A row's repeated tests are matched in turn: their mean would score better than any model.
        """
        counts = np.bincount(self.rows)
        turns = pd.Series(other.rows).groupby(other.rows).cumcount().to_numpy() % counts[other.rows]
        entries = np.argsort(self.rows, kind="stable")[
            (counts.cumsum() - counts)[other.rows] + turns
        ]
        return replace(other, scores=self.scores[entries], embeddings=())
