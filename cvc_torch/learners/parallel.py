"""Running fits one by one through joblib, with the same result on any number of workers."""

import math
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache

import torch
from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController

from cvc_torch.learners.protocol import Fit, Problem, Scores
from cvc_torch.seeding import seeded_globals

FitOne = Callable[[Problem, Fit], Scores]
_CHEAP_ENTRIES, _MOST_PAIRS_PER_FOLD = 200_000, 5


def map_fits(fit_one: FitOne, problem: Problem, fits: Sequence[Fit]) -> list[Scores]:
    """Call `fit_one` on each fit, under whichever joblib backend the user has configured."""
    portable = replace(problem, advance=_no_progress)
    backend, _ = get_active_backend()
    streams = getattr(backend, "supports_return_generator", False)
    parallel = Parallel(problem.n_jobs, return_as="generator" if streams else "list")
    # Threads of this process would race to set and restore its global state.
    shared_with = None if effective_n_jobs(problem.n_jobs) == 1 else os.getpid()
    results = []
    with single_thread(), warnings.catch_warnings():
        for scores in parallel(delayed(_run)(fit_one, portable, fit, shared_with) for fit in fits):
            results.append(scores)
            problem.advance(1)
    return results


def pairs_for_cheap_fits(problem: Problem) -> int:
    """Pairs per fold for a linear model. They follow the size of X, as timings would not repeat."""
    entries = math.prod(getattr(problem.X, "shape", [_CHEAP_ENTRIES]))
    return min(max(_CHEAP_ENTRIES // max(entries, 1), 1), _MOST_PAIRS_PER_FOLD)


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


def _no_progress(fits: float) -> None:
    """Stands in for the progress bar, which cannot travel to a worker."""


def _run(fit_one: FitOne, problem: Problem, fit: Fit, shared_with: int | None) -> Scores:
    if os.getpid() == shared_with:
        # OpenMP's limit is per thread, so the caller's does not reach this one.
        with _thread_pools().select(user_api="openmp").limit(limits=1):
            return fit_one(problem, fit)
    with single_thread(), seeded_globals(fit.seed):
        return fit_one(problem, fit)
