"""Random intercepts for groups of rows."""

import copy
import math
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from cvc_torch.effects.base import Covariance, Effect, encode_units, indicator
from cvc_torch.inputs import Rows


class Clusters(Effect):
    """Rows with the same label share one Gaussian intercept.

    Args:
        labels: The cluster of each row, shape (n,): ints, strings or a categorical. For nested
            clusters, labels must be unique across their parents.
        shared: False if future rows come from new clusters, True if from these.
        variance: The intercept's variance on the link scale, if known; else it is estimated.
        name: The name shown in results; by default that of a pandas Series.

    Example:
        >>> Clusters(["ann", "bo", "ann"], variance=1.0)
        Clusters(3 rows, 2 clusters, shared=False, variance=1.0)
    """

    constant_in_blocks = True

    def __init__(
        self,
        labels: Any,
        *,
        shared: bool = False,
        variance: float | None = None,
        name: str | None = None,
    ) -> None:
        blocks, self._levels = encode_units("Clusters labels", labels)
        if name is None and isinstance(labels, pd.Series) and labels.name is not None:
            name = str(labels.name)
        super().__init__(blocks, shared=shared, variance=variance, name=name)

    def take(self, rows: Rows) -> Self:
        subset = copy.copy(self)
        subset.blocks, kept = pd.factorize(self.blocks[rows])
        subset._levels = self._levels[kept]
        return subset

    def join(self, other: Self) -> Self:
        joined = copy.copy(self)
        labels = np.concatenate([self._levels[self.blocks], other._levels[other.blocks]])
        joined.blocks, joined._levels = pd.factorize(labels)
        return joined

    def root(self, covariance: Covariance) -> sparse.csr_array:
        return indicator(self.blocks, math.sqrt(covariance.variance))

    def gpboost_arguments(self) -> dict[str, Any]:
        return {"group_data": self.blocks}
