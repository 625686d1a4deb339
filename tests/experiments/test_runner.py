import json
import random
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from experiments import runner

ROOT = Path(__file__).parents[2]


def careless(index):
    """Draws from the global generators."""
    return {"index": index, "python": random.random(), "torch": torch.rand(1), "nan": np.nan}


def test_a_run_is_extended_without_repeating_a_sample(tmp_path):
    calls = []

    def counted(index):
        calls.append(index)
        return careless(index)

    state = random.getstate()
    runner.run(counted, 2, tmp_path / "twice", settings={})
    extended = runner.run(counted, 4, tmp_path / "twice", settings={})
    assert calls == [0, 1, 2, 3]
    assert extended.equals(runner.run(careless, 4, tmp_path / "once", settings={}))
    assert extended["torch"].nunique() == 4
    assert len(runner.run(counted, 1, tmp_path / "twice", settings={})) == 1
    assert random.getstate() == state


def test_samples_from_other_settings_are_refused(tmp_path):
    runner.run(careless, 1, tmp_path, settings={"shape": (2, 3), "epochs": 5})
    runner.run(careless, 1, tmp_path, settings={"epochs": 5, "shape": [2, 3]})
    with pytest.raises(runner.SettingsError, match="epochs was 5 and is now 6"):
        runner.run(careless, 2, tmp_path, settings={"shape": (2, 3), "epochs": 6})
    assert json.loads((tmp_path / "settings.json").read_text())["epochs"] == 5
    (tmp_path / "settings.json").unlink()
    with pytest.raises(runner.SettingsError):
        runner.run(careless, 2, tmp_path, settings={"shape": (2, 3), "epochs": 5})
    assert len(list((tmp_path / "samples").iterdir())) == 1


def test_a_failure_names_its_sample_and_keeps_the_others(tmp_path):
    with pytest.raises(ZeroDivisionError, match="This was sample 2"):
        runner.run(lambda index: {"value": 1 / (2 - index)}, 4, tmp_path, settings={})
    resumed = runner.run(lambda index: {"value": 0}, 4, tmp_path, settings={})
    assert resumed["value"].tolist() == [0.5, 1, 0, 0]


KILLED_AT_SAMPLE_2 = """
import random, signal, sys
from pathlib import Path
import torch
from experiments import runner

def sample(index):
    if index == 2:
        signal.raise_signal(signal.SIGKILL)
    return {"index": index, "python": random.random(), "torch": torch.rand(1), "nan": "nan"}

runner.run(sample, 4, Path(sys.argv[1]), settings={})
"""


def test_a_killed_run_resumes_to_the_same_result(tmp_path):
    killed = tmp_path / "killed"
    process = subprocess.run([sys.executable, "-c", KILLED_AT_SAMPLE_2, killed], cwd=ROOT)
    saved = {path: path.stat().st_mtime_ns for path in killed.glob("samples/0*.json")}
    assert (process.returncode, len(saved)) == (-signal.SIGKILL, 2)

    resumed = runner.run(careless, 4, killed, settings={})
    assert resumed.equals(runner.run(careless, 4, tmp_path / "whole", settings={}))
    assert {path: path.stat().st_mtime_ns for path in saved} == saved


def test_the_summary_by_hand():
    samples = pd.DataFrame(
        {"loss/truth": [4, 6, 5], "loss/cv": [2, 2, 0], "loss/new": [3, 7, np.nan], "other/cv": 0}
    )
    summary = runner.summarise(samples, "loss")
    assert list(summary.index) == ["truth", "cv", "new"]
    new = summary.loc["new", ["mean", "bias", "bias_se", "rmse", "removed", "samples"]]
    assert new.tolist() == pytest.approx([5, 0, 1, 1, 1, 2])
    assert summary.loc["cv", "rmse"] == pytest.approx(np.sqrt(15))


def test_standard_errors_match_the_spread_of_repeated_studies():
    rng = np.random.default_rng(0)
    summaries = []
    for _ in range(300):
        truth, noise, own = rng.normal(size=(3, 200))
        cv = truth - 1 + noise
        samples = pd.DataFrame({"m/truth": truth, "m/cv": cv, "m/new": cv + 0.6 + own / 2})
        summaries.append(runner.summarise(samples, "m").loc["new"])
    summaries = pd.DataFrame(summaries)
    assert summaries["removed"].mean() == pytest.approx(0.6, abs=0.02)
    for name in ("bias", "rmse", "removed"):
        assert summaries[f"{name}_se"].mean() == pytest.approx(summaries[name].std(), rel=0.15)
