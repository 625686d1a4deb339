"""The course of a study: ordinary and blocked folds, then the generator, then the twins."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from cvc_torch import tuning
from cvc_torch.design.blocked import adapted_to, with_balanced_folds
from cvc_torch.design.forward import forward_folds, row_times
from cvc_torch.design.lean import needs_balancing
from cvc_torch.design.residuals import fold_residuals
from cvc_torch.design.study import Study
from cvc_torch.estimation.evidence import Evidence, Outcome, misfit
from cvc_torch.fitting.rounds import Candidate, Rounds
from cvc_torch.fitting.runner import run_rounds
from cvc_torch.inputs import Floats, check_integer
from cvc_torch.pipeline.budgeting import (
    FEWEST_USEFUL_PAIRS,
    first_fits,
    may_be_revised,
    most_blocked,
    most_fold_fits,
    twin_cost,
)
from cvc_torch.pipeline.choices import Choices
from cvc_torch.pipeline.fold_fits import FoldFits
from cvc_torch.pipeline.generating import (
    check_source,
    embeds,
    fitted_generator,
    is_prescribed,
)
from cvc_torch.pipeline.stopping import first_pair_count, next_pair_count
from cvc_torch.pipeline.twin_fits import TwinFits, failed_bootstrap, twins_of, unless_most_failed
from cvc_torch.twins.bootstrap import Bootstrap
from cvc_torch.twins.methods import choose_method, pairs_per_fold

Outcomes = tuple[Study, dict[str, Outcome]]


_LOGGER = logging.getLogger("cvc_torch")


def run_study(
    study: Study, learners: Mapping[str, Candidate], method: str, pairs: int | None, generator: Any
) -> Outcomes:
    """Make every fit of the procedure here and now."""
    procedure = Procedure(study, learners, method, pairs, generator)
    _LOGGER.info("At most %d fit%s.", procedure.most_fits, "" if procedure.most_fits == 1 else "s")
    return run_rounds(procedure.rounds(), study.progress, procedure.most_fits)


class Procedure:
    """The checked plan for learners that share the folds, the generator and the twins."""

    def __init__(
        self,
        study: Study,
        learners: Mapping[str, Candidate],
        method: str,
        pairs: int | None,
        generator: Any,
    ) -> None:
        self._study, self._learners, self._pairs_are_given = study, learners, pairs is not None
        self._source = check_source(study, generator, list(learners.values()))
        self._methods = {
            name: choose_method(method, own, study.folds) for name, own in learners.items()
        }
        if pairs is None:
            count = len(study.folds)
            each = (pairs_per_fold(self._methods[name], learners[name], count) for name in learners)
            self._most_pairs = max(FEWEST_USEFUL_PAIRS, count * min(each))
        else:
            self._most_pairs = check_integer("pairs", pairs, minimum=0)
        if self._most_pairs == 0:
            _check_without_twins(study, generator)
        elif study.leaky and not study.blocked and not self._pairs_after(len(study.folds)):
            folds = max(len(study.folds), tuning.USUAL_FOLDS)
            enough = folds + max(self._twin_costs(FEWEST_USEFUL_PAIRS))
            raise ValueError(
                "max_fits leaves no room for twins, and no blocked folds exist for these effects; "
                f"pass max_fits={enough} and pairs={FEWEST_USEFUL_PAIRS}"
            )

    @cached_property
    def most_fits(self) -> int:
        """The most fits that the rounds can ask for, of all the learners together."""
        study, folds = self._study, most_fold_fits(self._study)
        pairs = self._pairs_after(first_fits(study)) if study.leaky or may_be_revised(study) else 0
        counts = [folds + own for own in self._twin_costs(pairs)]
        total = sum(min(own, study.budget.max_fits) if study.budget else own for own in counts)
        source = self._source
        if pairs and isinstance(source, Candidate) and not source.capabilities.is_linear:
            total += most_blocked(study)
        return total

    def rounds(self, choices: Choices | None = None) -> Rounds[Outcomes]:
        """The rounds, and in the end each learner's outcome.

        The study comes back too, as the first fits may show that an effect needs other folds.
        """
        study, learners, source = self._study, self._learners, self._source
        choices = choices or Choices()
        may_draw = source is None and self._pairs_after(first_fits(study)) > 0
        fold_fits = {
            name: FoldFits(own, embed=(may_draw or own.cache is not None) and embeds(study))
            for name, own in learners.items()
        }
        study, evidences, forgone = yield from _fold_rounds(study, fold_fits, choices)
        outcomes = {
            name: Outcome(
                evidences[name],
                None,
                self._methods[name].value,
                fold_fits[name].troubles,
                candidate.warnings,
                is_prescribed(study, source),
                candidate.capabilities.is_linear,
                fold_fits[name].count,
                forgone,
            )
            for name, candidate in learners.items()
        }
        if pairs := self._pairs_after(max(own.count for own in fold_fits.values())):
            outcomes = yield from self._with_twins(study, outcomes, pairs, choices)
        elif study.leaky:
            outcomes = _with_bootstrap(outcomes, Bootstrap(skipped=True))
        return study, outcomes

    def _with_twins(
        self, study: Study, outcomes: dict[str, Outcome], most_pairs: int, choices: Choices
    ) -> Rounds[dict[str, Outcome]]:
        """The outcomes with the generator, and with each learner's response to its twins."""
        evidences = {name: own.evidence for name, own in outcomes.items()}
        best, learners = _best(study, evidences), self._learners
        try:
            blocked = evidences[best].least_leaky
            generator, cautions = yield from choices.fitted(
                "generator", fitted_generator(study, self._source, learners[best], blocked)
            )
            trains = not all(own.is_linearised for own in self._methods.values())
            twins = twins_of(study, generator, keeps_sign=trains)
        except Exception as error:
            return _with_bootstrap(outcomes, failed_bootstrap(error))
        fits = dict.fromkeys(learners, 0)
        if twins:
            twin_fits = {
                name: TwinFits(study, own, self._methods[name], choices.drawn(twins))
                for name, own in learners.items()
            }
            first = most_pairs if self._pairs_are_given else first_pair_count(study, most_pairs)
            first = choices.made("pairs at first", lambda: first)
            evidences = yield from _twin_rounds(
                study, twin_fits, evidences, first, most_pairs, choices
            )
            for name, own in twin_fits.items():
                source = self._source if name == best else None
                fits[name] = twin_cost(
                    self._methods[name], learners[name].capabilities, own.pairs, source
                )
        return {
            name: replace(
                own,
                evidence=evidences[name],
                generator=generator,
                warnings=[*own.warnings, *cautions],
                fits=own.fits + fits[name],
            )
            for name, own in outcomes.items()
        }

    def _pairs_after(self, fits: int) -> int:
        """The most pairs that a learner can afford once it has made this many fits."""
        if (budget := self._study.budget) is None:
            return self._most_pairs
        fewest = self._most_pairs if self._pairs_are_given else FEWEST_USEFUL_PAIRS
        counts = range(self._most_pairs, fewest - 1, -1)
        return next((n for n in counts if fits + max(self._twin_costs(n)) <= budget.max_fits), 0)

    def _twin_costs(self, pairs: int) -> list[int]:
        """The fits that each learner makes for this many pairs."""
        return [
            twin_cost(self._methods[name], own.capabilities, pairs, self._source) if pairs else 0
            for name, own in self._learners.items()
        ]


