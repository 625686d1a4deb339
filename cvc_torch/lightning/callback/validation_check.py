"""Comparing X, y, `validation` and the scores with the first real validation batch.

A row is recognised by its inputs, or else by what the net's last layer receives for it, which also
finds padded sequences and graphs.
"""

from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from torch import nn
from torch._dynamo import OptimizedModule

from cvc_torch.inputs import Floats, Rows
from cvc_torch.inputs.trees import differ, map_tensors
from cvc_torch.learners.net.feeding.feeder import has_random_items
from cvc_torch.lightning.batches import all_tensors
from cvc_torch.lightning.batching import Batching
from cvc_torch.lightning.callback.context import Context
from cvc_torch.lightning.checks.row_search import label_fault
from cvc_torch.lightning.checks.step_record import StepRecord, recording
from cvc_torch.lightning.checks.steps import (
    has_extras,
    inputs_fault,
    is_deterministic,
    matches,
    output_fault,
    rounding_tolerance,
)
from cvc_torch.lightning.copies.isolation import RandomState
from cvc_torch.lightning.options import SCORES_OPTION

_MOST_ROWS = 256
# This share of a batch may resemble training rows by chance.
_FEW = 0.25
_OTHER_INPUTS = (
    "the validation loader's rows get other scores than any row of X does; X must be scaled and "
    f"transformed as the loader's inputs are, or else {SCORES_OPTION}"
)


class ValidationCheck:
    """Watches the model's own validation step, in the sanity check and the first validation run.

    An untrained net may give every row the same score, and so the sanity check is not enough.

    Attributes:
        trains_on_x: Whether the training loader is known to yield rows of X as they are.
    """

    def __init__(self, context: Context) -> None:
        self._context, self._watching = context, ExitStack()
        self._step: tuple[Any, nn.Module | None, StepRecord] | None = None
        self._faults: list[str | None] = []
        self._finished = self.trains_on_x = False

    def start(self, batch: Any, loader_index: int) -> None:
        """The model is about to validate on the first batch of a loader."""
        if self._finished or not self._holds_validation_rows(loader_index):
            return
        context, module = self._context, self._context.module
        with context.isolated():
            # Hooks would make a compiled module compile again, or would not run.
            layer = None if _is_compiled(module) else context.model.last_weighted_layer()
        # The step may write to its batch.
        batch, record = map_tensors(torch.clone, batch), StepRecord()
        if layer is not None:
            record = self._watching.enter_context(recording(layer, context.feeder.family))
        self._step = batch, layer, record

    def stop(self) -> None:
        """Take the hooks off the model."""
        self._watching.close()

    def end(self, loader_index: int) -> None:
        """The model has validated on a batch."""
        self.stop()
        if self._step is not None:
            step, self._step = self._step, None
            with self._context.isolated():
                self._faults.append(self._fault(*step, self._loader(loader_index)))

    def conclude(self, *, last: bool) -> None:
        """Raise unless some loader agreed. Among several, another may well have other rows."""
        faults, self._faults = self._faults, []
        self._finished |= last
        if self.trains_on_x and _OTHER_INPUTS in faults:
            # X is scaled as it should be, so the loader has other data.
            return
        if faults and all(faults):
            raise ValueError(faults[0])

    def _loader(self, index: int) -> Any:
        loaders = self._context.trainer.val_dataloaders
        loaders = list(loaders.values()) if isinstance(loaders, dict) else loaders
        return loaders[index] if isinstance(loaders, list | tuple) else loaders

    def _holds_validation_rows(self, index: int) -> bool:
        batching = Batching.of(self._loader(index), self._context.trainer.world_size)
        return batching is not None and batching.n_rows == len(self._context.fold.test)

    def _fault(
        self, batch: Any, layer: nn.Module | None, record: StepRecord, loader: Any
    ) -> str | None:
        context, test = self._context, self._context.fold.test
        scorer = context.model
        found = context.search.locate(batch)
        if fault := self._row_fault(batch, found):
            return fault
        sizes = {len(tensor) for tensor in all_tensors(batch) if tensor.ndim}
        if layer is None or record.random or not is_deterministic(scorer, layer, test):
            return None
        scores, features = scorer.features(layer, test)
        passes = [
            f for f in record.features if len(f) in sizes and f.shape[1:] == features.shape[1:]
        ]
        if not passes or not all(np.isfinite(f).all() for f in (features, *passes)):
            return None
        comparable = len(passes) == 1 and not has_extras(batch, scorer.feeder)
        for real in passes:
            equal, near, nearest = matches(
                real[:_MOST_ROWS], features, rounding_tolerance(scorer.feeder)
            )
            unmatched = real[:_MOST_ROWS][~equal.any(1)]
            suspect = (
                comparable and len(unmatched) > _FEW * len(equal) and not self._augments(loader)
            )
            if suspect and (fault := self._split_fault(layer, unmatched)):
                return fault
            if near.all():
                rows = [test[row] for row in equal] + [test[:0]] * (len(real) - len(equal))
                record.losses = [c.head(len(equal)) for c in record.losses if len(c) == len(real)]
                labels = context.study.y[test[nearest]]
                return self._row_fault(batch, rows) or output_fault(
                    "validation_step", record, scores[nearest], labels, scorer.feeder
                )
        if comparable and found and all(map(len, found)):
            return inputs_fault("validation_step")
        return _OTHER_INPUTS if comparable and not self._augments(loader) else None

    def _augments(self, loader: Any) -> bool:
        """Whether a transfer hook, the Dataset or the collate function may be random."""
        data, rows = loader.dataset, range(min(len(loader.dataset), 8))
        with RandomState(data, loader.collate_fn).kept(0):
            first, second = (loader.collate_fn([data[row] for row in rows]) for _ in range(2))
            differs = differ(all_tensors(first), all_tensors(second))
            return self._context.has_transfer_hooks or differs or has_random_items(data)

    def _row_fault(self, batch: Any, found: list[Rows]) -> str | None:
        study, test = self._context.study, self._context.fold.test
        for rows in found:
            if len(rows) and not np.isin(rows, test).any():
                return _wrong_split(rows[0])
        return label_fault(batch, found, study.y, study.problem.family, "validation")

    def _split_fault(self, layer: nn.Module, unmatched: Floats) -> str | None:
        """A message, if the features that match no validation row are all of training rows."""
        scorer, located = self._context.model, np.full(len(unmatched), -1)
        for part in scorer.feeder.parts(self._context.fold.train):
            equal = matches(
                unmatched, scorer.features(layer, part)[1], rounding_tolerance(scorer.feeder)
            )[0]
            located = np.where(equal.any(1), part[equal.argmax(1)], located)
        return _wrong_split(located[0]) if (located >= 0).all() else None


def _wrong_split(row: int) -> str:
    return (
        f"the validation loader yields row {row} of X, which validation does not hold; validation "
        "must be the positions in X of that loader's rows, from the same split"
    )


def _is_compiled(module: Any) -> bool:
    return module._compiler_ctx is not None or any(
        isinstance(part, OptimizedModule) or part._compiled_call_impl for part in module.modules()
    )
