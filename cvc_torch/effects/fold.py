"""A split of the rows, as effects see one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cvc_torch.inputs import Rows


@dataclass(frozen=True, eq=False)
class Fold:
    """The positions of the rows to train on and to test on."""

    train: Rows
    test: Rows


def training_size(folds: Sequence[Fold]) -> float:
    """The number of training rows behind the average test row."""
    sizes = np.array([(len(fold.train), len(fold.test)) for fold in folds])
    return float(np.average(sizes[:, 0], weights=sizes[:, 1]))
