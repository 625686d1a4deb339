"""Random intercepts for groups of rows."""

import copy
import math
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from cvc_torch.effects.base import Covariance, Effect, encode_units, index_of, indicator
from cvc_torch.inputs import Rows, as_numeric


class Clusters(Effect):
    """Rows with the same label share one Gaussian intercept.

    Args:
        labels: The cluster of each row, shape (n,): ints, strings, tuples or a categorical. For
            nested clusters, labels must be unique across their parents.
        shared: False if future rows come from new clusters, True if from these.
        variance: The intercept's variance on the link scale, if known; else it is estimated.
        name: The name shown in results; by default that of a pandas Series.
        features: Rows of a cluster that are near in these features, shape (n, ...), may be more
            alike than its other rows. By default they are the inputs, or a net's own embedding.
            False keeps to one intercept per cluster.

    Example:
        >>> Clusters(["ann", "bo", "ann"], variance=1.0)
        Clusters(3 rows, 2 clusters, shared=False, variance=1.0)
    """

    constant_in_blocks = True
    features: np.ndarray | bool = True

    def __init__(
        self,
        labels: Any,
        *,
        shared: bool = False,
        variance: float | None = None,
        name: str | None = None,
        features: Any = None,
    ) -> None:
        blocks, self._levels = encode_units("Clusters labels", labels)
        if name is None and isinstance(labels, pd.Series) and labels.name is not None:
            name = str(labels.name)
        super().__init__(blocks, shared=shared, variance=variance, name=name)
        self.pandas_index = index_of(labels)
        if isinstance(features, bool | np.bool_):
            self.features = bool(features)
        elif features is not None:
            self.features = _checked_features(features, len(blocks), variance)

    def take(self, rows: Rows) -> Self:
        subset = super().take(rows)
        if isinstance(self.features, np.ndarray):
            subset.features = self.features[rows]
        return subset

    def join(self, other: Self) -> Self:
        joined = copy.copy(self)
        labels = np.concatenate([own.unit_labels[own.blocks] for own in (self, other)])
        joined.blocks, joined._levels = pd.factorize(labels)
        joined.features, joined.pandas_index = False, None
        return joined

    def rows_known_to(self, other: Self) -> np.ndarray:
        # One file may have given 7 where the other gave "7".
        own, others = (pd.Index(e.unit_labels).astype(str) for e in (self, other))
        return super().rows_known_to(other) | own.isin(others)[self.blocks]

    def root(self, covariance: Covariance) -> sparse.csr_array:
        return indicator(self.blocks, math.sqrt(covariance.variance))

    def gpboost_arguments(self) -> dict[str, Any]:
        return {"group_data": self.blocks}


def _times_as_numbers(features: Any) -> Any:
    """Dates and durations as seconds since the earliest, alone or among a table's columns."""
    if isinstance(features, pd.DataFrame):
        return features.apply(_times_as_numbers)
    if getattr(getattr(features, "dtype", None), "kind", "") in ("m", "M"):
        return (features - features.min()) / np.timedelta64(1, "s")
    return features


def _checked_features(features: Any, n_rows: int, variance: float | None) -> np.ndarray:
    if variance is not None:
        raise ValueError(
            f"variance={variance} describes one intercept per cluster, which features= would go "
            "beyond; pass one of the two"
        )
    if isinstance(features, str):
        raise TypeError(f"features must be an array with a row per row, or False; got {features!r}")
    array = as_numeric("features", _times_as_numbers(features))
    if array.shape[:1] != (n_rows,):
        raise ValueError(f"features has shape {array.shape} but labels has {n_rows} rows")
    if (array == array[0]).all():
        raise ValueError("features is constant, so it cannot tell which rows look alike")
    return array
