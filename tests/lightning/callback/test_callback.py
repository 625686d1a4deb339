"""The callback with real Trainers: what it logs, and what it leaves alone."""

import random

import lightning.pytorch as pl
import numpy as np
import pytest
import pytorch_lightning
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.utilities.compile import from_compiled
from sklearn.metrics import roc_auc_score

import cvc_torch as cvc
from cvc_torch.lightning.copies.copying import copy_module
from cvc_torch.seeding import seeded_globals
from tests.helpers import finding, warns
from tests.lightning.toys import (
    LEAN,
    QUIET,
    Classifier,
    LeastSquares,
    Steps,
    clustered,
    fit,
    same_weights,
)

pytestmark = pytest.mark.usefixtures("few_refits")
DATA = clustered(**LEAN)
DEFAULTS = {"pairs": None, "metrics": None}
METHODS = ["refit", "last_layer", "hot_start"]
KEYS = {f"{part}_{name}" for part in ("cv", "cvc", "w") for name in ("log_loss", "zero_one", "auc")}


@pytest.mark.parametrize("method", METHODS)
def test_logs_every_metric_in_every_epoch(method):
    callback = DATA.callback(method=method, **DEFAULTS)
    trainer = fit(DATA, [callback, TQDMProgressBar()], enable_progress_bar=True)
    history = trainer.logger
    assert set(trainer.progress_bar_metrics) == KEYS
    assert all(history.epochs(key) == [0, 1, 2] for key in KEYS)
    assert history["cv_log_loss"] == pytest.approx(history["val_loss"], rel=1e-5)
    assert history["cvc_auc"] == pytest.approx(np.add(history["cv_auc"], history["w_auc"]))
    assert history["w_log_loss"][-1] > 0 > history["w_auc"][-1]
    scores = trainer.lightning_module.eval()(DATA.X[DATA.validation]).detach()
    assert callback.estimates["auc"].cv == pytest.approx(
        roc_auc_score(DATA.y[DATA.validation], scores)
    )


@pytest.mark.parametrize(
    ("options", "epochs"),
    [
        ({}, lambda last: range(last + 1)),
        ({"validate": False}, lambda last: range(last + 1)),
        ({"check_val_every_n_epoch": 2}, lambda last: range(1, last + 1, 2)),
        ({"val_check_interval": 0.5}, lambda last: np.repeat(range(last + 1), 2)),
    ],
    ids=["validation", "none", "every second epoch", "twice an epoch"],
)
def test_monitors_act_on_the_corrected_loss(options, epochs):
    stop = EarlyStopping("cvc_log_loss", patience=2)
    best = ModelCheckpoint(monitor="cvc_log_loss")
    options |= {"max_epochs": 40, "enable_checkpointing": True}
    # The monitors come first, as their place in the list must not matter.
    history = fit(DATA, [stop, best, DATA.callback(pairs=2)], **options).logger
    losses, logged = history["cvc_log_loss"], history.epochs("cvc_log_loss")
    assert logged == list(epochs(stop.stopped_epoch))[: len(logged)]
    assert np.argmin(losses) == len(losses) - 3
    assert best.best_model_score == pytest.approx(min(losses))
    assert torch.load(best.best_model_path)["epoch"] == logged[-3]


def test_a_monitor_that_lightning_would_never_run_is_pointed_out():
    options = {"validate": False, "check_val_every_n_epoch": 2, "max_epochs": 40}
    stop = EarlyStopping("cvc_log_loss", patience=2, check_on_train_epoch_end=True)
    with pytest.warns(cvc.CorrectionWarning, match="check_on_train_epoch_end=True"):
        fit(DATA, [DATA.callback(), stop], **options)
    assert stop.stopped_epoch > 0


