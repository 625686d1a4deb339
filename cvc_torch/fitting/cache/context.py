"""The fingerprint of a learner on a problem: all that its scores depend on, but for the fit."""

import sys
from typing import Any, Protocol, runtime_checkable

import numpy as np
import scipy
import sklearn
import torch
from torch.utils.data import Dataset, TensorDataset

from cvc_torch.fitting.cache.fingerprint import Fingerprint, FingerprintError
from cvc_torch.fitting.cache.origins import is_installed
from cvc_torch.fitting.capabilities import capabilities_of
from cvc_torch.fitting.parallel import ChunkedLearner
from cvc_torch.fitting.process_state import Switches, isolated
from cvc_torch.fitting.protocol import Learner, Problem
from cvc_torch.inputs import Fields, Inputs, count_rows


@runtime_checkable
class Builder(Protocol):
    """A learner whose models come from the user's function, which may read files or variables."""

    def _built(self) -> Any:
        """What that function gives."""
        ...


def fingerprint_of(learner: Learner, problem: Problem) -> tuple[bytes, bool]:
    """The digest, and whether it holds the metrics. They count if the learner may read them."""
    fingerprint, built_in = Fingerprint(), capabilities_of(learner).built_in
    # Whether code other than the library's is handed the problem.
    foreign = not built_in or (isinstance(learner, ChunkedLearner) and learner._stays_in_process)
    try:
        with isolated(problem.seed):
            fingerprint.add(
                sys.modules["cvc_torch"],
                torch,
                np,
                scipy,
                sklearn,
                Switches.current().without_repeats(),
            )
            _add_inputs(fingerprint, problem.X)
            fingerprint.add(problem.family, problem.effects, problem.classes, problem.seed, learner)
            if problem.offset is not None:
                fingerprint.add("offset", problem.offset)
            if isinstance(learner, Builder):
                fingerprint.add(learner._built())
            # A learner of the user's own is free to read any attribute of X, and the metrics.
            if foreign:
                fingerprint.add(problem.X)
            # This reads the user's modules, which may fail too, and completes the names.
            fingerprint.digest()
    except FingerprintError:
        raise
    except Exception as error:
        # The user's objects may raise anything, or be nested too deeply.
        raise FingerprintError(f"{type(error).__name__}: {error}") from error
    unread = is_installed(type(learner).__module__) and not built_in
    if sees_metrics := unread or (foreign and bool({"metrics", "reads"} & fingerprint.names)):
        fingerprint.add(problem.metrics, problem.reads)
    return fingerprint.digest(), sees_metrics


def _add_inputs(fingerprint: Fingerprint, X: Inputs) -> None:
    """A Dataset counts by its items, as it may read them from files."""
    if isinstance(X, Fields):
        fingerprint.add(X.named, tuple(X.parts))
        for part in X.parts.values():
            _add_inputs(fingerprint, part)
    elif isinstance(X, Dataset) and type(X) is not TensorDataset:
        fingerprint.add(getattr(X, "_label_keys", None))
        for row in range(count_rows(X)):
            fingerprint.add_alone(X[row])
    else:
        fingerprint.add(X)
