"""Special functions for devices that have no kernel for them."""

import math

import torch
from torch import Tensor

# Beyond this many standard deviations, this many terms of the fraction are exact in float32.
_TAIL, _TERMS = 2.0, 24


def log_ndtr(x: Tensor) -> Tensor:
    """log Φ(x). Apple's GPUs lack `torch.special.log_ndtr`, and get it from simpler operations.

    In the tails, Φ(−t) = φ(t) / (t + 1 / (t + 2 / (t + ...))).
    """
    if x.device.type in ("cpu", "cuda"):
        return torch.special.log_ndtr(x)
    # Each branch is given only values that it can take, so that no gradient is NaN.
    central = x.abs() < _TAIL
    log_central = torch.erf(x.where(central, 0) / math.sqrt(2)).log1p() - math.log(2)
    fraction = t = x.abs().masked_fill(central, _TAIL)
    for term in range(_TERMS, 0, -1):
        fraction = t + term / fraction
    log_tail = -(t**2 + math.log(2 * math.pi)) / 2 - fraction.log()
    return log_central.where(central, log_tail.where(x < 0, (-log_tail.exp()).log1p()))