class Restless(Classifier):
    """Draws from every global generator, and keeps one layer frozen."""

    def __init__(self):
        super().__init__()
        self.norm = torch.nn.BatchNorm1d(6).eval()

    def forward(self, x):
        return super().forward(self.norm(x) + 0.01 * (random.random() + np.random.rand()))  # noqa: NPY002

    def on_train_end(self):
        self.draws = torch.rand(1).item(), random.random(), np.random.rand()  # noqa: NPY002


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize("method", METHODS)
def test_training_is_bit_identical(method, validate):
    options = {"validate": validate, "accumulate_grad_batches": 2, "max_epochs": 2}
    X, y = DATA.X.clone(), DATA.y.clone()
    callback = DATA.callback(method=method, generator=None, last_layer="net.4")
    without, watched = (fit(DATA, c, Restless, **options) for c in ([], [callback]))
    assert same_weights(without.lightning_module, watched.lightning_module)
    assert without.lightning_module.draws == watched.lightning_module.draws
    assert without.logger["train_loss"] == watched.logger["train_loss"]
    assert watched.logger["w_log_loss"][-1] != 0
    assert torch.equal(X, DATA.X) and torch.equal(y, DATA.y)


@pytest.mark.parametrize("shuffle", [True, False])
@pytest.mark.parametrize("drop_last", [True, False])
def test_twins_start_with_the_model_and_get_batches_like_its_own(shuffle, drop_last):
    seen = {}

    class Recording(Classifier):
        def training_step(self, batch, batch_idx):
            seen.setdefault(id(self), []).append((self.net[0].weight.detach().clone(), *batch))
            return self.loss(batch)

    loader = DATA.loader(batch_size=50, shuffle=shuffle, drop_last=drop_last)
    module = fit(
        DATA, [DATA.callback(pairs=None)], Recording, loader=loader, max_epochs=2
    ).lightning_module
    model, twins = seen.pop(id(module)), list(seen.values())
    assert len(twins) == 4
    training = {row.numpy().tobytes() for row in DATA.X[DATA.train]}
    for twin in twins:
        assert torch.equal(twin[0][0], model[0][0])
        assert [y.shape for *_, y in twin] == [y.shape for *_, y in model]
        assert {row.numpy().tobytes() for _, x, _ in twin for row in x} <= training
        assert torch.equal(twin[1][1], model[1][1]) != shuffle
    first, second = twins[:2]
    assert all(torch.equal(a[1], b[1]) for a, b in zip(first, second, strict=True))
    assert not torch.equal(first[0][2], second[0][2])


def test_the_seed_fixes_the_correction():
    runs = [
        fit(DATA, [DATA.callback(seed=s)], max_epochs=1).logger["w_log_loss"] for s in (1, 1, 2)
    ]
    assert runs[0] == runs[1] != runs[2]


def test_the_generator_is_fitted_once_and_can_be_passed_on():
    first = DATA.callback(generator=None)
    history = fit(DATA, [first], max_epochs=2).logger
    again = fit(DATA, [DATA.callback(generator=first.generator)], max_epochs=2).logger
    assert again["w_log_loss"] == history["w_log_loss"]


def test_a_generator_can_come_from_a_result_or_a_learner():
    result = cvc.cross_validate(cvc.GLMM(), DATA.X, DATA.y, effects=cvc.Clusters(DATA.groups), cv=2)
    runs = [
        fit(DATA, [DATA.callback(generator=generator)], max_epochs=1).logger["w_log_loss"]
        for generator in (result.generator, cvc.GLMM())
    ]
    assert runs[0] == runs[1] != [0]


def test_two_callbacks_keep_apart():
    callbacks = [
        DATA.callback(),
        DATA.callback(method="last_layer", prefix="cheap/", prog_bar=False),
    ]
    trainer = fit(DATA, callbacks, enable_checkpointing=True)
    assert trainer.logger["w_log_loss"] == fit(DATA, [DATA.callback()]).logger["w_log_loss"]
    assert trainer.logger["cheap/w_log_loss"] != trainer.logger["w_log_loss"]
    assert set(trainer.progress_bar_metrics) == {"cv_log_loss", "cvc_log_loss", "w_log_loss"}


def test_other_precisions_agree_with_float32():
    def make():
        # Dropout draws other masks in other dtypes.
        module = Classifier()
        module.net[3].p = 0
        return module

    def logged(precision):
        listed = [DATA.callback(method=method, prefix=method, pairs=2) for method in METHODS]
        return fit(DATA, listed, make, precision=precision, max_epochs=2).logger

    plain = logged("32-true")
    for precision in ("bf16-mixed", "bf16-true", "64-true"):
        other = logged(precision)
        for method in METHODS:
            found, expected = (own[f"{method}w_log_loss"] for own in (other, plain))
            assert other[f"{method}cv_log_loss"] == pytest.approx(other["val_loss"], abs=0.01)
            assert found == pytest.approx(expected, rel=0.15)
            assert found != expected or precision == "64-true"


