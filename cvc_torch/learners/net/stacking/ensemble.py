"""Several nets of one architecture that take their training steps together."""

import copy
from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

from cvc_torch.inputs.trees import Tree
from cvc_torch.learners.net.feeding.feeder import Feeder
from cvc_torch.learners.net.feeding.outputs import logits_of
from cvc_torch.learners.net.hooks import has_forward_hooks

_ACTIVATIONS = (nn.ReLU, nn.LeakyReLU, nn.ELU, nn.GELU, nn.SiLU, nn.Tanh, nn.Sigmoid, nn.Softplus)


class Ensemble(Protocol):
    """Maps inputs (members, rows, ...) to outputs (members, rows, width).

    The inputs of a single net have no axis for the members, since not every batch can take one.
    """

    def __call__(self, inputs: Tree, n_rows: int) -> Tensor: ...

    def parameters(self) -> list[Tensor]:
        """The tensors for the optimiser."""
        ...

    def finish_member(self, member: int) -> None:
        """Write a member's present weights and buffers into the net that it came from."""
        ...


class SingleNet:
    """One net, trained in place by ordinary calls."""

    def __init__(self, net: nn.Module, feeder: Feeder) -> None:
        self._net, self._feeder = net, feeder

    def __call__(self, inputs: Tree, n_rows: int) -> Tensor:
        return logits_of(self._feeder.call(self._net, inputs)).reshape(1, n_rows, -1)

    def parameters(self) -> list[Tensor]:
        return [weight for weight in self._net.parameters() if weight.requires_grad]

    def finish_member(self, member: int) -> None:
        pass


class Stacked:
    """Nets whose weights and buffers are stacked, so that one vmapped call serves them all.

    Each member has its own BatchNorm statistics. All draw one dropout mask per step, which falls
    on different rows and units in each. Every member thus sees ordinary dropout, bootstrap twins
    stay coupled, and no member's result depends on which others share its chunk.
    """

    def __init__(self, nets: Sequence[nn.Module], template: nn.Module, feeder: Feeder) -> None:
        self._template, self._feeder = template, feeder
        self._members = [_tensors(net) for net in nets]
        self._state = {
            name: _stack([member[name] for member in self._members]) for name in self._members[0]
        }
        self._forward = vmap(self._forward_one, randomness="same")

    def __call__(self, inputs: Tree, n_rows: int) -> Tensor:
        return self._forward(self._state, inputs).reshape(len(self._members), n_rows, -1)

    def parameters(self) -> list[Tensor]:
        return [tensor for tensor in self._state.values() if tensor.requires_grad]

    def finish_member(self, member: int) -> None:
        with torch.no_grad():
            for name, tensor in self._members[member].items():
                tensor.copy_(self._state[name][member])

    def _forward_one(self, state: dict[str, Tensor], inputs: Tree) -> Tensor:
        def net(*args: Any, **kwargs: Any) -> Any:
            return functional_call(self._template, state, args, kwargs)

        return logits_of(self._feeder.call(net, inputs))


class StackedPerceptrons:
    """The commonest stack, a Sequential of linear layers and activations, without vmap's cost."""

    def __init__(self, nets: Sequence[nn.Sequential]) -> None:
        self._nets = nets
        # Weights are kept as (members, in, out), the layout in which their gradients arrive.
        self._linear = {
            depth: (
                _stack([net[depth].get_parameter("weight").T for net in nets]),
                _stack([net[depth].get_parameter("bias")[None] for net in nets]),
            )
            for depth, layer in enumerate(nets[0])
            if isinstance(layer, nn.Linear)
        }
        self._layers = list(copy.deepcopy(nets[0]))

    @staticmethod
    def suits(net: nn.Module, inputs: Tree) -> bool:
        """Whether nothing in the net, such as a hook or a tied weight, needs the general path."""
        if type(net) is not nn.Sequential or not isinstance(inputs, Tensor) or inputs.ndim != 2:
            return False
        linear = [layer for layer in net if type(layer) is nn.Linear]
        return (
            all(type(layer) in (nn.Linear, nn.Dropout, *_ACTIVATIONS) for layer in net)
            and len(list(net.parameters())) == 2 * len(linear)
            and not has_forward_hooks(net)
        )

    def __call__(self, inputs: Tensor, n_rows: int) -> Tensor:
        for depth, layer in enumerate(self._layers):
            if depth in self._linear:
                weight, bias = self._linear[depth]
                inputs = torch.baddbmm(bias, inputs, weight)
            elif isinstance(layer, nn.Dropout):
                inputs = inputs * layer(torch.ones_like(inputs[0]))
            else:
                inputs = layer(inputs)
        return inputs

    def parameters(self) -> list[Tensor]:
        return [tensor for pair in self._linear.values() for tensor in pair if tensor.requires_grad]

    def finish_member(self, member: int) -> None:
        with torch.no_grad():
            for depth, (weight, bias) in self._linear.items():
                layer = self._nets[member][depth]
                layer.get_parameter("weight").copy_(weight[member].T)
                layer.get_parameter("bias").copy_(bias[member, 0])


def ensemble_of(nets: Sequence[Any], feeder: Feeder) -> Ensemble:
    """The fastest ensemble for these nets, whose parts keep the modes that they are in."""
    if len(nets) == 1:
        return SingleNet(nets[0], feeder)
    if StackedPerceptrons.suits(nets[0], feeder[feeder.trial_rows]):
        return StackedPerceptrons(nets)
    return Stacked(nets, copy.deepcopy(nets[0]), feeder)


def _tensors(net: nn.Module) -> dict[str, Tensor]:
    return dict(net.named_parameters()) | dict(net.named_buffers())


def _stack(tensors: list[Tensor]) -> Tensor:
    return torch.stack([t.detach() for t in tensors]).requires_grad_(tensors[0].requires_grad)
