"""Handing fits to any learner, and checking what comes back."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from joblib import effective_n_jobs

from cvc_torch import tuning
from cvc_torch.families import Family, on_arrays
from cvc_torch.fitting.cache.store import FitCache
from cvc_torch.fitting.capabilities import takes_offset
from cvc_torch.fitting.mistaken_means import are_probabilities, look_like_means
from cvc_torch.fitting.parallel import Chunk, ChunkedLearner, Finished, has_own_chunks, run_chunks
from cvc_torch.fitting.protocol import Fit, Learner, Problem, Scores
from cvc_torch.fitting.trouble import DIVERGED, MEANS, NOT_FINITE, SATURATED, divergence
from cvc_torch.inputs import Floats, check_flag, check_integer, to_numpy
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
    with seeded_globals(problem.seed):
        cautions = learner.check(problem) if hasattr(learner, "check") else None
    # The learner's own check comes first, as it can give better advice.
    if problem.offset is not None and not takes_offset(learner):
        raise ValueError(
            f"offset was given, but {type(learner).__name__} does not declare that it takes one. "
            "Let it train with problem.offset[fit.train], add problem.offset[fit.test] to its "
            "scores and set takes_offset = True; or leave offset out and pass it as a feature"
        )
    return list(cautions or [])


def run_fits(
    learner: Learner, problem: Problem, fits: Sequence[Fit], cache: FitCache | None = None
) -> list[Scores]:
    """The learner's scores for each fit, checked for shape and screened for trouble."""
    with seeded_globals(problem.seed):
        if cache is None:
            scores = _checked(learner, problem, fits, learner.fit_predict(problem, fits))
        else:
            scores = cache.scores(problem, fits, partial(_in_chunks, learner))
    if scores and _is_the_users(learner):
        values = np.concatenate([own.values for own in scores])
        if look_like_means(values, fits, problem.family):
            scores = [replace(own, trouble=MEANS) for own in scores]
    return [screen(own, problem.family, fit.labels) for fit, own in zip(fits, scores, strict=True)]


def _is_the_users(learner: Any) -> bool:
    """Whether the scores come from the user's own `fit_predict`, perhaps within `Preprocessed`."""
    if not type(learner).__module__.startswith("cvc_torch."):
        return True
    return hasattr(learner, "_inner") and _is_the_users(learner._inner)


def _in_chunks(learner: Learner, problem: Problem, fits: Sequence[Fit], finished: Finished) -> None:
    """Report scores as they come. A learner without chunks gets one fit for each worker."""

    def report(chunk: Chunk, outputs: Iterable[Any]) -> None:
        finished(chunk, _checked(learner, problem, [fits[i] for i in chunk], outputs))

    if isinstance(learner, ChunkedLearner) and has_own_chunks(learner):
        run_chunks(learner, problem, fits, report)
        return
    size = effective_n_jobs(problem.n_jobs)
    for start in range(0, len(fits), size):
        own = fits[start : start + size]
        report(list(range(start, start + len(own))), learner.fit_predict(problem, own))


def _checked(
    learner: Learner, problem: Problem, fits: Sequence[Fit], returned: Iterable[Any]
) -> list[Scores]:
    name, outputs = type(learner).__name__, list(returned)
    if len(outputs) != len(fits):
        raise ValueError(f"{name}.fit_predict returned {len(outputs)} results for {len(fits)} fits")
    checked = []
    for fit, output in zip(fits, outputs, strict=True):
        scores = output if isinstance(output, Scores) else Scores(to_numpy(output))
        columns = _columns(name, scores.values, len(fit.test), problem.family)
        # This cannot wait, as two columns become one score.
        if _is_the_users(learner) and are_probabilities(columns):
            scores = replace(scores, trouble=MEANS)
        values = on_arrays(problem.family.from_outputs, columns)
        checked.append(replace(scores, values=values))
    return checked


def _columns(name: str, outputs: Any, n_rows: int, family: Family) -> Floats:
    values = to_numpy(outputs).astype(np.float64)
    columns = values[:, None] if values.ndim == 1 else values
    if columns.shape not in [(n_rows, width) for width in family.widths]:
        each = "test row and class" if family.scores_each_class else "test row"
        raise ValueError(
            f"{name}.fit_predict must return one score per {each}, shape "
            f"{(n_rows, *family.score_shape)}, got shape {values.shape}"
        )
    return columns


def screen(scores: Scores, family: Family, labels: Floats) -> Scores:
    """Mark scores that no healthy fit on `labels` would give."""
    means = on_arrays(family.mean, scores.values)
    if not (np.isfinite(scores.values).all() and np.isfinite(means).all()):
        return replace(scores, trouble=NOT_FINITE)
    if scores.trouble is not None:
        return scores
    low, high = family.score_limits()
    if family.scores_each_class:
        return replace(scores, trouble=SATURATED) if means.min() < np.exp(low) else scores
    if ((scores.values < low) | (scores.values > high)).any():
        return replace(scores, trouble=SATURATED)
    if (np.abs(means - labels.mean()) > tuning.DIVERGED_RANGES * (np.ptp(labels) or np.inf)).any():
        return replace(scores, trouble=DIVERGED)
    return scores


def require_finite(scores: Sequence[Scores], kind: str) -> None:
    """Raise if any of these fits, none of which can be left out, has no usable scores."""
    failed = sum(s.trouble == NOT_FINITE for s in scores)
    if failed:
        raise divergence(f"{failed} of {len(scores)} {kind} fits")