def test_pytorch_lightning_modules_give_the_same_numbers():
    class Old(Steps, pytorch_lightning.LightningModule):
        pass

    callback = DATA.callback(generator=None)
    with seeded_globals(0):
        trainer = pytorch_lightning.Trainer(callbacks=callback, max_epochs=1, **QUIET)
        trainer.fit(Old(), DATA.loader(shuffle=True), DATA.loader(DATA.validation))
    new = fit(DATA, [DATA.callback(generator=None)], max_epochs=1)
    assert trainer.callback_metrics["cvc_log_loss"] == new.callback_metrics["cvc_log_loss"]


def test_a_compiled_module_is_copied_uncompiled():
    original = from_compiled(torch.compile(Classifier(), backend="eager"))
    duplicate = copy_module(original)
    duplicate(DATA.X).sum().backward()
    assert original.net[0].weight.grad is None and duplicate.net[0].weight.grad is not None


def test_other_entry_points_of_the_trainer_are_left_alone():
    trainer = fit(DATA, [DATA.callback()], max_epochs=1)
    (result,) = trainer.validate(
        trainer.lightning_module, DATA.loader(DATA.validation), verbose=False
    )
    assert set(result) == {"val_loss"}


def test_a_model_that_diverges_logs_nan_and_stops():
    class Exploding(Classifier):
        def on_train_epoch_start(self):
            if self.current_epoch == 1:
                self.net[0].weight.data.fill_(torch.nan)

    history = fit(DATA, [DATA.callback(metrics="auc"), EarlyStopping("cvc_auc")], Exploding).logger
    assert np.isnan(history["cvc_auc"]).tolist() == [False, True]


@pytest.mark.filterwarnings("error::cvc_torch.FitWarning")
def test_twins_that_diverge_give_nan_and_not_a_correction_of_zero():
    class ExplodingTwins(Classifier):
        def on_train_epoch_start(self):
            if not isinstance(self.trainer, pl.Trainer) and self.current_epoch:
                self.net[0].weight.data.fill_(torch.nan)

    with warns("not_finite", "epoch 1: 4 of 4 bootstrap") as issued:
        history = fit(DATA, [DATA.callback(**DEFAULTS)], ExplodingTwins).logger
    assert len(issued) == 1
    assert np.isfinite(history["cv_auc"]).all()
    assert np.isnan([history["cvc_auc"][1:], history["cvc_log_loss"][1:]]).all()


def test_twins_share_their_augmentation_which_is_new_at_every_step():
    draws = []

    def augment(x):
        draws.append(torch.rand(()).item())
        return x + draws[-1]

    fit(DATA, [DATA.callback(augment=augment, pairs=1)], max_epochs=2)
    first, second = draws[-16::2], draws[-15::2]
    assert first == second and len(set(first)) == 8


def test_estimates_have_intervals_that_follow_the_confidence():
    def interval(confidence):
        callback = DATA.callback(confidence=confidence, pairs=2)
        fit(DATA, [callback], max_epochs=1)
        loss = callback.estimates["log_loss"]
        assert loss.interval[0] < loss.estimate < loss.interval[1]
        return loss.interval

    narrow, wide = interval(0.5), interval(0.95)
    assert wide[0] < narrow[0] < narrow[1] < wide[1]


def test_blocked_fits_contradict_a_variance_that_is_far_too_small():
    data = clustered("gaussian", clusters=60, features=50)
    callback = data.callback(
        family="gaussian", effects=cvc.Clusters(data.groups, variance=0.01), generator=None
    )
    loader = data.loader(batch_size=len(data.y))
    with warns("given_model_disagrees"):
        fit(data, [callback], lambda: LeastSquares(50), loader=loader, validate=False, max_epochs=1)
    assert finding(callback, "given_model_disagrees") in callback.warnings
