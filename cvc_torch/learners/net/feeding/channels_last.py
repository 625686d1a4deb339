"""Convolving with the channels last in memory, which a CPU does up to twice as fast.

The net and its weights stay as they are. Only the input of each convolution is rearranged, and the
layers after it keep that layout.
"""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from cvc_torch.inputs.trees import tensors_of
from cvc_torch.learners.net.feeding.feeder import Feeder
from cvc_torch.seeding import seeded_globals


class ChannelsLast(TorchFunctionMode):
    """Within it, `conv2d` takes its channels last, and `view` copies where that layout needs it."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is torch.conv2d and args and args[0].ndim == 4:
            args = (args[0].to(memory_format=torch.channels_last), *args[1:])
        elif func in (Tensor.view, Tensor.view_as) and not args[0].is_contiguous():
            try:
                return func(*args, **kwargs)
            except RuntimeError:
                args = (args[0].contiguous(), *args[1:])
        return func(*args, **kwargs)


def may_gain(net: nn.Module, feeder: Feeder) -> bool:
    """Whether the net has convolutions for which the faster kernels exist."""
    parts = list(net.modules())
    return (
        (feeder.device.type, feeder.dtype) == ("cpu", torch.float32)
        and any(isinstance(part, nn.Conv2d) for part in parts)
        and not any("_orig_mod" in part._modules for part in parts)
    )


def is_unchanged(net: nn.Module, feeder: Feeder) -> bool:
    """Whether a net in evaluation mode gives the same outputs and gradients in either layout."""
    weights, found = [weight for weight in net.parameters() if weight.requires_grad], []
    try:
        for layout in (nullcontext(), ChannelsLast()):
            with seeded_globals(0):
                inputs = feeder[feeder.trial_rows]
                with layout:
                    outputs = [t for t in tensors_of(feeder.call(net, inputs)) if t.requires_grad]
                total = torch.stack([output.sin().sum() for output in outputs]).sum()
                slopes = torch.autograd.grad(total, weights, materialize_grads=True)
                found.append([*outputs, torch.cat([slope.reshape(-1) for slope in slopes])])
    except Exception:
        # The user's forward may raise anything; a real fault resurfaces in the usual layout.
        return False
    return all((a - b).norm() <= 1e-3 * a.norm() for a, b in zip(*found, strict=True))
