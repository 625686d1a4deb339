"""The scores that fold models give their test rows.

A model that lacks some units learns a level that is too low where those units' labels are high.
With few units, pooling the folds' scores then ranks the rows backwards. So for a ranking, the folds
are first brought to one level, measured on reference rows on which they have all trained.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from cvc_torch.effects.folds import Fold
from cvc_torch.inputs import Floats, Rows
from cvc_torch.learners.protocol import Scores
from cvc_torch.metrics.base import RANK, Measure
from cvc_torch.seeding import stream

_REFERENCE_ROWS, _SWEEPS = 200, 8
# A drift of this many logits between the classes lowers the AUC by about 0.01.
_NEGLIGIBLE_DRIFT = 0.03


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The test rows of some folds end to end.

    Attributes:
        rows: Their positions, shape (m,).
        scores: Shape (m, *score_shape).
        folds: The index of the fold that tested each, shape (m,).
        levels: How far the level of each one's model is from the others', if that was measured.
        embeddings: Each fold's embedding of its test rows, if the learner gave them.
    """

    rows: Rows
    scores: Floats
    folds: Rows
    levels: Floats | None = None
    embeddings: Sequence[Any] = ()

    @classmethod
    def of(
        cls, folds: Sequence[Fold], scores: Sequence[Scores], reference: Rows | None = None
    ) -> Self:
        """Join the scores of fits whose test rows are those of `scored_rows`."""
        sizes = [len(fold.test) for fold in folds]
        tested = list(zip(scores, sizes, strict=True))
        indices = np.repeat(np.arange(len(folds)), sizes)
        embeddings = [s.embedding[:size] for s, size in tested if s.embedding is not None]
        levels = None
        if reference is not None:
            levels = _levels(folds, [s.values[size:] for s, size in tested], reference)[indices]
        return cls(
            np.concatenate([fold.test for fold in folds]),
            np.concatenate([s.values[:size] for s, size in tested]),
            indices,
            levels,
            embeddings if len(embeddings) == len(folds) else (),
        )

    def scores_for(self, measure: Measure) -> Floats:
        """The scores, at one level if the measure reads only their order."""
        if self.levels is None or measure.reads != RANK:
            return self.scores
        # Rounding restores the ties of a model that is constant but for its level.
        return np.round(self.scores - self.levels, 9)

    def by_row(self, n_rows: int) -> Floats:
        """The mean score of each row; NaN for a row that no fold tests."""
        counts = np.bincount(self.rows, minlength=n_rows)
        totals = np.zeros((n_rows, *self.scores.shape[1:]))
        np.add.at(totals, self.rows, self.scores)
        return (totals.T / np.where(counts, counts, np.nan)).T

    def on_rows_of(self, other: "HeldOut") -> "HeldOut":
        """These scores for the rows of `other`, in its order and with its folds.

        A row's repeated tests are matched in turn: their mean would score better than any model.
        """
        counts = np.bincount(self.rows)
        turns = pd.Series(other.rows).groupby(other.rows).cumcount().to_numpy() % counts[other.rows]
        entries = np.argsort(self.rows, kind="stable")[
            (counts.cumsum() - counts)[other.rows] + turns
        ]
        levels = None if self.levels is None else self.levels[entries]
        return replace(other, scores=self.scores[entries], levels=levels, embeddings=())


def reference_rows(folds: Sequence[Fold], classes: Floats, seed: int) -> Rows | None:
    """Rows on which to measure the folds' levels, or None if those can hardly drift."""
    if level_drift(folds, classes) < _NEGLIGIBLE_DRIFT:
        return None
    return np.sort(stream(seed, "reference rows").permutation(len(classes))[:_REFERENCE_ROWS])


def level_drift(folds: Sequence[Fold], classes: Floats) -> float:
    """By how many logits the folds' class balance lowers a row's score for its own class."""
    if len(folds) < 2:
        return 0.0
    codes = classes.astype(np.intp)
    shares = np.bincount(codes) / len(codes)

    def excess(rows: Rows) -> Floats:
        own = np.bincount(codes[rows], minlength=len(shares)) / len(rows)
        return ((own - shares) / (shares * (1 - shares)).clip(min=1e-12))[shares > 0]

    drifts = [-np.mean(excess(fold.test) * excess(fold.train)) for fold in folds]
    return float(np.average(drifts, weights=[len(fold.test) for fold in folds]))


def scored_rows(fold: Fold, reference: Rows | None) -> Rows:
    """The fold's test rows, followed by the reference rows on which it trains."""
    if reference is None:
        return fold.test
    return np.append(fold.test, reference[np.isin(reference, fold.train)])


def _levels(folds: Sequence[Fold], scores: Sequence[Floats], reference: Rows) -> Floats:
    """Each fold's level. Medians give 0 to a model that changes only near its missing rows."""
    shape = scores[0].shape[1:]
    table = np.full((len(folds), len(reference), *shape), np.nan)
    for own, fold, values in zip(table, folds, scores, strict=True):
        own[np.isin(reference, fold.train)] = values
    # Each row is missing from some folds, so the levels and the rows' own scores are found in turn.
    levels = np.zeros((len(folds), 1, *shape))
    for _ in range(_SWEEPS):
        levels = _median(table - _median(table - levels, axis=0), axis=1)
    return levels[:, 0]


def _median(values: Floats, axis: int) -> Floats:
    return np.ma.median(np.ma.masked_invalid(values), axis, keepdims=True).filled(0)
