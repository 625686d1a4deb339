"""Reading what a net returns: its scores, and the features that it makes them from."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from cvc_torch.families import Family
from cvc_torch.fitting.protocol import Scores
from cvc_torch.inputs import Floats, Rows
from cvc_torch.learners.net.feeding.feeder import Feeder


def logits_of(output: Any) -> Tensor:
    """The tensor that a net returns, bare or under the name `logits`."""
    if isinstance(output, Tensor):
        return output
    named = output.get("logits") if isinstance(output, Mapping) else getattr(output, "logits", None)
    if not isinstance(named, Tensor):
        raise TypeError(
            f"the net must return a tensor of scores, or an output with .logits, "
            f"got {type(output).__name__}"
        )
    return named


def as_outputs(output: Any, n_rows: int, family: Family | None = None) -> Tensor:
    """A net's output as shape (n_rows, width), of a width that the family takes."""
    outputs, widths = logits_of(output), family.widths if family else (1,)
    # A net that ends in squeeze() loses the axis of a single row too.
    shapes = [(n_rows, width) for width in widths]
    if tuple(outputs.shape) in [*shapes, *(tuple(n for n in s if n != 1) for s in shapes)] or (
        outputs.shape == (n_rows,) and 1 in widths
    ):
        return outputs.reshape(n_rows, -1)
    got = f"got shape {tuple(outputs.shape)}"
    if family and family.scores_each_class:
        raise ValueError(
            f"the net must return one logit for each of the {widths[0]} classes, "
            f"shape {shapes[0]}, {got}"
        )
    many = outputs.ndim == 2 and outputs.shape[1] > 2 and family and family.binary
    raise ValueError(
        f"the net must return one score per row, shape ({n_rows},) or "
        f"{' or '.join(map(str, shapes))}, {got}"
        + ("; for more than two classes, pass family='categorical'" if many else "")
    )


def to_scores(outputs: Tensor, family: Family | None) -> Tensor:
    """Scores (..., *score_shape) from outputs (..., width)."""
    return (
        outputs.squeeze(-1)
        if not family or outputs.shape[-1] == 1
        else family.from_outputs(outputs)
    )


def as_scores(output: Any, n_rows: int, family: Family | None = None) -> Tensor:
    """A net's output as shape (n_rows, *score_shape). Without a family, it must be one column."""
    return to_scores(as_outputs(output, n_rows, family), family)


def outputs_of(net: nn.Module, feeder: Feeder, rows: Rows, family: Family | None) -> Tensor:
    """The outputs for one batch of rows with any offset, shape (rows, width)."""
    return feeder.with_offset(as_outputs(feeder.call(net, feeder[rows]), len(rows), family), rows)


def score_rows(net: nn.Module, feeder: Feeder, rows: Rows, family: Family | None = None) -> Floats:
    """The scores of `rows`, in whichever mode the net is in."""
    with torch.no_grad():
        outputs = torch.cat([outputs_of(net, feeder, part, family) for part in feeder.parts(rows)])
    return to_scores(outputs.cpu().double(), family).numpy()


def score_and_embed(
    net: nn.Module, feeder: Feeder, rows: Rows, family: Family | None, *, embed: bool = True
) -> Scores:
    """The scores of `rows` and, from the same pass, the inputs of the last nn.Linear that runs."""
    if not embed:
        return Scores(score_rows(net, feeder, rows, family))
    scores, features = [], []
    with last_inputs([m for m in net.modules() if isinstance(m, nn.Linear)]) as received:
        for part in feeder.parts(rows):
            scores.append(score_rows(net, feeder, part, family))
            if received and (own := _by_row(received.pop(), len(part))) is not None:
                features.append(own)
    whole = len(features) == len(scores) and len({own.shape[1] for own in features}) == 1
    return Scores(np.concatenate(scores), embedding=np.concatenate(features) if whole else None)


@contextmanager
def last_inputs(layers: list[Any]) -> Iterator[list[Tensor]]:
    """A list that holds a copy of the input of whichever layer ran last."""
    received: list[Tensor] = []

    def record(_: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        received[:] = [(*args, *kwargs.values())[0].clone()]

    with ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(layer.register_forward_pre_hook(record, with_kwargs=True))
        yield received


def _by_row(features: Tensor, n_rows: int) -> NDArray[np.float32] | None:
    """Features (rows, units), averaged over any positions; None if they are not those of rows."""
    if features.is_nested or features.ndim < 2 or len(features) != n_rows:
        return None
    return features.float().reshape(n_rows, -1, features.shape[-1]).mean(1).cpu().numpy()
