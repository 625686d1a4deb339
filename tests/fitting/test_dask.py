from functools import partial

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from sklearn.dummy import DummyClassifier

import cvc_torch as cvc
from cvc_torch.fitting.shipping import dask_plugins
from cvc_torch.fitting.shipping.shipment import sending_once
from cvc_torch.lightning import LightningLearner
from experiments.benchmarks.long_runs import traffic
from tests.fitting.toys import IMAGES, X, assert_same, cnn, validate
from tests.lightning.toys import Classifier

LARGE = np.tile(IMAGES, (1, 1, 4, 4))


@pytest.fixture
def client():
    """Workers in this process share its generators, which is the hardest case."""
    options = {"n_workers": 2, "threads_per_worker": 2, "processes": False, "protocol": "tcp"}
    options |= {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        yield client


def tasks_run(dask_worker):
    return dask_worker.state.executed_count


def test_x_goes_once_to_each_worker_and_does_not_stay(client, monkeypatch):
    monkeypatch.setattr(dask_plugins, "_PLUGIN_BYTES", LARGE.nbytes // 3)
    # The closure refers to X too.
    net = cvc.NetLearner(lambda: cnn() if len(LARGE) else None, epochs=1)
    for learner in (net, DummyClassifier()):
        with traffic(client) as sent, joblib.parallel_config("dask"):
            remote = validate(learner, LARGE)
        assert_same(remote, validate(learner, LARGE))
        assert 3 < sum(sent) / LARGE.nbytes < 3.5
    assert all(client.run(tasks_run).values())
    left = client.run(lambda dask_worker: [n for n in dask_worker.plugins if "cvc" in n])
    assert not any(left.values())


def test_a_run_outlasts_the_workers_that_it_began_on(client):
    learner, cluster = LightningLearner(partial(Classifier, 4), epochs=1), client.cluster
    fits = [cvc.Fit(np.arange(60), np.arange(60) % 2.0, np.arange(72), seed) for seed in range(2)]
    problem = cvc.Problem(np.tile(X, (10, 1)), cvc.Bernoulli())
    expected = [own.values for own in learner.fit_predict(problem, fits)]
    with sending_once(), joblib.parallel_config("dask"):
        for replaced in (False, True):
            if replaced:
                cluster.scale(0)
                client.sync(cluster._correct_state)
                cluster.scale(1)
                client.wait_for_workers(1)
            found = [own.values for own in learner.fit_predict(problem, fits)]
            np.testing.assert_array_equal(found, expected)
