"""Trying a net on a few rows: is its output right, can it be batched, and what does it cost?"""

import copy
import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor, nn, optim

from cvc_torch.families import Family
from cvc_torch.learners.net.ensemble import Stacked
from cvc_torch.learners.net.feeder import as_scores

# These update each weight from its own gradient alone, so stacking nets changes nothing.
ELEMENTWISE_OPTIMIZERS = (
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
_RESHAPES = ("Squeeze", "Unsqueeze", "View", "Reshape", "Select", "Slice", "Clone")
# Last steps which show that a net returns a mean in these limits, or its logarithm.
_INVERSE_LINKS = {
    (0.0, 1.0): ("Sigmoid", "Softmax", "LogSigmoid", "LogSoftmax"),
    (0.0, math.inf): ("Exp", "Softplus"),
}


def check_output(net: nn.Module, inputs: Tensor, family: Family) -> None:
    """Raise unless the net gives one score per row, on the link scale as far as can be seen."""
    try:
        output = net(inputs)
    except (RuntimeError, IndexError) as error:
        raise ValueError(
            f"the net failed on a batch of X with shape {tuple(inputs.shape)} and dtype "
            f"{inputs.dtype}: {error}"
        ) from error
    step = as_scores(output, len(inputs)).grad_fn
    while step is not None and step.name().startswith(_RESHAPES):
        step = step.next_functions[0][0]
    last = "" if step is None else step.name().partition("Backward")[0]
    if last in _INVERSE_LINKS.get(family.mean_limits, ()):
        raise ValueError(
            f"the net must return scores on the link scale (logits or log rates), but it ends in "
            f"{last}; remove that last step"
        )


def can_stack(nets: Sequence[nn.Module], inputs: Tensor) -> bool:
    """Whether these nets, stacked, do what each does alone. The trial spoils them."""
    if any(weight._backward_hooks for weight in nets[0].parameters()):
        return False
    batch = torch.stack([inputs] * len(nets))
    try:
        alone, template = copy.deepcopy(nets), copy.deepcopy(nets[0])
        with warnings.catch_warnings():
            # vmap warns when it loops over an operation that it cannot batch.
            warnings.filterwarnings("error", message=".*performance drop")
            stacked = Stacked(nets, template)
            template.eval()
            together = stacked(batch.clone())
            template.train()
            stacked(batch.clone()).sum().backward()
    except Exception:
        # vmap and the user's forward may raise anything; a real fault resurfaces in the loop.
        return False
    for member, (net, twin) in enumerate(zip(nets, alone, strict=True)):
        # Random state that is neither a parameter nor a buffer would not be stacked.
        expected = twin.eval()(inputs.clone()).reshape(-1)
        if not torch.allclose(together[member], expected, rtol=1e-3, atol=1e-4):
            return False
        # A buffer that forward replaces, instead of updating in place, would be lost.
        before = [buffer.clone() for buffer in twin.buffers()]
        twin.train()(inputs.clone())
        stacked.release(member)
        for old, new, own in zip(before, twin.buffers(), net.buffers(), strict=True):
            if torch.equal(old, own) and not torch.equal(old, new):
                return False
    return True


def step_bytes(net: nn.Module, inputs: Tensor) -> int:
    """The memory that one training step of one net holds, roughly."""
    saved: dict[int, int] = {}

    def count(tensor: Tensor) -> Tensor:
        saved[tensor.data_ptr()] = tensor.nbytes
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
        net(inputs)
    # Activations and their gradients; the net, its stacked copy, gradients and two moments.
    return 2 * sum(saved.values()) + 5 * sum(weight.nbytes for weight in net.parameters())
