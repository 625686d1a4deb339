"""The truth that CV aims at: the loss of its own fold models on rows from unseen clusters."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats
from sklearn.metrics import f1_score, roc_auc_score
from torch.utils.data import ConcatDataset, Dataset

import cvc_torch as cvc
from cvc_torch.fitting.running import run_fits
from cvc_torch.inputs import Floats
from cvc_torch.learners.resolving import as_learner

# What a learner may offer besides fit_predict.
_CAPABILITIES = (
    *("check", "default_method", "pairs_per_fold", "takes_offset"),
    *("offers", "is_linear", "design"),
    *("mixed", "check_last_layer"),
)
_OF_CLASSES = {
    "log_loss": lambda y, scores: -special.log_softmax(scores, 1)[np.arange(len(y)), y].mean(),
    "accuracy": lambda y, scores: np.mean(y == scores.argmax(1)),
    "f1_macro": lambda y, scores: f1_score(y, scores.argmax(1), average="macro"),
}


def measure(metric: str, y: Floats, scores: Floats, family: str = "bernoulli") -> float:
    """A metric of scores on the canonical link's scale, computed without the library."""
    if family == "categorical":
        return float(_OF_CLASSES[metric](np.asarray(y, int), scores))
    mean = {"bernoulli": special.expit, "poisson": np.exp, "gaussian": np.asarray}[family]
    formulas = {
        "log_loss": lambda: np.logaddexp(0, scores) - y * scores,
        "zero_one": lambda: y != (scores > 0),
        "hinge": lambda: np.maximum(0, 1 - (2 * y - 1) * scores),
        "auc": lambda: roc_auc_score(y, scores),
        "squared_error": lambda: (y - mean(scores)) ** 2,
        "poisson_nll": lambda: -stats.poisson.logpmf(y, mean(scores)),
    }
    return float(np.mean(formulas[metric]()))


class Remembered:
    """A learner that makes no fit twice, so that more methods cost only their own bootstraps.

    It keeps to the effects of its first call: later calls change the correction's model, and not
    the learner. Make a new one for each data set.
    """

    def __init__(self, learner: Any) -> None:
        self._learner = as_learner(learner)
        self._problem: cvc.Problem | None = None
        self._scores: dict[tuple[Any, ...], cvc.Scores] = {}
        self._nets: dict[tuple[Any, ...], Any] = {}
        for name in _CAPABILITIES:
            if hasattr(self._learner, name):
                setattr(self, name, getattr(self._learner, name))
        if hasattr(self._learner, "train_one"):
            self.train_one = self._train_one

    def fit_predict(self, problem: cvc.Problem, fits: Sequence[cvc.Fit]) -> list[cvc.Scores]:
        """Train the fits that are not remembered."""
        if due := [fit for fit in fits if _key(fit) not in self._scores]:
            self._scores.update(zip(map(_key, due), self._train(problem, due), strict=True))
        return [self._scores[_key(fit)] for fit in fits]

    def _train(self, problem: cvc.Problem, fits: list[cvc.Fit]) -> list[cvc.Scores]:
        return run_fits(self._learner, self._as_at_first(problem), fits)

    def _train_one(self, problem: cvc.Problem, fit: cvc.Fit) -> Any:
        if _key(fit) not in self._nets:
            self._nets[_key(fit)] = self._learner.train_one(self._as_at_first(problem), fit)
        return self._nets[_key(fit)]

    def _as_at_first(self, problem: cvc.Problem) -> cvc.Problem:
        self._problem = self._problem or problem
        return replace(problem, effects=self._problem.effects)


