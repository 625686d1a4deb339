"""Random intercepts and slopes for groups of rows."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from cvc_torch.effects.base import Covariance, Effect, index_of
from cvc_torch.effects.clusters.slopes import Slope, SlopeColumns, split_variances
from cvc_torch.effects.partitions import indicator
from cvc_torch.inputs import Rows, as_numeric, as_pandas
from cvc_torch.inputs.frames import without_arrow
from cvc_torch.inputs.ids import encode_units, ids_among


class Clusters(Effect):
    """Rows with the same label share one Gaussian intercept, and a slope in any given columns.

    Args:
        labels: The cluster of each row, shape (n,): ints, strings, tuples or a categorical. For
            nested clusters, labels must be unique across their parents.
        shared: False if future rows come from new clusters, True if from these.
        variance: The intercept's variance on the link scale, if known; else it is estimated. With
            slopes it may list the intercept's and then each slope's, with None for the unknown.
        name: The name shown in results; by default that of a pandas Series.
        features: Rows of a cluster that are near in these features, shape (n, ...), may be more
            alike than its other rows. By default they are the inputs, or a net's own embedding.
            False keeps to one intercept per cluster.
        slopes: Columns whose coefficients differ by cluster, shape (n,) or (n, k), independently
            of each other and of the intercept. Dates and durations count in days. The intercept
            is the cluster's level where the columns are 0, except that dates, and numbers such as
            years that lie over 10 standard deviations from 0, are measured from their mean.

    Example:
        >>> Clusters(["ann", "bo", "ann"], variance=1.0)
        Clusters(3 rows, 2 clusters, shared=False, variance=1.0)
    """

    constant_in_blocks = True
    features: np.ndarray | bool = True
    _random_slopes: SlopeColumns | None = None

    def __init__(
        self,
        labels: Any,
        *,
        shared: bool = False,
        variance: float | Sequence[float | None] | None = None,
        name: str | None = None,
        features: Any = None,
        slopes: Any = None,
    ) -> None:
        blocks, self._levels = encode_units("Clusters labels", labels)
        if name is None and isinstance(column := as_pandas(labels), pd.Series):
            name = None if column.name is None else str(column.name)
        intercept, others = split_variances(variance)
        super().__init__(blocks, shared=shared, variance=intercept, name=name)
        self.pandas_index = index_of(labels)
        if slopes is not None:
            self._random_slopes = SlopeColumns.checked(slopes, others, len(blocks))
            self.pandas_index = _common_index(index_of(labels), index_of(slopes))
        elif others:
            raise ValueError(f"variance must be one number if there are no slopes, got {variance}")
        if isinstance(features, bool | np.bool_):
            self.features = bool(features)
        elif features is not None:
            self.features = _checked_features(features, len(blocks), variance)

    def __repr__(self) -> str:
        slopes = self._random_slopes
        return f"{super().__repr__()[:-1]}, slopes={slopes})" if slopes else super().__repr__()

    def slope_terms(self) -> tuple[Effect, ...]:
        if (slopes := self._random_slopes) is None:
            return ()
        columns = zip(slopes.covariates.T, slopes.variances, slopes.names, strict=True)
        return tuple(
            Slope(self.blocks, covariate, shared=self.shared, variance=variance, name=name)
            for covariate, variance, name in columns
        )

    def without_slopes(self) -> Self:
        if self._random_slopes is None:
            return self
        intercept = copy.copy(self)
        del intercept._random_slopes
        return intercept

    def check_identifiable(self, name: str) -> None:
        super().check_identifiable(name)
        if self._random_slopes:
            self._random_slopes.check_identifiable(name, self.blocks)

    def design_notes(self) -> list[str]:
        return self._random_slopes.origin_notes() if self._random_slopes else []

    def take(self, rows: Rows) -> Self:
        subset = super().take(rows)
        if isinstance(self.features, np.ndarray):
            subset.features = self.features[rows]
        if self._random_slopes:
            subset._random_slopes = self._random_slopes.take(rows)
        return subset

    def join(self, other: Self) -> Self:
        joined = copy.copy(self)
        labels = np.concatenate([own.unit_labels[own.blocks] for own in (self, other)])
        joined.blocks, joined._levels = encode_units("Clusters labels, with the new rows,", labels)
        joined.features, joined.pandas_index = False, None
        if self._random_slopes:
            joined._random_slopes = self._random_slopes.join(other._random_slopes)
        return joined

    def rows_known_to(self, other: Self) -> np.ndarray:
        return ids_among(self.unit_labels, other.unit_labels)[self.blocks]

    def root(self, covariance: Covariance) -> sparse.csr_array:
        return indicator(self.blocks, math.sqrt(covariance.variance))

    def gpboost_arguments(self) -> dict[str, Any]:
        return {"group_data": self.blocks}


def _common_index(labels: pd.Index | None, slopes: pd.Index | None) -> pd.Index | None:
    if labels is None or slopes is None:
        return slopes if labels is None else labels
    if not labels.equals(slopes) and labels.isin(slopes).all():
        raise ValueError(
            "labels and slopes have their pandas indexes in different orders, but rows are "
            "matched by position; put them in one order with .loc, or pass arrays"
        )
    return labels


def _times_as_numbers(features: Any) -> Any:
    """Dates and durations as seconds since the earliest, alone or among a table's columns."""
    if isinstance(features, pd.DataFrame):
        return features.apply(_times_as_numbers)
    if getattr(getattr(features, "dtype", None), "kind", "") in ("m", "M"):
        features = without_arrow(features) if isinstance(features, pd.Series) else features
        return np.asarray((features - features.min()) / np.timedelta64(1, "s"))
    return features


def _checked_features(features: Any, n_rows: int, variance: Any) -> np.ndarray:
    if variance is not None:
        raise ValueError(
            f"variance={variance} describes one intercept per cluster, which features= would go "
            "beyond; pass one of the two"
        )
    if isinstance(features, str):
        raise TypeError(f"features must be an array with a row per row, or False; got {features!r}")
    array = as_numeric("features", _times_as_numbers(as_pandas(features)))
    if array.shape[:1] != (n_rows,):
        raise ValueError(f"features has shape {array.shape} but labels has {n_rows} rows")
    if (array == array[0]).all():
        raise ValueError("features is constant, so it cannot tell which rows look alike")
    return array
