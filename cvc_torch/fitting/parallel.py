"""Running chunks of fits through joblib, with the same result on any workers.

The chunks are cut before the workers are counted, and each one trains on a single thread.
"""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs, parallel_config
from joblib.parallel import LokyBackend, get_active_backend

from cvc_torch.exceptions import RunWarning
from cvc_torch.fitting.capabilities import Capabilities
from cvc_torch.fitting.chunks import Chunk, Finished, Fitter, OneByOne, train_chunk
from cvc_torch.fitting.device_turns import Device, DeviceTurns
from cvc_torch.fitting.process_state import Switches, isolated, single_thread
from cvc_torch.fitting.protocol import Fit, Problem, Scores
from cvc_torch.fitting.shipping.shipment import Shipment, ShippingError, with_shipment
from cvc_torch.fitting.worker import ChunkTask, Surroundings, TaskOutput

__all__ = ["ChunkedLearner", "map_fits", "pairs_for_cheap_fits", "single_thread"]

FitOne = Callable[[Problem, Fit], Scores]
_CHEAP_ENTRIES, _MOST_PAIRS_PER_FOLD = 200_000, 5


class ChunkedLearner(ABC):
    """A learner whose fits go to the workers, and come back, a chunk at a time."""

    def fit_predict(self, problem: Problem, fits: Sequence[Fit]) -> list[Scores]:
        """Train the fits on `n_jobs` workers, and score their test rows."""
        return run_chunks(self, problem, fits)

    @abstractmethod
    def _fitter(self, problem: Problem, device: Device) -> Fitter:
        """Set up for this problem, on one of `_devices`."""

    @property
    def _devices(self) -> Sequence[Device]:
        return [None]

    def _on_device(self, device: Device) -> "ChunkedLearner":
        """The same learner on one of its devices."""
        return self

    @property
    def _stays_in_process(self) -> bool:
        """Whether its chunks must not go to workers."""
        return False

    def _amend_capabilities(self, found: Capabilities) -> Capabilities:
        return replace(found, copyable=has_own_chunks(self) and not self._stays_in_process)


def has_own_chunks(learner: object) -> bool:
    """Whether `run_chunks` does what `fit_predict` does, which a subclass may have changed."""
    method = getattr(learner, "fit_predict", None)
    return getattr(method, "__func__", None) is ChunkedLearner.fit_predict and (
        isinstance(learner, ChunkedLearner)
    )


def map_fits(fit_one: FitOne, problem: Problem, fits: Sequence[Fit]) -> list[Scores]:
    """Call `fit_one` on each fit, under whichever joblib backend the user has configured."""
    return run_chunks(_Mapped(fit_one), problem, fits)


