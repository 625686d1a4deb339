"""The twins' scores under a linear model, without refits."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from cvc_torch.effects.fold import Fold
from cvc_torch.fitting.protocol import Scores
from cvc_torch.twins.bootstrap import Pair
from cvc_torch.twins.linearisation import FoldResponse, Linearisation


class LinearTwins:
    """Each fold is solved once for all its twins."""

    def __init__(self, model: Linearisation, folds: Sequence[Fold]) -> None:
        self.model, self._folds = model, folds
        self._covariances: dict[int, float] = {}

    def scores(self, pairs: Sequence[Pair]) -> list[Scores]:
        """The scores of each pair's two twins, in turn."""
        results: list[Scores] = []
        for fold_index, group in groupby(pairs, lambda pair: pair.fold_index):
            draws = [pair.draw for pair in group]
            results += map(Scores, self._respond(fold_index).twin_scores(draws))
        return results

    def score_covariance(self) -> float | None:
        """The mean covariance of a row's out-of-fold score and its label, if it is exact."""
        if not self.model.has_closed_form:
            return None
        for fold_index in set(range(len(self._folds))) - set(self._covariances):
            self._respond(fold_index)
        covariances = [self._covariances[index] for index in range(len(self._folds))]
        return float(np.average(covariances, weights=[len(fold.test) for fold in self._folds]))

    def _respond(self, fold_index: int) -> FoldResponse:
        # A response is as large as X, so only its one-number summary is kept.
        response = FoldResponse(self.model, self._folds[fold_index])
        if self.model.has_closed_form:
            self._covariances[fold_index] = response.score_covariance()
        return response
