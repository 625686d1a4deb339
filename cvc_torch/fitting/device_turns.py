"""Giving each running chunk a device of its own, so that no device waits for another.

joblib cannot send a task to a given worker, so a worker takes whichever device is free when its
task starts. It marks that by an empty file, which is all that processes on one machine share.
"""

import secrets
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

import torch

# Where a chunk trains; None for a learner that does not choose a device.
Device = torch.device | int | None


class DeviceTurns:
    """The devices of one list of fits. A copy goes to the workers with each task."""

    def __init__(self, devices: Sequence[Device]) -> None:
        self._devices, self._prefix = devices, f"cvc-torch-{secrets.token_hex(8)}-"

    @contextmanager
    def taken(self) -> Iterator[Device]:
        """The first free device. With more workers than devices, they are dealt out again."""
        if len(self._devices) == 1:
            yield self._devices[0]
            return
        for turn in count():
            mark = Path(tempfile.gettempdir(), f"{self._prefix}{turn}")
            with suppress(FileExistsError):
                mark.touch(exist_ok=False)
                break
        try:
            yield self._devices[turn % len(self._devices)]
        finally:
            mark.unlink(missing_ok=True)

    def close(self) -> None:
        """Remove the marks of workers that were stopped."""
        if len(self._devices) > 1:
            for mark in Path(tempfile.gettempdir()).glob(f"{self._prefix}*"):
                mark.unlink(missing_ok=True)
