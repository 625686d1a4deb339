"""Finding the shape and dtype of labels that a module trains on, where no loader shows them."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.overrides import TorchFunctionMode

from cvc_torch.lightning.batches import BatchMaker, LabelLayout, tensors_in
from cvc_torch.lightning.packages import Callback


def label_layouts(batches: BatchMaker, name: str = "labels") -> list[LabelLayout]:
    """The forms to try in turn, for labels beside the inputs or under `name` among them.

    Labels are floats (b,), floats (b, 1), or integers for classes or counts.
    """
    if not batches.needs_layout:
        return [LabelLayout()]
    family, inputs = batches.feeder.family, batches.feeder[batches.feeder.trial_rows]
    whole = [] if family.has_dispersion else [LabelLayout("int64")]
    forms = [LabelLayout(), LabelLayout(label_column=True)]
    forms = whole + forms if family.scores_each_class else forms + whole
    keys: list[int | str | None] = [None]
    if isinstance(inputs, Mapping):
        keys.insert(0, name)
    elif type(inputs) is tuple:
        keys.insert(0, len(inputs))
    return [replace(form, label_key=key) for key in keys for form in forms]


class FirstStepCheck(Callback, ExitStack):  # type: ignore[misc]
    """Watches a fit's first training step. Enter it around the fit.

    Attributes:
        unfinished: Whether that step has begun and not ended.
    """

    unfinished = _seen = False

    def on_train_batch_start(self, trainer: Any, module: Any, batch: Any, index: int) -> None:
        if not self._seen:
            self.unfinished = self._seen = True
            self.enter_context(_NoBroadcast(batch))

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        self.unfinished = False
        self.close()


class _NoBroadcast(TorchFunctionMode):
    """Raises where scores (b, 1) meet labels (b,), or the reverse, and every pair would count."""

    def __init__(self, batch: Any) -> None:
        super().__init__()
        parts = tensors_in(batch).values()
        self._columns = [t.reshape(-1) for t in parts if t.ndim and t.numel() == len(t) > 1]

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        output = func(*args, **kwargs or {})
        if not torch.compiler.is_compiling():
            self._check(getattr(func, "__name__", ""), [*args, kwargs], output)
        return output

    def _check(self, name: str, arguments: list[Any], output: Any) -> None:
        operands = [t for t in tensors_in(arguments).values() if not is_lazy(t)]
        shapes = [tuple(t.shape) for t in tensors_in(output).values() if not is_lazy(t)]
        for scores in (t for t in operands if t.requires_grad and t.ndim):
            b = len(scores)
            # A loss function reduces the b × b table before it can be seen.
            if name.endswith("_loss") or (b, b) in shapes:
                for labels in operands:
                    if {scores.shape, labels.shape} == {(b,), (b, 1)} and self._in_batch(labels):
                        raise ValueError(
                            f"training_step combines scores of shape {tuple(scores.shape)} with "
                            f"labels of shape {tuple(labels.shape)}, which pairs every score with "
                            "every label; give both one shape"
                        )

    def _in_batch(self, values: Tensor) -> bool:
        return any(torch.equal(own.to(values), values.reshape(-1)) for own in self._columns)
