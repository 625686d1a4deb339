"""The logged correction against closed forms, and for other effects and likelihoods."""

import itertools
from dataclasses import replace

import lightning.pytorch as pl
import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import cvc_torch as cvc
from cvc_torch.lightning import CorrectedCV
from cvc_torch.lightning.callback.split import split_study
from cvc_torch.nn import ClusterBatchSampler, RandomInterceptNLL
from cvc_torch.pipeline.tracking import Tracker, read_epochs
from tests.lightning.toys import LEAN, Classifier, LeastSquares, clustered, fit


def least_squares_bias(data, covariance, *, generalised=False):
    """(2 / t) Σ H∘C, with H the hat matrix from the training rows to the validation rows."""
    design = np.column_stack([np.ones(len(data.y)), data.X.double()])
    whiten = np.eye(len(data.train))
    if generalised:
        whiten = np.linalg.inv(np.linalg.cholesky(whiten + covariance[data.train][:, data.train]))
    hat = design[data.validation] @ np.linalg.pinv(whiten @ design[data.train]) @ whiten
    return 2 * np.sum(hat * covariance[np.ix_(data.validation, data.train)]) / len(data.validation)


def one_exact_fit(data, make=LeastSquares, **options):
    callback = data.callback(family="gaussian", **options)
    loader = data.loader(batch_size=len(data.y))
    fit(data, [callback], make, loader=loader, validate=False, max_epochs=1)
    return callback.estimates["squared_error"]


def test_twins_recover_the_bias_of_least_squares():
    data = clustered("gaussian")
    expected = least_squares_bias(data, 2.25 * np.equal.outer(data.groups, data.groups))
    estimate = one_exact_fit(data, pairs=40)
    assert estimate.mc_error < 0.12 * expected
    assert estimate.correction == pytest.approx(expected, abs=3 * estimate.mc_error)
    # An exact fit does not depend on where it starts.
    hot = one_exact_fit(data, method="hot_start")
    assert hot.replicates == pytest.approx(estimate.replicates[:2], abs=0.005)


def test_the_last_layer_of_least_squares_is_exact():
    data = clustered("gaussian")
    expected = least_squares_bias(data, 2.25 * np.equal.outer(data.groups, data.groups))
    assert one_exact_fit(data, method="last_layer", last_layer_share=1).correction == pytest.approx(
        expected, rel=1e-5
    )


def test_reading_part_of_the_rows_changes_the_last_layer_little():
    data = clustered("gaussian", clusters=40, size=20)
    expected = least_squares_bias(data, 2.25 * np.equal.outer(data.groups, data.groups))
    assert 1e-5 < abs(one_exact_fit(data, method="last_layer").correction / expected - 1) < 0.05


def test_a_spatial_field():
    data = clustered("gaussian")
    # Regions lie far apart, so that nothing links two of them.
    coords = 100.0 * data.groups[:, None] + np.random.default_rng(0).random((len(data.y), 2))
    distances = np.linalg.norm(coords[:, None] - coords, axis=-1)
    expected = least_squares_bias(data, 2.25 * np.exp(-distances / 0.8))
    options = {
        "effects": cvc.Spatial(coords, regions=data.groups, kernel="exponential"),
        "generator": cvc.Generator(data.generator.scores, [2.25, 1.0], ranges=[0.8]),
        "last_layer_share": 1,
    }
    linear = one_exact_fit(data, method="last_layer", pairs=1000, **options)
    assert linear.mc_error < 0.04 * expected
    assert linear.correction == pytest.approx(expected, abs=3 * linear.mc_error)
    # For least squares the linear method is exact, so twins must agree with it pair by pair.
    twins = one_exact_fit(data, pairs=3, **options)
    assert twins.replicates == pytest.approx(linear.replicates[:3], abs=0.005)


def test_the_module_fits_its_own_spatial_generator():
    data = clustered("gaussian")
    coords = 100.0 * data.groups[:, None] + np.random.default_rng(0).random((len(data.y), 2))
    effects = cvc.Spatial(coords, regions=data.groups, kernel="exponential")
    options = {"method": "last_layer", "last_layer_share": 1, "pairs": 300, "generator": None}
    callback = data.callback(family="gaussian", effects=effects, **options)
    loader = data.loader(batch_size=160)
    fit(data, [callback], LeastSquares, loader=loader, validate=False, max_epochs=1)
    fitted, found = callback.generator, callback.estimates["squared_error"]
    distances = np.linalg.norm(coords[:, None] - coords, axis=-1)
    expected = least_squares_bias(data, fitted.variances[0] * np.exp(-distances / fitted.ranges[0]))
    assert found.correction == pytest.approx(expected, abs=3 * found.mc_error)
    assert found.mc_error < 0.1 * expected


