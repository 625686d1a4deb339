"""A Gaussian random field over the rows' coordinates."""

import math
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from cvc_torch.effects.base import Covariance, Factors, encode_units, index_of, indicator
from cvc_torch.effects.field import Field
from cvc_torch.effects.field_root import field_root
from cvc_torch.effects.geometry import as_coordinates, grid_blocks, on_sphere, tiles
from cvc_torch.effects.kernels import KERNELS, Kernel
from cvc_torch.inputs import Rows, check_choice, check_flag, check_positive

# The likelihood is exact up to the first size; above it, it is a product over tiles of the second.
_EXACT_ROWS, _TILE_ROWS = 200, 100
_SAMPLED_PAIRS = 500_000


class Spatial(Field):
    """Nearby rows have similar values of a Gaussian field, which is added to their scores.

    Args:
        coords: The place of each row, shape (n, d) with d up to 3.
        regions: The region of each row, shape (n,). Future rows come from new regions.
        block_size: Instead of `regions`, the width of square blocks to cut, in the units of
            `coords` (km with `lonlat`).
        kernel: "gaussian", "exponential", "matern32", "matern52", or a subclass of `nn.Kernel`.
        lonlat: Whether `coords` is longitude then latitude, in degrees. Ranges are then in km.
        shared: True if future rows lie among the present ones; no regions are needed then.
        variance: The field's variance on the link scale, if known; else it is estimated.
        range: The kernel's range, if known; else it is estimated.
        name: The name shown in results.

    Attributes:
        points: The coordinates between which distances are Euclidean, shape (n, d).

    Example:
        >>> Spatial([[0, 0], [1, 1], [9, 9]], block_size=5.0)
        Spatial(3 rows, 2 regions, shared=False, variance=None)
    """

    unit = "region"

    def __init__(
        self,
        coords: Any,
        *,
        regions: Any = None,
        block_size: float | None = None,
        kernel: str | type[Kernel] = "gaussian",
        lonlat: bool = False,
        shared: bool = False,
        variance: float | None = None,
        range: float | None = None,
        name: str | None = None,
    ) -> None:
        checked = as_coordinates(coords, lonlat=check_flag("lonlat", lonlat))
        self.points = on_sphere(checked) if lonlat else checked
        self._coords, self._grid = checked, None if block_size is None else (block_size, lonlat)
        self.range = None if range is None else check_positive("range", range)
        if not (isinstance(kernel, type) and issubclass(kernel, Kernel)):
            kernel = KERNELS[check_choice("kernel", kernel, KERNELS)]
        self.kernel = kernel
        if regions is not None and block_size is not None:
            raise ValueError(f"pass regions or block_size, not both; got block_size={block_size}")
        if regions is not None:
            blocks, self._levels = encode_units("regions", regions)
            if len(blocks) != len(checked):
                raise ValueError(f"regions has {len(blocks)} rows but coords has {len(checked)}")
        elif block_size is not None:
            blocks = grid_blocks(checked, check_positive("block_size", block_size), lonlat=lonlat)
        elif shared:
            blocks = np.zeros(len(checked), np.intp)
        else:
            raise ValueError(
                "Spatial needs regions or block_size, to say what counts as a new place; got "
                "neither. If future rows lie among the present ones, pass shared=True"
            )
        super().__init__(blocks, shared=shared, variance=variance, name=name)
        self.pandas_index = index_of(coords) if regions is None else index_of(regions)

    def take(self, rows: Rows) -> Self:
        subset = super().take(rows)
        subset._coords = self._coords[rows]
        return subset

    def join(self, other: Self) -> Self:
        joined = self.take(np.arange(len(self)))
        joined.points = np.concatenate([self.points, other.points])
        joined._coords, joined._levels = np.concatenate([self._coords, other._coords]), None
        joined.blocks = np.concatenate([self.blocks, other.blocks + self.n_blocks])
        return joined

    def rows_known_to(self, other: Self) -> np.ndarray:
        if self._levels is not None and other._levels is not None:
            return pd.Index(self._levels).isin(other._levels)[self.blocks]
        if self._grid is None:
            return np.zeros(len(self), bool)
        size, lonlat = self._grid
        blocks = grid_blocks(np.concatenate([self._coords, other._coords]), size, lonlat=lonlat)
        return np.isin(blocks[: len(self)], blocks[len(self) :])

    def root(self, covariance: Covariance) -> sparse.csr_array:
        # Regions do not bound a shared field: a row is predicted from all its neighbours.
        blocks = np.zeros_like(self.blocks) if self.shared else self.blocks
        unit = field_root(self.points, blocks, partial(self._correlation, covariance))
        return math.sqrt(covariance.variance) * unit

    def factors(self, covariance: Covariance) -> Factors:
        """A new region still has the mean covariance between regions in common with these."""
        if self.shared:
            return super().factors(covariance)
        between = self._correlation_between_regions(covariance)
        unit = field_root(self.points, self.blocks, partial(self._correlation, covariance), between)
        common = indicator(np.zeros_like(self.blocks), math.sqrt(covariance.variance * between))
        return Factors(math.sqrt(covariance.variance) * unit, common)

    def gpboost_arguments(self) -> dict[str, Any]:
        size = _EXACT_ROWS if len(self) <= _EXACT_ROWS else _TILE_ROWS
        # Without regions, every row is a block of its own, so tiles are patches of neighbours.
        blocks = self.blocks if self.n_blocks > 1 else np.arange(len(self))
        return {
            "gp_coords": self.points - self.points.mean(axis=0),
            "cluster_ids": tiles(self.points, blocks, size),
            **self.kernel.gpboost_arguments,
        }

    def _correlation_between_regions(self, covariance: Covariance) -> float:
        n = len(self)
        if n * n <= _SAMPLED_PAIRS:
            first, second = np.divmod(np.arange(n * n), n)
        else:
            first, second = np.random.default_rng(0).integers(n, size=(2, _SAMPLED_PAIRS))
        apart = self.blocks[first] != self.blocks[second]
        distances = np.linalg.norm(self.points[first[apart]] - self.points[second[apart]], axis=1)
        return float(self._correlation(covariance, distances).mean()) if apart.any() else 0.0
