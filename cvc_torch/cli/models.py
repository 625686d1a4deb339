"""The learners, features and metrics that `cvc-torch evaluate` hands to `cross_validate`."""

import math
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

from cvc_torch.cli.effects import naming_flags
from cvc_torch.cli.features import MOST_CATEGORIES
from cvc_torch.cli.sample import Sample
from cvc_torch.effects.base import Effect
from cvc_torch.effects.field import Field
from cvc_torch.families import as_family
from cvc_torch.learners.glmm.estimator import GLMM
from cvc_torch.learners.gpboost import GPBoostLearner
from cvc_torch.learners.net.learner import NetLearner
from cvc_torch.learners.net.mixed.plan import suits_family
from cvc_torch.learners.preprocessed import Preprocessed
from cvc_torch.metrics.resolving import as_measures
from cvc_torch.tables.errors import quote_some

METRIC_FLAGS = {"^metrics": "--metrics", ", or your own.*": ""}
# Batches grow with the table, so that a net takes about as many steps on a small one.
_BATCHES, _BATCH_LIMITS = 40, (8, 1000)


def build_learner(model: str, sample: Sample, effects: Sequence[Effect]) -> Preprocessed:
    """The named model, behind an encoder that is fitted inside each fold."""
    if model == "glmm":
        return Preprocessed(_encoder(), GLMM())
    if model == "boost":
        return Preprocessed(_encoder(), GPBoostLearner(boosted=True))
    family = sample.target.family
    # Counts cannot be standardised, so the net starts near their log mean; it centres an offset
    # itself. Rounding keeps the test rows from leaking into the fit.
    start = round(math.log(sample.y.mean())) if family == "poisson" else 0
    outputs = len(np.unique(sample.y)) if sample.target.is_categorical else 1
    net = NetLearner(
        partial(_perceptron, start, outputs),
        epochs=20,
        batch_size=int(np.clip(len(sample.y) // _BATCHES, *_BATCH_LIMITS)),
        # Effect columns are not features, so only a mixed net can gain from known groups or places.
        mixed=_can_be_mixed(sample, effects) and any(effect.is_predicted for effect in effects),
    )
    return Preprocessed(_encoder(), net, scale_target=family == "gaussian")


def build_features(sample: Sample, effects: Sequence[Effect]) -> tuple[pd.DataFrame, list[str]]:
    """The features, with the known groups and places among them if no mixed net can learn those."""
    known = [effect for effect in effects if effect.is_predicted]
    if not known or _can_be_mixed(sample, effects):
        return sample.X, []
    columns: dict[str, Any] = {}
    for effect in known:
        if isinstance(effect, Field):
            columns |= {f"{effect.name} (axis {i})": own for i, own in enumerate(effect.points.T)}
        else:
            columns[f"{effect.name} (group)"] = effect.blocks.astype(str)
    note = (
        "A mixed net for several classes takes only groups without slopes, so a plain net gets "
        f"{quote_some([str(effect.name) for effect in known])} among its features."
    )
    return sample.X.assign(**columns), [note]


def metric_names(typed: Sequence[str]) -> list[str] | None:
    """The names after --metrics, in any letter case and perhaps with commas."""
    return list(dict.fromkeys(" ".join(typed).lower().replace(",", " ").split())) if typed else None


def choose_metrics(typed: Sequence[str], sample: Sample) -> list[str] | None:
    """The same, once checked."""
    if (names := metric_names(typed)) is None:
        return None
    family = as_family(sample.target.family)
    labels = family.encode(sample.labels)
    with naming_flags(METRIC_FLAGS):
        as_measures(names, family.for_labels(labels), labels)
    return names


def _can_be_mixed(sample: Sample, effects: Sequence[Effect]) -> bool:
    family = as_family(sample.target.family)
    return all(suits_family(effect, family) for effect in effects)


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
        max_categories=MOST_CATEGORIES,
        handle_unknown="infrequent_if_exist",
        sparse_output=False,
    )
    return make_column_transformer(
        (numbers, make_column_selector(dtype_include="number")),
        (categories, make_column_selector(dtype_exclude="number")),
    )