def test_the_generator_finds_the_variance_that_the_model_memorises():
    data = clustered("gaussian", clusters=60, features=20)

    class Regressor(Classifier):
        def loss(self, batch):
            return nn.functional.mse_loss(self(batch[0]), batch[1])

    callback = data.callback(family="gaussian", generator=None, method="last_layer")
    fit(data, [callback], lambda: Regressor(20), max_epochs=10)
    residuals = (data.y.numpy() - data.generator.scores).reshape(60, 8)
    within = residuals.var(axis=1, ddof=1).mean()
    between = residuals.mean(axis=1).var(ddof=1) - within / 8
    assert callback.generator.variances == pytest.approx([between, within], rel=0.2)


def test_blocked_fits_stop_soon_after_their_best_epoch():
    data = clustered()
    options = {"effects": cvc.Clusters(data.groups), "family": "bernoulli", "metrics": None}
    study = split_study(data.X, data.y, np.arange(0, 160, 40), seed=0, **options)
    assert len(study.blocked) == 5
    epochs = itertools.count(1)
    margins = (3.0 - abs(epoch - 3) for epoch in epochs)
    scores = (
        [cvc.Scores(m * (2 * study.y[fold.test] - 1)) for fold in study.blocked] for m in margins
    )
    assert np.abs(read_epochs(study, scores)[0].scores).tolist() == [3.0] * 160
    assert next(epochs) == 9
    with pytest.raises(cvc.FitError, match="generator's fits diverged"):
        read_epochs(
            study, [[cvc.Scores(np.full(len(fold.test), np.nan)) for fold in study.blocked]]
        )


def test_thinning_keeps_enough_of_every_cluster():
    data = clustered(size=20)
    options = {"effects": cvc.Clusters(data.groups), "family": "bernoulli", "metrics": None}
    tracker = Tracker(split_study(data.X, data.y, data.validation, seed=0, **options), None, 0)
    rows = tracker.thinned(0.01, units=1)
    assert set(rows) <= set(data.train) and np.bincount(data.groups[rows]).tolist() == [3] * 20
    assert tracker.thinned(0.01, units=200).tolist() == data.train.tolist()


def test_a_unit_that_barely_fires_in_training_does_not_decide_the_last_layer():
    data = clustered("gaussian", clusters=40)
    expected = least_squares_bias(data, 2.25 * np.equal.outer(data.groups, data.groups))
    tested = data.validation[0]
    mate = np.intersect1d(data.train, np.flatnonzero(data.groups == data.groups[tested]))[0]
    faint = torch.zeros(len(data.y), 1)
    faint[tested], faint[mate] = 1.0, 1e-5
    data.X = torch.cat([data.X, faint], dim=1)
    callback = data.callback(family="gaussian", method="last_layer", last_layer_share=1)
    fit(data, [callback], lambda: LeastSquares(7), validate=False, max_steps=1)
    # The row may count as fully predicted from its cluster, and no more.
    one_row = 2 * 2.25 / len(data.validation)
    assert callback.estimates["squared_error"].correction == pytest.approx(expected, abs=one_row)


def test_a_last_layer_whose_inputs_are_all_dead_is_an_intercept():
    class Dead(LeastSquares):
        def forward(self, x):
            return super().forward(0 * x)

    data = clustered("gaussian")
    callback = data.callback(family="gaussian", method="last_layer", last_layer_share=1)
    fit(data, [callback], Dead, validate=False, max_steps=1)
    same_cluster = np.equal.outer(data.groups[data.validation], data.groups[data.train])
    expected = 2 * 2.25 * same_cluster.mean()
    assert callback.estimates["squared_error"].correction == pytest.approx(expected)


def test_a_mixed_likelihood_module_responds_as_generalised_least_squares():
    data = clustered("gaussian")

    class Generalised(LeastSquares):
        def __init__(self):
            super().__init__()
            self.nll = RandomInterceptNLL("gaussian", variance=2.25).requires_grad_(False)

        def training_step(self, batch):
            groups = data.groups[torch.cdist(batch[0], data.X).argmin(1)]
            return self.nll(self(batch[0]), batch[1], groups)

    same_cluster = 2.25 * np.equal.outer(data.groups, data.groups)
    expected = least_squares_bias(data, same_cluster, generalised=True)
    linear = one_exact_fit(data, Generalised, method="last_layer")
    assert linear.correction == pytest.approx(expected, rel=1e-4)


