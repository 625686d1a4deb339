"""The checked arguments of a call: one data set with its metrics and folds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations
from operator import is_
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cvc_torch import tuning
from cvc_torch.design.balancing import ClassBalance, MeanBalance, take_turns
from cvc_torch.design.fold_checks import are_random
from cvc_torch.design.folds import are_labels, ordinary_folds, rereadable
from cvc_torch.design.forward import row_times
from cvc_torch.design.overlap import members_of_one_set
from cvc_torch.design.residuals import linear_residuals
from cvc_torch.design.time_order import training_on_the_future
from cvc_torch.effects.adapting import adapted
from cvc_torch.effects.base import (
    Effect,
    as_effects,
    check_estimable,
    effect_names,
    index_of,
    new_effects,
)
from cvc_torch.effects.blocking import blocked_folds, blocked_within, fold_count, leaks, thinned
from cvc_torch.effects.fold import Fold, training_size
from cvc_torch.families import Family, Labels, as_family
from cvc_torch.fitting.cache.store import check_folder
from cvc_torch.fitting.protocol import Problem
from cvc_torch.fitting.running import check_run_options
from cvc_torch.inputs import (
    Floats,
    Inputs,
    check_inputs,
    check_length,
    check_positive,
    count_rows,
)
from cvc_torch.inputs.ids import factorized, untidy_ids
from cvc_torch.learners.offsets import check_offset
from cvc_torch.metrics.base import Measure
from cvc_torch.metrics.resolving import as_measures


@dataclass(frozen=True, eq=False)
class Study:
    """What every learner and every epoch of one call have in common.

    Attributes:
        blocked: The blocked folds to fit; none if `folds` neither leak nor lean, or none exist.
        leaky: Whether a fold trains on a new unit that it tests.
        random: Whether leaky `folds` are a random split, which forbids blocked ones nothing.
        warnings: Doubts about the arguments.
        cache: The folder for finished fits.
        unbalanced: The blocked folds with the training rows that balancing leaves out.
    """

    problem: Problem
    labels: Labels
    measures: tuple[Measure, ...]
    folds: list[Fold]
    blocked: list[Fold]
    leaky: bool
    random: bool
    confidence: float
    progress: bool | None
    warnings: list[str]
    cache: Path | None = None
    unbalanced: Sequence[Fold] = ()

    @classmethod
    def checked(
        cls,
        X: Inputs,
        y: Any,
        *,
        effects: Any,
        family: Any,
        cv: Any,
        metrics: Any,
        seed: int,
        confidence: float = 0.95,
        n_jobs: int | None = None,
        progress: bool | None = None,
        cache: Any = None,
        offset: Any = None,
    ) -> "Study":
        """Check everything that does not depend on the learner, and cut the folds."""
        check_run_options(seed, n_jobs, progress)
        confidence, folder = check_confidence(confidence), check_folder(cache)
        # Frames that were not in pandas have no index to compare, so these stay as they came.
        indexed = {"X": X, "y": y, "cv": cv, "offset": offset}
        X, family, cv = check_inputs(X, y), as_family(family), rereadable(cv)
        labels = encoded(y, family)
        family = family.for_labels(labels)
        check_length("y", len(labels.values), count_rows(X))
        effects = as_effects(effects, count_rows(X))
        check_estimable(effects)
        measures = as_measures(metrics, family, labels)
        folds = ordinary_folds(cv, labels.values, effects, seed, X)
        known = check_offset(offset, family, len(labels.values))
        residuals = partial(linear_residuals, X, labels.values, family, known, row_times(effects))
        count = fold_count(len(labels.values), training_size(folds))
        effects = adapted(effects, residuals, count)
        leaky = leaks(folds, effects)
        random = leaky and are_random(cv, folds, X, labels.values, effects)
        problem = Problem(
            X,
            family,
            effects,
            int(seed),
            n_jobs,
            tuple(measure.name for measure in measures),
            classes=labels.classes,
            reads=frozenset(measure.reads for measure in measures),
            offset=known,
        )
        warnings = check_indexes(effects, **indexed) + check_ids(effects)
        warnings += training_on_the_future(cv, folds, effects)
        if are_labels(cv):
            warnings += untidy_ids("cv", factorized("cv", cv)[1])
        study = cls(
            problem,
            labels,
            measures,
            folds,
            [],
            leaky,
            random,
            confidence,
            progress,
            warnings,
            folder,
        )
        return study._with_blocked_folds()

    @property
    def y(self) -> Floats:
        """The labels as floats."""
        return self.labels.values

    @property
    def has_comparable_folds(self) -> bool:
        """Whether the blocked folds train on nearly as many rows as the ordinary ones."""
        return training_size(self.unbalanced) >= tuning.COMPARABLE_SHARE * training_size(self.folds)

    @cached_property
    def is_balanced(self) -> bool:
        """Whether there are blocked folds, and they all train on the same mean label."""
        return bool(self.blocked) and self.can_balance(self.blocked)

    def can_balance(self, folds: Sequence[Fold]) -> bool:
        """Whether leaving rows out of these folds would keep what they stand for."""
        # The error of numbers on a map depends on the distances to which folds were matched.
        matched = self.leaky and any(e.is_predicted for e in new_effects(self.problem.effects))
        if matched and not self.problem.family.has_classes:
            return False
        # Balancing forward-only folds would tell the past where the labels are heading.
        return take_turns(folds, len(self.y))

    def adapted_to(self, residuals: Callable[[], Floats]) -> "Study":
        """The study with its effects laid out from better residuals; itself if none changes."""
        count = fold_count(len(self.y), training_size(self.folds))
        effects = adapted(self.problem.effects, residuals, count)
        if all(map(is_, effects, self.problem.effects)):
            return self
        problem, leaky = replace(self.problem, effects=effects), leaks(self.folds, effects)
        return replace(self, problem=problem, leaky=leaky)._with_blocked_folds()

    def with_balanced_folds(self) -> "Study":
        """The study with balanced copies of its own folds, which do not leak, as blocked ones."""
        return replace(self, blocked=self._balanced(self.folds), unbalanced=self.folds)

    def with_random_blocked_folds(
        self, train_size: float, most: int = tuning.MOST_BLOCKED_FOLDS
    ) -> "Study":
        """The study with blocked folds over all its rows, each with about this many to train on."""
        effects, seed = self.problem.effects, self.problem.seed
        classes = self.y if self.problem.family.has_classes else None
        whole = blocked_folds(effects, train_size, seed, classes=classes, most=most)
        # Balancing comes first, as the rows that it leaves out may be all the thinning needed.
        balanced = self._balanced(whole)
        if (fewer := thinned(balanced, train_size, seed)) is not balanced:
            balanced = self._balanced(fewer)
        return self._with(balanced, thinned(whole, train_size, seed))

    def _with_blocked_folds(self) -> "Study":
        if not self.leaky:
            return self._with([], [])
        if self.random:
            return self.with_random_blocked_folds(training_size(self.folds))
        folds = blocked_within(self.folds, self.problem.effects, self.problem.seed)
        return self._with(self._balanced(folds), folds)

    def _with(self, blocked: list[Fold], unbalanced: list[Fold]) -> "Study":
        effects = tuple(effect.tested_by(self.folds, unbalanced) for effect in self.problem.effects)
        problem = replace(self.problem, effects=effects)
        return replace(self, problem=problem, blocked=blocked, unbalanced=unbalanced)

    def _balanced(self, folds: list[Fold]) -> list[Fold]:
        if not self.can_balance(folds):
            return folds
        problem = self.problem
        if problem.family.has_classes:
            return ClassBalance(self.y).apply(folds, problem.effects, problem.seed)
        balance = MeanBalance(self.y, problem.offset, row_times(problem.effects))
        return balance.apply(folds, problem.effects, problem.seed)


def encoded(y: Any, family: Family) -> Labels:
    """The labels, with their classes also where a binary family of the user's names none."""
    labels = family.encode(y)
    if labels.classes or not family.binary:
        return labels
    positive = 1 if labels.positive is None else labels.positive
    return replace(labels, classes=(0, 1) if positive == 1 else (f"not {positive}", positive))


