import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor
from sklearn.gaussian_process.kernels import Matern

from experiments import maps


def test_the_simulated_field_has_a_matern_covariance():
    rng, coords = np.random.default_rng(0), np.array([[0, 0], [0.1, 0], [0, 0.3]])
    draws = np.array([maps.field(rng, coords, 0.2) for _ in range(3000)])
    np.testing.assert_allclose(np.cov(draws.T), Matern(0.2, nu=1.5)(coords), atol=0.08)


def test_the_truth_is_the_error_on_the_places_that_were_not_sampled(tmp_path, monkeypatch, capsys):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((300, 3)) * 2 + [-120, 36, 1], columns=["lon", "lat", "target"])
    table.to_csv(tmp_path / "houses.csv", index=False)
    drawn = []

    def draw(table, rng):
        drawn.append(maps.california(table, rng, rows=100))
        return drawn[-1]

    zero = DummyRegressor(strategy="constant", constant=0.0)
    design = replace(maps.DESIGNS["california_even"], draw=draw, learner=zero)
    monkeypatch.setitem(maps.DESIGNS, "california_even", design)
    arguments = ["california_even", "--data", tmp_path / "houses.csv", "--out", tmp_path]
    for _ in range(2):
        maps.main([*map(str, arguments), "--samples", "1"])
    (places,), (path,) = drawn, tmp_path.glob("*/samples/*.json")
    saved = json.loads(path.read_text())
    assert saved["squared_error/truth"] == pytest.approx(np.mean(places.y[100:] ** 2))
    assert saved["squared_error/fixed"] == pytest.approx(np.mean(places.y[:100] ** 2))
    assert "| california_even (1) |" in capsys.readouterr().out


def test_a_clumped_sample_leaves_every_other_place_as_a_target():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((500, 3)) + 1, columns=["lon", "lat", "target"])
    places = maps.california(table, rng, rows=60, clumps=3)
    assert 20 <= places.sampled <= 60
    np.testing.assert_allclose(np.sort(places.y), np.sort(np.log(table["target"])))
