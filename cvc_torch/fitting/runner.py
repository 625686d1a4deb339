"""The one runner, through which every fit of a study goes: folds, twins and the all-data net."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from cvc_torch.fitting.progress import progress_bar, retitle
from cvc_torch.fitting.protocol import Fit, Scores
from cvc_torch.fitting.rounds import Candidate, Found, NetScores, Round, Rounds
from cvc_torch.fitting.running import run_fits
from cvc_torch.fitting.screening import require_finite, screen
from cvc_torch.fitting.shipping.shipment import sending_once


def run_rounds(rounds: Rounds[Found], progress: bool | None, most_fits: int) -> Found:
    """Make the fits that a study asks for until it has no more, and return what it has found."""
    with sending_once(), progress_bar("Planning", most_fits, progress, at_most=True) as advance:
        runner = _Runner(advance)
        resume: Callable[[], Round] = partial(next, rounds)
        while True:
            try:
                planned = resume()
            except StopIteration as end:
                return end.value
            try:
                resume = partial(rounds.send, runner.scores(planned))
            except Exception as error:
                resume = partial(rounds.throw, error)


class _Runner:
    """Trains rounds in this process and its workers. It keeps each net that it was asked for."""

    def __init__(self, advance: Callable[[float], object]) -> None:
        self._advance = advance
        self._nets: dict[tuple[Candidate, int], NetScores] = {}

    def scores(self, planned: Round) -> list[Scores]:
        candidate, fits = planned.candidate, [own.fit for own in planned.fits]
        retitle(self._advance, planned.title)
        if planned.keep:
            return [self._net(candidate, fit) for fit in fits]
        learner, cache = candidate.learner, candidate.cache
        if planned.start is not None:
            cache = cache.starting_from(planned.start.fit) if cache else None
            # Weights are not stored, so the net to start from is trained only if it is needed.
            if cache is None or not cache.holds(fits):
                learner = self._net(candidate, planned.start.fit).net.hot_start()
        problem = replace(candidate.problem, advance=self._advance)
        return run_fits(learner, problem, fits, cache, optional=planned.optional)

    def _net(self, candidate: Candidate, fit: Fit) -> NetScores:
        if (candidate, fit.seed) not in self._nets:
            problem = replace(candidate.problem, advance=self._advance)
            net = candidate.learner.train_one(problem, fit)
            require_finite([screen(net.scores, problem.family, fit.labels)], "all-data")
            self._nets[candidate, fit.seed] = NetScores(net.scores.values, net=net)
        return self._nets[candidate, fit.seed]
