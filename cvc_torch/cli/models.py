"""The learners, effects and metrics that `cvc-torch evaluate` hands to `cross_validate`."""

import math
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from torch import nn

from cvc_torch.cli.sample import Sample
from cvc_torch.effects.base import Effect, check_estimable
from cvc_torch.effects.clusters import Clusters
from cvc_torch.effects.geometry import as_coordinates, grid_blocks, on_sphere
from cvc_torch.effects.spatial import Spatial
from cvc_torch.families import as_family
from cvc_torch.inputs import Floats
from cvc_torch.learners.glmm.estimator import GLMM
from cvc_torch.learners.gpboost import GPBoostLearner
from cvc_torch.learners.net.learner import NetLearner
from cvc_torch.learners.preprocessed import Preprocessed
from cvc_torch.metrics.resolving import as_measures

_LARGEST_BLOCK_SHARE = 0.05
# Batches grow with the table, so that a net takes about as many steps on a small one.
_BATCHES, _BATCH_LIMITS = 40, (8, 1000)


def build_learner(model: str, sample: Sample, effects: Sequence[Effect]) -> Preprocessed:
    """The named model, behind an encoder that is fitted inside each fold."""
    if model == "glmm":
        return Preprocessed(_encoder(), GLMM())
    if model == "boost":
        return Preprocessed(_encoder(), GPBoostLearner(boosted=True))
    family = sample.target.family
    # Counts cannot be scaled. Their order of magnitude tells a fold nothing about its test rows.
    start = round(math.log(sample.y.mean())) if family == "poisson" else 0
    outputs = len(np.unique(sample.y)) if sample.target.is_categorical else 1
    net = NetLearner(
        partial(_perceptron, start, outputs),
        epochs=20,
        batch_size=int(np.clip(len(sample.y) // _BATCHES, *_BATCH_LIMITS)),
        # Effect columns are not features, so only a mixed net can gain from a shared one.
        mixed=any(effect.shared for effect in effects),
    )
    return Preprocessed(_encoder(), net, scale_target=family == "gaussian")


def build_effects(sample: Sample, args: Namespace) -> tuple[list[Effect], list[str]]:
    """The groups and then the field, with a note on regions that the user did not choose."""
    effects: list[Effect] = [
        Clusters(labels, shared=name in sample.shared, name=name)
        for name, labels in sample.groups.items()
    ]
    notes = []
    if sample.coords:
        lonlat, size = not args.planar, args.block_size
        coords = _checked_coordinates(sample, lonlat=lonlat)
        shared = any(name in sample.shared for name in sample.coords)
        if sample.regions is None and size is None and not shared:
            size = _default_block_size(coords, lonlat=lonlat)
            notes.append(
                f"Future rows are taken to come from new squares {size:g}{' km' * lonlat} wide. "
                "The estimate depends on this; set it with --block-size or --regions."
            )
        field = Spatial(
            coords,
            regions=sample.regions,
            block_size=size,
            kernel=args.kernel or "gaussian",
            lonlat=lonlat,
            shared=shared,
            name=", ".join(sample.coords),
        )
        effects.append(field)
    check_estimable(effects)
    return effects, notes


def choose_metrics(typed: Sequence[str], sample: Sample) -> list[str] | None:
    """The names after --metrics, in any letter case and perhaps with commas, once checked."""
    if not typed:
        return None
    names = list(dict.fromkeys(" ".join(typed).lower().replace(",", " ").split()))
    family = as_family(sample.target.family)
    labels = family.encode(sample.labels)
    try:
        as_measures(names, family.for_labels(labels), labels)
    except ValueError as error:
        message = str(error).removeprefix("metrics").split(", or your own")[0]
        raise ValueError(f"--metrics{message}") from None
    return names


def _perceptron(start: int, outputs: int) -> nn.Module:
    """A net whose scores begin near `start`."""
    hidden, last = nn.LazyLinear(64), nn.Linear(64, outputs)
    last.bias.data += start
    return nn.Sequential(hidden, nn.ReLU(), last)


def _encoder() -> Any:
    numbers = make_pipeline(
        SimpleImputer(strategy="median", add_indicator=True, keep_empty_features=True),
        StandardScaler(),
    )
    categories = OneHotEncoder(
        min_frequency=10,
        max_categories=30,
        handle_unknown="infrequent_if_exist",
        sparse_output=False,
    )
    return make_column_transformer(
        (numbers, make_column_selector(dtype_include="number")),
        (categories, make_column_selector(dtype_exclude="number")),
    )


def _checked_coordinates(sample: Sample, *, lonlat: bool) -> Floats:
    try:
        coords = as_coordinates(pd.DataFrame(sample.coords), lonlat=lonlat)
    except ValueError as error:
        message = str(error).replace(" with lonlat=True", "").replace("lonlat=False", "--planar")
        raise ValueError(f"--{message}") from None
    if not np.ptp(coords, axis=0).any():
        raise ValueError(f"--coords put every row at one place, {coords[0].tolist()}")
    return coords


def _default_block_size(coords: Floats, *, lonlat: bool) -> float:
    """The widest of ..., 5, 2, 1, 0.5, ... at which no block holds many of the places."""
    places = np.unique(coords, axis=0)
    most = max(1, _LARGEST_BLOCK_SHARE * len(places))
    extent = np.ptp(on_sphere(places) if lonlat else places, axis=0).max()
    top = math.floor(math.log10(extent))
    sizes = [float(f"{digit}e{top - drop}") for drop in range(7) for digit in (5, 2, 1)]
    crowds = (np.bincount(grid_blocks(places, size, lonlat=lonlat)).max() for size in sizes)
    return next((s for s, crowd in zip(sizes, crowds, strict=True) if crowd <= most), sizes[-1])
