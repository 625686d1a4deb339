"""Keeping down the waits for an accelerator: each copy to it or reading from it is one."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

# Newton's method seldom needs more steps than this, and spare ones leave a mode where it is.
_STEPS_PER_READING = 8


def all_settled(moving: Tensor, taken: int) -> bool:
    """Whether an iteration may stop, after `taken` steps. An accelerator is seldom asked."""
    if moving.device.type != "cpu" and (taken + 1) % _STEPS_PER_READING:
        return False
    return not moving.any()


def send_indices(device: torch.device, *arrays: NDArray[Any]) -> list[Tensor]:
    """Arrays of integers or flags as int64 tensors on the device, in one copy."""
    joined = torch.from_numpy(np.concatenate([a.reshape(-1) for a in arrays], dtype=np.int64))
    parts = joined.to(device).split([a.size for a in arrays])
    return [part.view(a.shape) for part, a in zip(parts, arrays, strict=True)]
