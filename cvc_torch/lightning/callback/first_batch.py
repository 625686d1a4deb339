"""Comparing the first real batch with X, y and `validation`.

The callback never sees the loader's rows by number, so a wrong split would otherwise pass unseen.
"""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from cvc_torch.exceptions import CorrectionWarning, FitWarning
from cvc_torch.inputs import Rows
from cvc_torch.inputs.own_labels import LABEL_NAMES
from cvc_torch.inputs.trees import Tree
from cvc_torch.lightning.batches import IGNORES_LABELS, LabelLayout, tensors_in
from cvc_torch.lightning.callback.context import Context
from cvc_torch.lightning.checks.row_search import label_fault
from cvc_torch.lightning.options import BATCH_OPTION

_TRIAL_ROWS, _TRIALS = 8, 4


def read_first_batch(batch: Any, context: Context, *, strict: bool) -> tuple[LabelLayout, bool]:
    """Check the batch. Returns how to imitate it, and whether its inputs are rows of X.

    Args:
        strict: Whether it must be imitated, so that a batch of an unknown form is an error.
    """
    study, batches, rows = context.study, context.batches, context.fold.train[:2]
    if strict and batches.ignores_labels(rows):
        warnings.warn(f"{IGNORES_LABELS}.", FitWarning, stacklevel=2)
    if context.has_transfer_hooks:
        if strict and batches.needs_layout:
            raise ValueError(f"a batch-transfer hook hides the loader's batches; {BATCH_OPTION}")
        return LabelLayout(), False
    layout, labels, real = LabelLayout(), None, tensors_in(batch)
    if batches.needs_layout:
        if (place := _label_place(batch, context.feeder[rows])) is None:
            if strict:
                raise ValueError(f"batches must be (x, y), got {_describe(real)}; {BATCH_OPTION}")
            return layout, False
        labels = batch[1 if place.label_key is None else place.label_key]
        # Whole numbers in the real labels do not make the twins' so, unless the family does.
        keeps_dtype = labels.is_floating_point() or not study.problem.family.has_dispersion
        dtype = str(labels.dtype if keeps_dtype else context.feeder.dtype).removeprefix("torch.")
        layout = replace(place, label_dtype=dtype, label_column=labels.ndim == 2)
    own = batches(rows, study.y[rows], layout)
    if strict or batches.needs_layout:
        _check_shapes(real, tensors_in(own), context)

    found = context.search.locate(batch)
    _check_rows(batch, found, labels, context)
    unmatched = sum(not len(same) for same in found)
    # The user's functions may change the inputs as the loader does.
    if unmatched and context.options.augment is None and _keeps_rows(context):
        warnings.warn(
            f"{unmatched} of the first {len(found)} training inputs are not rows of X. CorrectedCV "
            "scores X as it is given, so it must be scaled as the loader's inputs are. To give the "
            "twins the loader's augmentation, pass it as augment=.",
            CorrectionWarning,
            stacklevel=2,
        )
    in_order = all(row in same for row, same in zip(context.fold.train, found, strict=False))
    return replace(layout, in_order=in_order and bool(found)), bool(found) and not unmatched


def _label_place(batch: Any, inputs: Tree) -> LabelLayout | None:
    """Where the batch has its labels, if it holds the inputs and those."""
    keys: list[Any] = [None]
    if isinstance(inputs, Mapping) and isinstance(batch, Mapping):
        others = [key for key in batch if key not in inputs and isinstance(batch[key], Tensor)]
        keys = [key for key in others if key in LABEL_NAMES or len(others) == 1]
    elif not isinstance(batch, list | tuple):
        return None
    elif isinstance(inputs, tuple) and len(batch) == len(inputs) + 1:
        keys = [len(inputs)]
    elif len(batch) != 2:
        return None
    places = (key for key in keys if isinstance(batch[1 if key is None else key], Tensor))
    return next((LabelLayout(label_key=key) for key in places), None)


def _check_shapes(real: dict[str, Tensor], own: dict[str, Tensor], context: Context) -> None:
    # Padding and cropping may differ from batch to batch.
    options = context.options
    free = any(
        function is not None for function in (options.batch, options.collate_fn, options.augment)
    )
    shapes, wanted = (
        {path: t.ndim if free else t.shape[1:] for path, t in side.items()} for side in (own, real)
    )
    # The real batch may hold more, which the training step need not read.
    if any(wanted.get(path) != shape for path, shape in shapes.items()):
        raise ValueError(
            f"the loader's batches are {_describe(real)}, but X and y give {_describe(own)}; "
            f"pass X as the module takes it, with any collate_fn= of the loader, or {BATCH_OPTION}"
        )


def _keeps_rows(context: Context) -> bool:
    """Whether the copies' batches hold rows of X as they are."""
    if context.options.batch is None:
        return True
    rows = context.fold.train[:_TRIAL_ROWS]
    trials = (context.batches(rows, context.study.y[rows], LabelLayout()) for _ in range(_TRIALS))
    return all((found := context.search.locate(own)) and all(map(len, found)) for own in trials)


def _check_rows(batch: Any, found: list[Rows], labels: Tensor | None, context: Context) -> None:
    y, trains = context.study.y, np.isin(np.arange(len(context.study.y)), context.fold.train)
    for position, rows in enumerate(found):
        if len(rows) and not trains[rows].any():
            raise ValueError(
                f"validation holds row {rows[0]}, but the training loader yields it; "
                "validation must be the positions in X of the rows that are held out"
            )
        if len(rows) and labels is not None:
            label = labels[position].cpu()
            if not label.new_tensor(y[rows]).double().isclose(label.double(), 1e-4, 1e-6).any():
                raise ValueError(
                    f"y is {y[rows[0]]:g} at row {rows[0]}, but the training loader has "
                    f"{label.item():g}; pass y as the module sees it (classes count as 0, 1, ...), "
                    f"or {BATCH_OPTION}"
                )
    if fault := label_fault(batch, found, y, context.feeder.family, "training"):
        raise ValueError(fault)


def _describe(tensors: dict[str, Tensor]) -> str:
    shapes = (", ".join(["b", *map(str, tensor.shape[1:])]) for tensor in tensors.values())
    parts = [f"batch{path}: ({shape})" for path, shape in zip(tensors, shapes, strict=True)]
    return "{" + "; ".join(parts) + "}"
