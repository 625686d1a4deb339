"""The course of a study: ordinary and blocked folds, then the generator, then the twins."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from cvc_torch.design.blocked import adapted_to, with_balanced_folds
from cvc_torch.design.forward import row_times
from cvc_torch.design.lean import needs_balancing
from cvc_torch.design.residuals import fold_residuals
from cvc_torch.design.study import Study
from cvc_torch.estimation.evidence import Evidence, Outcome, misfit
from cvc_torch.fitting.rounds import Candidate, Rounds
from cvc_torch.fitting.runner import run_rounds
from cvc_torch.inputs import Floats, check_integer
from cvc_torch.pipeline.fold_fits import FoldFits
from cvc_torch.pipeline.generating import check_source, embeds, fitted_generator, is_prescribed
from cvc_torch.pipeline.stopping import first_pair_count, next_pair_count
from cvc_torch.pipeline.twin_fits import TwinFits, failed_bootstrap, twins_of, unless_most_failed
from cvc_torch.twins.bootstrap import Bootstrap
from cvc_torch.twins.methods import choose_method, pairs_per_fold

Outcomes = tuple[Study, dict[str, Outcome]]


def run_study(
    study: Study, learners: Mapping[str, Candidate], method: str, pairs: int | None, generator: Any
) -> Outcomes:
    """Make every fit of `study_rounds` here and now."""
    return run_rounds(study_rounds(study, learners, method, pairs, generator), study.progress)


def study_rounds(
    study: Study, learners: Mapping[str, Candidate], method: str, pairs: int | None, generator: Any
) -> Rounds[Outcomes]:
    """The rounds of learners that share the folds, the generator and the twins.

    The study comes back too, as the first fits may show that an effect needs other blocked folds.
    """
    source = check_source(study, generator, list(learners.values()))
    methods = {name: choose_method(method, own, study.folds) for name, own in learners.items()}
    if pairs is None:
        count = len(study.folds)
        each = min(pairs_per_fold(methods[name], own, count) for name, own in learners.items())
        most = max(2, count * each)
    elif (most := check_integer("pairs", pairs, minimum=0)) == 0:
        _check_without_twins(study, generator)

    may_draw = source is None and most > 0
    fold_fits = {
        name: FoldFits(own, embed=(may_draw or own.cache is not None) and embeds(study))
        for name, own in learners.items()
    }
    study, evidences = yield from _fold_rounds(study, fold_fits)
    fitted, cautions, twins = None, list[str](), None
    if most:
        best = _best(study, evidences)
        blocked = evidences[best].least_leaky
        try:
            fitted, cautions = yield from fitted_generator(study, source, learners[best], blocked)
            trains = not all(own.is_linearised for own in methods.values())
            twins = twins_of(study, fitted, keeps_sign=trains)
        except Exception as error:
            evidences = _with_bootstrap(evidences, failed_bootstrap(error))
    elif study.leaky:
        evidences = _with_bootstrap(evidences, Bootstrap(skipped=True))
    if twins:
        twin_fits = {
            name: TwinFits(study, learners[name], methods[name], twins) for name in learners
        }
        first = first_pair_count(study, most) if pairs is None else most
        evidences = yield from _twin_rounds(study, twin_fits, evidences, first, most)
    return study, {
        name: Outcome(
            evidences[name],
            fitted,
            methods[name].value,
            fold_fits[name].troubles,
            [*candidate.warnings, *cautions],
            is_prescribed(study, source),
            candidate.capabilities.is_linear,
        )
        for name, candidate in learners.items()
    }


def _fold_rounds(
    study: Study, fold_fits: Mapping[str, FoldFits]
) -> Rounds[tuple[Study, dict[str, Evidence]]]:
    """The folds, and then any others that their scores turn out to call for."""
    evidences = {}
    for name, own in fold_fits.items():
        evidences[name] = yield from own.evidence(study)
    revised = _revised(study, evidences)
    for name, own in fold_fits.items():
        if revised is not study:
            evidences[name] = yield from own.evidence(revised)
        forward = yield from own.forward(revised)
        evidences[name] = replace(evidences[name], forward=forward)
    return revised, evidences


def _revised(study: Study, evidences: Mapping[str, Evidence]) -> Study:
    """The study with the blocked folds that these scores call for; itself if they are the same."""

    def residuals() -> Floats:
        held, problem = evidences[_best(study, evidences)].least_leaky, study.problem
        return fold_residuals(held, study.y, problem.family, row_times(problem.effects))

    revised = adapted_to(study, residuals)
    if any(needs_balancing(revised, own.ordinary) for own in evidences.values()):
        return with_balanced_folds(revised)
    return revised


def _twin_rounds(
    study: Study,
    twin_fits: Mapping[str, TwinFits],
    evidences: Mapping[str, Evidence],
    count: int,
    most: int,
) -> Rounds[dict[str, Evidence]]:
    """`count` pairs, and then more until their noise is small or there are `most`."""
    found = {}
    while True:
        for name, own in twin_fits.items():
            found[name] = replace(evidences[name], bootstrap=(yield from own.bootstrap(count)))
        if (wanted := next_pair_count(study, count, most, found.values())) == count:
            break
        count = wanted
    return {
        name: replace(own, bootstrap=unless_most_failed(own.bootstrap))
        for name, own in found.items()
    }


def _with_bootstrap(evidences: Mapping[str, Evidence], bootstrap: Bootstrap) -> dict[str, Evidence]:
    return {name: replace(own, bootstrap=bootstrap) for name, own in evidences.items()}


def _best(study: Study, evidences: Mapping[str, Evidence]) -> str:
    """The learner that does best on blocked folds."""
    family = study.problem.family
    return min(evidences, key=lambda name: misfit(evidences[name].least_leaky, family))


def _check_without_twins(study: Study, generator: Any) -> None:
    if generator is not None:
        raise ValueError(f"pairs=0 draws no twins, so it needs no generator; got {generator!r}")
    if study.leaky and not study.blocked:
        raise ValueError("pairs=0 relies on blocked folds, but none exist for these effects")
