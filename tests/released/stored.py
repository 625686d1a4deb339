"""Writes what a user may have kept from a release: pickled objects, result files and weights.

Run it with that release's package first on the path:

    python tests/released/stored.py tests/released/stored_0.3.zip
"""

import pickle
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import torch

import cvc_torch as cvc

RNG = np.random.default_rng(0)
GROUP = np.repeat(np.arange(12), 4)
COORDS = RNG.uniform(size=(48, 2))
X = RNG.normal(size=(48, 2))
Y = X[:, 0] + 2 * RNG.normal(size=12)[GROUP] + RNG.logistic(size=48) > 0


class LeastSquares:
    def fit_predict(self, problem, fits):
        return [X[fit.test] @ np.linalg.lstsq(X[fit.train], fit.labels - 0.5)[0] for fit in fits]


def effects():
    return {
        "clusters": cvc.Clusters(GROUP),
        "spatial": cvc.Spatial(COORDS, block_size=0.25, variance=1.0, range=0.2),
    }


def likelihoods():
    kernel = cvc.nn.GaussianKernel(variance=2.0, range=0.3)
    return torch.nn.ModuleList(
        [cvc.nn.RandomInterceptNLL("gaussian"), cvc.nn.PairwiseSpatialNLL("bernoulli", kernel)]
    )


def validate(effect, **options):
    return cvc.cross_validate(LeastSquares(), X, Y, effects=effect, cv=3, pairs=2, **options)


def write(path):
    results = {name: validate(effect) for name, effect in effects().items()}
    model = cvc.GLMM().fit(X, Y, effects=cvc.Clusters(GROUP))
    objects = {
        "effects": effects(),
        "family": cvc.Bernoulli(),
        "results": results,
        "glmm": (model, model.predict(X, effects=cvc.Clusters(GROUP))),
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
