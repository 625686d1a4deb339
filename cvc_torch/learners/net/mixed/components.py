"""What a mixed net learns beside its weights: an intercept, variances, ranges and a dispersion."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from cvc_torch.effects.base import Covariance, Effect
from cvc_torch.inputs import Floats

# Adam's rate starts here, and falls as 1/√steps after about this many steps.
_RATE, _STEADY_STEPS = 0.1, 50
# An estimate is the mean over this last share of the steps, which evens out their noise.
_AVERAGED = 0.25
# No variance gets further than this from its start on the log scale, so none reaches 0 or ∞.
_LOG_LIMIT = 14.0


@dataclass(frozen=True)
class Components:
    """One fit's covariance for each term, its dispersion (or 1), and what it adds to its net.

    Without an intercept that moves as fast as they do, the variances would grow to explain the
    labels' mean before the net had reached it, which leaves the net little gradient towards it.
    For the categorical family the intercept is an array, with an entry per class.
    """

    covariances: tuple[Covariance, ...]
    dispersion: float
    intercept: float | Floats

    def flatten(self) -> list[float]:
        """The dispersion, then each term's variance and any range."""
        values = (value for own in self.covariances for value in (own.variance, own.range))
        return [self.dispersion, *(value for value in values if value is not None)]


class TrainableComponents:
    """One set of `Components` per member. Those that the terms know stay fixed.

    They have an optimiser of their own, because the net's may be too slow to move a logarithm,
    or may decay it.
    """

    def __init__(
        self,
        terms: Sequence[Effect],
        starts: Sequence[Components],
        lengths: Sequence[int],
        like: Tensor,
    ) -> None:
        known = [term.known() for term in terms]
        self._cuts = list(accumulate(map(len, known), initial=1))[:-1]
        self._starts = np.array([start.flatten() for start in starts])
        self._scales = like.new_tensor(self._starts)
        self._free = like.new_tensor([True, *(value is None for own in known for value in own)])
        self._intercepts = like.new_tensor(np.array([start.intercept for start in starts]))
        self._units = self._scales[:, :1].sqrt()
        # How far each value is from its start: on the log scale, then the intercept in its unit.
        self._n_logs = len(self._free)
        columns = self._n_logs + np.size(starts[0].intercept)
        self._moves = like.new_zeros(len(starts), columns).requires_grad_()
        self._optimizer = torch.optim.Adam([self._moves], lr=_RATE, betas=(0.9, 0.99))
        self._unaveraged = like.new_tensor([math.floor((1 - _AVERAGED) * n) for n in lengths])
        self._averages, self._taken = torch.zeros_like(self._moves), 0
        self._finished: dict[int, Floats] = {}

    def values(self) -> tuple[Tensor, Tensor, list[Tensor]]:
        """Intercepts (members, ...), dispersions (members,) and terms (members, 1 or 2).

        Gradients of earlier calls are forgotten.
        """
        self._moves.grad = None
        logs, shifts = self._moves.tensor_split([self._n_logs], dim=1)
        values = self._scales * (logs * self._free).exp()
        dispersion, *terms = values.tensor_split(self._cuts, dim=1)
        intercepts = self._intercepts + (self._units * shifts).view_as(self._intercepts)
        return intercepts, dispersion[:, 0], terms

    @torch.no_grad()
    def update(self, loss_scales: Tensor, levels: Tensor) -> None:
        """Take a step on losses that were multiplied by `loss_scales`.

        `levels` are the batches' mean scores, intercepts included. They are averaged in place of
        the intercepts, which drift against the nets' own biases.
        """
        self._taken += 1
        present = torch.column_stack([self._moves[:, : self._n_logs], levels])
        self._averages.lerp_(present, 1 / (self._taken - self._unaveraged).clamp(min=1)[:, None])
        assert self._moves.grad is not None
        self._moves.grad /= loss_scales[:, None]
        self._optimizer.param_groups[0]["lr"] = _RATE / math.sqrt(1 + self._taken / _STEADY_STEPS)
        self._optimizer.step()
        self._moves[:, : self._n_logs].clamp_(-_LOG_LIMIT, _LOG_LIMIT)

    def finish_member(self, member: int) -> None:
        """Keep a member's estimates, after its last step."""
        self._finished[member] = np.array(self._averages[member].tolist())

    def fitted(self, member: int, scores: Floats) -> Components:
        """A finished member's estimates, given its net's final scores of the training rows."""
        logs, levels = np.split(self._finished[member], [self._n_logs])
        dispersion, *terms = np.split(self._starts[member] * np.exp(logs), self._cuts)
        covariances = tuple(Covariance(*own.tolist()) for own in terms)
        intercept = levels.reshape(scores.shape[1:]) - scores.mean(0)
        return Components(covariances, dispersion.item(), intercept)
