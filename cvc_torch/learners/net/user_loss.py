"""The user's loss, for one net or for all the members of a stack."""

import copy
import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import vmap

from cvc_torch.inputs import Rows

# Enough rows that two random draws over them differ.
_REPEATS = 32


class UserLoss:
    """Calls `loss(outputs, y)` as an ordinary loop would: on one net's batch, without filling."""

    def __init__(
        self, loss: Callable[[Tensor, Tensor], Tensor], dtype: torch.dtype, device: torch.device
    ) -> None:
        # A module may hold class weights, which must be where the outputs are.
        self._loss = copy.deepcopy(loss).to(device, dtype) if isinstance(loss, nn.Module) else loss
        self._vmaps: bool | None = None

    def __call__(self, outputs: Tensor, labels: Tensor) -> Tensor:
        """The loss of outputs (rows, width), as one number."""
        if outputs.shape[1] == 1:
            value = self._loss(outputs[:, 0], labels.to(outputs.dtype))
        else:
            value = self._loss(outputs, labels.long())
        if not isinstance(value, Tensor) or value.numel() not in (1, len(labels)):
            found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
            raise ValueError(f"it must return a tensor with one value, or one per row; got {found}")
        return value.mean()

    def of_members(self, outputs: Tensor, labels: Tensor, counts: Rows) -> Tensor:
        """The sum over members of the loss on the first `counts` rows of each."""
        if len(counts) > 1 and self._vmaps is None:
            self._vmaps = self._takes_vmap(outputs[0].detach())
        if len(counts) > 1 and self._vmaps:
            return self._vmapped(outputs, labels, counts)
        members = zip(outputs, labels, counts.tolist(), strict=True)
        return torch.stack([self(own[:count], y[:count]) for own, y, count in members]).sum()

    def check(self, outputs: Tensor) -> None:
        """Raise unless the loss takes outputs of this shape, and can be descended."""
        outputs, labels = _trial(outputs)
        try:
            if not self(outputs, labels).requires_grad:
                raise ValueError("its value has no gradient")
        except (RuntimeError, ValueError, TypeError, IndexError) as error:
            given = "floats (b,) and (b,)"
            if outputs.shape[1] > 1:
                given = f"logits (b, {outputs.shape[1]}) and integers (b,)"
            raise ValueError(
                f"loss={self._loss!r} failed on link-scale outputs and labels, {given}: {error}"
            ) from error

    def stacks(self, outputs: Tensor) -> bool:
        """False if it draws random numbers or keeps state, which a stack's members would share."""
        trial = _trial(outputs.repeat(_REPEATS, 1))
        return torch.equal(self(*trial), self(*trial))

    def _vmapped(self, outputs: Tensor, labels: Tensor, counts: Rows) -> Tensor:
        total = outputs.new_zeros(())
        for count in np.unique(counts).tolist():
            alike = torch.from_numpy(np.flatnonzero(counts == count)).to(outputs.device)
            total = total + vmap(self)(outputs[alike, :count], labels[alike, :count]).sum()
        return total

    def _takes_vmap(self, outputs: Tensor) -> bool:
        """False for a loss that masks or branches on values; it is then called for each member."""
        outputs, labels = (torch.stack([part] * 2) for part in _trial(outputs))
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("error", message=".*performance drop")
                self._vmapped(outputs, labels, np.full(2, labels.shape[1])).backward()
        except Exception:
            return False
        return True


def _trial(like: Tensor) -> tuple[Tensor, Tensor]:
    """Outputs of the shape of `like`, and labels that every family has."""
    outputs = torch.linspace(-2, 3, like.numel()).reshape(like.shape).to(like.device, like.dtype)
    return outputs.requires_grad_(), (torch.arange(len(like)) % 2).to(like.device, like.dtype)
