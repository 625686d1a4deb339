"""Calling GPBoost without leaving a mark on the user's process."""

import io
import threading
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from functools import cache

import torch

from cvc_torch.exceptions import FitError

_STDOUT_LOCK = threading.RLock()
_USUAL_THREADS = torch.get_num_threads()


@contextmanager
def calling_gpboost() -> Iterator[None]:
    """Keep GPBoost's advice off stdout (we check its fits ourselves) and translate its errors."""
    from gpboost.basic import GPBoostError

    with _STDOUT_LOCK, redirect_stdout(io.StringIO()):
        _settle_default_threads()
        try:
            yield
        except GPBoostError as error:
            raise FitError(f"GPBoost could not fit the mixed model: {error}") from error


@cache
def _settle_default_threads() -> None:
    """GPBoost fixes its default at first use, which within one of our fits would be one thread."""
    import gpboost

    threads = torch.get_num_threads()
    torch.set_num_threads(_USUAL_THREADS)
    gpboost.get_default_num_threads()
    torch.set_num_threads(threads)
