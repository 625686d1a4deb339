"""A wrong split, scaling or output scale is an error at the start, and sound programs pass."""

import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

import cvc_torch as cvc
from cvc_torch.lightning import CorrectedCV, LightningLearner
from cvc_torch.seeding import seeded_globals
from tests.helpers import codes
from tests.lightning.toys import LEAN, QUIET, Classifier, LeastSquares, clustered, fit, pl

DATA = clustered()
BCE = functional.binary_cross_entropy_with_logits
pytestmark = pytest.mark.filterwarnings("error::cvc_torch.CorrectionWarning")


class Noisy(TensorDataset):
    def __getitem__(self, row):
        x, y = super().__getitem__(row)
        return noise(x), y


def noise(x):
    return x + 0.3 * torch.randn_like(x)


def loader(rows, kind=TensorDataset, X=DATA.X, y=DATA.y):
    return DataLoader(kind(X[rows], y[rows]), 32)


def train(module, callback, training=None, validation=None, **options):
    training, validation = training or loader(DATA.train), validation or loader(DATA.validation)
    with seeded_globals(0):
        trainer = pl.Trainer(callbacks=callback, max_epochs=1, **QUIET | options)
        trainer.fit(module, training, validation)
    return trainer.callback_metrics


def watching(X=DATA.X, y=DATA.y, **options):
    known = {"validation": DATA.validation, "generator": DATA.generator, **LEAN}
    return CorrectedCV(X, y, effects=cvc.Clusters(DATA.groups), **known | options)


def refused(message, module, *arguments, **options):
    with pytest.raises(ValueError, match=message):
        train(module, *arguments, **options)
    assert module.global_step == 0


def module_with(loss=None, forward=None, outputs=1):
    class Module(Classifier):
        def forward(self, x):
            return self.net(x) if forward is None else forward(self, x)

        def loss(self, batch):
            x, y = batch
            return BCE(self.net(x)[:, 0], y) if loss is None else loss(self, x, y)

    with seeded_globals(0):
        module = Module()
        module.net[4] = nn.Linear(16, outputs)
    return module


OTHER_SPLIT = np.random.default_rng(1).permutation(160)[:40]


def test_a_wrong_split_behind_augmentation():
    callback = watching(validation=OTHER_SPLIT, augment=noise)
    refused("validation loader yields row", Classifier(), callback, loader(DATA.train, Noisy))


def test_a_wrong_split_is_found_by_the_features_where_the_inputs_differ():
    module = module_with(forward=lambda m, x: m.net(2 * x))
    callback = watching(DATA.X / 2, validation=OTHER_SPLIT, batch=lambda x, y, rows: (2 * x, y))
    refused("validation loader yields row", module, callback)


def test_without_a_sanity_check_nothing_is_logged_before_the_error():
    callback = watching(validation=OTHER_SPLIT, augment=noise)
    with pytest.raises(ValueError, match="validation loader yields row"):
        train(Classifier(), callback, loader(DATA.train, Noisy), num_sanity_val_steps=0)
    assert not callback.estimates


def test_labels_in_another_order():
    callback = watching(y=DATA.y.sort().values, augment=noise)
    refused("y must be in the order of X", Classifier(), callback, loader(DATA.train, Noisy))


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_x_on_another_scale_than_the_loaders(precision):
    callback = watching(3 * DATA.X + 1, augment=noise)
    refused("X must be scaled", Classifier(), callback, precision=precision)


def hidden_sigmoid(module, x):
    # Neither the graph nor a push on the last layer shows this one.
    return 0.15 + 0.7 * module.net(x).sigmoid()


WRONG = {
    "scaled in the step": (
        "gives the net other values",
        {"loss": lambda m, x, y: BCE(m(x / 4)[:, 0], y)},
    ),
    "probabilities": (
        "not on the link scale",
        {
            "loss": lambda m, x, y: functional.binary_cross_entropy(m(x)[:, 0], y),
            "forward": hidden_sigmoid,
        },
    ),
    "one of two logits": (
        "not on the link scale",
        {
            "loss": lambda m, x, y: functional.cross_entropy(m.net(x), y.long()),
            "forward": lambda m, x: m.net(x)[:, 1],
            "outputs": 2,
        },
    ),
    "temperature": ("not on the link scale", {"forward": lambda m, x: 5 * m.net(x)}),
    "sign": ("not on the link scale", {"forward": lambda m, x: -m.net(x)}),
    "other class": ("where y counts as", {"loss": lambda m, x, y: BCE(m(x)[:, 0], 1 - y)}),
}


@pytest.mark.parametrize(("message", "parts"), WRONG.values(), ids=WRONG)
def test_scores_that_the_modules_own_step_contradicts(message, parts):
    refused(message, module_with(**parts), watching())
    with pytest.raises(ValueError, match=message):
        fit(DATA, [watching()], lambda: module_with(**parts), validate=False)
    with pytest.raises(ValueError, match=message):
        LightningLearner(lambda: module_with(**parts)).check(cvc.Problem(DATA.X, cvc.Bernoulli()))


