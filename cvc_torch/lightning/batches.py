"""The batch that a training step takes, for any rows of X and with the library's labels."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cvc_torch.fitting.protocol import Problem
from cvc_torch.inputs import Floats, Inputs, Rows, check_inputs, count_rows
from cvc_torch.inputs.containers import read_item
from cvc_torch.inputs.own_labels import field_at, label_keys, label_value
from cvc_torch.inputs.trees import Tree
from cvc_torch.lightning.copies.references import reachable
from cvc_torch.lightning.options import ModuleOptions
from cvc_torch.lightning.scoring import ModuleFeeder
from cvc_torch.seeding import seeded_globals

IGNORES_LABELS = (
    "batch= gives the same batch whatever its argument y is, so it must take the labels from "
    "elsewhere, and the correction would be 0. Put y into the batch, or pass the Dataset with its "
    "labels as X and leave batch= out"
)


@dataclass(frozen=True)
class LabelLayout:
    """How labels join the inputs, in plain values that a checkpoint can hold.

    Attributes:
        label_dtype: The name of the labels' dtype, or None to leave them as floats.
        label_column: Whether labels have shape (b, 1).
        in_order: Whether an unshuffled loader has the training rows in the order of X.
        label_key: Their position or key among several inputs, or None for a batch [x, y].
    """

    label_dtype: str | None = None
    label_column: bool = False
    in_order: bool = False
    label_key: int | str | None = None

    def join(self, inputs: Tree, labels: Tensor) -> Any:
        """The batch of these inputs and labels, shape (b,)."""
        labels = labels[:, None] if self.label_column else labels
        if isinstance(key := self.label_key, str):
            return {**inputs, key: labels}
        return [inputs, labels] if key is None else [*inputs[:key], labels, *inputs[key:]]


class BatchMaker:
    """Builds batches by the user's `batch`, or else as X's items are, or else by a `LabelLayout`.

    Attributes:
        needs_layout: Whether neither of the first two says where the labels go.
    """

    def __init__(self, problem: Problem, feeder: ModuleFeeder, options: ModuleOptions) -> None:
        self.feeder, self._module_options = feeder, options
        self.needs_layout = options.batch is None and not feeder.has_labels
        self._classes = _classes_in_items(problem.X, problem.classes) if feeder.has_labels else ()

    def __call__(
        self, rows: Rows, labels: Floats, layout: LabelLayout, *, training: bool = True
    ) -> Any:
        """What a loader would yield for these rows, if they had these labels."""
        feeder, make = self.feeder, self._module_options.batch
        augment = self._module_options.augment if training else None
        if make is None and feeder.has_labels:
            own = [self._classes[int(y)] for y in labels] if self._classes else labels.tolist()
            batch = feeder.labelled(rows, own, augment)
            return list(batch) if type(batch) is tuple else batch
        inputs = feeder[rows] if augment is None else augment(feeder[rows])
        dtype = torch.promote_types(feeder.dtype, torch.float32)
        if layout.label_dtype is not None:
            dtype = getattr(torch, layout.label_dtype)
        y = torch.tensor(labels).to(dtype).to(feeder.device)
        return layout.join(inputs, y) if make is None else make(inputs, y, rows.copy())

    def trial_labels(self, count: int) -> Floats:
        """Labels that the family allows, for trying a step."""
        family = self.feeder.family
        limit = max(family.widths) if family.has_classes else count
        return np.arange(count, dtype=np.float64) % limit

    def ignores_labels(self, rows: Rows) -> bool:
        """Whether the user's `batch` gives the same for `rows` under two sets of labels."""
        if self._module_options.batch is None:
            return False
        contents, labels = [], self.trial_labels(len(rows) + 1)
        for own in (labels[:-1], labels[1:]):
            with seeded_globals(0, self.feeder.device):
                contents.append(_contents(self(rows, own, LabelLayout())))
        return bool(contents[0]) and contents[0] == contents[1]


def tensors_in(batch: Any) -> dict[str, Tensor]:
    """The tensors of a nested batch, by paths such as "[0]" or "['image']"."""
    if isinstance(batch, Tensor):
        return {"": batch}
    if not isinstance(batch, Mapping | list | tuple):
        return {}
    parts = batch.items() if isinstance(batch, Mapping) else enumerate(batch)
    return {
        f"[{key!r}]{path}": tensor
        for key, part in parts
        for path, tensor in tensors_in(part).items()
    }


def all_tensors(batch: Any) -> list[Tensor]:
    """The dense tensors of a batch, those inside objects such as graphs too."""
    found = (value for value in reachable(batch) if isinstance(value, Tensor))
    return [t for t in found if t.layout == torch.strided and not t.is_nested]


def _contents(batch: Any) -> list[object]:
    """The numbers and words in a batch of any kind."""
    arrays = [tensor.detach().cpu().float().numpy() for tensor in all_tensors(batch)]
    plain: list[object] = []
    for value in reachable(batch):
        if isinstance(value, np.ndarray | np.generic):
            arrays.append(np.asarray(value))
        elif isinstance(value, list | tuple):
            plain.append([entry for entry in value if np.isscalar(entry)])
        elif np.isscalar(value):
            plain.append(value)
    return [zlib.crc32(array.tobytes()) for array in arrays] + plain


def _classes_in_items(X: Inputs, classes: Sequence[Any]) -> Sequence[Any]:
    """The user's classes, if X's items hold those and not the codes 0, 1, ..."""
    codes, X = set(range(len(classes))), check_inputs(X)
    if codes == set(classes):
        return ()
    with seeded_globals(0):
        for row in range(count_rows(X)):
            item = read_item(X, row)
            for key in label_keys(X, item)[:1]:
                own = label_value(field_at(item, key))
                if own not in classes or own not in codes:
                    return classes if own in classes else ()
    return ()
