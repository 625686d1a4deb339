"""Handing a list of fits to any learner, through the cache if there is one."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from joblib import effective_n_jobs

from cvc_torch.fitting.cache.store import FitCache
from cvc_torch.fitting.capabilities import capabilities_of
from cvc_torch.fitting.chunks import Chunk, Finished
from cvc_torch.fitting.mistaken_means import look_like_means
from cvc_torch.fitting.optional import each_that_can
from cvc_torch.fitting.parallel import ChunkedLearner, has_own_chunks, run_chunks
from cvc_torch.fitting.process_state import keeping_switches
from cvc_torch.fitting.protocol import Fit, Learner, Problem, Scores
from cvc_torch.fitting.screening import checked_scores, screen
from cvc_torch.fitting.trouble import MEANS
from cvc_torch.inputs import check_flag, check_integer
from cvc_torch.seeding import seeded_globals


def check_run_options(seed: Any, n_jobs: Any, progress: Any) -> None:
    """Raise unless the options that every call shares are valid."""
    if check_integer("seed", seed, minimum=0) >= 2**32:
        raise ValueError(f"seed must be below 2**32, got {seed}")
    if n_jobs is not None and check_integer("n_jobs", n_jobs, minimum=-(2**16)) == 0:
        raise ValueError("n_jobs must be a number of workers, or -1 for all cores; got 0")
    if progress is not None:
        check_flag("progress", progress)


def check_learner(learner: Learner, problem: Problem) -> list[str]:
    """Let the learner reject the problem before any training, or return warnings about it."""
    with seeded_globals(problem.seed), keeping_switches():
        cautions = learner.check(problem) if hasattr(learner, "check") else None
    # The learner's own check comes first, as it can give better advice.
    if problem.offset is not None and not capabilities_of(learner).takes_offset:
        raise ValueError(
            f"offset was given, but {type(learner).__name__} does not declare that it takes one. "
            "Let it train with problem.offset[fit.train], add problem.offset[fit.test] to its "
            "scores and set takes_offset = True; or leave offset out and pass it as a feature"
        )
    return list(cautions or [])


def run_fits(
    learner: Learner,
    problem: Problem,
    fits: Sequence[Fit],
    cache: FitCache | None = None,
    *,
    optional: bool = False,
) -> list[Scores]:
    """The learner's scores for each fit, checked for shape and screened for trouble.

    If the fits are `optional`, one that raises gets NaN, with the error as its trouble.
    """
    with seeded_globals(problem.seed), keeping_switches():
        if cache is None:
            scores = checked_scores(
                learner, problem, fits, _outputs(learner, problem, fits, optional)
            )
        else:
            scores = cache.scores(problem, fits, partial(_in_chunks, learner, optional))
    if scores and capabilities_of(learner).gives_users_scores:
        values = np.concatenate([own.values for own in scores])
        if look_like_means(values, fits, problem.family):
            scores = [replace(own, trouble=MEANS) for own in scores]
    return [screen(own, problem.family, fit.labels) for fit, own in zip(fits, scores, strict=True)]


def _outputs(
    learner: Learner, problem: Problem, fits: Sequence[Fit], optional: bool
) -> Iterable[Any]:
    if isinstance(learner, ChunkedLearner) and has_own_chunks(learner):
        return run_chunks(learner, problem, fits, optional=optional)
    if optional:
        return each_that_can(partial(learner.fit_predict, problem), fits, problem.family)
    return learner.fit_predict(problem, fits)


def _in_chunks(
    learner: Learner, optional: bool, problem: Problem, fits: Sequence[Fit], finished: Finished
) -> None:
    """Report scores as they come. A learner without chunks gets one fit for each worker."""

    def report(chunk: Chunk, outputs: Iterable[Any]) -> None:
        finished(chunk, checked_scores(learner, problem, [fits[i] for i in chunk], outputs))

    if isinstance(learner, ChunkedLearner) and has_own_chunks(learner):
        run_chunks(learner, problem, fits, report, optional=optional)
        return
    size = effective_n_jobs(problem.n_jobs)
    for start in range(0, len(fits), size):
        own = fits[start : start + size]
        report(list(range(start, start + len(own))), _outputs(learner, problem, own, optional))
