"""Building nets with the user's `make_net` that are safe to train, and finding frozen parts."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn

from cvc_torch.learners.net.hooks import copy_weight_hooks
from cvc_torch.seeding import derive_seed, seeded_globals


class NetFactory:
    """Calls `make_net`, and knows from two calls what it hands back.

    Attributes:
        same_net: Whether it returns one and the same net.
        fixed_weights: Whether the weights are the same at any seed, as when they are loaded.
        frozen: The names of the parts that stay in evaluation mode during training.
    """

    def __init__(self, make_net: Callable[[], nn.Module], device: torch.device, seed: int) -> None:
        self._make_net, self._device = make_net, device
        nets, draws = [], []
        for index in range(2):
            with seeded_globals(derive_seed(seed, "trial net", index), device):
                nets.append(self._made())
                draws.append(torch.rand(()).item())
        first, second = nets
        self.same_net = first is second
        self._shares_parts = not _parts(first).isdisjoint(_parts(second))
        # Equal draws mean that make_net sets a seed of its own, which explains equal weights.
        self.fixed_weights = draws[0] != draws[1] and _same_weights(first, second)
        self.frozen = frozen_parts(first)

    def __call__(self) -> nn.Module:
        """A net on the device and in evaluation mode, which shares nothing with the caller's."""
        net = self._made()
        # The caller may still hold the net, or a pretrained part of it. Other nets are not copied,
        # since a copy's closures still point at the original.
        if self._shares_parts:
            original, net = net, copy.deepcopy(net)
            copy_weight_hooks(original, net)
        return net.to(self._device).eval()

    def _made(self) -> nn.Module:
        net = self._make_net()
        if not isinstance(net, nn.Module):
            raise TypeError(f"make_net must return an nn.Module, got {type(net).__name__}")
        return net


def frozen_parts(net: nn.Module) -> frozenset[str]:
    """The names of the parts that were put in evaluation mode on purpose.

    A whole net in that mode, or a model as `from_pretrained` leaves it, shows no intent. There,
    only the parts whose weights all need no gradient count.
    """
    names: set[str] = set()

    def visit(part: nn.Module, name: str, by_default: bool) -> None:
        needs = [weight.requires_grad for weight in part.parameters()]
        loaded = not part.training and (not name or hasattr(part, "from_pretrained"))
        by_default = (by_default or loaded) and (any(needs) or not needs)
        if not (part.training or by_default):
            names.add(name)
        for key, child in part.named_children():
            visit(child, f"{name}.{key}" if name else key, by_default)

    visit(net, "", False)
    return frozenset(names)


def set_training(net: nn.Module, frozen: frozenset[str]) -> None:
    """Put a net in training mode, but for its frozen parts."""
    for name, part in net.train().named_modules():
        if name in frozen:
            part.training = False


def _tensors(net: nn.Module) -> list[Tensor]:
    return [t for t in (*net.parameters(), *net.buffers()) if not nn.parameter.is_lazy(t)]


def _parts(net: nn.Module) -> set[int]:
    """The identities of a net's modules, and of the memory behind its tensors."""
    dense = (t for t in _tensors(net) if t.numel() and t.layout == torch.strided)
    return {*map(id, net.modules()), *(t.data_ptr() for t in dense)}


def _same_weights(first: nn.Module, second: nn.Module) -> bool:
    ours, theirs = list(first.parameters()), list(second.parameters())
    if len(ours) != len(theirs) or any(map(nn.parameter.is_lazy, ours)):
        return False
    return all(map(torch.equal, ours, theirs))
