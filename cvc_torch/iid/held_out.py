"""Scoring held-out rows of two classes with any learner, by refits or in closed form."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from cvc_torch.exceptions import CorrectionWarning
from cvc_torch.families import Family, Gaussian, as_family
from cvc_torch.fitting.progress import progress_bar
from cvc_torch.fitting.protocol import Fit, Learner, Problem
from cvc_torch.fitting.running import check_learner, check_run_options, run_fits
from cvc_torch.fitting.screening import require_finite
from cvc_torch.fitting.trouble import describe_trouble
from cvc_torch.iid.checks import dense_features
from cvc_torch.inputs import (
    Floats,
    Inputs,
    Rows,
    check_inputs,
    check_length,
    count_rows,
)
from cvc_torch.learners.preprocessed import Preprocessed
from cvc_torch.learners.resolving import as_learner
from cvc_torch.learners.scikit_learn import ScikitLearner, classifies
from cvc_torch.seeding import stream

# Each fit carries its own training rows and labels, so a batch is bounded in both.
_BATCH_FITS = 1024
_BATCH_ROWS = 2**22

# Maps held-out rows, shape (fits, t), to their scores from models trained on the other rows.
Scorer = Callable[[Rows], Floats]


class LeftOut(Protocol):
    """The scores that a tournament needs."""

    def singles(self) -> Floats:
        """Each row's score when it alone is left out, shape (n,)."""
        ...

    def pairs(self, first: Rows, second: Rows) -> tuple[Floats, Floats]:
        """The scores of both rows of each left-out pair. `first` ascends and is below `second`."""
        ...


class ClosedForm(ABC):
    """A regressor of the labels ±1 that can leave out rows without refitting."""

    def check(self, problem: Problem) -> None:
        if not isinstance(problem.family, Gaussian):
            raise ValueError(
                f"{self} gives no scores on the link scale of family {problem.family.name!r}; "
                "outside cvc_torch.iid, use a scikit-learn estimator"
            )
        dense_features(problem.X)

    def fit_predict(self, problem: Problem, fits: Sequence[Fit]) -> list[Floats]:
        features = dense_features(problem.X)
        scores = []
        for fit in fits:
            scores.append(self._refit(features, fit.train, fit.labels, fit.test))
            problem.advance(1)
        return scores

    @abstractmethod
    def _refit(self, features: Floats, train: Rows, labels: Floats, test: Rows) -> Floats:
        """The scores of `test` after training on `train`, whose labels are `labels`."""

    @abstractmethod
    def _left_out(self, features: Floats, labels: Floats) -> LeftOut:
        """What refits without each row, and without each pair, would give."""


@dataclass(frozen=True, eq=False)
class Task:
    """A checked two-class problem. `y` is 0 or 1, and `targets` is what the learner is taught."""

    learner: Learner
    problem: Problem
    y: Floats
    targets: Floats
    positive: Any
    progress: bool | None

    @property
    def class_sizes(self) -> tuple[int, int]:
        """The numbers of positive and of negative rows."""
        n_positive = int(self.y.sum())
        return n_positive, len(self.y) - n_positive


def prepare_task(
    learner: Any,
    X: Inputs,
    y: Any,
    *,
    rows_per_class: int,
    family: str | Family,
    seed: int,
    n_jobs: int | None,
    progress: bool | None,
) -> Task:
    """Check the arguments that the AUC estimators share."""
    learner, X, family = as_learner(learner), check_inputs(X, y), as_family(family)
    if not family.binary:
        raise ValueError(f"family must have two classes for an AUC, got {family.name!r}")
    labels = family.encode(y)
    check_length("y", len(labels.values), count_rows(X))
    check_run_options(seed, n_jobs, progress)
    # Read as probabilities, a regressor's predictions would be clipped and lose their order.
    regresses = _is_regressor(_final_step(learner))
    problem = Problem(X, Gaussian() if regresses else family, seed=int(seed), n_jobs=n_jobs)
    task = Task(
        learner,
        problem,
        y=labels.values,
        targets=2 * labels.values - 1 if regresses else labels.values,
        positive=labels.positive,
        progress=progress,
    )
    if min(task.class_sizes) < rows_per_class:
        n_positive, n_negative = task.class_sizes
        raise ValueError(
            f"y must have at least {rows_per_class} rows of each class, so that every fit sees "
            f"both, but has {n_positive} positive and {n_negative} negative"
        )
    return task


class Refitter:
    """Scores held-out rows by training on all the others, a bounded batch of fits at a time."""

    def __init__(self, task: Task, advance: Callable[[float], object]) -> None:
        self._task = task
        self._problem = replace(task.problem, advance=advance)
        self._seeds = stream(task.problem.seed, "held-out fits")
        self._troubles: list[str | None] = []

    def score(self, held_out: Rows) -> Floats:
        """One fit for each row of `held_out`, shape (fits, t); the scores have the same shape."""
        batch = max(1, min(_BATCH_FITS, _BATCH_ROWS // len(self._task.y)))
        scores = np.empty(held_out.shape)
        for start in range(0, len(held_out), batch):
            fits = [self._fit_without(test) for test in held_out[start : start + batch]]
            results = run_fits(self._task.learner, self._problem, fits)
            require_finite(results, "held-out")
            self._troubles += [result.trouble for result in results]
            scores[start : start + batch] = [result.values for result in results]
        return scores

    def singles(self) -> Floats:
        return self.score(np.arange(len(self._task.y))[:, None])[:, 0]

    def pairs(self, first: Rows, second: Rows) -> tuple[Floats, Floats]:
        scores = self.score(np.column_stack([first, second]))
        return scores[:, 0], scores[:, 1]

    def troubles(self) -> list[str]:
        """One sentence for each kind of trouble among the fits so far."""
        # A closed form cannot diverge; large sums of inverse distances only look as if it had.
        if isinstance(_final_step(self._task.learner), ClosedForm):
            return []
        return [str(finding) for finding in describe_trouble(self._troubles, "held-out")]

    def _fit_without(self, test: Rows) -> Fit:
        train = np.delete(np.arange(len(self._task.y)), test)
        seed = int(self._seeds.integers(2**31 - 1))
        return Fit(train, self._task.targets[train], test.copy(), seed)


@contextmanager
def refitting(task: Task, stage: str, fits: int) -> Iterator[Refitter]:
    """Let the learner check the task, then yield a refitter that has a progress bar."""
    check_learner(task.learner, task.problem)
    with progress_bar(stage, fits, task.progress) as advance:
        yield Refitter(task, advance)


def warn_caller(messages: Sequence[str], category: type[CorrectionWarning]) -> None:
    """Warn at the line that called the public function which calls this."""
    for message in messages:
        warnings.warn(message, category, stacklevel=3)


def _final_step(learner: Learner) -> Learner:
    while isinstance(learner, Preprocessed):
        learner = as_learner(learner.learner)
    return learner


def _is_regressor(learner: Learner) -> bool:
    if not isinstance(learner, ScikitLearner):
        return isinstance(learner, ClosedForm)
    return not classifies(learner.estimator)
