"""Does stopping on CV_c find a better epoch than stopping on validation loss?

python -m experiments.early_stopping [simulated | males]
"""

import argparse
import logging
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
import numpy as np
import pandas as pd
import torch
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from matplotlib.figure import Figure
from scipy.special import expit
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import cvc_torch as cvc
from cvc_torch.files import replacing
from cvc_torch.inputs import Floats, Rows
from cvc_torch.lightning import CorrectedCV
from cvc_torch.seeding import seeded_globals, stream
from experiments import runner
from experiments.nets import mlp
from experiments.scoreboard import real
from experiments.tables import markdown, with_error
from experiments.truth import measure

EPOCHS, PATIENCE, SAMPLES = 30, 5, 20
CHEAP = {
    "last_layer": {"method": "last_layer"},
    "all_rows": {"method": "last_layer", "last_layer_share": 1.0},
    "hot_start": {"method": "hot_start"},
}
MONITORS = {
    "cv": "Validation loss",
    "refit": "CV_c, twins",
    "hot_start": "CV_c, `hot_start`",
    "last_layer": "CV_c, `last_layer`",
    "all_rows": "CV_c, `last_layer` on all rows",
    "truth": "True loss (best epoch)",
}


@dataclass(frozen=True)
class Sample:
    """Rows to train and validate on, and rows from other clusters, whose labels may be means."""

    X: Floats
    y: Floats
    groups: Rows
    X_new: Floats
    y_new: Floats


def simulated(rng: np.random.Generator) -> Sample:
    """100 clusters of 20 rows. Of each of 20 features' variance, 90% is between clusters."""

    def draw(clusters: int, size: int) -> tuple[Floats, Floats, Rows]:
        groups = np.repeat(np.arange(clusters), size)
        centres, noise = rng.normal(size=(clusters, 20)), rng.normal(size=(len(groups), 20))
        X = np.sqrt(0.9) * centres[groups] + np.sqrt(0.1) * noise
        return X, expit(X[:, :4].sum(axis=1) / 2 + 1.5 * rng.normal(size=clusters)[groups]), groups

    X, means, groups = draw(100, 20)
    return Sample(X, 1.0 * (rng.random(len(X)) < means), groups, *draw(10_000, 1)[:2])


def males(rng: np.random.Generator) -> Sample:
    """Union membership of 250 men over eight years. The other 295 men give the truth."""
    males = real.males()
    features, member, man = males.X, males.y, males.groups
    y = member.astype(float)
    seen = np.isin(man, rng.choice(np.unique(man), 250, replace=False))
    spread = features[seen].std(axis=0)
    X = (features - features[seen].mean(axis=0)) / np.where(spread > 0, spread, 1)
    return Sample(X[seen], y[seen], man[seen], X[~seen], y[~seen])


DATA = {"simulated": simulated, "males": males}


class Classifier(pl.LightningModule):
    """Any net, trained by Adam on the log loss."""

    def __init__(self, net: nn.Module) -> None:
        super().__init__()
        self.net = net

    def forward(self, x: Tensor) -> Tensor:
        return self.net(x).squeeze(1)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.binary_cross_entropy_with_logits(self(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor]) -> None:
        self.log("val_loss", self.training_step(batch))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 1e-3)


def train(
    make_net: Callable[[], nn.Module],
    X: Any,
    y: Floats,
    validation: Rows,
    callbacks: list[pl.Callback],
    *,
    epochs: int,
    seed: int,
) -> None:
    """Fit with shuffled batches of 100 and a validation loop, quietly."""
    X, labels = (torch.as_tensor(values, dtype=torch.float32) for values in (X, y))
    rows = np.setdiff1d(np.arange(len(y)), validation)
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    with seeded_globals(seed), warnings.catch_warnings():
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", r"`isinstance\(treespec, LeafSpec\)`")
        pl.Trainer(
            accelerator="cpu",
            max_epochs=epochs,
            callbacks=callbacks,
            num_sanity_val_steps=0,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        ).fit(
            Classifier(make_net()),
            DataLoader(TensorDataset(X[rows], labels[rows]), 100, shuffle=True),
            DataLoader(TensorDataset(X[validation], labels[validation]), 100),
        )


class Curves(pl.Callback):
    """Keeps each logged loss by epoch, and the true loss."""

    def __init__(self, sample: Sample) -> None:
        self.values: dict[str, float] = {}
        self._X, self._y = torch.tensor(sample.X_new, dtype=torch.float32), sample.y_new

    def on_validation_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        logged, epoch = trainer.callback_metrics, trainer.current_epoch + 1
        self.values[f"cv/{epoch}"] = logged["val_loss"].item()
        self.values[f"truth/{epoch}"] = measure("log_loss", self._y, pl_module(self._X).numpy())
        for name in MONITORS:
            if (key := f"{name}/cvc_log_loss") in logged:
                self.values[f"{name}/{epoch}"] = logged[key].item()


