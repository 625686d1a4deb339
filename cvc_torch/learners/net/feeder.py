"""Batches of X as tensors, and the scores that a net gives them."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from cvc_torch.inputs import Floats, Inputs, Rows, as_numeric, count_rows, dataset_item

# An array with up to this many entries moves to the device once; a larger one, batch by batch.
_RESIDENT_ENTRIES = 2**26
# The most entries of X to score at once, unless a training batch has more.
_SCORING_ENTRIES = 2**19


class Feeder:
    """Serves rows of X in the dtype and on the device of `net`, without ever writing to X."""

    def __init__(self, X: Inputs, net: nn.Module, batch_size: int) -> None:
        weight = next((p for p in net.parameters() if p.is_floating_point()), torch.empty(0))
        self.dtype, self.device = weight.dtype, weight.device
        self._embeds = any(isinstance(m, nn.Embedding | nn.EmbeddingBag) for m in net.modules())
        self._source: Inputs = X if isinstance(X, Dataset) else as_numeric("X", X)
        if isinstance(self._source, np.ndarray) and self._source.size <= _RESIDENT_ENTRIES:
            self._source = self._convert(torch.from_numpy(np.array(self._source, order="C")))
        self._scoring_rows = max(batch_size, _SCORING_ENTRIES // max(1, self[[0]].numel()))

    def __getitem__(self, rows: Rows | list[int]) -> Tensor:
        """The inputs of an array of rows, shape (*rows.shape, *input shape)."""
        rows = np.asarray(rows)
        flat = rows.reshape(-1)
        if isinstance(self._source, Tensor):
            batch = self._source.index_select(0, torch.from_numpy(flat.copy()).to(self.device))
        elif isinstance(self._source, Dataset):
            distinct, positions = np.unique(flat, return_inverse=True)
            items = [dataset_item(self._source, row) for row in distinct.tolist()]
            batch = self._convert(torch.stack(items).detach()[positions])
        else:
            batch = self._convert(torch.from_numpy(self._source[flat]))
        return batch.unflatten(0, rows.shape)

    def batches(self, rows: Rows) -> Iterator[Tensor]:
        """The inputs of `rows` in order, in batches of a size that suits scoring."""
        for part in np.array_split(rows, -(-len(rows) // self._scoring_rows)):
            yield self[part]

    def _convert(self, inputs: Tensor) -> Tensor:
        indices = self._embeds and not inputs.is_floating_point()
        return inputs.to(self.device, torch.long if indices else self.dtype)


def check_dataset(X: Inputs) -> None:
    """Read a lazy Dataset once, so that a bad item stops the call before any training."""
    if not isinstance(X, Dataset):
        return
    shape = dataset_item(X, 0).shape
    for row in range(count_rows(X)):
        item = dataset_item(X, row)
        if item.shape != shape:
            raise ValueError(
                f"X must have items of one shape, but item 0 has {tuple(shape)} "
                f"and item {row} has {tuple(item.shape)}"
            )
        if not item.isfinite().all():
            raise ValueError(f"X must be finite, but item {row} has NaN or infinite values")


def as_scores(output: object, n_rows: int) -> Tensor:
    """A net's output for `n_rows` rows as shape (n_rows,)."""
    if not isinstance(output, Tensor):
        raise TypeError(f"the net must return a tensor of scores, got {type(output).__name__}")
    if output.shape not in ((n_rows,), (n_rows, 1)) and (n_rows, output.shape) != (1, ()):
        raise ValueError(
            f"the net must return one score per row, shape ({n_rows},) or ({n_rows}, 1), "
            f"got shape {tuple(output.shape)}"
        )
    return output.reshape(n_rows)


def score_rows(net: nn.Module, feeder: Feeder, rows: Rows) -> Floats:
    """The scores of `rows`, in whichever mode the net is in."""
    with torch.no_grad():
        scores = [as_scores(net(batch), len(batch)) for batch in feeder.batches(rows)]
    return torch.cat(scores).cpu().double().numpy()