def test_targets_that_the_step_standardises():
    data = clustered("gaussian")
    module = module_with(lambda m, x, y: functional.mse_loss(m(x)[:, 0], (y - 1) / 3))
    with pytest.raises(ValueError, match="gives mse_loss the label"):
        fit(data, [data.callback(family="gaussian")], lambda: module)


def focal(module, x, y):
    hit = torch.sigmoid((2 * y - 1) * module(x)[:, 0])
    return -((1 - hit) ** 2 * hit.log()).mean() + BCE(module.net[0](x)[:, 0], y)


SOUND = {
    "smoothed labels": {"loss": lambda m, x, y: BCE(m(x)[:, 0], 0.1 + 0.8 * y)},
    "a loss of its own and a second head": {"loss": focal},
    "mean over flips": {"loss": lambda m, x, y: BCE((m(x) + m(-x))[:, 0] / 2, y)},
    "noise in the step": {"loss": lambda m, x, y: BCE(m(noise(x))[:, 0], y)},
    "noise in forward": {"forward": lambda m, x: m.net(noise(x))},
    "statistics of the batch": {
        "loss": lambda m, x, y: BCE(m(x)[:, 0], y),
        "forward": lambda m, x: m.net(x - x.mean(0)),
    },
    "shift by the prior": {"loss": lambda m, x, y: BCE(m(x)[:, 0] - 1, y)},
    "huge logits": {
        "loss": lambda m, x, y: BCE(m(x)[:, 0], y),
        "forward": lambda m, x: 1000 * m.net(x),
    },
    "sigmoid in the step": {
        "loss": lambda m, x, y: functional.binary_cross_entropy(m(x)[:, 0].sigmoid(), y)
    },
    "log-softmax": {
        "loss": lambda m, x, y: functional.nll_loss(m(x), y.long()),
        "forward": lambda m, x: m.net(x).log_softmax(1),
        "outputs": 2,
    },
}


@pytest.mark.parametrize("parts", SOUND.values(), ids=SOUND)
def test_sound_modules_pass(parts):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cvc.CorrectionWarning)
        assert train(module_with(**parts), watching())["w_log_loss"] != 0
    own = [w.message for w in caught if issubclass(w.category, cvc.CorrectionWarning)]
    assert set(codes(own)) <= {"saturated"}
    learner = LightningLearner(lambda: module_with(**parts))
    assert learner.check(cvc.Problem(DATA.X, cvc.Bernoulli())) == []


class TwoLoaders(Classifier):
    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        self.log("val_loss", self.loss(batch))


@pytest.mark.parametrize(
    ("training", "validation"),
    [
        (Noisy, loader(DATA.validation)),
        (Noisy, loader(DATA.validation, Noisy)),
        (TensorDataset, loader(DATA.validation, X=clustered(seed=1).X)),
        (TensorDataset, loader(DATA.validation[::-1].copy())),
        (TensorDataset, loader(np.arange(160))),
        (TensorDataset, [loader(DATA.train[:40]), loader(DATA.validation)]),
    ],
    ids=["augmented", "both augmented", "other data", "other order", "all rows", "two loaders"],
)
def test_sound_loaders_pass(training, validation):
    callback = watching(augment=noise if training is Noisy else None)
    logged = train(TwoLoaders(), callback, loader(DATA.train, training), validation)
    assert logged["w_log_loss"] != 0


def test_equal_rows_with_other_labels_pass():
    X = DATA.X.sign()[:, :2].repeat(1, 3)
    loaders = (loader(rows, X=X) for rows in (DATA.train, DATA.validation))
    logged = train(Classifier(), watching(X), *loaders)
    assert logged["cv_log_loss"] == pytest.approx(logged["val_loss"].item(), rel=1e-5)


def test_a_large_validation_batch_is_checked_too():
    data = clustered(clusters=40, size=30)
    whole = data.loader(data.validation, batch_size=300)
    module = module_with(forward=lambda m, x: 5 * m.net(x))
    refused("not on the link scale", module, data.callback(), data.loader(), whole)


def test_a_wrong_split_among_near_duplicates():
    X = DATA.X[::8].repeat_interleave(8, 0) + 0.01 * DATA.X
    module = module_with(forward=lambda m, x: m.net(2 * x))
    callback = watching(X / 2, validation=OTHER_SPLIT, batch=lambda x, y, rows: (2 * x, y))
    loaders = (loader(rows, X=X) for rows in (DATA.train, DATA.validation))
    refused("validation loader yields row", module, callback, *loaders)


@pytest.mark.parametrize("kind", ["dropout", "numpy"])
def test_augmentation_in_a_training_step_passes(kind):
    rng = np.random.default_rng(0)

    class Augmenting(LeastSquares):
        def training_step(self, batch):
            x, y = batch
            x = functional.dropout(x) if kind == "dropout" else x * rng.choice([-1, 2]).item()
            return super().training_step((x, y))

    assert LightningLearner(Augmenting).check(cvc.Problem(DATA.X, cvc.Gaussian())) == []