def check_confidence(confidence: Any) -> float:
    """Return `confidence` if it is a level such as 0.95."""
    if check_positive("confidence", confidence) >= 1:
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95; got {confidence}")
    return float(confidence)


def check_ids(effects: Sequence[Effect]) -> list[str]:
    """Warnings if the effects' labels seem to split one unit, within an effect or between two."""
    found = []
    for name, effect in zip(effect_names(effects), effects, strict=True):
        found += untidy_ids(f"effects ({name})", effect.unit_labels)
    return [*found, *members_of_one_set(effects)]


def check_indexes(effects: Sequence[Effect], **arguments: Any) -> list[str]:
    """A warning if pandas indexes show that the arguments' rows are in different orders."""
    indexes = {name: index_of(values) for name, values in arguments.items()}
    indexes |= {
        f"effects ({name})": effect.pandas_index
        for name, effect in zip(effect_names(effects), effects, strict=True)
    }
    known = [(name, index) for name, index in indexes.items() if index is not None]
    for (first, one), (second, other) in combinations(known, 2):
        if _conflict(one, other):
            return [
                f"{first} and {second} have different pandas indexes, but rows are matched by "
                "position. Put them in one order with .loc, or pass arrays if they are in one."
            ]
    return []


def _conflict(first: pd.Index, second: pd.Index) -> bool:
    """An index that merely counts the rows conflicts only with a shuffle of itself."""
    if first.equals(second):
        return False
    counting = pd.Index(np.arange(len(first)))
    if first.equals(counting) or second.equals(counting):
        return bool(first.isin(second).all())
    return True
