"""Small data, modules and Trainers."""

from dataclasses import dataclass, field

import lightning.pytorch as pl
import numpy as np
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

import cvc_torch as cvc
from cvc_torch.lightning import CorrectedCV
from cvc_torch.seeding import seeded_globals

QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}

# The least work that a callback can do.
LEAN = {"pairs": 1, "metrics": "log_loss"}


@dataclass
class Data:
    X: torch.Tensor
    y: torch.Tensor
    groups: np.ndarray
    validation: np.ndarray
    generator: cvc.Generator
    options: dict = field(default_factory=dict)

    @property
    def train(self):
        return np.setdiff1d(np.arange(len(self.y)), self.validation)

    def loader(self, rows=None, *, batch_size=32, **options):
        rows = self.train if rows is None else rows
        return DataLoader(TensorDataset(self.X[rows], self.y[rows]), batch_size, **options)

    def callback(self, **options):
        known = {
            "effects": cvc.Clusters(self.groups),
            "validation": self.validation,
            "generator": self.generator,
        }
        return CorrectedCV(self.X, self.y, **known | self.options | options)


def clustered(family="bernoulli", clusters=20, size=8, features=6, seed=0, **options):
    """Features that reveal the cluster, with the true generator and the callback's options."""
    rng = np.random.default_rng(seed)
    groups = np.repeat(np.arange(clusters), size)
    n = len(groups)
    X = rng.normal(size=(clusters, features))[groups] + 0.3 * rng.normal(size=(n, features))
    fixed = 0.5 * X[:, 0]
    scores = fixed + 1.5 * rng.normal(size=clusters)[groups]
    if family == "bernoulli":
        y, variances = rng.logistic(size=n) < scores, [2.25]
    else:
        y, variances = scores + rng.normal(size=n), [2.25, 1.0]
    X, y = (torch.tensor(values, dtype=torch.float32) for values in (X, y))
    validation = rng.permutation(n)[: n // 4]
    return Data(X, y, groups, validation, cvc.Generator(fixed, variances), options)


class Steps:
    """An ordinary classifier, for either package's LightningModule."""

    def __init__(self, features=6, lr=0.02):
        super().__init__()
        self.lr = lr
        self.net = nn.Sequential(
            nn.Linear(features, 16),
            nn.BatchNorm1d(16),
            nn.ReLU(),
            nn.Dropout(0.2),
            nn.Linear(16, 1),
        )

    def forward(self, x):
        return self.net(x).squeeze(1)

    def loss(self, batch):
        x, y = batch
        return functional.binary_cross_entropy_with_logits(self(x), y)

    def training_step(self, batch, batch_idx):
        loss = self.loss(batch)
        self.log("train_loss", loss, on_step=False, on_epoch=True, sync_dist=True)
        return loss

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", self.loss(batch), sync_dist=True)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), self.lr)


class Classifier(Steps, pl.LightningModule):
    pass


class LeastSquares(pl.LightningModule):
    """A linear model for which one step on all the rows is the exact fit."""

    def __init__(self, features=6):
        super().__init__()
        self.line = nn.Linear(features, 1)

    def forward(self, x):
        return self.line(x).squeeze(1)

    def training_step(self, batch):
        x, y = batch
        return functional.mse_loss(self(x), y)

    def configure_optimizers(self):
        return torch.optim.LBFGS(self.parameters(), max_iter=30, line_search_fn="strong_wolfe")


class History(pl.loggers.Logger):
    """A logger that keeps every value, by key and epoch."""

    name, version = "history", 0

    def __init__(self):
        super().__init__()
        self.values = {}

    def log_metrics(self, metrics, step=None):
        for key, value in metrics.items():
            self.values.setdefault(key, []).append((metrics.get("epoch"), value))

    def log_hyperparams(self, params, *args, **kwargs):
        pass

    def __getitem__(self, key):
        return [value for _, value in self.values[key]]

    def epochs(self, key):
        return [epoch for epoch, _ in self.values[key]]


def fit(data, callbacks, make=Classifier, *, validate=True, loader=None, resume=None, **options):
    """Train under a fixed seed, and return the Trainer, whose logger is a `History`."""
    options = QUIET | {"max_epochs": 3, "logger": History(), "log_every_n_steps": 1} | options
    with seeded_globals(0):
        trainer = pl.Trainer(callbacks=callbacks, **options)
        validation = data.loader(data.validation) if validate else None
        trainer.fit(make(), loader or data.loader(shuffle=True), validation, ckpt_path=resume)
    return trainer


def same_weights(first, second):
    first, second = first.state_dict(), second.state_dict()
    return list(first) == list(second) and all(map(torch.equal, first.values(), second.values()))
