"""Finding a net's final linear layer, and reading its inputs."""

from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cvc_torch.families import Family
from cvc_torch.inputs import Floats, Rows
from cvc_torch.learners.net.feeding.feeder import Feeder
from cvc_torch.learners.net.feeding.outputs import as_scores, last_inputs, score_rows


def find_last_layer(
    net: nn.Module, feeder: Feeder, name: str | None, family: Family | None = None
) -> nn.Linear:
    """The linear layer called `name`, or else the one whose output gives the net's scores."""
    linear = {key: layer for key, layer in net.named_modules() if isinstance(layer, nn.Linear)}
    if name is not None:
        if name not in linear:
            raise ValueError(f"last_layer must name one of {list(linear)}, got {name!r}")
        return linear[name]
    calls: list[tuple[Any, Tensor]] = []
    rows = feeder.trial_rows
    with ExitStack() as hooks, torch.no_grad():
        for layer in linear.values():
            hooks.enter_context(
                layer.register_forward_hook(lambda own, _, out: calls.append((own, out.clone())))
            )
        scores = as_scores(feeder.call(net, feeder[rows]), len(rows), family)
    for layer, output in reversed(calls):
        if _gives(output.float(), scores.float()):
            return layer
    raise ValueError(
        "method='last_layer' needs a net whose scores are the output of an nn.Linear, and none of "
        f"{list(linear)} is that; name a layer with last_layer=, or use 'hot_start' or 'refit'"
    )


def _gives(output: Tensor, scores: Tensor) -> bool:
    """Whether the scores are this output, or the same logits of classes but for a shift."""
    if output.numel() % len(scores) or not output.numel():
        return False
    ours, theirs = (t.reshape(len(scores), -1) for t in (output, scores))
    ours, theirs = (t.diff() if t.shape[1] > 1 else t for t in (ours, theirs))
    return ours.shape == theirs.shape and torch.allclose(ours, theirs, atol=1e-5, equal_nan=True)


def scores_and_inputs(
    net: nn.Module, layer: nn.Module, feeder: Feeder, rows: Rows, family: Family
) -> tuple[Floats, Floats]:
    """The scores of `rows`, and from the same pass what `layer` receives, shape (rows, units)."""
    scores, inputs = [], []
    with last_inputs([layer]) as received:
        for part in feeder.parts(rows):
            scores.append(score_rows(net, feeder, part, family))
            if not received:
                raise ValueError(f"last_layer names {layer}, which the net's forward never calls")
            inputs.append(received.pop().reshape(len(part), -1).cpu().double().numpy())
    return np.concatenate(scores), np.concatenate(inputs)
