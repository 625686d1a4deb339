"""Recording what one of the module's own steps computes, to compare with the library's scores."""

import random
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from cvc_torch.families import Family
from cvc_torch.inputs import Floats
from cvc_torch.learners.net.feeding.outputs import last_inputs

# Draws on an accelerator, or from a generator of the user's, show in no global state.
_DRAWS = ("rand", "normal", "bernoulli", "uniform", "multinomial", "_sample", "_standard_gamma")
# The mean that each loss takes its first argument to stand for.
_MEANS: dict[str, Callable[[Tensor], Tensor]] = {
    "binary_cross_entropy": torch.clone,
    "binary_cross_entropy_with_logits": torch.sigmoid,
    "cross_entropy": lambda logits: logits.softmax(-1),
    "nll_loss": lambda logarithms: logarithms.softmax(-1),
    "poisson_nll_loss": torch.exp,
    "mse_loss": torch.clone,
}


@dataclass(frozen=True, eq=False)
class LossCall:
    """One call of a PyTorch loss on a batch.

    Attributes:
        given: Its first argument, shape (b, width).
        scores: The link scores that this stands for, shape (b, *score_shape).
        labels: Its second argument, shape (b,).
    """

    name: str
    given: Floats
    scores: Floats
    labels: Floats

    def __len__(self) -> int:
        return len(self.labels)

    def head(self, count: int) -> "LossCall":
        """The call on its first rows."""
        return LossCall(self.name, self.given[:count], self.scores[:count], self.labels[:count])


@dataclass(eq=False)
class StepRecord:
    """What a step did.

    Attributes:
        features: What a layer received, for each time that it ran.
        random: Whether the step drew random numbers, as for augmentation.
    """

    features: list[Floats] = field(default_factory=list)
    losses: list[LossCall] = field(default_factory=list)
    random: bool = False


@contextmanager
def recording(layer: nn.Module, family: Family) -> Iterator[StepRecord]:
    """Record the inputs of `layer`, and the calls of those losses that suit the family."""
    record, before = StepRecord(), _random_state()
    with ExitStack() as stack:
        received = stack.enter_context(last_inputs([layer]))

        def keep(*_: Any) -> None:
            record.features.append(_array(received.pop()))

        stack.enter_context(layer.register_forward_hook(keep))
        stack.enter_context(_Calls(record, family))
        yield record
    record.random |= _random_state() != before


class _Calls(TorchFunctionMode):
    def __init__(self, record: StepRecord, family: Family) -> None:
        super().__init__()
        self._record, self._family = record, family

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        output = func(*args, **kwargs)
        self._record.random |= name.startswith(_DRAWS)
        if name in _MEANS and len(args) > 1 and (call := self._read(name, args, kwargs)):
            self._record.losses.append(call)
        return output

    def _read(self, name: str, args: Any, kwargs: dict[str, Any]) -> LossCall | None:
        family, (given, labels) = self._family, (torch.from_numpy(_array(t)) for t in args[:2])
        if not (given.ndim and labels.ndim and len(given) == len(labels) and given.numel()):
            return None
        given, labels = given.reshape(len(given), -1), labels.reshape(len(given), -1)
        by_class, width = name in ("cross_entropy", "nll_loss"), given.shape[1]
        if by_class:
            suits = family.has_classes and width in family.widths and width > 1
        elif name.startswith("binary"):
            suits = family.binary and width == 1
        else:
            suits = not family.has_classes and width == 1
            suits &= family.has_dispersion == (name == "mse_loss")
        if not suits:
            return None
        means = _MEANS[name](given) if kwargs.get("log_input", True) else given
        scores = family.clipped_score((means if family.scores_each_class else means[:, -1]).numpy())
        codes = labels.argmax(1).double() if labels.shape[1] > 1 else labels[:, 0]
        return LossCall(name, given.numpy(), scores, codes.numpy())


def _array(tensor: Tensor) -> Floats:
    return tensor.detach().cpu().double().numpy().copy()


def _random_state() -> object:
    _, key, *rest = np.random.get_state()  # noqa: NPY002
    return random.getstate(), np.asarray(key).tobytes(), rest, torch.get_rng_state().tolist()
