"""Reading a module's scores and last-layer inputs, and leaving it as it was."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from cvc_torch.families import Family
from cvc_torch.inputs import Floats, Rows
from cvc_torch.learners.net.feeder import Feeder
from cvc_torch.learners.net.last_layer import find_last_layer, layer_inputs
from cvc_torch.learners.net.link_check import check_output
from cvc_torch.learners.net.outputs import as_scores, score_rows
from cvc_torch.lightning.isolation import evaluating
from cvc_torch.lightning.wiring import Wiring


class Scorer(nn.Module):
    """A module as a plain map from inputs to scores, in the precision that it trains in."""

    def __init__(
        self,
        module: Any,
        feeder: Feeder,
        wiring: Wiring,
        precision: Callable[[], AbstractContextManager[Any]] = nullcontext,
    ) -> None:
        super().__init__()
        self.module: Any = module
        self._feeder, self._wiring, self._precision = feeder, wiring, precision
        # Convolutions and pooling on a CPU take about half the time in this layout.
        self._channels_last = feeder.device.type == "cpu"

    def forward(self, x: Tensor) -> Tensor:
        if self._channels_last and x.ndim == 4:
            try:
                return self._call(x.clone(memory_format=torch.channels_last))
            except RuntimeError:
                # As from `view`. Any other fault is raised again below.
                self._channels_last = False
        return self._call(x)

    def check(self, family: Family) -> None:
        """Raise unless the module gives one score per row, on the link scale."""
        try:
            with evaluating(self.module), torch.enable_grad():
                check_output(self, self._feeder, family)
        except (TypeError, ValueError, NotImplementedError) as error:
            kind = ValueError if isinstance(error, ValueError) else TypeError
            raise kind(
                f"{error}. If {type(self.module).__name__}.forward(x) does not give the scores, "
                "pass scores=lambda module, x: ..."
            ) from error

    def scores(self, rows: Rows) -> Floats:
        """The scores of `rows`, shape (rows,)."""
        with evaluating(self.module):
            return score_rows(self, self._feeder, rows)

    def last_layer(self) -> Any:
        """The final linear layer."""
        name = self._wiring.last_layer
        with evaluating(self.module):
            return find_last_layer(self if name is None else self.module, self._feeder, name)

    def features(self, layer: nn.Module, rows: Rows) -> tuple[Floats, Floats]:
        """The scores of `rows` and what `layer` receives for them, from one pass."""
        outputs: list[Tensor] = []
        hook = self.register_forward_hook(lambda _, x, s: outputs.append(as_scores(s, len(x[0]))))
        with hook, evaluating(self.module):
            features = layer_inputs(self, layer, self._feeder, rows)
        return torch.cat(outputs).cpu().double().numpy(), features

    def _call(self, x: Tensor) -> Tensor:
        scores = self._wiring.scores
        with self._precision():
            return self.module(x) if scores is None else scores(self.module, x)