class Mixed(Classifier):
    def __init__(self):
        super().__init__()
        self.nll = RandomInterceptNLL("bernoulli", nodes=8)

    def training_step(self, batch, batch_idx):
        x, y, groups = batch
        sizes = torch.bincount(groups)
        assert torch.equal(sizes[groups], self.sizes[groups])
        self.stepped.append(self)
        return self.nll(self(x), y, groups)


@pytest.mark.parametrize("method", ["refit", "hot_start"])
def test_a_mixed_likelihood_module_gets_whole_clusters(method):
    data = clustered(**LEAN)
    groups, train = torch.tensor(data.groups), data.train
    Mixed.sizes, Mixed.stepped = torch.bincount(groups[train]), []
    callback = data.callback(
        method=method,
        batch=lambda x, y, rows: (x, y, groups[rows]),
        sampler=lambda rows, seed: ClusterBatchSampler(groups[rows], batch_size=32, seed=seed),
    )
    dataset = TensorDataset(data.X[train], data.y[train], groups[train])
    loader = DataLoader(dataset, batch_sampler=ClusterBatchSampler(groups[train], batch_size=32))
    fit(data, [callback], Mixed, loader=loader, validate=False, max_epochs=1)
    assert len({module for module in Mixed.stepped if module.training}) == 3


def test_dict_batches_and_two_logits():
    class TwoLogits(Classifier):
        def forward(self, x):
            return nn.functional.pad(self.net(x), (1, 0))

        def loss(self, batch):
            return nn.functional.cross_entropy(self(batch["image"]), batch["label"])

    data = clustered(**LEAN)
    callback = data.callback(
        batch=lambda x, y, rows: {"image": x, "label": y.long()},
        scores=lambda module, x: module(x).diff(dim=1),
    )
    items = [{"image": data.X[i], "label": int(data.y[i]), "id": i} for i in data.train]

    own = fit(
        data, [callback], TwoLogits, loader=DataLoader(items, 32, True), validate=False
    ).logger
    usual = fit(data, [data.callback()], validate=False).logger
    assert own["cvc_log_loss"] == pytest.approx(usual["cvc_log_loss"], rel=0.02)


def test_twins_get_labels_of_the_loaders_dtype_and_shape():
    class Column(Classifier):
        def loss(self, batch):
            assert batch[1].dtype == torch.int64 and batch[1].shape[1:] == (1,)
            return super().loss((batch[0], batch[1].float().squeeze(1)))

    data = clustered(**LEAN)
    column = replace(data, y=data.y.long()[:, None])
    own = fit(column, [column.callback()], Column).logger
    assert own["cvc_log_loss"] == fit(data, [data.callback()]).logger["cvc_log_loss"]


def test_a_data_modules_transfer_hook_reaches_the_twins():
    data = clustered(**LEAN)

    class Halving(pl.LightningDataModule):
        def train_dataloader(self):
            doubled = TensorDataset(2 * data.X[data.train], data.y[data.train])
            return DataLoader(doubled, 32, shuffle=True)

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch[0] / 2, batch[1]

    def callback(**options):
        known = {"validation": data.validation, "generator": data.generator, **LEAN}
        return CorrectedCV(
            2 * data.X, data.y, effects=cvc.Clusters(data.groups), **known, **options
        )

    options = {"validate": False, "limit_val_batches": 0}
    with pytest.raises(ValueError, match=r"Halving.on_after_batch_transfer may change .* scores="):
        fit(data, [callback()], loader=Halving(), **options)
    ways_in = {"scores": lambda module, x: module(x / 2)}
    with pytest.raises(ValueError, match="hides the loader's batches; pass batch="):
        fit(data, [callback(**ways_in)], loader=Halving(), **options)
    ways_in["batch"] = lambda x, y, rows: (x, y)
    own = fit(data, [callback(**ways_in)], loader=Halving(), **options).logger
    assert own["cvc_log_loss"] == fit(data, [data.callback()], **options).logger["cvc_log_loss"]


@pytest.mark.parametrize("flatten", [torch.Tensor.reshape, torch.Tensor.view])
def test_images_in_a_dataset(flatten):
    class Convolutional(Classifier):
        def __init__(self):
            super().__init__(features=8)
            self.convolution = nn.Conv2d(3, 2, 2)

        def forward(self, x):
            return super().forward(flatten(self.convolution(x), len(x), -1))

    data = clustered(features=27)
    data.X = data.X.reshape(-1, 3, 3, 3)
    effects = cvc.Clusters(data.groups)
    callback = CorrectedCV(
        TensorDataset(data.X), data.y, effects=effects, validation=data.validation, **LEAN
    )
    history = fit(data, [callback], Convolutional, max_epochs=1).logger
    assert history["cv_log_loss"] == pytest.approx(history["val_loss"], rel=1e-5)
    assert history["w_log_loss"] != [0]
