"""Counting a study's fits before it makes any."""

from collections.abc import Iterable
from typing import Any

from cvc_torch import tuning
from cvc_torch.design.blocked import can_balance
from cvc_torch.design.forward import forward_folds, row_times
from cvc_torch.design.lean import feels_lean
from cvc_torch.design.study import Study
from cvc_torch.effects.base import Effect, new_effects
from cvc_torch.effects.blocking import fold_count, most_blocked_folds
from cvc_torch.effects.fold import training_size
from cvc_torch.effects.space.effect import Spatial
from cvc_torch.effects.time.effect import Temporal
from cvc_torch.fitting.capabilities import Capabilities, capabilities_of
from cvc_torch.inputs import check_integer
from cvc_torch.learners.resolving import as_learner
from cvc_torch.twins.methods import Method, method_named

# Fewer pairs could not show their own noise.
FEWEST_USEFUL_PAIRS = 2


def twin_reserve(learners: Iterable[Any], method: Any, pairs: Any, generator: Any) -> int:
    """The fits to keep for twins that the user has asked for, by any of these three arguments."""
    if pairs is None:
        asked = generator is not None or method != "auto"
        pairs = FEWEST_USEFUL_PAIRS if asked else 0
    if check_integer("pairs", pairs, minimum=0) == 0:
        return 0
    known = [capabilities_of(as_learner(learner)) for learner in learners]
    return max(twin_cost(method_named(method, own), own, pairs, generator) for own in known)


def twin_cost(method: Method, capabilities: Capabilities, pairs: int, generator: Any) -> int:
    """The fits that a learner makes for these pairs, with any fit to all the rows."""
    by_paper = isinstance(generator, str) and not capabilities.is_linear
    all_data = 1 if method.is_partial or by_paper else 0
    return all_data + (0 if method.is_linearised else 2 * pairs)


def first_fits(study: Study) -> int:
    """The number of fits in a learner's first round."""
    return len(study.blocked) + (0 if study.withheld else len(study.folds))


def most_fold_fits(study: Study) -> int:
    """The most fits to the real labels that one learner can come to make."""
    fits, may_change = first_fits(study), may_be_revised(study)
    if may_change:
        fits += most_blocked(study)
    elif not study.leaky and any(map(feels_lean, study.measures)):
        fits += len(study.folds) if can_balance(study, study.folds) else 0
    if may_change and row_times(study.problem.effects) is not None:
        fits += 2 * max(most_blocked(study), len(study.folds))
    else:
        fits += 2 * len(forward_folds(study))
    return fits if study.budget is None else min(fits, study.budget.room)


def may_be_revised(study: Study) -> bool:
    """Whether an effect reads the first fits' residuals, and may then ask for other folds."""
    for effect in study.problem.effects:
        if type(effect).adapted_to is Temporal.adapted_to:
            if not effect.shared and effect.known()[1] is None:
                return True
        elif type(effect).adapted_to not in (Effect.adapted_to, Spatial.adapted_to):
            return True
    return False


def most_blocked(study: Study) -> int:
    """The most blocked folds that the study can come to have."""
    if not may_be_revised(study):
        return len(study.blocked)
    new = new_effects(study.problem.effects)
    count = fold_count(len(study.y), training_size(study.folds))
    if not study.random:
        parts = round(1 / (1 - tuning.KEPT_BY_BLOCKING))
        return len(study.folds) * most_blocked_folds(len(new), parts, parts)
    if len(new) == 1 and isinstance(new[0], Temporal):
        return count
    return most_blocked_folds(len(new), count, tuning.MOST_BLOCKED_FOLDS)
