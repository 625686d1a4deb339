"""How a real loader cuts its rows into batches, so that those of the copies are cut alike."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
)

from cvc_torch.inputs import Rows


@dataclass(frozen=True)
class Batching:
    """How a loader with one of PyTorch's plain samplers cuts `n_rows` rows into batches."""

    n_rows: int
    batch_size: int
    drop_last: bool
    shuffle: bool

    @classmethod
    def of(cls, loader: Any, processes: int) -> "Batching | None":
        """The loader's way, or None if it is any other."""
        batches = loader.batch_sampler if isinstance(loader, DataLoader) else None
        if type(batches) is not BatchSampler:
            return None
        sampler: Any = batches.sampler
        if processes > 1:
            if type(sampler) is not DistributedSampler:
                return None
            n_rows, shuffle = len(sampler.dataset), sampler.shuffle  # type: ignore[arg-type]
        elif type(sampler) in (SequentialSampler, SubsetRandomSampler) or (
            type(sampler) is RandomSampler
            and not sampler.replacement
            and len(sampler) == len(sampler.data_source)
        ):
            n_rows, shuffle = len(sampler), type(sampler) is not SequentialSampler
        else:
            return None
        return cls(n_rows, batches.batch_size, batches.drop_last, shuffle)

    def cut(self, order: Rows, process: int, processes: int) -> list[Rows]:
        """One process's batches of `order`, padded as by `DistributedSampler`."""
        own = np.resize(order, -(-len(order) // processes) * processes)[process::processes]
        batches = np.split(own, range(self.batch_size, len(own), self.batch_size))
        whole = [batch for batch in batches if len(batch) == self.batch_size]
        return whole if self.drop_last and whole else batches


def require_batching(trainer: Any) -> Batching:
    """How the training loader cuts its batches, which must be known."""
    loader = trainer.train_dataloader
    if (batching := Batching.of(loader, trainer.world_size)) is not None:
        return batching
    culprit = getattr(loader, "batch_sampler", None) or loader
    culprit = culprit.sampler if type(culprit) is BatchSampler else culprit
    where = " in several processes" if trainer.world_size > 1 else ""
    raise ValueError(
        f"CorrectedCV cannot tell how to cut batches as this {type(culprit).__name__} does{where}; "
        "pass sampler=lambda rows, seed: ..., which builds the batch sampler for any rows"
    )
