"""Workers run the code that the caller has, however their own view of it came to differ."""

import importlib
import os
import sys
from importlib import import_module
from itertools import count
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import cvc_torch as cvc
from cvc_torch.fitting.cache.store import open_cache
from cvc_torch.fitting.running import run_fits
from cvc_torch.fitting.shipping import shipment
from cvc_torch.learners.resolving import as_learner
from tests.fitting.toys import X, Y

SOURCE = """
import functools, os, pathlib, threading
from sklearn.base import BaseEstimator, RegressorMixin

LEVEL = {level}


def level():
    return LEVEL


@functools.cache
def remembered():
    return LEVEL


class Constant(RegressorMixin, BaseEstimator):
    def __init__(self, value=level):
        self.value = value

    def fit(self, X, y):
        return self

    def predict(self, X):
        return [self.value(), os.getpid()]
"""
FITS = [cvc.Fit(np.arange(2, 72), 1.0 * Y[2:], np.arange(2), seed) for seed in range(4)]
NUMBERS = count()


@pytest.fixture
def own(tmp_path, monkeypatch):
    """A module of the user's, in a folder that running workers have not had on their path."""
    name = f"own_model_{next(NUMBERS)}"
    (tmp_path / f"{name}.py").write_text(SOURCE.format(level=1))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    yield import_module(name)
    del sys.modules[name]


def predicted(estimator, folder=None):
    """The value that every fit gives, and whether all were made on workers."""
    learner, problem = as_learner(estimator), cvc.Problem(X, cvc.Gaussian(), n_jobs=2)
    cache = open_cache(folder, learner, problem, "learner")
    values, processes = np.transpose(
        [own.values for own in run_fits(learner, problem, FITS, cache)]
    )
    (value,) = set(values)
    return value, os.getpid() not in processes


def edit(module, level):
    Path(module.__file__).write_text(SOURCE.format(level=level))


def test_unchanged_code_is_not_copied(own):
    with mock.patch.object(shipment, "copying_modules", side_effect=AssertionError):
        assert predicted(own.Constant()) == (1, True)


def test_a_reload_and_an_assignment_reach_the_workers_and_the_cache(own, tmp_path):
    assert predicted(own.Constant(), tmp_path) == (1, True)
    edit(own, 20)
    importlib.reload(own)
    assert predicted(own.Constant(), tmp_path) == (20, True)
    own.LEVEL = 3
    for estimator in map(own.Constant, (own.level, own.remembered, lambda: own.LEVEL)):
        assert predicted(estimator, tmp_path) == (3, True)


def test_a_reload_reaches_a_module_that_is_imported_by_a_computed_name(own):
    name = own.__name__
    estimator = own.Constant(lambda: import_module(name).LEVEL)
    assert predicted(estimator) == (1, True)
    edit(own, 20)
    importlib.reload(own)
    assert predicted(own.Constant(estimator.value)) == (20, True)


def test_an_edit_that_the_caller_has_not_loaded_stays_out(own):
    edit(own, 20)
    assert predicted(own.Constant()) == (1, True)


@pytest.mark.parametrize("route", ["import in a function", "unpicklable"])
def test_code_that_cannot_be_copied_trains_here_with_a_warning(own, route):
    own.LEVEL, scope = 3, {"__name__": "__main__"}
    exec(f"def level():\n from {own.__name__} import LEVEL\n return LEVEL", scope)
    value = scope["level"]
    if route == "unpicklable":
        own.lock, value = own.threading.Lock(), lambda: own.LEVEL
    with pytest.warns(cvc.CorrectionWarning, match=f"other code or variables in .*{own.__name__}"):
        assert predicted(own.Constant(value)) == (3, False)


def test_workers_follow_the_folder_and_the_environment(own, tmp_path, monkeypatch):
    def level():
        return int(os.environ.get("OWN_LEVEL", 0)) + int(Path("level").read_text())

    for value in (1, 2):
        (folder := tmp_path / str(value)).mkdir()
        (folder / "level").write_text(str(value))
        monkeypatch.chdir(folder)
        monkeypatch.setenv("OWN_LEVEL", str(10 * value))
        assert predicted(own.Constant(level)) == (11 * value, True)
    monkeypatch.delenv("OWN_LEVEL")
    assert predicted(own.Constant(level)) == (2, True)
