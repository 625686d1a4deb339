"""The training loop, which is the same for one net and for a stack of them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from cvc_torch.families import Family
from cvc_torch.inputs import Floats, Rows
from cvc_torch.learners.net.ensemble import Ensemble
from cvc_torch.learners.net.feeder import Feeder
from cvc_torch.learners.protocol import Fit
from cvc_torch.seeding import stream

# The rows of one step, shape (members, width), and the loss of their scores, summed over members.
Step = tuple[Rows, Callable[[Tensor], Tensor]]
# Batches are laid out this many steps ahead, which spreads the cost of doing so.
_WINDOW = 32


class Objective(Protocol):
    """What the members of an ensemble minimise, and on which batches."""

    # The number of steps that each member takes.
    lengths: list[int]

    def steps(self) -> Iterator[Step]:
        """At least as many steps as the longest member takes."""
        ...

    def update(self) -> None:
        """Called after each step, to move the objective's own parameters by their gradients."""
        ...

    def release(self, member: int) -> None:
        """Called once, after the member's last step."""
        ...


class RowObjective:
    """The family's loss on shuffled batches of rows, as in an ordinary training loop.

    The last batch of an epoch is filled up with other training rows of the same fit, which have
    no weight in the loss. BatchNorm thus never sees a batch of one, nor any held-out row.
    """

    def __init__(
        self, fits: Sequence[Fit], family: Family, feeder: Feeder, epochs: int, width: int
    ) -> None:
        self.lengths = [epochs * -(-len(fit.train) // width) for fit in fits]
        self._windows = [_windows(fit, width) for fit in fits]
        self._family, self._feeder = family, feeder

    def steps(self) -> Iterator[Step]:
        for window in zip(*self._windows, strict=True):
            rows, *values = (np.stack(part, axis=1) for part in zip(*window, strict=True))
            labels, weights = (
                torch.from_numpy(v).to(self._feeder.device, self._feeder.dtype) for v in values
            )
            for step in range(_WINDOW):
                yield rows[step], self._loss(labels[step], weights[step])

    def update(self) -> None:
        pass

    def release(self, member: int) -> None:
        pass

    def _loss(self, labels: Tensor, weights: Tensor) -> Callable[[Tensor], Tensor]:
        return lambda scores: (self._family.training_loss(labels, scores) * weights).sum()


def _windows(fit: Fit, width: int) -> Iterator[tuple[Rows, Floats, Floats]]:
    """The rows, labels and weights of a fit's batches, each (window, width), without end."""
    rng = stream(fit.seed, "batch order")
    size = len(fit.train)
    batches = -(-size // width)
    real = (np.arange(batches * width) < size).reshape(batches, width)
    weights = real / real.sum(axis=1, keepdims=True)
    waiting, taken = np.empty((0, width), np.intp), 0
    while True:
        while len(waiting) < _WINDOW:
            waiting = np.concatenate([waiting, np.resize(rng.permutation(size), real.shape)])
        positions, waiting = waiting[:_WINDOW], waiting[_WINDOW:]
        yield (
            fit.train[positions],
            fit.labels[positions],
            weights[np.arange(taken, taken + _WINDOW) % batches],
        )
        taken += _WINDOW


def train(
    ensemble: Ensemble,
    objective: Objective,
    optimizer: torch.optim.Optimizer,
    feeder: Feeder,
    advance: Callable[[float], object],
) -> None:
    """Take every member through its own number of steps, and release it after its last."""
    longest = max(objective.lengths)
    for taken, (rows, loss_of) in zip(range(1, longest + 1), objective.steps(), strict=False):
        _descend(ensemble, optimizer, feeder[rows], loss_of)
        objective.update()
        for member, length in enumerate(objective.lengths):
            if length == taken:
                ensemble.release(member)
                objective.release(member)
        advance(len(objective.lengths) / longest)


def _descend(
    ensemble: Ensemble,
    optimizer: torch.optim.Optimizer,
    inputs: Tensor,
    loss_of: Callable[[Tensor], Tensor],
) -> None:
    def closure() -> Any:
        optimizer.zero_grad()
        loss = loss_of(ensemble(inputs))
        loss.backward()
        return loss

    optimizer.step(closure)
