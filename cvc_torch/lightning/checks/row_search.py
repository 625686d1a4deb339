"""Finding the rows of X that a real batch holds. A loader never shows their numbers."""

import hashlib
from collections import defaultdict
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from cvc_torch.families import Family
from cvc_torch.inputs import Floats, Rows
from cvc_torch.learners.net.feeding.feeder import Feeder
from cvc_torch.lightning.batches import all_tensors
from cvc_torch.lightning.checks.steps import is_function


class RowSearch:
    """Knows rows by their largest input, if that has one shape in every batch."""

    def __init__(self, feeder: Feeder) -> None:
        self._feeder = feeder
        tensors = all_tensors(feeder[feeder.trial_rows]) if feeder.stackable else []
        sizes = [tensor.numel() for tensor in tensors]
        self._position = int(np.argmax(sizes)) if sizes else None
        self._example = None if self._position is None else tensors[self._position]

    def locate(self, batch: Any) -> list[Rows]:
        """For each row of the batch, the rows of X that equal it; empty if none could."""
        if self._example is None:
            return []
        shape = self._example.shape[1:]
        found = [
            [np.array(self._rows.get(key, []), np.intp) for key in self._digests(tensor)]
            for tensor in all_tensors(batch)
            if tensor.ndim and tensor.shape[1:] == shape
        ]
        return max(found, key=lambda rows: sum(map(bool, map(len, rows))), default=[])

    @cached_property
    def _rows(self) -> dict[bytes, list[int]]:
        assert self._position is not None
        batches = self._feeder.batches(np.arange(self._feeder.n_rows))
        keys = (key for x in batches for key in self._digests(all_tensors(x)[self._position]))
        rows = defaultdict(list)
        for row, key in enumerate(keys):
            rows[key].append(row)
        return rows

    def _digests(self, inputs: Tensor) -> list[bytes]:
        # Both sides are rounded as the net's precision would round them.
        values = inputs.detach().cpu().to(self._feeder.dtype).float().numpy()
        return [hashlib.blake2b(row.tobytes(), digest_size=16).digest() for row in values]


def label_fault(
    batch: Any, found: list[Rows], y: Floats, family: Family, loader: str
) -> str | None:
    """A message, if the batch has what looks like labels and they are not those of its rows."""
    known = [i for i, rows in enumerate(found) if len(rows) and np.ptp(y[rows]) == 0]
    rows = np.array([found[i][0] for i in known], np.intp)
    columns = [c[known] for t in all_tensors(batch) if (c := _column(t, len(found))) is not None]
    if any(_equal(c, y[rows]).all() or is_function(y[rows], c, family) for c in columns):
        return None
    values = np.unique(y)
    for column in columns:
        if all(_equal(value, values).any() for value in column):
            at = _equal(column, y[rows]).argmin()
            return (
                f"y is {y[rows[at]]:g} at row {rows[at]}, but the {loader} loader has "
                f"{column[at]:g}; y must be in the order of X"
            )
    return None


def _column(tensor: Tensor, n_rows: int) -> Floats | None:
    """A tensor as one label for each row, if it has one value a row or is one-hot."""
    if not n_rows or tensor.ndim not in (1, 2) or len(tensor) != n_rows:
        return None
    values = tensor.detach().cpu().double().numpy().reshape(n_rows, -1)
    if values.shape[1] == 1:
        return values[:, 0]
    return values.argmax(1).astype(np.float64) if np.allclose(values.sum(1), 1, 0.01) else None


def _equal(first: Any, second: Any) -> Any:
    # Labels too may be in half precision.
    return np.isclose(first, second, 0.005, 1e-6)
