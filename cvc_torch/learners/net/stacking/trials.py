"""Trying nets on a few rows: can they be trained as a stack, and what does a step cost?"""

import copy
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor, nn, optim

from cvc_torch.inputs import Rows
from cvc_torch.inputs.trees import map_tensors
from cvc_torch.learners.net.building import set_training
from cvc_torch.learners.net.feeding.feeder import Feeder
from cvc_torch.learners.net.hooks import has_gradient_hooks, has_step_hooks
from cvc_torch.learners.net.stacking.ensemble import (
    Ensemble,
    SingleNet,
    Stacked,
    StackedPerceptrons,
)
from cvc_torch.seeding import seeded_globals

# These update each weight from its own gradient alone, so stacking nets changes nothing.
_ELEMENTWISE_OPTIMIZERS = (
    optim.SGD,
    optim.Adam,
    optim.AdamW,
    optim.Adamax,
    optim.NAdam,
    optim.RAdam,
    optim.RMSprop,
    optim.Adagrad,
    optim.Adadelta,
)


def optimizer_stacks(optimizer: optim.Optimizer, net: nn.Module) -> bool:
    """Whether an optimiser that was given all the net's weights would treat a stack alike."""
    # Groups may be chosen by a weight's shape, which stacking changes.
    sizes = [len(group["params"]) for group in optimizer.param_groups]
    return (
        sizes == [len(list(net.parameters()))]
        and type(optimizer) in _ELEMENTWISE_OPTIMIZERS
        and not has_step_hooks(optimizer)
    )


def nets_stack(
    nets: Sequence[nn.Module], frozen: frozenset[str], feeder: Feeder, rows: Rows
) -> bool:
    """Whether these nets, stacked, do what each does alone. The trial changes their buffers."""
    if not feeder.stackable or has_gradient_hooks(nets[0]):
        return False
    if len(set(map(repr, nets))) == 1 and StackedPerceptrons.suits(nets[0], feeder[rows]):
        return True
    try:
        with warnings.catch_warnings():
            # vmap warns when it loops over an operation that it cannot batch.
            warnings.filterwarnings("error", message=".*performance drop")
            return _agree(nets, frozen, feeder, rows)
    except Exception:
        # vmap and the user's forward may raise anything; a real fault resurfaces in the loop.
        return False


def _agree(nets: Sequence[nn.Module], frozen: frozenset[str], feeder: Feeder, rows: Rows) -> bool:
    """Compare outputs, gradients and buffers, in evaluation mode and then in training mode.

    They differ if a net has random state outside its parameters and buffers, hooks the gradient
    of an activation, or replaces a buffer instead of updating it in place.
    """
    template, copies, inputs = copy.deepcopy(nets[0]), copy.deepcopy(nets), feeder[rows]
    stacked = Stacked(copies, template, feeder)

    def run(ensemble: Ensemble, members: int) -> list[Tensor]:
        batch = map_tensors(lambda t: torch.stack([t] * members).squeeze(0), inputs)
        with seeded_globals(0, feeder.device):
            outputs = ensemble(batch, len(rows))
        weights = ensemble.parameters()
        return [outputs, *torch.autograd.grad(outputs.sin().sum(), weights, materialize_grads=True)]

    for training in (False, True):
        for net in (template, *nets):
            set_training(net, frozen) if training else net.eval()
        together = run(stacked, len(nets))
        for member, net in enumerate(nets):
            alone = run(SingleNet(net, feeder), 1)
            stacked.finish_member(member)
            ours = [*(tensor[member] for tensor in together), *copies[member].buffers()]
            theirs = [alone[0][0], *alone[1:], *net.buffers()]
            if not all(_close(a, b, len(rows)) for a, b in zip(ours, theirs, strict=True)):
                return False
    return True


def _close(first: Tensor, second: Tensor, n_rows: int) -> bool:
    """Equal but for rounding, which in a gradient adds up over the rows."""
    if not first.is_floating_point() or not first.numel():
        return torch.equal(first, second)
    relative = max(1e-3, 10 * torch.finfo(first.dtype).eps)
    return bool((first - second).abs().max() <= relative * (second.abs().max() + n_rows / 100))


def step_bytes(net: nn.Module, feeder: Feeder, rows: Rows) -> int:
    """The memory that one training step of one net holds, roughly."""
    saved: dict[int, int] = {}

    def count(tensor: Tensor) -> Tensor:
        if tensor.layout == torch.strided:
            saved[tensor.data_ptr()] = tensor.nbytes
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
        feeder.call(net, feeder[rows])
    # Activations and their gradients; the net, its stacked copy, gradients and two moments.
    return 2 * sum(saved.values()) + 5 * sum(weight.nbytes for weight in net.parameters())
