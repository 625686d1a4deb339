"""What every method provides."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from cvc_torch.effects.fold import Fold
from cvc_torch.fitting.cache.store import FitCache
from cvc_torch.fitting.capabilities import HasCheapFits, TrainedNet
from cvc_torch.fitting.protocol import Fit, Learner, Problem, Scores
from cvc_torch.fitting.running import require_finite, screen
from cvc_torch.generator.simulator import Simulator
from cvc_torch.inputs import Floats
from cvc_torch.seeding import derive_seed
from cvc_torch.twins.bootstrap import Pair


@dataclass(eq=False)
class Candidate:
    """A learner on the real data, with its fit to all the rows made at most once."""

    learner: Any
    problem: Problem
    y: Floats
    warnings: Sequence[str] = ()
    cache: FitCache | None = None

    @property
    def full_fit(self) -> Fit:
        """Trains on every row, and scores every row."""
        rows = np.arange(len(self.y))
        return Fit(rows, self.y, rows, derive_seed(self.problem.seed, "full fit"))

    @cached_property
    def net(self) -> TrainedNet:
        """A neural learner's net from all the rows."""
        trained = self.learner.train_one(self.problem, self.full_fit)
        require_finite([screen(trained.scores, self.problem.family, self.y)], "all-data")
        return trained


class Method(ABC):
    """Gives the scores that the learner would, if it were trained on each twin."""

    name: ClassVar[str]
    # Completes "method=... needs ...".
    needs: ClassVar[str]
    # True if it lets only part of the learner respond to the labels, and so understates w_cv.
    partial: ClassVar[bool] = False

    def __init__(self, candidate: Candidate, simulator: Simulator, folds: Sequence[Fold]) -> None:
        self.candidate, self.simulator, self.folds = candidate, simulator, folds

    @classmethod
    @abstractmethod
    def suits(cls, learner: Learner) -> bool:
        """Whether the method can stand in for this learner."""

    @classmethod  # noqa: B027
    def check(cls, candidate: Candidate, folds: Sequence[Fold]) -> None:
        """Raise before any training if the method would fail later."""

    @classmethod
    def pairs_per_fold(cls, candidate: Candidate, n_folds: int) -> int:
        """The default: one, unless the learner says that its fits are cheap."""
        learner = candidate.learner
        return learner.pairs_per_fold(candidate.problem) if isinstance(learner, HasCheapFits) else 1

    @property
    def has_closed_form(self) -> bool:
        """Whether `score_covariance` is available."""
        return False

    def score_covariance(self) -> float:
        """The mean covariance of a row's out-of-fold score and its label, without simulation."""
        raise NotImplementedError

    @abstractmethod
    def twin_scores(self, problem: Problem, pairs: Sequence[Pair]) -> list[Scores]:
        """The scores of each pair's two fits, in turn."""
