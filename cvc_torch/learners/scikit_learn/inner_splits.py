"""Making an estimator's own cross-validation work on the training rows of one fit."""

import inspect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.ensemble import VotingClassifier, VotingRegressor
from sklearn.model_selection import GroupKFold, PredefinedSplit
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object

from cvc_torch.effects.base import Effect
from cvc_torch.findings.finding import found
from cvc_torch.fitting.protocol import Problem
from cvc_torch.inputs import Rows, count_rows
from cvc_torch.learners.inner_split import links_whole_units
from cvc_torch.learners.scikit_learn.estimators import nested, parameter, parts

# These hand all their rows, in order, to the estimators within them. Their subclasses may not.
_KEEP_ROWS = (
    Pipeline,
    FeatureUnion,
    ColumnTransformer,
    TransformedTargetRegressor,
    VotingClassifier,
    VotingRegressor,
    OneVsRestClassifier,
)


@runtime_checkable
class _EffectSplitter(Protocol):
    """A splitter that holds effects over some rows, as `BlockedKFold` does."""

    effects: Sequence[Effect]

    def take(self, rows: Rows) -> Any: ...


@dataclass(frozen=True, eq=False)
class _WithGroups:
    """A splitter that holds the groups of the rows that it will be given.

    Attributes:
        effect: That of the groups, if it also keeps rows of other groups from training.
    """

    splitter: Any
    groups: Rows
    effect: Effect | None = None

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Rows, Rows]]:
        for train, test in self.splitter.split(X, y, groups=self.groups):
            if self.effect is not None:
                train, test = _positions(train), _positions(test)
                gap = self.effect.rows_linked_to(test) & ~np.isin(self.groups, self.groups[test])
                train = train if gap[train].all() else train[~gap[train]]
            yield train, test

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        return self.splitter.get_n_splits(X, y, self.groups)


def adapt_inner_splits(model: Any, problem: Problem, train: Rows) -> dict[str, Rows]:
    """Give each `cv` within this clone its groups, or cut its fixed splits down to `train`.

    Returns the arguments that `fit` still needs, with metadata routing on. Routing is kept for
    splitters that see only some of the rows, since many estimators do not support it.
    """
    effects = [effect for effect in problem.effects if not effect.shared] or problem.effects
    coarsest = min(effects, key=lambda effect: effect.n_blocks, default=None)
    routed = False
    for part, parents in list(nested(model)):
        cv, has_all_rows = parameter(part, "cv"), all(type(p) in _KEEP_ROWS for p in parents)
        splits = _listed_splits(cv)
        if _last_row(splits) == count_rows(problem.X) - 1:
            if not has_all_rows:
                raise ValueError(
                    f"the cv of {type(part).__name__} lists rows of X, which it cannot find within "
                    f"{type(parents[-1]).__name__}; give it a splitter such as GroupKFold"
                )
            part.set_params(cv=_restricted(splits, train, count_rows(problem.X)))
        elif _last_row(splits) >= len(train):
            raise ValueError(_misplaced(part, splits, count_rows(problem.X)))
        elif isinstance(cv, _EffectSplitter):
            if has_all_rows and len(cv.effects[0]) == count_rows(problem.X):
                part.set_params(cv=cv.take(train))
        elif coarsest is not None and has_all_rows and _takes_groups(cv):
            part.set_params(cv=_with_groups(cv, coarsest, train, problem.seed))
        else:
            routed = routed or _requests_groups(cv, "split") or _asks_for_groups(part)
    return {"groups": coarsest.blocks[train]} if routed and coarsest is not None else {}


def _with_groups(cv: Any, effect: Effect, train: Rows, seed: int) -> _WithGroups:
    if effect.shared or links_whole_units(effect):
        return _WithGroups(cv, effect.blocks[train])
    # With one group for each fold, the effect lays the folds out, as in contiguous periods.
    own = effect.take(train)
    groups = own.deal_rows(cv.n_splits, seed) if isinstance(cv, GroupKFold) else own.blocks
    return _WithGroups(cv, groups, own)


def lists_rows(estimator: Any) -> bool:
    """Whether some inner `cv` holds splits or effects, and so positions of rows."""
    kinds = (list, tuple, np.ndarray, PredefinedSplit, _EffectSplitter)
    return any(isinstance(parameter(part, "cv"), kinds) for part in parts(estimator))


def misplaced_splits(estimator: Any, n_rows: int) -> list[str]:
    """A warning for each listed `cv` whose positions may have been meant as rows of X."""
    listed = [(part, _listed_splits(parameter(part, "cv"))) for part in parts(estimator)]
    return [
        _misplaced(part, splits, n_rows)
        for part, splits in listed
        if splits and _last_row(splits) != n_rows - 1
    ]


def _misplaced(part: Any, splits: list[list[Rows]], n_rows: int) -> str:
    return found(
        "misplaced_split",
        f"The cv of {type(part).__name__} lists positions up to {_last_row(splits)}, but X has "
        f"{n_rows} rows, so they count within each fit's training rows, as in scikit-learn.",
    )


def _requests_groups(consumer: Any, method: str) -> bool:
    return bool(get_routing_for_object(consumer).consumes(method, ["groups"]))


def _asks_for_groups(estimator: Any) -> bool:
    """Whether the user has called `set_fit_request(groups=True)`."""
    return "groups" in inspect.signature(estimator.fit).parameters and _requests_groups(
        estimator, "fit"
    )


def _takes_groups(cv: Any) -> bool:
    if isinstance(cv, str) or not hasattr(cv, "split"):
        return False
    # scikit-learn's splitters warn of groups that they do not use; the user's own may not say.
    if type(cv).split.__module__.startswith("sklearn.") and hasattr(cv, "get_metadata_routing"):
        return _requests_groups(cv, "split") or not type(cv).__module__.startswith("sklearn.")
    return "groups" in inspect.signature(cv.split).parameters


def _listed_splits(cv: Any) -> list[list[Rows]]:
    """The splits of a fixed `cv`; else none."""
    if isinstance(cv, PredefinedSplit):
        cv = list(cv.split())
    if not isinstance(cv, list | tuple | np.ndarray):
        return []
    return [[_positions(rows) for rows in split] for split in cv]


def _last_row(splits: list[list[Rows]]) -> int:
    return max((rows.max(initial=-1) for split in splits for rows in split), default=-1)


def _positions(rows: Any) -> Rows:
    rows = np.asarray(rows)
    return np.flatnonzero(rows) if rows.dtype == bool else rows.astype(np.intp)


def _restricted(splits: list[list[Rows]], train: Rows, n_rows: int) -> list[tuple[Rows, ...]]:
    """The splits as positions within `train`, less those of which a side is left empty."""
    place = np.full(n_rows, -1)
    place[train] = np.arange(len(train))
    inner = [tuple(place[rows][place[rows] >= 0] for rows in split) for split in splits]
    usable = [split for split in inner if all(map(len, split))]
    if not usable:
        raise ValueError(
            f"none of the {len(splits)} splits in the estimator's own cv has both training and "
            "test rows within one of the folds; give it a splitter such as GroupKFold"
        )
    return usable
