"""Writes what a user may have kept from a release: pickled objects, result files and weights.

Run it with that release's package first on the path:

    python tests/released/stored.py tests/released/stored_0.4.zip
"""

import pickle
import sys
import tempfile
import zipfile
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression

import cvc_torch as cvc

RNG = np.random.default_rng(0)
GROUP = np.repeat(np.arange(12), 4)
COORDS = RNG.uniform(size=(48, 2))
X = RNG.normal(size=(48, 2))
Y = X[:, 0] + 2 * RNG.normal(size=12)[GROUP] + RNG.logistic(size=48) > 0
DAYS = np.datetime64("2024-01-01") + np.arange(48)
TARGETS = RNG.uniform(size=(20, 2))
GRADES = np.array(["low", "middle", "high"])[np.digitize(X[:, 0] + RNG.normal(size=48), [-1, 1])]
EXPOSURE = RNG.uniform(1, 3, size=48)
COUNTS = RNG.poisson(EXPOSURE * np.exp(X[:, 0] / 2 + RNG.normal(size=12)[GROUP] / 2))


class LeastSquares:
    def fit_predict(self, problem, fits):
        return [X[fit.test] @ np.linalg.lstsq(X[fit.train], fit.labels - 0.5)[0] for fit in fits]


def effects():
    return {
        "clusters": cvc.Clusters(GROUP),
        "spatial": cvc.Spatial(COORDS, block_size=0.25, variance=1.0, range=0.2),
        "temporal": cvc.Temporal(DAYS, block_size="8D", variance=1.0, range="2D"),
        "slopes": cvc.Clusters(GROUP, slopes=X[:, 1], variance=(1.0, 0.5)),
        "targets": cvc.Spatial(
            COORDS[GROUP] + COORDS / 50, targets=TARGETS, variance=1.0, range=0.2
        ),
    }


def likelihoods():
    kernel = cvc.nn.GaussianKernel(variance=2.0, range=0.3)
    return torch.nn.ModuleList(
        [cvc.nn.RandomInterceptNLL("gaussian"), cvc.nn.PairwiseSpatialNLL("bernoulli", kernel)]
    )


def validate(effect, **options):
    return cvc.cross_validate(LeastSquares(), X, Y, effects=effect, cv=3, pairs=2, **options)


def other_results():
    """Those of the other families and entry points."""
    options = {"effects": cvc.Clusters(GROUP), "cv": 3, "pairs": 2}
    learners = {"least squares": LeastSquares(), "glmm": cvc.GLMM()}
    return {
        "classes": cvc.cross_validate(
            LogisticRegression(), X, GRADES, family="categorical", **options
        ),
        "counts": cvc.cross_validate(
            cvc.GLMM(), X, COUNTS, family="poisson", offset=np.log(EXPOSURE), **options
        ),
        "no twins": cvc.cross_validate(LeastSquares(), X, Y, **options | {"pairs": 0}),
        "scored": cvc.score(Y, X[:, 0], effects=cvc.Clusters(GROUP), scale="score"),
        "comparison": cvc.compare(learners, X, Y, **options),
    }


def learners():
    """What `learners_0.3.pickle` holds."""
    split = {"effects": cvc.Clusters(GROUP), "validation": np.arange(0, 48, 4)}
    methods = ("refit", "last_layer", "hot_start")
    return {
        "net": cvc.NetLearner(partial(torch.nn.Linear, 2, 1), epochs=2),
        "lightning": cvc.lightning.LightningLearner(torch.nn.Identity, epochs=2),
        "metric": cvc.Metric("gap", np.subtract, higher_is_better=False),
        "scores": cvc.Scores(
            np.zeros(2), import_module("cvc_torch.learners.trouble").NOT_CONVERGED
        ),
        **{own: cvc.lightning.CorrectedCV(X, Y, method=own, **split) for own in methods},
    }


def holds(new, old):
    """Whether everything in `old` is in `new`, which may have more keys at any depth."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


def write(path):
    results = {name: validate(effect) for name, effect in effects().items()} | other_results()
    sloped = cvc.GLMM().fit(X, Y, effects=effects()["slopes"])
    model = cvc.GLMM().fit(X, Y, effects=cvc.Clusters(GROUP))
    objects = {
        "effects": effects(),
        "family": cvc.Bernoulli(),
        "results": results,
        "glmm": (model, model.predict(X, effects=cvc.Clusters(GROUP))),
        "glmm with slopes": (sloped, sloped.predict(X, effects=effects()["slopes"])),
        "splitter": cvc.BlockedKFold(effects()["temporal"], 3),
        "weights": {name: value.tolist() for name, value in likelihoods().state_dict().items()},
    }
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("objects.pickle", pickle.dumps(objects, protocol=4))
        with tempfile.TemporaryDirectory() as folder:
            for name, result in results.items():
                result.save(file := Path(folder, f"{name}.json"))
                archive.write(file, file.name)


if __name__ == "__main__":
    write(sys.argv[1])
