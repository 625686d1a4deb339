"""Settings for the tests and for the examples in docstrings."""

import gc
import os
import sys

import pytest

os.environ["MPLBACKEND"] = "Agg"
# One thread keeps the tests' rounding the same on any number of cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_collection_finish():
    # Each full garbage collection would otherwise scan all that torch and Lightning define.
    gc.freeze()


def pytest_make_parametrize_id(val, argname):
    # Archives hold the time, and every process of a parallel run must give a test the same name.
    return argname if isinstance(val, bytes) else None


@pytest.fixture
def few_refits(monkeypatch):
    """Adjust a fitted generator by 8 refits instead of 64, where its accuracy does not matter."""
    monkeypatch.setattr("cvc_torch.generator.adjustment._MOST_REFITS", 2)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
