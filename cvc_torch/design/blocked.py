"""Giving a study its blocked folds: cutting, thinning and balancing them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import is_

import numpy as np

from cvc_torch import tuning
from cvc_torch.design.balancing import ClassBalance, MeanBalance, take_turns
from cvc_torch.design.few_fits import fewest_folds, still_linked, withheld_rows
from cvc_torch.design.forward import row_times
from cvc_torch.design.study import Study
from cvc_torch.effects.adapting import adapted
from cvc_torch.effects.base import new_effects
from cvc_torch.effects.blocking import (
    blocked_folds,
    blocked_within,
    fold_count,
    leaks,
    outermost,
    thinned,
)
from cvc_torch.effects.fold import Fold, training_size
from cvc_torch.inputs import Floats


def with_blocked_folds(study: Study) -> Study:
    """The study with the blocked folds that its ordinary ones call for."""
    if not study.leaky:
        return _with(study, [], [])
    if study.random:
        size, budget = training_size(study.folds), study.budget
        usual = _random_blocked(study, size, tuning.MOST_BLOCKED_FOLDS)
        if usual and budget and budget.sets_folds and len(study.folds) + len(usual) > budget.room:
            return _within_budget(study, budget.room, usual)
        return _with_thinned(study, usual, size)
    folds = blocked_within(study.folds, study.problem.effects, study.problem.seed)
    return _with(study, _balanced(study, folds), folds)


def with_random_blocked_folds(
    study: Study, train_size: float, most: int = tuning.MOST_BLOCKED_FOLDS
) -> Study:
    """The study with blocked folds over all its rows, each with about this many to train on."""
    return _with_thinned(study, _random_blocked(study, train_size, most), train_size)


def with_balanced_folds(study: Study) -> Study:
    """The study with balanced copies of its own folds, which do not leak, as blocked ones."""
    blocked = _balanced(study, study.folds)
    is_balanced = can_balance(study, blocked)
    return replace(study, blocked=blocked, unbalanced=study.folds, is_balanced=is_balanced)


def adapted_to(study: Study, residuals: Callable[[], Floats]) -> Study:
    """The study with its effects laid out from better residuals; itself if none changes."""
    count = fold_count(len(study.y), training_size(study.folds))
    effects = adapted(study.problem.effects, residuals, count)
    if all(map(is_, effects, study.problem.effects)):
        return study
    problem, leaky = replace(study.problem, effects=effects), leaks(study.folds, effects)
    return with_blocked_folds(replace(study, problem=problem, leaky=leaky))


def can_balance(study: Study, folds: Sequence[Fold]) -> bool:
    """Whether leaving rows out of these folds would keep what they stand for."""
    # The error of numbers on a map depends on the distances to which folds were matched.
    matched = study.leaky and any(e.is_predicted for e in new_effects(study.problem.effects))
    if matched and not study.problem.family.has_classes:
        return False
    # Balancing forward-only folds would tell the past where the labels are heading.
    return take_turns(folds, len(study.y))


def _random_blocked(study: Study, train_size: float, most: int) -> list[Fold]:
    problem = study.problem
    classes = study.y if problem.family.has_classes else None
    return blocked_folds(problem.effects, train_size, problem.seed, classes=classes, most=most)


def _with_thinned(study: Study, whole: list[Fold], train_size: float) -> Study:
    # Balancing comes first, as the rows that it leaves out may be all the thinning needed.
    seed, balanced = study.problem.seed, _balanced(study, whole)
    if (fewer := thinned(balanced, train_size, seed)) is not balanced:
        balanced = _balanced(study, fewer)
    return _with(study, balanced, thinned(whole, train_size, seed))


def _within_budget(study: Study, room: int, usual: list[Fold]) -> Study:
    """Fewer blocked folds than the usual, which stand in for ordinary ones if those do not fit."""
    problem, size = study.problem, training_size(study.folds)
    fits_both = room >= 2 * len(study.folds)
    count = parts = room - len(study.folds) if fits_both else room
    new = outermost(new_effects(problem.effects))
    if count == 1:
        # Its test rows should have two units, to show a spread.
        parts = int(np.clip(new[0].n_blocks // 2, 2, tuning.USUAL_FOLDS))
    if len(new) > 1:
        parts = max(parts, tuning.FEWEST_GRID_FOLDS)
        size = max(size, len(study.y) * (1 - 1 / tuning.FEWEST_GRID_FOLDS))
    # Larger folds may leave nothing to train on.
    whole = _random_blocked(study, size, min(parts, tuning.MOST_BLOCKED_FOLDS)) or usual
    whole = fewest_folds(whole, problem.effects, count)
    study = _with_thinned(study, whole, size)
    return study if fits_both else _with_withheld_rows(study)


def _with_withheld_rows(study: Study) -> Study:
    problem = study.problem
    units = outermost(new_effects(problem.effects))[0].blocks
    withheld = withheld_rows(
        study.blocked,
        len(study.folds),
        units,
        study.y,
        problem.seed,
        has_classes=problem.family.has_classes,
    )
    if not any(map(len, withheld)):
        raise ValueError(
            f"max_fits needs rows to withhold from training, and {len(study.y)} rows are too few "
            "for that; leave max_fits out"
        )
    blocked = [
        Fold(np.setdiff1d(fold.train, rows), fold.test)
        for fold, rows in zip(study.blocked, withheld, strict=True)
    ]
    if study.is_balanced:
        balanced, has_classes = _balanced(study, blocked), problem.family.has_classes
        withheld = still_linked(
            withheld, blocked, balanced, units, study.y, has_classes=has_classes
        )
        blocked = balanced
    return replace(study, blocked=blocked, withheld=withheld)


def _with(study: Study, blocked: list[Fold], unbalanced: list[Fold]) -> Study:
    effects = tuple(effect.tested_by(study.folds, unbalanced) for effect in study.problem.effects)
    return replace(
        study,
        problem=replace(study.problem, effects=effects),
        blocked=blocked,
        unbalanced=unbalanced,
        is_balanced=bool(blocked) and can_balance(study, blocked),
        withheld=(),
    )


def _balanced(study: Study, folds: list[Fold]) -> list[Fold]:
    if not can_balance(study, folds):
        return folds
    problem = study.problem
    if problem.family.has_classes:
        return ClassBalance(study.y).apply(folds, problem.effects, problem.seed)
    balance = MeanBalance(study.y, problem.offset, row_times(problem.effects))
    return balance.apply(folds, problem.effects, problem.seed)
