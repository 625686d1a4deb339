"""Global switches reach the workers and the cache's keys, and no fit leaves one changed."""

import os
import sys
from functools import partial, reduce

import numpy as np
import pytest
import torch

import cvc_torch as cvc
from cvc_torch.fitting.cache.context import fingerprint_of
from cvc_torch.fitting.parallel import map_fits
from cvc_torch.fitting.process_state import Switches, keeping_switches
from cvc_torch.lightning import LightningLearner
from tests.fitting.toys import X, Y, mlp, trained_chunks, validate
from tests.lightning.toys import Classifier

FITS = [cvc.Fit(np.arange(72), 1.0 * Y, np.arange(2), seed) for seed in range(2)]
CHANGES = [
    ("cudnn.allow_tf32", False),
    ("cuda.matmul.fp32_precision", "tf32"),
    ("cudnn.conv.fp32_precision", "ieee"),
    ("fp32_precision", "tf32"),
    ("mkldnn.enabled", False),
]


@pytest.fixture(autouse=True)
def default_switches():
    with keeping_switches():
        yield


def key():
    return fingerprint_of(cvc.NetLearner(mlp), cvc.Problem(X, cvc.Bernoulli()))


@pytest.mark.parametrize(("name", "value"), CHANGES)
def test_a_flag_reaches_the_workers_and_the_key(name, value):
    *owners, attribute = name.split(".")
    if not hasattr(torch.backends, "fp32_precision") and attribute == "fp32_precision":
        pytest.skip("this release of PyTorch has no such flag")

    def read(problem, fit):
        seen = reduce(getattr, name.split("."), sys.modules["torch.backends"])
        return cvc.Scores(np.array([seen == value, os.getpid()]))

    def on_workers():
        found = map_fits(read, cvc.Problem(X, cvc.Bernoulli(), n_jobs=2), FITS)
        assert os.getpid() not in [own.values[1] for own in found]
        return [own.values[0] for own in found]

    before = key()
    with keeping_switches():
        setattr(reduce(getattr, owners, torch.backends), attribute, value)
        assert on_workers() == [True, True]
        assert key() != before
    assert on_workers() == [False, False]
    assert key() == before


def test_the_older_matmul_setting_keeps_the_key_that_it_had():
    torch.set_float32_matmul_precision("high")
    state = Switches.current().without_repeats().__getstate__()
    assert state["matmul_precision"] == "high"
    assert "backends" not in state


def test_a_trainers_flags_end_with_its_fit(tmp_path, monkeypatch):
    monkeypatch.delenv("CUBLAS_WORKSPACE_CONFIG", raising=False)
    options = {"deterministic": True}
    learner = LightningLearner(partial(Classifier, 4), epochs=1, trainer=options)
    counts = []
    for _ in range(2):
        with trained_chunks() as sizes:
            validate(learner, cache=tmp_path, cv=2, pairs=1)
        counts.append(sum(sizes))
        assert not torch.are_deterministic_algorithms_enabled()
        assert "CUBLAS_WORKSPACE_CONFIG" not in os.environ
    assert counts[0] > counts[1] == 0


def test_so_do_those_of_a_learner_of_the_users():
    class Switching:
        def fit_predict(self, problem, fits):
            torch.backends.cudnn.benchmark = True
            torch.set_default_dtype(torch.float64)
            return [np.zeros(len(fit.test)) for fit in fits]

    validate(Switching())
    assert not torch.backends.cudnn.benchmark
    assert torch.get_default_dtype() == torch.float32
