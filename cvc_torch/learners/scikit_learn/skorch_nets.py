"""skorch's nets, which take labels only in the dtype and shape of their own outputs.

Imported only once such a net has been seen, since skorch is optional.
"""

from typing import Any

from skorch.callbacks import Callback
from torch import Tensor, nn


class MatchLabels(Callback):
    """Gives the criterion labels like the outputs: (b,) against (b, 1) would broadcast."""

    def __init__(self, n_classes: int | None = None) -> None:
        self.n_classes = n_classes

    def on_train_begin(self, net: Any, X: Any = None, y: Any = None, **kwargs: Any) -> None:
        if isinstance(net.criterion_, nn.Module):
            net.criterion_.register_forward_pre_hook(self._match)

    def _match(self, criterion: nn.Module, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        if len(arguments) != 2 or not all(isinstance(value, Tensor) for value in arguments):
            return arguments
        outputs, labels = arguments
        one_each = outputs.numel() == labels.numel()
        width = 2 if one_each else outputs.shape[-1]
        if self.n_classes not in (None, width):
            raise ValueError(
                f"the skorch module gives outputs of shape {tuple(outputs.shape)}, but y has "
                f"{self.n_classes} classes; give it one output for each"
            )
        return (outputs, labels.to(outputs.dtype).reshape_as(outputs)) if one_each else arguments


def match_labels(net: Any, n_classes: int | None) -> None:
    """Add the callback to a net that is our own clone."""
    if net.callbacks == "disable":
        net.callbacks, net.verbose = None, 0
    net.callbacks = [*(net.callbacks or ()), MatchLabels(n_classes)]
