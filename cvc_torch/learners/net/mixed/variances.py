"""The variances, ranges and dispersion of every member of a stack, and their training."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from cvc_torch.effects.base import Covariance, Effect

# Adam's rate on the log scale starts here, and falls as 1/√steps after about this many steps.
_RATE, _STEADY_STEPS = 0.1, 50
# An estimate is the mean over this last share of the steps, which evens out their noise.
_AVERAGED = 0.25
# No parameter gets further than this from its start on the log scale, so none reaches 0 or ∞.
_REACH = 14.0


@dataclass(frozen=True)
class Components:
    """One fit's covariance for each effect, and its dispersion (1 if the family has none)."""

    covariances: tuple[Covariance, ...]
    dispersion: float

    def flatten(self) -> list[float]:
        """The dispersion, then each effect's variance and any range."""
        values = (value for own in self.covariances for value in (own.variance, own.range))
        return [self.dispersion, *(value for value in values if value is not None)]


class Variances:
    """Trainable `Components`, one set per member. Those that the effects know stay fixed.

    They have an optimiser of their own, because the net's may be too slow to move a logarithm,
    or may decay it.
    """

    def __init__(
        self,
        effects: Sequence[Effect],
        starts: Sequence[Components],
        lengths: Sequence[int],
        like: Tensor,
    ) -> None:
        known = [effect.known() for effect in effects]
        self._columns = list(accumulate(map(len, known), initial=1))
        self._starts = np.array([start.flatten() for start in starts])
        self._scales = like.new_tensor(self._starts)
        self._free = like.new_tensor([True, *(value is None for own in known for value in own)])
        self._logs = torch.zeros_like(self._scales, requires_grad=True)
        self._optimizer = torch.optim.Adam([self._logs], lr=_RATE, betas=(0.9, 0.99))
        self._unaveraged = like.new_tensor([math.floor((1 - _AVERAGED) * n) for n in lengths])
        self._mean, self._taken = torch.zeros_like(self._scales), 0

    def values(self) -> tuple[Tensor, list[Tensor]]:
        """The dispersions, (members,), and each effect's variance and any range, (members, 1 or 2).

        Gradients of earlier calls are forgotten.
        """
        self._logs.grad = None
        values = self._scales * (self._logs * self._free).exp()
        dispersion, *effects = values.tensor_split(self._columns[:-1], dim=1)
        return dispersion[:, 0], effects

    @torch.no_grad()
    def update(self, loss_scales: Tensor) -> None:
        """Take a step, from the gradients of losses that were multiplied by `loss_scales`."""
        if self._logs.grad is not None:
            self._logs.grad /= loss_scales[:, None]
        self._optimizer.param_groups[0]["lr"] = _RATE / math.sqrt(1 + self._taken / _STEADY_STEPS)
        self._optimizer.step()
        self._logs.clamp_(-_REACH, _REACH)
        self._taken += 1
        self._mean.lerp_(self._logs, 1 / (self._taken - self._unaveraged).clamp(min=1)[:, None])

    def fitted(self, member: int) -> Components:
        """A member's estimates, if it has just taken its last step."""
        values = self._starts[member] * self._mean[member].cpu().double().exp().numpy()
        dispersion, *effects = np.split(values, self._columns[:-1])
        return Components(tuple(Covariance(*own.tolist()) for own in effects), dispersion.item())
