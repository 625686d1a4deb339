"""Holding the first real batch against X, y and `validation`.

The callback never sees the loader's rows by number, so a wrong split would otherwise pass unseen.
"""

import hashlib
import warnings
from collections import defaultdict
from typing import Any

import numpy as np
from torch import Tensor

from cvc_torch.correction.study import Study
from cvc_torch.exceptions import CorrectionWarning
from cvc_torch.inputs import Rows, to_numpy
from cvc_torch.learners.net.feeder import Feeder
from cvc_torch.lightning.loading import Layout, tensors_in
from cvc_torch.lightning.wiring import BATCH_OPTION, Wiring


def read_layout(
    batch: Any, study: Study, feeder: Feeder, wiring: Wiring, *, hooked: bool, strict: bool
) -> Layout:
    """Check the batch, and say how to imitate it.

    Args:
        hooked: Whether batch-transfer hooks may have changed it since the loader yielded it.
        strict: Whether it must be imitated, so that a batch of an unknown form is an error.
    """
    train = study.folds[0].train
    x = feeder[train[:2]]
    real, own = tensors_in(batch), tensors_in(wiring.make_batch(x, study.y[train[:2]], train[:2]))
    plain = wiring.batch is None and not hooked and list(real) == list(own) and len(batch) == 2
    if wiring.batch is None and not plain:
        if strict and hooked:
            raise ValueError(f"a batch-transfer hook hides the loader's batches; {BATCH_OPTION}")
        if strict:
            raise ValueError(f"batches must be (x, y), got {_describe(real)}; {BATCH_OPTION}")
        return Layout()
    if hooked:
        return Layout()
    _check_shapes(real, own, plain)

    labels, in_order = real["[1]"] if plain else None, False
    if place := next((path for path, tensor in own.items() if tensor is x), None):
        found = _locate(real[place], feeder, len(study.y))
        _check_rows(found, labels, study)
        in_order = all(row in rows for row, rows in zip(train, found, strict=False))
    if labels is None:
        return Layout(in_order=in_order)
    # Whole numbers in the real labels do not make the twins' so, unless the family does.
    family = study.problem.family
    keeps_dtype = labels.is_floating_point() or not family.has_dispersion
    dtype = labels.dtype if keeps_dtype else feeder.dtype
    return Layout(str(dtype).removeprefix("torch."), labels.ndim == 2, in_order)


def _check_shapes(real: dict[str, Tensor], own: dict[str, Tensor], plain: bool) -> None:
    shapes, wanted = ({path: t.shape[1:] for path, t in side.items()} for side in (own, real))
    if plain and wanted["[1]"] == (1,):
        del shapes["[1]"]
    # The real batch may hold more, which the training step need not read.
    if any(wanted.get(path) != shape for path, shape in shapes.items()):
        raise ValueError(
            f"the loader's batches are {_describe(real)}, but X and y give {_describe(own)}; "
            f"pass X as the module takes it, or {BATCH_OPTION}"
        )


def _locate(inputs: Tensor, feeder: Feeder, n_rows: int) -> list[Rows]:
    """For each of `inputs`, the rows of X that equal it."""
    keys = _digests(inputs.to(feeder.dtype))
    wanted, places = set(keys), defaultdict(list)
    every = (key for x in feeder.batches(np.arange(n_rows)) for key in _digests(x.to(feeder.dtype)))
    for row, key in enumerate(every):
        if key in wanted:
            places[key].append(row)
    return [np.array(places[key], np.intp) for key in keys]


def _digests(inputs: Tensor) -> list[bytes]:
    return [hashlib.blake2b(row.tobytes()).digest() for row in to_numpy(inputs.float())]


def _check_rows(found: list[Rows], labels: Tensor | None, study: Study) -> None:
    trains = np.isin(np.arange(len(study.y)), study.folds[0].train)
    for position, rows in enumerate(found):
        if len(rows) and not trains[rows].any():
            raise ValueError(
                f"validation holds row {rows[0]}, but the training loader yields it; "
                "validation must be the positions in X of the rows that are held out"
            )
        if len(rows) and labels is not None:
            expected = labels.new_tensor(study.y[rows]).double()
            if not expected.isclose(labels[position].double(), rtol=1e-4, atol=1e-6).any():
                raise ValueError(
                    f"y is {study.y[rows[0]]:g} at row {rows[0]}, but the training loader has "
                    f"{labels[position].item():g}; pass y as the module sees it (classes count as "
                    f"0 and 1), or {BATCH_OPTION}"
                )
    if strangers := sum(not len(rows) for rows in found):
        warnings.warn(
            f"{strangers} of the first {len(found)} training inputs are not rows of X. CorrectedCV "
            "scores X as it is given, so it must be scaled as the loader's inputs are. To give the "
            "twins the loader's augmentation, apply it in batch=.",
            CorrectionWarning,
            stacklevel=2,
        )


def _describe(tensors: dict[str, Tensor]) -> str:
    shapes = (", ".join(["b", *map(str, tensor.shape[1:])]) for tensor in tensors.values())
    parts = [f"batch{path}: ({shape})" for path, shape in zip(tensors, shapes, strict=True)]
    return "{" + "; ".join(parts) + "}"
