"""Independent random streams from one seed, and isolation from the global ones."""

import random
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


def stream(seed: int, purpose: str, index: int = 0) -> np.random.Generator:
    """A generator that depends only on its arguments, not on what else has been drawn."""
    key = (zlib.crc32(purpose.encode()), index)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def derive_seed(seed: int, purpose: str, index: int = 0) -> int:
    """A 31-bit seed, which every library accepts."""
    return int(stream(seed, purpose, index).integers(2**31 - 1))


@contextmanager
def seeded_globals(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Seed the global generators that the user's code may draw from, and restore them after."""
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    accelerators = [] if device is None or device.type == "cpu" else [device]
    kind = accelerators[0].type if accelerators else "cpu"
    with torch.random.fork_rng(accelerators, device_type=kind):
        try:
            random.seed(seed)
            np.random.seed(seed)  # noqa: NPY002
            # torch.manual_seed would also reseed every other GPU, which fork_rng does not restore.
            torch.default_generator.manual_seed(seed)
            for accelerator in accelerators:
                state = torch.Generator(accelerator).manual_seed(seed).get_state()
                torch.get_device_module(kind).set_rng_state(state, accelerator)
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)  # noqa: NPY002
