"""Finding a net's final linear layer, and reading its inputs."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cvc_torch.inputs import Floats, Rows
from cvc_torch.learners.net.feeder import Feeder, as_scores


def find_last_layer(net: nn.Module, inputs: Tensor, name: str | None) -> nn.Linear:
    """The linear layer called `name`, or else the one whose output is the net's score."""
    linear = {key: layer for key, layer in net.named_modules() if isinstance(layer, nn.Linear)}
    if name is not None:
        if name not in linear:
            raise ValueError(f"last_layer must name one of {list(linear)}, got {name!r}")
        return linear[name]
    calls: list[tuple[Any, Tensor]] = []
    hooks = [
        layer.register_forward_hook(lambda layer, _, output: calls.append((layer, output.clone())))
        for layer in linear.values()
    ]
    try:
        with torch.no_grad():
            scores = as_scores(net(inputs), len(inputs))
    finally:
        for hook in hooks:
            hook.remove()
    for layer, output in reversed(calls):
        if output.numel() == len(scores) and torch.allclose(
            output.reshape(-1).float(), scores.float(), equal_nan=True
        ):
            return layer
    raise ValueError(
        "method='last_layer' needs a net whose scores are the output of an nn.Linear, and none of "
        f"{list(linear)} is that; name a layer with last_layer=, or use 'hot_start' or 'refit'"
    )


def layer_inputs(net: nn.Module, layer: nn.Module, feeder: Feeder, rows: Rows) -> Floats:
    """What `layer` receives for each row, shape (rows, units)."""
    received: list[Tensor] = []
    hook = layer.register_forward_pre_hook(lambda _, inputs: received.append(inputs[0]))
    parts = []
    try:
        for batch in feeder.batches(rows):
            with torch.no_grad():
                net(batch)
            if not received:
                raise ValueError(f"last_layer names {layer}, which the net's forward never calls")
            parts.append(received[-1].reshape(len(batch), -1).cpu().double().numpy())
            received.clear()
    finally:
        hook.remove()
    return np.concatenate(parts)