def _fold_rounds(
    study: Study, fold_fits: Mapping[str, FoldFits], choices: Choices
) -> Rounds[tuple[Study, dict[str, Evidence], int]]:
    """The folds, then any others that their scores call for, and the number of fits forgone."""
    evidences = {}
    for name, own in fold_fits.items():
        evidences[name] = yield from own.evidence(study)
    revised, forgone = choices.made("revised", partial(_revised, study, evidences)), 0
    # Every learner has made the same fits.
    some = next(iter(fold_fits.values()))
    if not some.can_afford(revised, some.cost(revised)):
        revised, forgone = study, some.cost(revised)
    folds = choices.made("forward folds", partial(forward_folds, revised))
    for name, own in fold_fits.items():
        if revised is not study:
            evidences[name] = yield from own.evidence(revised)
        forward = yield from own.forward(revised, folds)
        evidences[name] = replace(evidences[name], forward=forward)
    return revised, evidences, forgone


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
    choices: Choices,
) -> Rounds[dict[str, Evidence]]:
    """`count` pairs, and then more until their noise is small or there are `most`."""
    found = {}
    while True:
        for name, own in twin_fits.items():
            found[name] = replace(evidences[name], bootstrap=(yield from own.bootstrap(count)))
        choose = partial(next_pair_count, study, count, most, found.values())
        if (wanted := choices.made(f"pairs after {count}", choose)) == count:
            break
        count = wanted
    return {
        name: replace(own, bootstrap=unless_most_failed(own.bootstrap))
        for name, own in found.items()
    }


def _with_bootstrap(outcomes: Mapping[str, Outcome], bootstrap: Bootstrap) -> dict[str, Outcome]:
    return {
        name: replace(own, evidence=replace(own.evidence, bootstrap=bootstrap))
        for name, own in outcomes.items()
    }


def _best(study: Study, evidences: Mapping[str, Evidence]) -> str:
    """The learner that does best on blocked folds."""
    family = study.problem.family
    return min(evidences, key=lambda name: misfit(evidences[name].least_leaky, family))


def _check_without_twins(study: Study, generator: Any) -> None:
    if generator is not None:
        raise ValueError(f"pairs=0 draws no twins, so it needs no generator; got {generator!r}")
    if study.leaky and not study.blocked:
        raise ValueError("pairs=0 relies on blocked folds, but none exist for these effects")
