"""Reading a module's scores and the inputs of its layers, and leaving it as it was."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from cvc_torch.fitting.protocol import Problem, Scores
from cvc_torch.inputs import Floats, Rows
from cvc_torch.inputs.trees import Tree
from cvc_torch.learners.net.checks.link import check_output
from cvc_torch.learners.net.feeding.feeder import Feeder
from cvc_torch.learners.net.feeding.last_layer import find_last_layer, scores_and_inputs
from cvc_torch.learners.net.feeding.outputs import score_and_embed
from cvc_torch.lightning.copies.isolation import evaluating
from cvc_torch.lightning.options import SCORES_OPTION, ModuleOptions


class ModuleFeeder(Feeder):
    """Feeds X to a module or any copy of it, in the precision that it trains in."""

    def __init__(
        self,
        problem: Problem,
        module: Any,
        options: ModuleOptions,
        batch_size: int,
        precision: Callable[[], AbstractContextManager[Any]] = nullcontext,
    ) -> None:
        with evaluating(module):
            super().__init__(
                problem.X, module, batch_size, collate_fn=options.collate_fn, forward=options.scores
            )
        self.family, self.layer_name, self.precision = problem.family, options.last_layer, precision
        # Convolutions and pooling on a CPU take about half the time in this layout.
        self._channels_last = self.device.type == "cpu"

    def call(self, net: Callable[..., Any], inputs: Tree) -> Any:
        with self.precision():
            if self._channels_last and isinstance(inputs, Tensor) and inputs.ndim == 4:
                try:
                    return super().call(net, inputs.clone(memory_format=torch.channels_last))
                except RuntimeError:
                    # As from `view`. Any other fault is raised again below.
                    self._channels_last = False
            return super().call(net, inputs)


@dataclass(frozen=True, eq=False)
class Scorer:
    """Runs one module in eval mode."""

    module: Any
    feeder: ModuleFeeder

    def check(self) -> None:
        """Raise unless the module gives the family's scores, on the link scale."""
        try:
            with evaluating(self.module), torch.enable_grad():
                check_output(self.module, self.feeder, self.feeder.family)
        except (TypeError, ValueError, NotImplementedError) as error:
            kind = ValueError if isinstance(error, ValueError) else TypeError
            raise kind(
                f"{error}. If {type(self.module).__name__}.forward(x) does not give the scores, "
                f"{SCORES_OPTION}"
            ) from error

    def scores(self, rows: Rows) -> Floats:
        """The scores of `rows`, shape (rows, *score_shape)."""
        return self.scored(rows, embed=False).values

    def scored(self, rows: Rows, *, embed: bool) -> Scores:
        """The scores of `rows`, and with `embed` the inputs of the last linear layer that runs."""
        with evaluating(self.module):
            return score_and_embed(self.module, self.feeder, rows, self.feeder.family, embed=embed)

    def last_layer(self) -> nn.Linear:
        """The final linear layer."""
        with evaluating(self.module):
            return find_last_layer(
                self.module, self.feeder, self.feeder.layer_name, self.feeder.family
            )

    def last_weighted_layer(self) -> nn.Module | None:
        """The last layer with weights of its own to run, if it takes one tensor entry per row."""
        calls: list[tuple[nn.Module, Any]] = []
        with ExitStack() as hooks, evaluating(self.module), torch.no_grad():
            for layer in self.module.modules():
                if layer._parameters and not isinstance(layer, torch.jit.ScriptModule):
                    hooks.enter_context(layer.register_forward_pre_hook(lambda *c: calls.append(c)))
            self.feeder.call(self.module, self.feeder[self.feeder.trial_rows])
        if not calls or not calls[-1][1]:
            return None
        layer, (given, *_) = calls[-1]
        by_row = (
            isinstance(given, Tensor)
            and given.ndim == 2
            and len(given) == len(self.feeder.trial_rows)
        )
        return layer if by_row and sum(ran is layer for ran, _ in calls) == 1 else None

    def features(self, layer: nn.Module, rows: Rows) -> tuple[Floats, Floats]:
        """The scores of `rows` and what `layer` receives for them, from one pass."""
        with evaluating(self.module):
            return scores_and_inputs(self.module, layer, self.feeder, rows, self.feeder.family)
