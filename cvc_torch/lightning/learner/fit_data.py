"""The loaders of one of `LightningLearner`'s fits."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cvc_torch.inputs import Rows
from cvc_torch.lightning.packages import package_of
from cvc_torch.seeding import stream


class FitLoader:
    """Yields batches, and starts a new epoch with each pass.

    Args:
        dataset: The positions of its rows. Modules read its length, to plan a schedule.
        cut: Gives an epoch's batches as positions in `dataset`.
        batch: Builds the batch of some elements of `dataset`.
    """

    def __init__(
        self,
        dataset: Rows,
        batch_size: int,
        cut: Callable[[int], list[Rows]],
        batch: Callable[[Rows], Any],
    ) -> None:
        self.dataset, self.batch_size, self._cut, self._batch = dataset, batch_size, cut, batch
        self._epoch, self._length = 0, len(cut(0))

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Any]:
        self._epoch += 1
        for positions in self._cut(self._epoch - 1):
            yield self._batch(self.dataset[positions])


def shuffled(n_rows: int, size: int, seed: int, epoch: int) -> list[Rows]:
    """An epoch's batches of positions."""
    order = stream(seed, "batch order", epoch).permutation(n_rows)
    # BatchNorm cannot train on one row, so a last row on its own joins the batch before it.
    return np.split(order, range(size, n_rows - (size > 1), size))


def data_module(module: Any, loader: Callable[[bool], FitLoader], *, validates: bool) -> Any:
    """What the module finds at `trainer.datamodule`; `loader(training)` makes a new loader."""
    package = package_of(module)
    assert package is not None
    data = package.LightningDataModule()
    data.train_dataloader = lambda: loader(True)
    if validates:
        data.val_dataloader = lambda: loader(False)
    return data
