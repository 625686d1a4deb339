"""The rounds that fit one learner to the real labels: ordinary, blocked and forward-only folds."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from cvc_torch.design.held_out import HeldOut
from cvc_torch.design.lean import with_ties_restored
from cvc_torch.design.study import Study
from cvc_torch.effects.fold import Fold
from cvc_torch.estimation.drift import ForwardScores
from cvc_torch.estimation.evidence import Evidence
from cvc_torch.fitting.capabilities import TrainedNet
from cvc_torch.fitting.protocol import Scores
from cvc_torch.fitting.rounds import (
    BLOCKED,
    CONTROL,
    FORWARD,
    GENERATOR,
    ORDINARY,
    Candidate,
    NetScores,
    PlannedFit,
    Round,
    Rounds,
)
from cvc_torch.fitting.screening import require_finite
from cvc_torch.inputs import Rows
from cvc_torch.seeding import derive_seed
from cvc_torch.twins.bootstrap import Bootstrap


class FoldFits:
    """Plans each fit once, however often a revised study needs it.

    Args:
        embed: Whether blocked fits should give their embeddings.

    Attributes:
        troubles: What went wrong with each fit, if anything, by the name of its test set.
        count: The number of fits that it has asked for.
    """

    def __init__(self, candidate: Candidate, *, embed: bool) -> None:
        self._candidate, self._embed = candidate, embed
        self._finished: dict[bytes, Scores] = {}
        self.troubles: dict[str, list[str | None]] = {}
        self.count = 0

    def evidence(self, study: Study) -> Rounds[Evidence]:
        """The scores under the ordinary and the blocked folds."""
        held = yield from self.held_out(study, "Cross-validation", self._of_folds(study))
        if study.withheld:
            # They are the same fits.
            del self.troubles[BLOCKED]
        # Folds that do not leak are blocked already.
        blocked = None if study.leaky else held[ORDINARY]
        if study.blocked:
            blocked = with_ties_restored(study, held[BLOCKED])
        return Evidence(held[ORDINARY], blocked, Bootstrap())

    def cost(self, study: Study) -> int:
        """The number of new fits that `evidence` would take."""
        return len(self._new(self._of_folds(study)))

    def can_afford(self, study: Study, fits: int) -> bool:
        """Whether the budget has room for this many more."""
        return study.budget is None or self.count + fits <= study.budget.room

    def for_generator(self, study: Study) -> Rounds[HeldOut]:
        """The scores under the blocked folds alone."""
        fits = [self._blocked(study, GENERATOR, *own) for own in enumerate(study.blocked)]
        return (yield from self.held_out(study, "Generator", fits))[GENERATOR]

    def forward(
        self, study: Study, folds: Mapping[int, tuple[Fold, Fold]]
    ) -> Rounds[ForwardScores | None]:
        """The scores under forward-only folds and their controls, if there is an effect in time."""
        # With its position a fold keeps its seed, so one that lost no rows needs no new fit.
        plan = self._blocked if study.leaky else _ordinary
        pairs = [
            [plan(study, FORWARD, position, past), plan(study, CONTROL, position, both)]
            for position, (past, both) in folds.items()
        ]
        # A budget keeps the latest.
        while not self.can_afford(study, len(self._new(chain(*pairs)))):
            del pairs[0]
        if not pairs:
            return None
        fits = [past for past, _ in pairs] + [control for _, control in pairs]
        held = yield from self.held_out(study, "Forward folds", fits)
        return ForwardScores(held[FORWARD], held[CONTROL])

    def held_out(
        self, study: Study, title: str, fits: Sequence[PlannedFit]
    ) -> Rounds[dict[str, HeldOut]]:
        """The fits' scores by the name of their test sets. The new fits make one round."""
        if new := self._new(fits):
            self.count += len(new)
            found = yield Round(title, self._candidate, new)
            for planned, whole in zip(new, found, strict=True):
                self._finished |= {_key(planned, name): own for name, own in planned.by_test(whole)}
        tests: dict[str, list[Rows]] = {}
        scores: dict[str, list[Scores]] = {}
        for planned in fits:
            for name, rows in planned.tests.items():
                tests.setdefault(name, []).append(rows)
                scores.setdefault(name, []).append(self._finished[_key(planned, name)])
        for name, part in scores.items():
            require_finite(part, name)
            self.troubles[name] = [own.trouble for own in part]
        return {name: HeldOut.of(study.y, tests[name], scores[name]) for name in tests}

    def _new(self, fits: Iterable[PlannedFit]) -> list[PlannedFit]:
        """Those that have a test set without scores, each once."""
        distinct = {tuple(_key(own, name) for name in own.tests): own for own in fits}
        return [own for keys, own in distinct.items() if not self._finished.keys() >= set(keys)]

    def _of_folds(self, study: Study) -> list[PlannedFit]:
        blocked = [self._blocked(study, BLOCKED, *own) for own in enumerate(study.blocked)]
        if not study.withheld:
            return [_ordinary(study, ORDINARY, *own) for own in enumerate(study.folds)] + blocked
        return [
            replace(planned, tests={**planned.tests, ORDINARY: rows})
            for planned, rows in zip(blocked, study.withheld, strict=True)
        ]

    def _blocked(self, study: Study, name: str, position: int, fold: Fold) -> PlannedFit:
        seed = derive_seed(study.problem.seed, "blocked fit", position)
        return PlannedFit(fold.train, study.y[fold.train], {name: fold.test}, seed, self._embed)


def all_data_fit(study: Study) -> PlannedFit:
    """Trains on every row, and scores every row."""
    rows = np.arange(len(study.y))
    return PlannedFit(rows, study.y, {GENERATOR: rows}, derive_seed(study.problem.seed, "full fit"))


def all_data_net(study: Study, candidate: Candidate) -> Rounds[TrainedNet]:
    """A neural learner's net from all the rows."""
    (scores,) = yield Round("All rows", candidate, [all_data_fit(study)], keep=True)
    assert isinstance(scores, NetScores)
    return scores.net


def _ordinary(study: Study, name: str, position: int, fold: Fold) -> PlannedFit:
    seed = derive_seed(study.problem.seed, "fit", position)
    return PlannedFit(fold.train, study.y[fold.train], {name: fold.test}, seed)


def _key(planned: PlannedFit, name: str) -> bytes:
    """What the scores of one of a fit's test sets depend on."""
    header = f"{planned.seed} {len(planned.train)}".encode()
    return hashlib.sha1(header + planned.train.tobytes() + planned.tests[name].tobytes()).digest()