def one_sample(data: str, epochs: int, index: int) -> dict[str, float]:
    """Every curve of one sample. The cheap methods watch a second, identical fit."""
    rng = stream(index, data)
    sample = DATA[data](rng)
    validation = rng.permutation(len(sample.y))[: len(sample.y) // 5]
    make_net, curves = partial(mlp, sample.X.shape[1]), Curves(sample)
    fit = partial(train, make_net, sample.X, sample.y, validation, epochs=epochs, seed=index)
    corrected = partial(
        CorrectedCV,
        sample.X,
        sample.y,
        effects=cvc.Clusters(sample.groups, features=False),
        validation=validation,
        metrics="log_loss",
        seed=index,
    )
    twins = corrected(prefix="refit/")
    fit([twins, curves])
    shared = partial(corrected, generator=twins.generator)
    fit([*(shared(prefix=f"{name}/", **options) for name, options in CHEAP.items()), curves])
    return curves.values


def chosen_epoch(losses: Floats, patience: int) -> int:
    """The position of the checkpoint that `EarlyStopping` and `ModelCheckpoint` would leave."""
    best = 0
    for epoch, loss in enumerate(losses):
        if loss < losses[best]:
            best = epoch
        if epoch - best >= patience:
            break
    return best


def report(samples: pd.DataFrame) -> str:
    """For each monitor, the epoch it picks, the true loss there, and its own value at the end."""
    truth, rows = _curves(samples, "truth"), []
    epochs = {
        name: np.array([chosen_epoch(curve, PATIENCE) for curve in _curves(samples, name)])
        for name in MONITORS
    } | {"truth": truth.argmin(axis=1)}
    losses = {name: pd.Series(truth[range(len(truth)), own]) for name, own in epochs.items()}
    gap = losses["cv"] - losses["truth"]
    for name, title in MONITORS.items():
        gain, last = losses["cv"] - losses[name], pd.Series(_curves(samples, name)[:, -1])
        closed = gain.mean() / gap.mean() if gap.any() else np.nan
        # The standard error of a ratio, by the delta method.
        error = (gain - closed * gap).sem() / gap.mean() if gap.any() else np.nan
        rows.append(
            [
                title,
                f"{epochs[name].mean() + 1:.1f}",
                with_error(losses[name].mean(), losses[name].sem()),
                "" if name in ("cv", "truth") else with_error(closed, error, percent=True),
                with_error(last.mean(), last.sem()),
            ]
        )
    header = ["Monitor", "Epoch", "True loss", "Gap closed", f"Monitor at epoch {truth.shape[1]}"]
    return markdown(header, rows)


def plot(studies: dict[str, pd.DataFrame], path: Path) -> None:
    """The mean validation loss, CV_c and true loss by epoch, a panel for each data set."""
    figure = Figure(figsize=(4.2 * len(studies), 3.4), layout="constrained")
    lines = {
        "truth": ("True loss, on new clusters", "#000000", "-"),
        "refit": ("CV_c", "#0072B2", "-."),
        "cv": ("Validation loss", "#D55E00", "--"),
    }
    panels = figure.subplots(1, len(studies), squeeze=False)[0]
    for axes, (data, samples) in zip(panels, studies.items(), strict=True):
        for name, (label, colour, dashes) in lines.items():
            curves = pd.DataFrame(_curves(samples, name))
            epochs, mean, error = curves.columns + 1, curves.mean(), curves.sem()
            axes.plot(epochs, mean, dashes, color=colour, label=label)
            axes.fill_between(epochs, mean - error, mean + error, color=colour, alpha=0.15, lw=0)
        title = f"{data.capitalize()}, {len(samples)} samples"
        axes.set(xlabel="Epoch", ylabel="Log loss", title=title)
        axes.spines[["top", "right"]].set_visible(False)
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=100)


def main(arguments: list[str] | None = None) -> None:
    """Run the samples that are missing, print the tables and draw the figure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", choices=list(DATA), help="by default, both")
    parser.add_argument("--epochs", type=int, default=EPOCHS)
    runner.add_options(parser)
    options = parser.parse_args(arguments)
    folder, studies = options.out or Path("runs/early_stopping"), {}
    for data in [options.data] if options.data else DATA:
        studies[data] = samples = runner.run(
            partial(one_sample, data, options.epochs),
            options.samples or SAMPLES,
            folder / data,
            settings={"data": data, "epochs": options.epochs},
            jobs=options.jobs,
            dask=options.dask,
        )
        print(f"{data}: {len(samples)} samples, standard errors in brackets\n\n{report(samples)}\n")
    plot(studies, folder / "lightning_epochs.png")


def _curves(samples: pd.DataFrame, name: str) -> Floats:
    """Shape (samples, epochs)."""
    return samples.filter(regex=f"^{name}/").to_numpy()


if __name__ == "__main__":
    main()
