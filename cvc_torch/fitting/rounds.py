"""What a study asks for: rounds of planned fits.

A study is a Python generator. It yields a `Round`, is sent that round's scores, and then plans the
next, so it never trains anything itself and does not care who does. If a round fails, the error is
raised within the study, which may go on without that round.
"""

from collections.abc import Generator, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from cvc_torch.fitting.cache.store import FitCache
from cvc_torch.fitting.capabilities import Capabilities, TrainedNet, capabilities_of
from cvc_torch.fitting.protocol import Fit, Problem, Scores
from cvc_torch.inputs import Floats, Rows

# The names of test sets. Messages speak of "3 of 10 blocked fits".
ORDINARY, BLOCKED, FORWARD, CONTROL = "cross-validation", "blocked", "forward", "control"
GENERATOR, TWIN = "generator", "bootstrap"


@dataclass(frozen=True, eq=False)
class Candidate:
    """A learner on the real data, which it has accepted.

    Attributes:
        warnings: From its own check.
    """

    learner: Any
    problem: Problem
    warnings: Sequence[str] = ()
    cache: FitCache | None = None

    @cached_property
    def capabilities(self) -> Capabilities:
        """What the learner can do."""
        return capabilities_of(self.learner)


@dataclass(frozen=True, eq=False)
class PlannedFit:
    """A `Fit` whose test rows come in sets, each named for the use that is made of its scores."""

    train: Rows
    labels: Floats
    tests: Mapping[str, Rows]
    seed: int
    embed: bool = False

    @cached_property
    def fit(self) -> Fit:
        """What the learner is given, with the test sets end to end."""
        test = np.concatenate(list(self.tests.values()))
        return Fit(self.train, self.labels, test, self.seed, embed=self.embed)

    def by_test(self, scores: Scores) -> Iterator[tuple[str, Scores]]:
        """Each test set's name, and its part of the fit's scores."""
        start = 0
        for name, rows in self.tests.items():
            own = slice(start, start + len(rows))
            embedding = None if scores.embedding is None else scores.embedding[own]
            yield name, Scores(scores.values[own], scores.trouble, embedding=embedding)
            start = own.stop


@dataclass(frozen=True, eq=False)
class Round:
    """Fits of one learner that can be made in any order, or all at once.

    Attributes:
        title: What the progress bar says.
        keep: Whether the learner's nets are wanted, so that each result is a `NetScores`.
        start: For a hot start, the fit from whose net these go on.
        optional: Whether a fit that raises is to come back with NaN for its scores.
    """

    title: str
    candidate: Candidate
    fits: Sequence[PlannedFit]
    _: KW_ONLY
    keep: bool = False
    start: PlannedFit | None = None
    optional: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class NetScores(Scores):
    """A net's scores without any predicted effects, with the net itself."""

    net: TrainedNet


Found = TypeVar("Found")
# Yields rounds, takes the scores of each one's fits, and in the end returns what it has found.
Rounds = Generator[Round, list[Scores], Found]