class Examined(Remembered):
    """A learner whose fold models also score new rows, so that the truth costs no further fit.

    Args:
        learner: Anything that `cross_validate` takes.
        X_new: The new rows: an array, a DataFrame or a Dataset, as X is.
        folds: The number of ordinary folds.
        effects: The effects over the rows of X and then of `X_new`; needed if one is shared.
        offset: The offset over the same rows; needed if the study has one.

    Attributes:
        new_scores: Each fold model's scores of the new rows, once it has been cross-validated.
        fold_rows: The rows of X that each fold tests.
        ordinary, blocked: Each row's score under either kind of folds; NaN if none tests it.

    Example:
        >>> X, y = np.random.default_rng(0).normal(size=(2, 60, 1))
        >>> learner = Examined(cvc.GLMM(), X[40:], folds=5)
        >>> effects = cvc.Clusters(np.arange(40) // 4)
        >>> result = cvc.cross_validate(
        ...     learner, X[:40], y[:40, 0], effects=effects, family="gaussian", cv=5
        ... )
        >>> list(learner.truth(result, y[40:, 0]))
        ['squared_error']
    """

    def __init__(
        self,
        learner: Any,
        X_new: Any,
        *,
        folds: int,
        effects: Sequence[cvc.Effect] | None = None,
        offset: Floats | None = None,
    ) -> None:
        super().__init__(learner)
        self._X_new, self._folds, self._effects, self._offset = X_new, folds, effects, offset
        self.ordinary, self.blocked = np.empty(0), np.empty(0)
        self.new_scores: list[Floats] = []
        self.fold_rows: list[np.ndarray] = []

    def truth(self, result: cvc.Result, y_new: Floats, rows: Any = slice(None)) -> dict[str, float]:
        """Each metric of `result` on the new rows, or on `rows` of them, averaged over folds."""
        self.check_folds(result)
        y = np.asarray(y_new, float)[rows]
        return {
            metric: float(
                np.average(
                    [measure(metric, y, scores[rows], result.family) for scores in self.new_scores],
                    weights=[len(tested) for tested in self.fold_rows],
                )
            )
            for metric in result
        }

    def check_folds(self, result: cvc.Result) -> None:
        """Raise unless the examined models are those that gave this result its CV."""
        same_scores = np.array_equal(result.predictions, self.ordinary, equal_nan=True)
        if result.folds != len(self.fold_rows) or not same_scores:
            raise ValueError("result comes from other fold models than those that were examined")

    def _train(self, problem: cvc.Problem, fits: list[cvc.Fit]) -> list[cvc.Scores]:
        if self.new_scores:
            return super()._train(problem, fits)
        # The first list of fits holds the ordinary folds, then the blocked ones.
        ordinary, others = fits[: self._folds], fits[self._folds :]
        new_rows = len(problem.X) + np.arange(len(self._X_new))
        widened = [replace(fit, test=np.append(fit.test, new_rows)) for fit in ordinary]
        outputs = run_fits(self._learner, self._widen(self._as_at_first(problem)), widened + others)
        for position, fit in enumerate(ordinary):
            own, new = np.split(outputs[position].values, [len(fit.test)])
            outputs[position] = replace(outputs[position], values=own)
            self.fold_rows.append(fit.test)
            self.new_scores.append(new)
        self.ordinary, self.blocked = np.full(
            (2, len(problem.X), *problem.family.score_shape), np.nan
        )
        for position, (fit, scores) in enumerate(zip(fits, outputs, strict=True)):
            unseen = ~np.isin(fit.test, fit.train)
            kind = self.ordinary if position < self._folds else self.blocked
            kind[fit.test[unseen]] = scores.values[unseen]
        return outputs

    def _widen(self, problem: cvc.Problem) -> cvc.Problem:
        """The problem with the new rows appended."""
        if (problem.offset is None) != (self._offset is None):
            raise ValueError("offset= must be given to both Examined and the study, or to neither")
        effects = self._effects
        if effects is None:
            if any(effect.shared for effect in problem.effects):
                raise ValueError("a shared effect needs effects= over the old and the new rows")
            # No score depends on the new effects of its own row, so any cluster will do for it.
            rows = np.append(np.arange(len(problem.X)), np.zeros(len(self._X_new), int))
            effects = [effect.take(rows) for effect in problem.effects]
        joins = {pd.DataFrame: pd.concat, Dataset: ConcatDataset, object: np.concatenate}
        join = next(join for kind, join in joins.items() if isinstance(problem.X, kind))
        X = join([problem.X, self._X_new])
        return replace(problem, X=X, effects=tuple(effects), offset=self._offset)


def _key(fit: cvc.Fit) -> tuple[Any, ...]:
    return fit.train.tobytes(), fit.labels.tobytes(), fit.test.tobytes(), fit.seed
