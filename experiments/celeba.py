"""Smiles in CelebA: a CNN trained on some people and judged on others (figure 6)."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch.utils.data import Dataset
from torchvision.transforms import v2

import cvc_torch as cvc
from cvc_torch.seeding import stream
from data_scripts import celeba
from experiments import difficulty, figures, likeness, nets, study, tables
from experiments.truth import Examined

# Faces with more values than this in all are transformed batch by batch.
_RESIDENT_VALUES = 2**26
_THUMBNAIL = (24, 24)


@dataclass(frozen=True, kw_only=True)
class Preset:
    """The defaults are the paper's. `crop` is the central share of each side that is kept."""

    samples: int = 200
    identities: int = 100
    new_identities: int = 900
    folds: int = 10
    crop: float = 1.0
    shape: tuple[int, int] = (218, 178)
    channels: tuple[int, ...] = (32, 64, 32, 16)
    padding: int = 0
    hidden: int = 300
    epochs: int = 80
    lr: float = 1e-5
    batch_size: int = 35
    device: str = "cpu"


_SHRUNK = {"crop": 0.625, "padding": 2, "lr": 1e-3, "batch_size": 64}
PRESETS = {
    "paper": Preset(device=study.best_device()),
    "cpu": Preset(
        samples=12,
        new_identities=300,
        folds=5,
        shape=(24, 24),
        channels=(8, 16, 16),
        epochs=20,
        **_SHRUNK,
    ),
    "quick": Preset(
        samples=2,
        identities=15,
        new_identities=15,
        folds=3,
        shape=(12, 12),
        channels=(4, 4),
        hidden=16,
        epochs=3,
        **_SHRUNK,
    ),
}
ESTIMATORS = tables.estimators(
    "last layer",
    unit_variance="Last layer, variance fixed at 1",
    last_layer="Last layer, default generator",
)


class Faces(Dataset):
    """Some rows of the images, cropped, resized and centred when they are read."""

    def __init__(self, images: np.ndarray, rows: np.ndarray, preset: Preset) -> None:
        self._images, self._rows = images, rows
        self._transform = v2.Compose(
            [
                v2.CenterCrop([round(preset.crop * side) for side in images.shape[2:]]),
                v2.Resize(preset.shape),
                v2.ToDtype(torch.float32, scale=True),
                v2.Normalize(mean=[0.5] * 3, std=[0.25] * 3),
            ]
        )

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, position: int | slice) -> torch.Tensor:
        return self._transform(torch.tensor(self._images[self._rows[position]]))


def make_net(preset: Preset) -> torch.nn.Module:
    """The CNN, with its channels last, in which order convolutions are faster."""
    net = nets.cnn(preset.shape, preset.channels, preset.hidden, preset.padding)
    return net.to(memory_format=torch.channels_last)


def split(identities: np.ndarray, preset: Preset, index: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the people to train on, and of those who give the truth."""
    people = stream(index, "identities").permutation(np.unique(identities))
    old, new, _ = np.split(people, np.cumsum([preset.identities, preset.new_identities]))
    return np.flatnonzero(np.isin(identities, old)), np.flatnonzero(np.isin(identities, new))


def sample(preset: Preset, path: Path, index: int) -> dict[str, float]:
    """Every estimator on one draw of people."""
    data = celeba.load(path)
    rows, new_rows = split(data.identities, preset, index)
    X, X_new = (Faces(data.images, part, preset) for part in (rows, new_rows))
    if (len(X) + len(X_new)) * X[0].numel() <= _RESIDENT_VALUES:
        X, X_new = X[:].numpy(), X_new[:].numpy()
    smiles = data.attribute("Smiling")
    net = cvc.NetLearner(
        partial(make_net, preset),
        epochs=preset.epochs,
        lr=preset.lr,
        batch_size=preset.batch_size,
        device=preset.device,
        mixed=True,
    )
    learner = Examined(net, X_new, folds=preset.folds)
    validate = partial(
        cvc.cross_validate,
        learner,
        X,
        smiles[rows],
        effects=cvc.Clusters(data.identities[rows]),
        cv=preset.folds,
        metrics=study.CLASSIFICATION,
        seed=index,
        progress=False,
    )
    with study.quietly():
        paper, default = validate(method="last_layer", generator="paper"), validate()
        # The paper starts the variance at 1, with a learning rate at which it moves slowly.
        unit = cvc.Generator(paper.generator.scores, [1.0])
        results = {
            "paper": paper,
            "unit_variance": validate(method="last_layer", generator=unit),
            "last_layer": validate(method="last_layer", generator=default.generator),
            "default": default,
        }
    y_new, people = smiles[new_rows], (data.identities[rows], data.identities[new_rows])
    found = study.columns("identities", learner.truth(default, y_new), results)
    found |= difficulty.columns("identities", learner, y_new, *people)
    pixels = Faces(data.images, rows, replace(preset, shape=_THUMBNAIL))[:].flatten(1).numpy()
    return found | likeness.columns(learner, pixels, smiles[rows], people[0])


def describe_data(preset: Preset, path: Path) -> str:
    """A checksum of the data, if it has enough people for the preset."""
    data = celeba.load(path)
    needed, found = preset.identities + preset.new_identities, len(np.unique(data.identities))
    if found < needed:
        raise ValueError(f"this preset needs images of {needed} identities, but {path} has {found}")
    kept = np.round(preset.crop * np.array(data.images.shape[2:]))
    if (kept < preset.shape).any():
        raise ValueError(
            f"the images in {path} are {data.images.shape[2:]}, too small for this preset's "
            f"{preset.shape}; prepare them with a larger --size"
        )
    return study.checksum(data.identities, data.attribute("Smiling"), data.images[0])


def report(samples: pd.DataFrame, folder: Path) -> str:
    """Figure 6 and the tables."""
    scenarios = {"identities": "CelebA, new identities"}
    figures.densities(samples, scenarios, ESTIMATORS, folder / "paper_6_celeba.png")
    text = tables.report(samples, scenarios, ESTIMATORS)
    return text + difficulty.report(samples, "identities", ESTIMATORS) + likeness.report(samples)


main = partial(study.main, "celeba", __doc__, PRESETS, sample, report, describe_data=describe_data)

if __name__ == "__main__":
    main()