def pairs_for_cheap_fits(problem: Problem) -> int:
    """Pairs per fold for a linear model. They follow the size of X, as timings would not repeat."""
    entries = math.prod(getattr(problem.X, "shape", [_CHEAP_ENTRIES]))
    return min(max(_CHEAP_ENTRIES // max(entries, 1), 1), _MOST_PAIRS_PER_FOLD)


def count_workers(n_jobs: int | None) -> int:
    """How many chunks can train at once. Threads of this process fit one at a time."""
    backend, _ = get_active_backend()
    if n_jobs == 1 or getattr(backend, "uses_threads", False):
        return 1
    return int(effective_n_jobs(n_jobs))


def run_chunks(
    learner: ChunkedLearner,
    problem: Problem,
    fits: Sequence[Fit],
    finished: Finished | None = None,
    *,
    optional: bool = False,
) -> list[Scores]:
    """The scores of the fits, in order. If they are `optional`, one that raises gets NaN."""
    if not fits:
        return []
    run = _Run(learner, problem, fits, finished, optional)
    if run.needs_workers():
        try:
            run.on_workers()
        except ShippingError as error:
            warnings.warn(
                f"The fits run in this process alone, because the learner or X cannot be copied "
                f"to the workers ({error}). Mend that, or pass n_jobs=1.",
                RunWarning,
                stacklevel=2,
            )
    run.in_process()
    return [run.results[position] for position in range(len(fits))]


@dataclass(frozen=True)
class _Mapped(ChunkedLearner):
    fit_one: FitOne

    def _fitter(self, problem: Problem, device: Device) -> Fitter:
        return OneByOne(partial(self.fit_one, problem))


class _Run:
    """One list of fits, with its chunks and the scores so far."""

    def __init__(
        self,
        learner: ChunkedLearner,
        problem: Problem,
        fits: Sequence[Fit],
        done: Finished | None,
        optional: bool,
    ) -> None:
        self.results: dict[int, Scores] = {}
        self._learner, self._problem, self._fits, self._finished = learner, problem, fits, done
        self._devices, self._shown, self._optional = list(learner._devices), 0.0, optional
        self._n_jobs = problem.n_jobs
        if self._n_jobs is None and len(self._devices) > count_workers(None):
            self._n_jobs = len(self._devices)
        self._backend, _ = get_active_backend()
        with isolated(problem.seed):
            self._fitter = learner._fitter(replace(problem, advance=self._show), self._devices[0])
            self._chunks = list(self._fitter.chunks(fits))

    def needs_workers(self) -> bool:
        """A single chunk is not worth the start of a local process."""
        alone = len(self._chunks) == 1 and type(self._backend) is LokyBackend
        return count_workers(self._n_jobs) > 1 and not (alone or self._learner._stays_in_process)

    def in_process(self) -> None:
        """Train in this process the chunks that have no scores yet."""
        for chunk in self._waiting():
            fits = self._members(chunk)
            # An estimator must not take the workers that were configured for the fits.
            inner = nullcontext() if self._learner._stays_in_process else parallel_config(n_jobs=1)
            with inner:
                scores = train_chunk(self._fitter, fits, self._problem, self._optional)
            self._record(chunk, scores)

    def on_workers(self) -> None:
        """Train the chunks through joblib, and record each as it comes back."""
        problem = replace(self._problem, advance=_no_progress, n_jobs=1)
        with_shipment((self._learner, problem), problem.X, self._backend, self._send)

    def _send(self, shipment: Shipment) -> None:
        surroundings = Surroundings.current() if isinstance(self._backend, LokyBackend) else None
        refusal = None
        with closing(DeviceTurns(self._devices)) as devices:
            task = ChunkTask(shipment, Switches.current(), surroundings, devices, self._optional)
            with closing(self._outputs(task)) as outputs:
                for chunk, scores in outputs:
                    if isinstance(scores, ShippingError):
                        refusal = scores
                    else:
                        self._record(chunk, scores)
        if refusal is not None:
            raise refusal

    def _outputs(self, task: ChunkTask) -> Generator[TaskOutput, None, None]:
        """What the workers return for the waiting chunks, as soon as the backend can give it."""
        streams = getattr(self._backend, "supports_return_generator", False)
        options: dict[str, Any] = {"return_as": "generator_unordered" if streams else "list"}
        chunks = self._waiting()
        size = count_workers(self._n_jobs) if self._finished and not streams else len(chunks)
        # Copy on write gives the arrays of a worker the same flags as the caller's.
        with Parallel(self._n_jobs, mmap_mode="c", **options) as parallel:
            for start in range(0, len(chunks), size):
                some = chunks[start : start + size]
                outputs = parallel(delayed(task.train)(own, self._members(own)) for own in some)
                for output in outputs:
                    try:
                        yield output
                    except GeneratorExit:
                        # joblib stops its workers quietly only for an error that passes through it.
                        if streams:
                            with suppress(InterruptedError):
                                outputs.throw(InterruptedError())
                        raise

    def _waiting(self) -> list[Chunk]:
        return [chunk for chunk in self._chunks if chunk[0] not in self.results]

    def _members(self, chunk: Chunk) -> list[Fit]:
        return [self._fits[position] for position in chunk]

    def _record(self, chunk: Chunk, scores: Sequence[Scores]) -> None:
        if self._finished:
            self._finished(chunk, scores)
        self.results.update(zip(chunk, scores, strict=True))
        if len(self.results) > self._shown:
            self._show(len(self.results) - self._shown)

    def _show(self, fits: float) -> None:
        self._shown += fits
        self._problem.advance(fits)


def _no_progress(fits: float) -> None:
    """Replaces the progress bar, which cannot be copied to a worker."""
