"""A cache that release 0.2.0 wrote still serves, and holds what the learners give today.

That release wrote `cache_0_2.zip` by calling `validate` for each case. If a change is meant to
give other scores, replace `origins._SAME_FITS_AS` and write the archive anew.
"""

import shutil
import sys
from functools import partial
from pathlib import Path

import lightning
import numpy as np
import pytest
import scipy
import sklearn
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

import cvc_torch as cvc
from cvc_torch.lightning import LightningLearner

RNG = np.random.default_rng(0)
X, COORDS, GROUP = RNG.normal(size=(48, 2)), RNG.random((48, 2)), np.arange(48) // 6
Y = X[:, 0] + RNG.normal(size=8)[GROUP] + RNG.logistic(size=48) > 0
NET = partial(cvc.NetLearner, partial(torch.nn.Linear, 2, 1), epochs=2)


class Line(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.line = torch.nn.Linear(2, 1)

    def forward(self, x):
        return self.line(x)[:, 0]

    def training_step(self, batch):
        return torch.nn.functional.binary_cross_entropy_with_logits(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.5)


CLUSTERS, FIELD = cvc.Clusters(GROUP), cvc.Spatial(COORDS, block_size=0.6)
CASES = {
    "net": (NET(), CLUSTERS),
    "mixed net": (NET(mixed=True), CLUSTERS),
    "mixed net on a field": (NET(mixed=True), FIELD),
    "estimator": (cvc.Preprocessed(StandardScaler(), LogisticRegression()), FIELD),
    "glmm": (cvc.GLMM(), CLUSTERS),
    "lightning": (LightningLearner(Line, epochs=1), CLUSTERS),
}


def versions():
    packages = (torch, np, scipy, sklearn, lightning)
    return " ".join([str(sys.version_info[:2]), *(package.__version__ for package in packages)])


def validate(case, cache):
    learner, effect = CASES[case]
    return cvc.cross_validate(learner, X, Y, effects=effect, cv=2, pairs=0, cache=cache)


@pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning")
@pytest.mark.parametrize("case", CASES)
def test_its_fits_are_found_and_still_right(case, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("cache_0_2.zip"), tmp_path)
    if (tmp_path / "versions").read_text("utf-8") != versions():
        pytest.skip("other releases of the dependencies have other fingerprints")
    before = set(tmp_path.rglob("*"))
    stored = validate(case, tmp_path)["log_loss"]
    assert set(tmp_path.rglob("*")) == before
    fresh = validate(case, None)["log_loss"]
    assert (stored.cv, stored.blocked) == pytest.approx((fresh.cv, fresh.blocked), rel=1e-4)
