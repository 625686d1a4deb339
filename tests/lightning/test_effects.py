"""The callback and the learner with time, slopes, targets and exposure."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from sklearn.linear_model import PoissonRegressor

import cvc_torch as cvc
from cvc_torch.learners.inner_split import inner_split
from cvc_torch.lightning import LightningLearner
from tests.lightning.callback.test_estimates import least_squares_bias, one_exact_fit
from tests.lightning.toys import Classifier, LeastSquares, clustered, fit

TIME = np.arange(160)
EXACT = {"method": "last_layer", "last_layer_share": 1}


def test_the_callback_corrects_for_slopes_and_resumes():
    data = clustered("gaussian")
    dose, same = data.X[:, 0].numpy(), np.equal.outer(data.groups, data.groups)
    effects = cvc.Clusters(data.groups, slopes=dose, variance=[2.25, 0.8])
    options = {"effects": effects, "family": "gaussian", "generator": cvc.GLMM(), **EXACT}
    run = {"loader": data.loader(batch_size=160), "validate": False}
    trainer = fit(data, [data.callback(**options)], LeastSquares, max_epochs=1, **run)
    trainer.save_checkpoint("one.ckpt")
    resumed = fit(data, [data.callback(**options)], LeastSquares, resume="one.ckpt", **run)
    expected = least_squares_bias(data, (2.25 + 0.8 * np.outer(dose, dose)) * same)
    found = trainer.logger["w_squared_error"] + resumed.logger["w_squared_error"]
    assert found == pytest.approx([expected] * 3, rel=1e-4)


@pytest.mark.parametrize("last", [False, True], ids=["random rows", "the last fifth"])
def test_the_callback_corrects_for_time(last):
    data = clustered("gaussian")
    data = replace(data, validation=TIME[128:]) if last else data
    generator = cvc.Generator(data.generator.scores, [2.25, 1.0], ranges=[3.0])
    options = {"effects": cvc.Temporal(TIME, range=3), "generator": generator, "pairs": 400}
    found = one_exact_fit(data, **options, **EXACT)
    expected = least_squares_bias(data, 2.25 * np.exp(-abs(TIME[:, None] - TIME) / 3))
    assert found.correction == pytest.approx(expected, abs=3 * found.mc_error + 1e-5)
    assert found.mc_error < 0.03


def test_the_callback_fits_its_own_generator_on_a_series():
    data = replace(clustered(), validation=TIME[128:])
    callback = data.callback(effects=cvc.Temporal(TIME, range=4), generator=None, pairs=1)
    history = fit(data, [callback], max_epochs=1).logger
    assert callback.generator.ranges == pytest.approx([4]) and not callback.warnings
    assert history["cv_log_loss"] == pytest.approx(history["val_loss"], rel=1e-5)
    # The blocked fits trained on later rows than they tested, which this split forbids.
    assert np.isnan(callback.estimates["log_loss"].blocked)


def test_the_learner_validates_on_the_latest_rows_after_a_gap():
    seen = {True: set(), False: set()}

    class Recording(Classifier):
        def loss(self, batch):
            seen[self.training].update(batch[2].tolist())
            return super().loss(batch[:2])

    data, rows = clustered(), np.random.default_rng(0).permutation(160)
    learner = LightningLearner(
        Recording, epochs=1, validation=0.2, batch=lambda x, y, rows: (x, y, rows)
    )
    problem = cvc.Problem(data.X, cvc.Bernoulli(), (cvc.Temporal(TIME, block_size=8, range=2),))
    learner.train_one(problem, cvc.Fit(rows, data.y.numpy()[rows], rows, 0))
    assert seen == {True: set(range(122)), False: set(range(128, 160))}


def clumps():
    """Twenty clumps of eight rows, to predict places that are far from all of them."""
    data, rng = clustered("gaussian"), np.random.default_rng(0)
    coords = 100 * rng.random((20, 2))[data.groups] + 0.2 * rng.normal(size=(160, 2))
    return data, coords, cvc.Spatial(coords, targets=100 * rng.random((200, 2)), range=1.0)


def test_the_callback_corrects_for_far_targets():
    data, coords, effect = clumps()
    generator = cvc.Generator(data.generator.scores, [2.25, 1.0], ranges=[1.0])
    found = one_exact_fit(data, effects=effect, generator=generator, pairs=400, **EXACT)
    expected = least_squares_bias(data, 2.25 * np.exp(-cdist(coords, coords, "sqeuclidean")))
    assert found.correction == pytest.approx(expected, abs=3 * found.mc_error)
    assert found.mc_error < 0.05 * expected


def test_the_inner_split_for_far_targets_holds_whole_clumps_out():
    data, _, effect = clumps()
    rows = np.sort(data.train)
    train, held = inner_split(rows, [effect.adapted_to(None, 5)], 0.2, 0)
    assert len(train) > 80 and 12 <= len(held) <= 36
    assert not set(data.groups[rows[train]]) & set(data.groups[rows[held]])


def test_the_learner_refuses_an_offset_and_its_advice_works():
    class Counts(LeastSquares):
        def forward(self, x, offset):
            return super().forward(x) + offset

        def training_step(self, batch):
            x, offset, y = batch
            return torch.nn.functional.poisson_nll_loss(self(x, offset), y)

    data, rng = clustered(), np.random.default_rng(0)
    X, offset = data.X.numpy(), rng.normal(size=160)
    y = rng.poisson(np.exp(offset + 0.3 * X[:, 0])).astype(float)
    learner = LightningLearner(Counts, epochs=1, batch_size=160)
    options = {"effects": cvc.Clusters(data.groups), "family": "poisson", "offset": offset}
    with pytest.raises(ValueError, match=r"LightningLearner cannot .* pass X as \(x, offset\)"):
        cvc.cross_validate(learner, X, y, **options)
    problem = cvc.Problem((X, offset), cvc.Poisson())
    assert learner.check(problem) == []
    scores = learner.train_one(problem, cvc.Fit(TIME, y, TIME, 0)).scores.values
    glm = PoissonRegressor(alpha=0, tol=1e-8).fit(X, y / np.exp(offset), np.exp(offset))
    assert scores == pytest.approx(np.log(glm.predict(X)) + offset, abs=0.01)
