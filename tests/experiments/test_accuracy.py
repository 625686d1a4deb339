"""The accuracy studies and the benchmarks run, at a small size."""

import re

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from experiments import real_clusters, simulations
from experiments.benchmarks import mixed_models, nets


def test_a_real_sample_takes_its_truth_from_other_clusters():
    clusters = np.repeat(np.arange(20), 5)
    _, known, kept, _, unseen = real_clusters.split(clusters[:, None], clusters, clusters, 8, 0)
    assert len(set(kept)) == 8
    assert set(known) ^ set(unseen) == set(clusters)


def test_the_males_study_prints_every_metric(tmp_path, capsys):
    real_clusters.main(["males", "--samples", "2", "--epochs", "1", "--out", str(tmp_path)])
    assert len(re.findall(r"^corrected +0\.\d+", capsys.readouterr().out, re.MULTILINE)) == 3


def test_a_simulation_prints_its_summary(tmp_path, capsys):
    simulations.main(["small_poisson", "--samples", "2", "--out", str(tmp_path)])
    assert "warning fired in" in capsys.readouterr().out


@pytest.mark.parametrize("name", simulations.DESIGNS)
def test_future_rows_are_distributed_like_the_training_rows(name):
    rng, draw = np.random.default_rng(0), simulations.DESIGNS[name].draw
    present, future = draw(rng, False), draw(rng, True)
    assert present.X.var() == pytest.approx(future.X.var(), rel=0.2)


def test_the_simulated_field_has_the_gaussian_kernel():
    rng = np.random.default_rng(0)
    coords = rng.uniform(0, 3, (6, 2))
    field = simulations.smooth_field(rng, coords, 1.5, columns=3000, waves=1000)
    np.testing.assert_allclose(
        np.cov(field), np.exp(-((cdist(coords, coords) / 1.5) ** 2)), atol=0.1
    )


def test_the_benchmarks_run(capsys, monkeypatch):
    monkeypatch.setattr(nets, "in_new_process", lambda function, *arguments: function(*arguments))
    nets.main(["--rows", "200", "--epochs", "1", "--repeats", "1"])
    assert "the paper's recipe needs" in capsys.readouterr().out
    assert mixed_models.clustered(0.01).startswith("1000 clustered rows")
