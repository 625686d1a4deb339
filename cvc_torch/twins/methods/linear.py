"""A linear mixed model's response to new labels, by one quasi-likelihood step."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np

from cvc_torch.effects.fold import Fold
from cvc_torch.fitting.capabilities import LinearLearner, offers
from cvc_torch.fitting.protocol import Problem, Scores
from cvc_torch.generator.simulator import Simulator
from cvc_torch.twins.bootstrap import Pair
from cvc_torch.twins.linearisation import FoldResponse, Linearisation
from cvc_torch.twins.methods.base import Candidate, Method

# A pair costs a few passes over the rows, so the default draws up to this many rows or pairs.
_DRAWN_ROWS, _MOST_PAIRS = 2_000_000, 400


class Linear(Method):
    """No refits: each fold is solved once, and serves all its twins."""

    name = "linear"
    needs = "a linear mixed model, as in GLMM() or GPBoostLearner()"

    def __init__(self, candidate: Candidate, simulator: Simulator, folds: Sequence[Fold]) -> None:
        super().__init__(candidate, simulator, folds)
        self._model = self.linearise()
        self._covariances: dict[int, float] = {}

    @classmethod
    def suits(cls, learner: Any) -> bool:
        return offers(learner, LinearLearner) and learner.is_linear

    @classmethod
    def pairs_per_fold(cls, candidate: Candidate, n_folds: int) -> int:
        return max(1, min(_DRAWN_ROWS // len(candidate.y), _MOST_PAIRS) // n_folds)

    def linearise(self) -> Linearisation:
        """The linear model that stands in for the learner."""
        features = self.candidate.learner.design(self.candidate.problem)
        return Linearisation(features, self.simulator, mixed=True)

    def twin_scores(self, problem: Problem, pairs: Sequence[Pair]) -> list[Scores]:
        results: list[Scores] = []
        for fold_index, group in groupby(pairs, lambda pair: pair.fold_index):
            draws = [pair.draw for pair in group]
            results += map(Scores, self._respond(fold_index).twin_scores(draws))
            problem.advance(2 * len(draws))
        return results

    @property
    def has_closed_form(self) -> bool:
        return self._model.has_closed_form

    def score_covariance(self) -> float:
        for fold_index in set(range(len(self.folds))) - set(self._covariances):
            self._respond(fold_index)
        covariances = [self._covariances[index] for index in range(len(self.folds))]
        return float(np.average(covariances, weights=[len(fold.test) for fold in self.folds]))

    def _respond(self, fold_index: int) -> FoldResponse:
        # A response is as large as X, so only its one-number summary is kept.
        response = FoldResponse(self._model, self.folds[fold_index])
        if self.has_closed_form:
            self._covariances[fold_index] = response.score_covariance()
        return response
