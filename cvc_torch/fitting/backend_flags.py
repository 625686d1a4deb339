"""The flags in `torch.backends` that choose kernels and their precision."""

from collections.abc import Iterable
from functools import reduce
from operator import attrgetter
from typing import Any

import torch

# In the order in which they are set: a flag of all backends or operations comes before its parts.
BACKEND_DEFAULTS: dict[str, Any] = {
    "cudnn.enabled": True,
    "cudnn.allow_tf32": True,
    "mkldnn.enabled": True,
    "mkldnn.deterministic": False,
    "cuda.matmul.allow_fp16_reduced_precision_reduction": True,
    "cuda.matmul.allow_bf16_reduced_precision_reduction": True,
    "cuda.matmul.allow_fp16_accumulation": False,
    "fp32_precision": "none",
    "cudnn.fp32_precision": "none",
    "cuda.matmul.fp32_precision": "none",
    "cudnn.conv.fp32_precision": "tf32",
    "cudnn.rnn.fp32_precision": "tf32",
    "mkldnn.matmul.fp32_precision": "none",
    "mkldnn.conv.fp32_precision": "none",
    "mkldnn.rnn.fp32_precision": "none",
    # The kernels of attention, which are read and set by functions.
    **dict.fromkeys(("flash_sdp", "mem_efficient_sdp", "math_sdp", "cudnn_sdp"), True),
}


def changed_flags() -> tuple[tuple[str, Any], ...]:
    """The name and value of each flag that is not at its default."""
    values = ((name, _read(name)) for name in BACKEND_DEFAULTS)
    return tuple(flag for flag in values if flag[1] not in (None, BACKEND_DEFAULTS[flag[0]]))


def set_flags(changed: Iterable[tuple[str, Any]]) -> None:
    """Give these flags their values, and all the others their defaults."""
    for name, value in (BACKEND_DEFAULTS | dict(changed)).items():
        if _read(name) in (None, value):
            continue
        if name.endswith("_sdp"):
            getattr(torch.backends.cuda, f"enable_{name}")(value)
        else:
            *owners, attribute = name.split(".")
            setattr(reduce(getattr, owners, torch.backends), attribute, value)


def _read(name: str) -> Any:
    """None if this release of PyTorch lacks the flag, or if newer flags have made it ambiguous."""
    try:
        if name.endswith("_sdp"):
            return getattr(torch.backends.cuda, f"{name}_enabled")()
        return attrgetter(name)(torch.backends)
    except (AttributeError, RuntimeError, AssertionError):
        return None
