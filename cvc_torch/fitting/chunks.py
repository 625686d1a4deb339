"""A chunk is the fits that train together: one, or a stack of nets."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from cvc_torch.fitting.optional import each_that_can
from cvc_torch.fitting.process_state import isolated
from cvc_torch.fitting.protocol import Fit, Problem, Scores

# The positions of some fits in their list.
Chunk = list[int]
# Called in the caller's process with each chunk, as soon as it has its scores.
Finished = Callable[[Chunk, Sequence[Scores]], object]


class Fitter(Protocol):
    """A learner that is set up for one problem on one device."""

    def chunks(self, fits: Sequence[Fit]) -> Iterator[Chunk]:
        """The fits to train together. Taking a chunk away must leave the others as they are."""
        ...

    def scores(self, fits: list[Fit]) -> list[Scores]:
        """Train one chunk."""
        ...


@dataclass(frozen=True)
class OneByOne:
    """A fitter whose chunks are single fits."""

    fit_one: Callable[[Fit], Scores]

    def chunks(self, fits: Sequence[Fit]) -> Iterator[Chunk]:
        return ([position] for position in range(len(fits)))

    def scores(self, fits: list[Fit]) -> list[Scores]:
        return [self.fit_one(fit) for fit in fits]


def train_chunk(fitter: Fitter, fits: list[Fit], problem: Problem, optional: bool) -> list[Scores]:
    """The scores of one chunk. If its fits are `optional`, one that raises gets NaN."""

    def scores(some: Sequence[Fit]) -> list[Scores]:
        with isolated(some[0].seed):
            return fitter.scores(list(some))

    # Errors are caught within the chunk, so that what is left out does not depend on the workers.
    return each_that_can(scores, fits, problem.family) if optional else scores(fits)
