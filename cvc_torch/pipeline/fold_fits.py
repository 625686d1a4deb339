"""One learner's fits to the real labels: ordinary, blocked and forward-only folds."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from cvc_torch.design.forward import forward_folds, row_times
from cvc_torch.design.held_out import HeldOut
from cvc_torch.design.lean import with_ties_restored
from cvc_torch.design.study import Study
from cvc_torch.effects.fold import Fold
from cvc_torch.estimation.drift import ForwardScores
from cvc_torch.estimation.evidence import Evidence
from cvc_torch.fitting.progress import progress_bar
from cvc_torch.fitting.protocol import Fit, Problem, Scores
from cvc_torch.fitting.running import require_finite, run_fits
from cvc_torch.seeding import derive_seed
from cvc_torch.twins.bootstrap import Bootstrap
from cvc_torch.twins.methods.base import Candidate

ORDINARY, BLOCKED, FORWARD, CONTROL = "cross-validation", "blocked", "forward", "control"


class FoldFits:
    """Makes each fit once, however often a revised study asks for it.

    Args:
        embed: Whether blocked fits should give their embeddings.

    Attributes:
        troubles: What went wrong with each fit, if anything, by the kind of fit.
    """

    def __init__(self, candidate: Candidate, *, embed: bool) -> None:
        self._candidate, self._embed = candidate, embed
        self._finished: dict[bytes, Scores] = {}
        self.troubles: dict[str, list[str | None]] = {}

    def evidence(self, study: Study) -> Evidence:
        """The scores under the ordinary and the blocked folds."""
        scores = self.run(
            study,
            "Cross-validation",
            {
                ORDINARY: _fits(study, enumerate(study.folds), "fit"),
                BLOCKED: _fits(study, enumerate(study.blocked), "blocked fit", self._embed),
            },
        )
        ordinary = HeldOut.of(study.y, study.folds, scores[ORDINARY])
        # Folds that do not leak are blocked already.
        blocked = None if study.leaky else ordinary
        if study.blocked:
            blocked = with_ties_restored(study, HeldOut.of(study.y, study.blocked, scores[BLOCKED]))
        return Evidence(ordinary, blocked, Bootstrap())

    def blocked(self, study: Study) -> HeldOut:
        """The scores under the blocked folds alone."""
        fits = _fits(study, enumerate(study.blocked), "blocked fit", embed=self._embed)
        return HeldOut.of(
            study.y, study.blocked, self.run(study, "Generator", {"generator": fits})["generator"]
        )

    def forward(self, study: Study) -> ForwardScores | None:
        """The scores under forward-only folds and their controls, if there is an effect in time."""
        if (times := row_times(study.problem.effects)) is None:
            return None
        whole, balanced = study.unbalanced, study.blocked
        purpose, embed = "blocked fit", self._embed
        if not study.leaky:
            whole, balanced, purpose, embed = study.folds, study.folds, "fit", False
        if not (forward := forward_folds(whole, balanced, times)):
            return None
        kinds = dict(zip((FORWARD, CONTROL), zip(*forward.values(), strict=True), strict=True))
        # With its position a fold keeps its seed, so one that lost no rows needs no new fit.
        fits = {
            kind: _fits(study, zip(forward, own, strict=True), purpose, embed)
            for kind, own in kinds.items()
        }
        scores = self.run(study, "Forward folds", fits)
        return ForwardScores(
            *(HeldOut.of(study.y, own, scores[kind]) for kind, own in kinds.items())
        )

    def run(
        self, study: Study, title: str, kinds: Mapping[str, Sequence[Fit]]
    ) -> dict[str, list[Scores]]:
        """The scores by the kind of fit. All the new fits go to the learner as one list."""
        keys = {kind: list(map(_key, fits)) for kind, fits in kinds.items()}
        every = (pair for kind in kinds for pair in zip(keys[kind], kinds[kind], strict=True))
        if new := {key: fit for key, fit in every if key not in self._finished}:
            own = self._candidate
            with with_progress(study, own, title, len(new)) as problem:
                found = run_fits(own.learner, problem, list(new.values()), own.cache)
            self._finished.update(zip(new, found, strict=True))
        scores = {kind: [self._finished[key] for key in keys[kind]] for kind in kinds}
        for kind, part in scores.items():
            require_finite(part, kind)
            self.troubles[kind] = [own.trouble for own in part]
        return scores


@contextmanager
def with_progress(study: Study, candidate: Candidate, title: str, fits: int) -> Iterator[Problem]:
    """The learner's problem, which moves a progress bar."""
    with progress_bar(title, fits, study.progress) as advance:
        yield replace(candidate.problem, advance=advance)


def _fits(
    study: Study, folds: Iterable[tuple[int, Fold]], purpose: str, embed: bool = False
) -> list[Fit]:
    """A fit for each fold, whose position sets its seed."""
    seed = partial(derive_seed, study.problem.seed, purpose)
    return [
        Fit(fold.train, study.y[fold.train], fold.test, seed(position), embed=embed)
        for position, fold in folds
    ]


def _key(fit: Fit) -> bytes:
    header = f"{fit.seed} {len(fit.train)}".encode()
    return hashlib.sha1(header + fit.train.tobytes() + fit.test.tobytes()).digest()
