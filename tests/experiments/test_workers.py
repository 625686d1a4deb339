import os
import random
from dataclasses import replace
from functools import partial

import joblib
import numpy as np
import pytest
import torch
from distributed import Client, LocalCluster

import cvc_torch as cvc
from experiments import logistic, runner


@pytest.fixture(scope="module")
def cluster():
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as local:
        yield local


def run_elsewhere(sample, count, folder, **where):
    def located(index):
        return sample(index) | {"process": os.getpid()}

    samples = runner.run(located, count, folder, settings={}, **where)
    assert os.getpid() not in samples.pop("process").tolist()
    return samples


def test_a_dask_cluster_gives_the_same_samples(cluster, tmp_path):
    sample = partial(logistic.sample, replace(logistic.PRESETS["quick"], smaller_models=False))
    here = runner.run(sample, 1, tmp_path / "here", settings={})
    assert run_elsewhere(sample, 1, tmp_path / "there", dask=cluster.scheduler_address).equals(here)


@pytest.mark.filterwarnings("ignore:Port 8787 is already in use")
@pytest.mark.parametrize("where", [{"jobs": 2}, {"dask": "local"}], ids=["processes", "own dask"])
def test_local_workers_give_the_same_samples(tmp_path, where):
    def draw(index):
        return {"python": random.random(), "torch": torch.rand(1)}

    here = runner.run(draw, 3, tmp_path / "here", settings={})
    assert run_elsewhere(draw, 3, tmp_path / "there", **where).equals(here)


@pytest.mark.usefixtures("few_refits")
def test_cross_validate_under_dask(cluster):
    panel, X, y, _ = logistic.simulate(logistic.PRESETS["quick"], 0)
    validate = partial(
        cvc.cross_validate,
        cvc.GPBoostLearner(),
        X[:, :2],
        y,
        effects=cvc.Clusters(panel.entity, variance=1.0),
        cv=4,
        pairs=4,
    )

    def tasks_run(dask_worker):
        return dask_worker.state.executed_count

    with Client(cluster) as client, joblib.parallel_config("dask"):
        before = sum(client.run(tasks_run).values())
        remote = validate(n_jobs=-1)
        assert sum(client.run(tasks_run).values()) > before
    local = validate()
    assert remote.pairs == 4
    assert remote.to_frame().equals(local.to_frame())
    assert np.array_equal(remote.predictions, local.predictions)
