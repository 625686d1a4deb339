"""The accuracy studies and the benchmarks run, at a small size."""

import re
from functools import partial

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import cvc_torch as cvc
from experiments import real_clusters, simulations
from experiments.benchmarks import few_fits, mixed_models, nets
from experiments.scoreboard import command, real, simulated

pytestmark = pytest.mark.usefixtures("few_refits")


def test_a_real_sample_takes_its_truth_from_other_clusters():
    clusters = np.repeat(np.arange(20), 5)
    old, new = real.split(clusters, 8, 30, 0)
    assert (len(old), len(new)) == (30, 60)
    assert set(clusters[old]).isdisjoint(clusters[new])


def test_the_scoreboard_scores_the_library_and_scores_again_without_fitting(
    tmp_path, capsys, monkeypatch
):
    arguments = ["giant", "har", "--samples", "3", "--out", str(tmp_path), "--data", str(tmp_path)]
    command.main(arguments)
    printed = capsys.readouterr().out
    assert "har is left out" in printed and "giant †" in printed
    monkeypatch.setattr(command, "fit_sample", None)
    command.main(arguments)
    assert capsys.readouterr().out == printed

    sample = command.DESIGNS["giant"].draw(0, tmp_path)
    data, row = sample.data, command._score(tmp_path / "giant" / "fits" / "00000.pickle")
    options = {"effects": data.effects, "family": "gaussian", "cv": 5, "pairs": int(row["pairs"])}
    direct = cvc.cross_validate(sample.learners["A"], data.X, data.y, **options)["squared_error"]
    found = [row[f"squared_error/{name}"] for name in ("estimate", "low", "high")]
    assert found == pytest.approx([direct.estimate, *direct.interval])


def test_the_males_study_prints_every_metric(tmp_path, capsys):
    real_clusters.main(["males", "--samples", "2", "--epochs", "1", "--out", str(tmp_path)])
    assert len(re.findall(r"^corrected +0\.\d+", capsys.readouterr().out, re.MULTILINE)) == 3


def test_a_simulation_prints_its_summary(tmp_path, capsys):
    simulations.main(["small_poisson", "--samples", "2", "--out", str(tmp_path)])
    assert "warning fired in" in capsys.readouterr().out


@pytest.mark.parametrize("name", simulated.DESIGNS)
def test_future_rows_are_distributed_like_the_training_rows(name):
    samples = [
        simulated.DESIGNS[name].draw(index, None) for index in range(1 + 4 * (name != "spatial"))
    ]
    present, future = (
        np.mean([own.X**2 for own in side])
        for side in zip(*((s.data, s.future) for s in samples), strict=True)
    )
    assert present == pytest.approx(future, rel=0.2)


def test_the_simulated_field_has_the_gaussian_kernel():
    rng = np.random.default_rng(0)
    coords = rng.uniform(0, 3, (6, 2))
    field = simulated.smooth_field(rng, coords, 1.5, columns=3000, waves=1000)
    np.testing.assert_allclose(
        np.cov(field), np.exp(-((cdist(coords, coords) / 1.5) ** 2)), atol=0.1
    )


def test_the_benchmarks_run(capsys, monkeypatch):
    monkeypatch.setattr(nets, "in_new_process", lambda function, *arguments: function(*arguments))
    monkeypatch.setattr(nets, "FOLDS", 2)
    monkeypatch.setattr(nets, "FEATURES", 4)
    nets.main(["--rows", "200", "--epochs", "1", "--repeats", "1"])
    assert "the paper's recipe needs" in capsys.readouterr().out
    within_budget = few_fits.forest_runs(200, 20)["max_fits=10"]()
    assert within_budget.fits == nets.FOLDS
    # GPBoost's threads would wait for each other for minutes on a busy machine.
    monkeypatch.setattr("os.cpu_count", lambda: 1)
    monkeypatch.setattr(mixed_models, "FOLDS", 2)
    monkeypatch.setattr(mixed_models, "corrected", partial(mixed_models.corrected, cv=2))
    assert mixed_models.clustered(0.01).startswith("1000 clustered rows")
