"""Giving a study its blocked folds: cutting, thinning and balancing them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import is_

from cvc_torch import tuning
from cvc_torch.design.balancing import ClassBalance, MeanBalance, take_turns
from cvc_torch.design.forward import row_times
from cvc_torch.design.study import Study
from cvc_torch.effects.adapting import adapted
from cvc_torch.effects.base import new_effects
from cvc_torch.effects.blocking import blocked_folds, blocked_within, fold_count, leaks, thinned
from cvc_torch.effects.fold import Fold, training_size
from cvc_torch.inputs import Floats


def with_blocked_folds(study: Study) -> Study:
    """The study with the blocked folds that its ordinary ones call for."""
    if not study.leaky:
        return _with(study, [], [])
    if study.random:
        return with_random_blocked_folds(study, training_size(study.folds))
    folds = blocked_within(study.folds, study.problem.effects, study.problem.seed)
    return _with(study, _balanced(study, folds), folds)


def with_random_blocked_folds(
    study: Study, train_size: float, most: int = tuning.MOST_BLOCKED_FOLDS
) -> Study:
    """The study with blocked folds over all its rows, each with about this many to train on."""
    effects, seed = study.problem.effects, study.problem.seed
    classes = study.y if study.problem.family.has_classes else None
    whole = blocked_folds(effects, train_size, seed, classes=classes, most=most)
    # Balancing comes first, as the rows that it leaves out may be all the thinning needed.
    balanced = _balanced(study, whole)
    if (fewer := thinned(balanced, train_size, seed)) is not balanced:
        balanced = _balanced(study, fewer)
    return _with(study, balanced, thinned(whole, train_size, seed))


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


def _with(study: Study, blocked: list[Fold], unbalanced: list[Fold]) -> Study:
    effects = tuple(effect.tested_by(study.folds, unbalanced) for effect in study.problem.effects)
    return replace(
        study,
        problem=replace(study.problem, effects=effects),
        blocked=blocked,
        unbalanced=unbalanced,
        is_balanced=bool(blocked) and can_balance(study, blocked),
    )


def _balanced(study: Study, folds: list[Fold]) -> list[Fold]:
    if not can_balance(study, folds):
        return folds
    problem = study.problem
    if problem.family.has_classes:
        return ClassBalance(study.y).apply(folds, problem.effects, problem.seed)
    balance = MeanBalance(study.y, problem.offset, row_times(problem.effects))
    return balance.apply(folds, problem.effects, problem.seed)
