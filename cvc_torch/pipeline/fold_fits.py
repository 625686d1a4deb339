"""The rounds that fit one learner to the real labels: ordinary, blocked and forward-only folds."""

import hashlib
from collections.abc import Sequence

import numpy as np

from cvc_torch.design.forward import forward_folds
from cvc_torch.design.held_out import HeldOut
from cvc_torch.design.lean import with_ties_restored
from cvc_torch.design.study import Study
from cvc_torch.effects.fold import Fold
from cvc_torch.estimation.drift import ForwardScores
from cvc_torch.estimation.evidence import Evidence
from cvc_torch.fitting.capabilities import TrainedNet
from cvc_torch.fitting.protocol import Fit, Scores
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
    """

    def __init__(self, candidate: Candidate, *, embed: bool) -> None:
        self._candidate, self._embed = candidate, embed
        self._finished: dict[bytes, Scores] = {}
        self.troubles: dict[str, list[str | None]] = {}

    def evidence(self, study: Study) -> Rounds[Evidence]:
        """The scores under the ordinary and the blocked folds."""
        fits = [_ordinary(study, ORDINARY, *own) for own in enumerate(study.folds)]
        fits += [self._blocked(study, BLOCKED, *own) for own in enumerate(study.blocked)]
        held = yield from self.held_out(study, "Cross-validation", fits)
        # Folds that do not leak are blocked already.
        blocked = None if study.leaky else held[ORDINARY]
        if study.blocked:
            blocked = with_ties_restored(study, held[BLOCKED])
        return Evidence(held[ORDINARY], blocked, Bootstrap())

    def for_generator(self, study: Study) -> Rounds[HeldOut]:
        """The scores under the blocked folds alone."""
        fits = [self._blocked(study, GENERATOR, *own) for own in enumerate(study.blocked)]
        return (yield from self.held_out(study, "Generator", fits))[GENERATOR]

    def forward(self, study: Study) -> Rounds[ForwardScores | None]:
        """The scores under forward-only folds and their controls, if there is an effect in time."""
        if not (folds := forward_folds(study)):
            return None
        # With its position a fold keeps its seed, so one that lost no rows needs no new fit.
        plan = self._blocked if study.leaky else _ordinary
        fits = [plan(study, FORWARD, position, past) for position, (past, _) in folds.items()]
        fits += [plan(study, CONTROL, position, both) for position, (_, both) in folds.items()]
        held = yield from self.held_out(study, "Forward folds", fits)
        return ForwardScores(held[FORWARD], held[CONTROL])

    def held_out(
        self, study: Study, title: str, fits: Sequence[PlannedFit]
    ) -> Rounds[dict[str, HeldOut]]:
        """The fits' scores by the name of their test sets. The new fits make one round."""
        keys = [_key(own.fit) for own in fits]
        new = {key: own for key, own in zip(keys, fits, strict=True) if key not in self._finished}
        if new:
            found = yield Round(title, self._candidate, list(new.values()))
            self._finished.update(zip(new, found, strict=True))
        tests: dict[str, list[Rows]] = {}
        scores: dict[str, list[Scores]] = {}
        for key, planned in zip(keys, fits, strict=True):
            for name, own in planned.by_test(self._finished[key]):
                tests.setdefault(name, []).append(planned.tests[name])
                scores.setdefault(name, []).append(own)
        for name, part in scores.items():
            require_finite(part, name)
            self.troubles[name] = [own.trouble for own in part]
        return {name: HeldOut.of(study.y, tests[name], scores[name]) for name in tests}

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


def _key(fit: Fit) -> bytes:
    header = f"{fit.seed} {len(fit.train)}".encode()
    return hashlib.sha1(header + fit.train.tobytes() + fit.test.tobytes()).digest()
