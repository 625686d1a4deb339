"""A cache that a release wrote still serves, and holds what the learners give today.

Each release wrote its archive with `write`. Release 0.3 asked for the very fits that 0.2 did, so
its list of them serves both. If a change is meant to give some fit other scores, replace
`origins._SAME_FITS_AS` and write the archives anew.
"""

import hashlib
import json
import shutil
import sys
import tempfile
import zipfile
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
from cvc_torch.design.folds import ordinary_folds
from cvc_torch.fitting.cache.store import FitCache
from cvc_torch.lightning import LightningLearner

HERE = Path(__file__).parent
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
CASES_0_2 = {
    "net": (NET(), CLUSTERS),
    "mixed net": (NET(mixed=True), CLUSTERS),
    "mixed net on a field": (NET(mixed=True), FIELD),
    "estimator": (cvc.Preprocessed(StandardScaler(), LogisticRegression()), FIELD),
    "glmm": (cvc.GLMM(), CLUSTERS),
    "lightning": (LightningLearner(Line, epochs=1), CLUSTERS),
}
CASES = CASES_0_2 | {
    "time": (LogisticRegression(), cvc.Temporal(np.arange(48), block_size=8)),
    "slopes": (cvc.GLMM(), cvc.Clusters(GROUP, slopes=X[:, 1])),
    "targets": (LogisticRegression(), cvc.Spatial(COORDS[GROUP] + COORDS / 50, targets=COORDS)),
    "classes": (LogisticRegression(), CLUSTERS),
    "offset": (cvc.GLMM(), CLUSTERS),
    "twins": (NET(lr=0.1), CLUSTERS),
}
OPTIONS = {
    "classes": {"y": np.arange(48) % 2 + Y, "family": "categorical"},
    "offset": {"y": RNG.poisson(1 + Y), "family": "poisson", "offset": RNG.random(48)},
    "twins": {"pairs": 2, "generator": cvc.Generator(X[:, 0], [1.0])},
}
FOLDS = 2


def versions():
    packages = (torch, np, scipy, sklearn, lightning)
    return " ".join([str(sys.version_info[:2]), *(package.__version__ for package in packages)])


def validate(case, cache, cv=FOLDS):
    learner, effect = CASES[case]
    options = {"y": Y, "pairs": 0} | OPTIONS.get(case, {})
    return cvc.cross_validate(learner, X, effects=effect, cv=cv, cache=cache, **options)


def name_of(fit):
    parts = [fit.train.tolist(), fit.labels.tolist(), fit.test.tolist(), int(fit.seed), fit.embed]
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:12]


def watched(case, cache, cv=FOLDS):
    """The result, the fits that it asked for (the ordinary ones first), and those that it made."""
    asked, made, scores = [], [], FitCache.scores

    def watching(self, problem, fits, train):
        def training(problem, missing, finished):
            made.extend(map(name_of, missing))
            return train(problem, missing, finished)

        asked.extend(map(name_of, fits))
        return scores(self, problem, fits, training)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(FitCache, "scores", watching)
        return validate(case, cache, cv), asked, made


def write(name):
    with tempfile.TemporaryDirectory() as folder:
        fits = {case: watched(case, folder)[2] for case in CASES}
        Path(folder, "fits.json").write_text(json.dumps(fits), "utf-8")
        Path(folder, "versions").write_text(versions(), "utf-8")
        shutil.make_archive(str(HERE / name), "zip", folder)


def unpack(release, case, folder):
    """Put the release's cache in the folder, and list its fits of this case."""
    shutil.unpack_archive(HERE / f"cache_{release}.zip", folder)
    if (folder / "versions").read_text("utf-8") != versions():
        pytest.skip("other releases of the dependencies have other fingerprints")
    with zipfile.ZipFile(HERE / "cache_0_3.zip") as archive:
        return json.loads(archive.read("fits.json"))[case]


def assert_same(cached, fresh):
    columns = ["cv", "corrected", "blocked", "estimate"]
    np.testing.assert_allclose(cached.to_frame()[columns], fresh.to_frame()[columns], rtol=1e-4)


@pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning")
@pytest.mark.parametrize(
    ("release", "case"), [*(("0_2", own) for own in CASES_0_2), *(("0_3", own) for own in CASES)]
)
def test_its_fits_are_served_and_still_right(release, case, tmp_path):
    stored = unpack(release, case, tmp_path)
    result, asked, made = watched(case, tmp_path)
    assert set(stored[:FOLDS]) <= set(asked)
    assert made == [fit for fit in asked if fit not in stored]
    assert_same(result, validate(case, None))


@pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning")
def test_a_fit_that_tests_other_rows_is_made_again(tmp_path):
    stored = unpack("0_3", "net", tmp_path)
    first, second = ordinary_folds(FOLDS, 1.0 * Y, (CLUSTERS,), 0, X)
    folds = [(first.train, first.test), (second.train, second.test[1:])]
    result, asked, made = watched("net", tmp_path, folds)
    assert asked[0] in stored and asked[0] not in made
    assert asked[1] in made
    assert_same(result, validate("net", None, folds))
