"""Checking, before any training, that a net gives scores of the right shape on the link scale."""

import math
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from cvc_torch.families import Family
from cvc_torch.inputs.trees import describe
from cvc_torch.learners.net.feeding.feeder import Feeder
from cvc_torch.learners.net.feeding.outputs import as_outputs

_RESHAPES = ("Squeeze", "Unsqueeze", "View", "Reshape", "Select", "Slice", "Clone")
# Last steps which show that a net returns a mean in these limits, or its logarithm.
_INVERSE_LINKS = {
    (0.0, 1.0): ("Sigmoid", "Softmax", "LogSigmoid", "LogSoftmax"),
    (0.0, math.inf): ("Exp", "Softplus"),
}
# Far enough to saturate a sigmoid, and near enough for exp to stay above 0 in float32.
_SHIFT = 15.0


def check_output(net: nn.Module, feeder: Feeder, family: Family) -> None:
    """Raise unless the net, in its present mode, gives the family's scores on the link scale."""
    inputs = feeder[feeder.trial_rows]
    layout = describe(inputs)
    try:
        output = feeder.call(net, inputs)
    except (RuntimeError, IndexError, KeyError, TypeError, AttributeError) as error:
        if isinstance(error, NotImplementedError):
            raise
        note = " (its labels are left out)" if feeder.has_labels else ""
        raise ValueError(f"the net failed on a batch of X{note} with {layout}: {error}") from error
    outputs = as_outputs(output, len(feeder.trial_rows), family)
    if family.mean_limits not in _INVERSE_LINKS:
        return
    last = _last_step(outputs)
    # The logarithms of all the classes' probabilities are logits.
    are_logits = last == "LogSoftmax" and outputs.shape[1] > 1
    if last in _INVERSE_LINKS[family.mean_limits] and not are_logits:
        fault = f"it ends in {last}; remove that last step"
    elif kind := _bounded_as(_shifted_outputs(net, feeder, family), family):
        fault = f"its outputs stay in the range of {kind}; remove the step that bounds them"
    else:
        return
    raise ValueError(
        f"the net must return scores on the link scale (logits or log rates), but {fault}"
    )


def _last_step(outputs: Tensor) -> str:
    step = outputs.grad_fn
    while step is not None and step.name().startswith(_RESHAPES):
        step = step.next_functions[0][0]
    return "" if step is None else step.name().partition("Backward")[0]


def _shifted_outputs(net: nn.Module, feeder: Feeder, family: Family) -> Tensor:
    """Outputs (rows, width) with those of the last layer that has weights shifted far both ways.

    Scores follow the shift, while a mean stays in its range however it is computed.
    """
    layers = [m for m in net.modules() if next(m.parameters(recurse=False), None) is not None]
    layers = [m for m in layers if not isinstance(m, torch.jit.ScriptModule)]
    ran: list[nn.Module] = []
    rows = feeder.trial_rows

    def run() -> Tensor:
        return as_outputs(feeder.call(net, feeder[rows]), len(rows), family).float()

    def shift(output: Any, by: float) -> Any:
        if not (isinstance(output, Tensor) and output.is_floating_point() and output.ndim):
            return output
        # Alternating signs, since a softmax ignores a common shift.
        return output + by * (-1) ** torch.arange(output.shape[-1], device=output.device)

    with torch.no_grad():
        with ExitStack() as hooks:
            for layer in layers:
                hooks.enter_context(layer.register_forward_hook(lambda m, *_: ran.append(m)))
            found = [run()]
        for by in (_SHIFT, -_SHIFT) if ran else ():
            with ran[-1].register_forward_hook(lambda _, __, out, by=by: shift(out, by)):
                found.append(run())
    return torch.cat(found)


def _bounded_as(outputs: Tensor, family: Family) -> str | None:
    """What the shifted outputs are, if they reach the edge of a mean's range and stop there."""
    low, high = outputs.min().item(), outputs.max().item()
    if family.mean_limits[1] == math.inf:
        return "rates" if 0 < low < 0.01 and high > _SHIFT / 2 else None
    if 0 <= low < 0.11 and 0.89 < high <= 1:
        return "probabilities"
    if outputs.shape[1] == 1 and low < -_SHIFT / 4 and -0.01 < high <= 1e-4:
        return "log-probabilities"
    return None
