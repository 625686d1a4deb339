"""The training loop, which is the same for one net and for a stack of them."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from cvc_torch.families import Family
from cvc_torch.fitting.protocol import Fit
from cvc_torch.inputs import Floats, Rows
from cvc_torch.inputs.trees import Tree
from cvc_torch.learners.net.feeding.feeder import Feeder
from cvc_torch.learners.net.feeding.outputs import to_scores
from cvc_torch.learners.net.stacking.ensemble import Ensemble
from cvc_torch.learners.net.user_loss import UserLoss
from cvc_torch.seeding import stream

# The rows of one step, shape (members, width), and the loss, summed over members, of the net's
# outputs (members, width, outputs per row).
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

    def finish_member(self, member: int) -> None:
        """Called once, after the member's last step."""
        ...


class RowObjective:
    """The family's loss, or the user's, on shuffled batches of rows, as in an ordinary loop.

    The last batch of an epoch is filled up with other training rows of the same fit, which have no
    weight in the loss. BatchNorm thus never sees a batch of one, nor any held-out row. Collated
    batches are never stacked, so they are filled up to two rows only.
    """

    def __init__(
        self,
        fits: Sequence[Fit],
        family: Family,
        feeder: Feeder,
        epochs: int,
        width: int,
        loss: UserLoss | None = None,
    ) -> None:
        self.lengths = [epochs * -(-len(fit.train) // width) for fit in fits]
        self._windows = [_windows(fit, width) for fit in fits]
        self._family, self._feeder, self._user_loss = family, feeder, loss

    def steps(self) -> Iterator[Step]:
        # Half precision would round counts and class codes.
        dtype = torch.promote_types(self._feeder.dtype, torch.float32)
        for window in zip(*self._windows, strict=True):
            rows, *values = (np.stack(part, axis=1) for part in zip(*window, strict=True))
            labels, weights = (torch.from_numpy(v).to(self._feeder.device, dtype) for v in values)
            counts = np.count_nonzero(values[1], axis=2)
            for own, y, weight, count in zip(rows, labels, weights, counts, strict=True):
                if not self._feeder.stackable:
                    end = max(2, count[0])
                    own, y, weight = own[:, :end], y[:, :end], weight[:, :end]
                yield own, partial(self._loss, own, y, weight, count)

    def update(self) -> None:
        pass

    def finish_member(self, member: int) -> None:
        pass

    def _loss(
        self, rows: Rows, labels: Tensor, weights: Tensor, counts: Rows, outputs: Tensor
    ) -> Tensor:
        outputs = self._feeder.with_offset(outputs, rows)
        if self._user_loss is not None:
            return self._user_loss.of_members(outputs, labels, counts)
        scores = to_scores(outputs, self._family)
        return (self._family.training_loss(labels, scores) * weights).sum()


def _windows(fit: Fit, width: int) -> Iterator[tuple[Rows, Floats, Floats]]:
    """The rows, labels and weights of a fit's batches, each (window, width), without end."""
    rng = stream(fit.seed, "batch order")
    size = len(fit.train)
    batches = -(-size // width)
    real = (np.arange(batches * width) < size).reshape(batches, width)
    weights = real / real.sum(axis=1, keepdims=True)
    waiting, taken = np.empty((0, width), np.intp), 0
    slots = np.arange(real.size).reshape(real.shape) % size
    while True:
        while len(waiting) < _WINDOW:
            waiting = np.concatenate([waiting, rng.permutation(size)[slots]])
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
    read: Callable[[Rows], Tree],
    after_step: Callable[[], object],
) -> None:
    """Take every member through its own number of steps, and finish it after its last.

    Args:
        read: Gives the ensemble's inputs for the rows of a step.
    """
    longest = max(objective.lengths)
    for taken, (rows, loss_of) in zip(range(1, longest + 1), objective.steps(), strict=False):
        _take_step(ensemble, optimizer, read(rows), rows.shape[1], loss_of)
        objective.update()
        for member, length in enumerate(objective.lengths):
            if length == taken:
                ensemble.finish_member(member)
                objective.finish_member(member)
        after_step()


def _take_step(
    ensemble: Ensemble,
    optimizer: torch.optim.Optimizer,
    inputs: Tree,
    n_rows: int,
    loss_of: Callable[[Tensor], Tensor],
) -> None:
    def closure() -> Any:
        optimizer.zero_grad()
        loss = loss_of(ensemble(inputs, n_rows))
        loss.backward()
        return loss

    optimizer.step(closure)
