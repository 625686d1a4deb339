"""A twin that fails is left out, and nothing that happens to the twins costs the real fits."""

import os

import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge

import cvc_torch as cvc
from tests.helpers import LeastSquares, clustered, finding, warns

pytestmark = pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning")
DATA = clustered()
Y = DATA.gaussian
OPTIONS = {"effects": cvc.Clusters(DATA.group), "family": "gaussian", "cv": 3, "pairs": 8}
OPTIONS["generator"] = cvc.Generator(DATA.fixed, [2.0, 1.0])
# The share of twins on which `picky` raises. It knows them by labels that the data lack.
RARE, ALWAYS = 1 / 6, 1.0


def run(learner, **options):
    return cvc.cross_validate(learner, DATA.X, Y, **OPTIONS | options)


def without_twins(learner):
    return run(learner, pairs=0, generator=None)


def picky(limit, real=frozenset(Y)):
    class Picky(Ridge):
        def fit(self, X, y):
            if y[0] not in real and y[0] - np.floor(y[0]) < limit:
                raise ArithmeticError(f"cannot take {y[0]}")
            return super().fit(X, y)

    return Picky()


class OwnPicky:
    def fit_predict(self, problem, fits):
        X = problem.X
        return [picky(RARE).fit(X[own.train], own.labels).predict(X[own.test]) for own in fits]


@pytest.mark.parametrize("route", ["chunks", "workers", "cache", "own learner"])
def test_a_twin_that_raises_is_left_out(route, tmp_path):
    options = {"workers": {"n_jobs": 2}, "cache": {"cache": tmp_path}}.get(route, {})
    result = run(OwnPicky() if route == "own learner" else picky(RARE), **options)
    found = np.array(result["squared_error"].replicates)
    expected, lost = np.array(run(Ridge())["squared_error"].replicates), np.isnan(found)
    assert 0 < lost.sum() < 4
    np.testing.assert_allclose(found[~lost], expected[~lost])
    assert np.isfinite(result.to_frame()).all(axis=None)
    assert "ArithmeticError: cannot take" in finding(result, "raised").text


def test_an_error_is_not_kept_in_the_cache(tmp_path, monkeypatch):
    class Short(Ridge):
        def fit(self, X, y):
            if os.environ.get("SHORT") and y[0] not in Y:
                raise MemoryError
            return super().fit(X, y)

    monkeypatch.setenv("SHORT", "1")
    assert finding(run(Short(), cache=tmp_path), "twins_failed")
    monkeypatch.delenv("SHORT")
    assert run(Short(), cache=tmp_path).to_frame().equals(run(Short()).to_frame())


class WrongShapeForTwins(LeastSquares):
    def fit_predict(self, problem, fits):
        return [
            own[: None if fits[0].labels[0] in Y else 1]
            for own in super().fit_predict(problem, fits)
        ]


class Broken:
    def fit_predict(self, problem, fits):
        raise OSError("no such device")


@pytest.mark.parametrize(
    ("learner", "options", "cause"),
    [
        (picky(ALWAYS), {}, "8 of 8"),
        (picky(ALWAYS), {"pairs": None}, "ArithmeticError"),
        (WrongShapeForTwins(), {}, "one score per test row"),
        (Ridge(), {"generator": Broken()}, "OSError: no such device"),
    ],
)
def test_without_usable_twins_the_estimate_is_blocked_cv(learner, options, cause):
    with warns("twins_failed", cause):
        result = run(learner, **options)
    assert result.to_frame().equals(without_twins(learner).to_frame())


def test_an_all_data_net_that_fails_costs_only_the_twins():
    class NoWholeFit(cvc.NetLearner):
        def train_one(self, problem, fit):
            raise MemoryError("too many rows")

    learner = NoWholeFit(lambda: torch.nn.Linear(4, 1), epochs=1)
    for method in ("hot_start", "last_layer"):
        result = run(learner, method=method)
        assert finding(result, "twins_failed")
        assert result.to_frame().equals(without_twins(learner).to_frame())


def test_other_learners_keep_their_twins():
    comparison = cvc.compare({"picky": picky(ALWAYS), "ridge": Ridge()}, DATA.X, Y, **OPTIONS)
    assert comparison["ridge"].to_frame().equals(run(Ridge()).to_frame())
    assert finding(comparison["picky"], "twins_failed")
    assert np.isfinite(
        [own["squared_error"].interval for own in comparison.differences.values()]
    ).all()


def test_without_blocked_folds_either_there_is_cv_and_no_estimate():
    cell = np.arange(240) % 3
    crossed = [cvc.Clusters(cell == 0), cvc.Clusters(cell == 1)]
    generator = cvc.Generator(DATA.fixed, [1.0, 1.0, 1.0])
    result = run(picky(ALWAYS), effects=crossed, generator=generator)
    assert "no estimate" in finding(result, "twins_failed").text
    assert np.isnan(result["squared_error"].estimate)
    assert result["squared_error"].cv == pytest.approx(run(Ridge())["squared_error"].cv)


def test_a_metric_that_raises_on_the_twins_keeps_its_blocked_value():
    def error(y, prediction):
        if not np.isin(y, Y).all():
            raise KeyError("an unknown label")
        return np.abs(y - prediction)

    result = run(Ridge(), metrics=[error, "mae"])
    assert finding(result, "undefined_on_twins").subject == "error"
    assert result["error"].estimate == pytest.approx(result["mae"].blocked)
    assert np.isfinite(result["mae"].corrected)


def test_an_error_in_a_real_fit_and_ctrl_c_in_a_twin_still_stop_the_call():
    class Interrupted(Ridge):
        def fit(self, X, y):
            if y[0] not in Y:
                raise KeyboardInterrupt
            return super().fit(X, y)

    with pytest.raises(OSError, match="no such device"):
        run(Broken())
    with pytest.raises(KeyboardInterrupt):
        run(Interrupted())
