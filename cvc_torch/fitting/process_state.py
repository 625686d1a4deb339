"""The state of a process that a fit's result depends on: threads, generators and switches."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self

import torch
from threadpoolctl import ThreadpoolController

from cvc_torch.fitting.backend_flags import changed_flags, set_flags
from cvc_torch.seeding import seeded_globals

# Threads share the global generators, warning filters and thread limits, so one fits at a time.
_PROCESS_LOCK = threading.RLock()
_CALLERS_THREADS: ContextVar[int] = ContextVar("threads", default=0)


@contextmanager
def isolated(seed: int) -> Iterator[None]:
    """Run a block on one thread, with seeded generators, while no other thread fits.

    Any switches that it sets, as a Trainer does, are set back.
    """
    with _PROCESS_LOCK:
        token = _CALLERS_THREADS.set(callers_threads())
        try:
            with single_thread(), seeded_globals(seed), keeping_switches():
                yield
        finally:
            _CALLERS_THREADS.reset(token)


def callers_threads() -> int:
    """How many threads PyTorch was allowed before `isolated` left it one."""
    return _CALLERS_THREADS.get() or torch.get_num_threads()


@contextmanager
def single_thread() -> Iterator[None]:
    """Sums depend on how many threads share them, so every fit gets exactly one."""
    threads = torch.get_num_threads()
    try:
        with _thread_pools().limit(limits=1):
            torch.set_num_threads(1)
            yield
    finally:
        torch.set_num_threads(threads)


def _thread_pools() -> ThreadpoolController:
    return _scan_libraries(len(sys.modules))


@lru_cache(1)
def _scan_libraries(modules_loaded: int) -> ThreadpoolController:
    """The scan is slow, so it is repeated only after an import may have added a library."""
    return ThreadpoolController()


@contextmanager
def keeping_switches() -> Iterator[None]:
    """Set the switches back after a block of the user's code."""
    with Switches.current().applied():
        yield


@dataclass(frozen=True)
class Switches:
    """The global settings of PyTorch and scikit-learn that change what a fit computes.

    Attributes:
        backends: Those of `BACKEND_DEFAULTS` that are not at their default.
    """

    dtype: torch.dtype
    deterministic: tuple[bool, bool]
    cudnn: tuple[bool, bool]
    matmul_precision: str | None
    scikit_learn: dict[str, Any] | None
    backends: tuple[tuple[str, Any], ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        # At their defaults the backends add nothing, so the keys of stored fits stay as they were.
        return {name: value for name, value in vars(self).items() if value != ()}

    @classmethod
    def current(cls) -> Self:
        """The settings in this thread."""
        try:
            precision = torch.get_float32_matmul_precision()
        except RuntimeError:
            # There is no single answer once it has been set for one backend.
            precision = None
        sklearn = sys.modules.get("sklearn")
        return cls(
            torch.get_default_dtype(),
            (
                torch.are_deterministic_algorithms_enabled(),
                torch.is_deterministic_algorithms_warn_only_enabled(),
            ),
            (torch.backends.cudnn.deterministic, torch.backends.cudnn.benchmark),
            precision,
            sklearn.get_config() if sklearn else None,
            changed_flags(),
        )

    def without_repeats(self) -> Self:
        """The same without the flags that `matmul_precision` implies, for a key."""
        if self.matmul_precision is None:
            return self
        others = (flag for flag in self.backends if not flag[0].endswith("matmul.fp32_precision"))
        return replace(self, backends=tuple(others))

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Use these settings within a block, and restore the earlier ones after it."""
        before = self.current()
        with ExitStack() as stack:
            stack.callback(before._set_torch)
            self._set_torch()
            if self.scikit_learn and before.scikit_learn:
                stack.enter_context(sys.modules["sklearn"].config_context(**self.scikit_learn))
            yield

    def _set_torch(self) -> None:
        if (present := self.current()) == self:
            return
        torch.set_default_dtype(self.dtype)
        torch.backends.cudnn.deterministic, torch.backends.cudnn.benchmark = self.cudnn
        # Setting this imports the compiler, which takes seconds, so it is set only if it differs.
        if self.deterministic != present.deterministic:
            mode, warn_only = self.deterministic
            torch.use_deterministic_algorithms(mode, warn_only=warn_only)
        if self.matmul_precision not in (None, present.matmul_precision):
            torch.set_float32_matmul_precision(str(self.matmul_precision))
        set_flags(self.backends)
