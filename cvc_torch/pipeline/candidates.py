"""Checking a learner against a study before any training."""

from dataclasses import replace
from typing import Any

from cvc_torch.design.study import Study
from cvc_torch.fitting.cache.store import open_cache
from cvc_torch.fitting.capabilities import capabilities_of
from cvc_torch.fitting.rounds import Candidate
from cvc_torch.fitting.running import check_learner
from cvc_torch.inputs import to_numpy
from cvc_torch.inputs.frames import is_instance
from cvc_torch.learners.resolving import as_learner


def as_candidate(study: Study, learner: Any, name: str = "learner") -> Candidate:
    """The learner on this data, once it has accepted it."""
    learner = as_learner(learner, name)
    problem = study.problem
    if is_instance(problem.X, "polars", "DataFrame") and not capabilities_of(learner).built_in:
        # A user's own learner may rely on getting a polars frame as an array.
        problem = replace(problem, X=to_numpy(problem.X))
    cautions = check_learner(learner, problem)
    cache = open_cache(study.cache, learner, problem, name)
    return Candidate(learner, problem, cautions, cache)
