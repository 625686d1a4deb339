"""The early-stopping experiment and the benchmark, at a tiny size."""

import numpy as np
import pandas as pd
import pytest
import torch

from experiments import early_stopping
from experiments.benchmarks import lightning as benchmark


def test_the_stopping_rule_gives_up_after_its_patience():
    losses = np.array([3.0, 2.0, 2.5, 2.0, 1.0])
    assert [early_stopping.chosen_epoch(losses, patience) for patience in (2, 3)] == [1, 4]


def test_the_share_of_the_gap_that_is_closed():
    curves = dict.fromkeys(early_stopping.MONITORS, (3, 2, 1))
    curves |= {"truth": (1.0, 1.25, 2.0), "refit": (2, 1, 2)}
    row = {f"{name}/{i}": value for name, own in curves.items() for i, value in enumerate(own, 1)}
    assert "| CV_c, twins | 2.0 | 1.2500 (0.0000) | 75% (0) |" in early_stopping.report(
        pd.DataFrame([row, row])
    )


def test_the_experiment_runs(tmp_path, capsys):
    early_stopping.main(["males", "--samples", "1", "--epochs", "1", "--out", str(tmp_path)])
    assert "| CV_c, twins | 1.0 |" in capsys.readouterr().out
    assert (tmp_path / "lightning_epochs.png").stat().st_size > 1000


def test_the_benchmark_runs(capsys, monkeypatch):
    monkeypatch.setattr(torch, "set_num_threads", lambda threads: None)
    monkeypatch.setattr(benchmark, "CASES", {"cheap": {"method": "last_layer"}})
    benchmark.main(["--clusters", "20", "--size", "16", "--epochs", "1"])
    plain, added, ratio = map(float, capsys.readouterr().out.splitlines()[-1].split("|")[2:5])
    assert added == pytest.approx(ratio * plain, abs=0.02)
