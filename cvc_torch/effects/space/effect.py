"""A Gaussian random field over the rows' coordinates."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import sparse

from cvc_torch.effects.base import Covariance, Factors, index_of
from cvc_torch.effects.field import Field
from cvc_torch.effects.fold import Fold
from cvc_torch.effects.kernels import KERNELS, Kernel
from cvc_torch.effects.partitions import indicator
from cvc_torch.effects.space.field_root import MAX_RANK, field_root
from cvc_torch.effects.space.geometry import as_coordinates, euclidean_points, grid_blocks, tiles
from cvc_torch.effects.space.pieces import Pieces
from cvc_torch.effects.space.target_checks import as_targets
from cvc_torch.effects.space.target_map import TargetMap
from cvc_torch.effects.space.targets import Targets
from cvc_torch.inputs import Floats, Rows, check_choice, check_flag, check_positive
from cvc_torch.inputs.frames import column_names
from cvc_torch.inputs.ids import encode_units, ids_among

# The likelihood is exact up to the first size; above it, it is a product over tiles of the second.
_EXACT_ROWS, _TILE_ROWS = 200, 100
_SAMPLED_PAIRS = 500_000
# Targets are matched with this many folds until a study asks for another number.
_FOLDS = 10
# A root over the whole map has about this many entries at most, unless its rank would be tiny.
_ROOT_ENTRIES, _LEAST_RANK = 4_000_000, 24


class Spatial(Field):
    """Nearby rows have similar values of a Gaussian field, which is added to their scores.

    Args:
        coords: The place of each row, shape (n, d) with d up to 3.
        regions: The region of each row, shape (n,). Future rows come from new regions.
        block_size: Instead of `regions`, the width of square blocks to cut, in the units of
            `coords` (km with `lonlat`).
        targets: Instead of either, the places at which the model will predict, shape (m, d).
            Blocked folds are then laid out so that test rows lie as far from the training rows
            as these places do from the data.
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
    _targets: Targets | None = None

    def __init__(
        self,
        coords: Any,
        *,
        regions: Any = None,
        block_size: float | None = None,
        targets: Any = None,
        kernel: str | type[Kernel] = "gaussian",
        lonlat: bool = False,
        shared: bool = False,
        variance: float | None = None,
        range: float | None = None,
        name: str | None = None,
    ) -> None:
        checked = as_coordinates(coords, lonlat=check_flag("lonlat", lonlat))
        self.points = euclidean_points(checked, lonlat=lonlat)
        self._coords, self._grid = checked, None if block_size is None else (block_size, lonlat)
        self.range = None if range is None else check_positive("range", range)
        if not (isinstance(kernel, type) and issubclass(kernel, Kernel)):
            kernel = KERNELS[check_choice("kernel", kernel, KERNELS)]
        self.kernel = kernel
        if regions is not None and block_size is not None:
            raise ValueError(f"pass regions or block_size, not both; got block_size={block_size}")
        if targets is not None:
            _check_only_targets(regions=regions, block_size=block_size, shared=shared or None)
            places = as_targets(targets, checked, column_names(coords), lonlat=lonlat)
            self._targets, blocks = Targets.matched(places, self.points, _FOLDS, lonlat=lonlat)
        elif regions is not None:
            blocks, self._levels = encode_units("regions", regions)
            if len(blocks) != len(checked):
                raise ValueError(f"regions has {len(blocks)} rows but coords has {len(checked)}")
        elif block_size is not None:
            blocks = grid_blocks(checked, check_positive("block_size", block_size), lonlat=lonlat)
        elif shared:
            blocks = np.zeros(len(checked), np.intp)
        else:
            raise ValueError(
                "Spatial needs regions or block_size, to say what counts as a new place, or the "
                "targets to be predicted; got none. If future rows lie among the present ones, "
                "pass shared=True"
            )
        super().__init__(blocks, shared=shared, variance=variance, name=name)
        self.pandas_index = index_of(coords) if regions is None else index_of(regions)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # Release 0.1 pickled the points alone.
        if "_coords" not in state:
            self._coords, self._grid = self.points, None

    @property
    def is_predicted(self) -> bool:
        return self.shared or self._targets is not None

    @property
    def target_map(self) -> TargetMap | None:
        """With `targets`, how a study's folds match them, once it has cut the folds."""
        return self._targets.map if self._targets else None

    def adapted_to(self, residuals: Callable[[], Floats], n_folds: int) -> Self:
        if self._targets is None or self._targets.n_folds == n_folds:
            return self
        adapted = copy.copy(self)
        adapted._targets, adapted.blocks = self._targets.rematched(self.points, n_folds)
        return adapted

    def blocked_fold_count(self, n_folds: int) -> int:
        if self._targets is None:
            return super().blocked_fold_count(n_folds)
        return self._pieces.fold_count(n_folds)

    def rows_linked_to(self, rows: Rows) -> np.ndarray:
        return self._pieces.linked_to(rows) if self._targets else super().rows_linked_to(rows)

    def deal_rows(self, count: int, seed: int, classes: Floats | None = None) -> Rows:
        if self._targets is None:
            return super().deal_rows(count, seed, classes)
        return self._pieces.deal(count)

    def is_held_out_by(self, folds: Sequence[Fold]) -> bool:
        matched = self._targets is not None and self._targets.are_matched_by(folds, self.points)
        return matched or super().is_held_out_by(folds)

    def tested_by(self, ordinary: Sequence[Fold], blocked: Sequence[Fold]) -> Self:
        if self._targets is None:
            return self
        tested = copy.copy(self)
        tested._targets = self._targets.tested_by(ordinary, blocked, self._coords, self.blocks)
        return tested

    def design_notes(self) -> list[str]:
        return self._targets.notes() if self._targets else []

    def design_warnings(self) -> list[str]:
        return self._targets.warnings() if self._targets else []

    def design_details(self) -> dict[str, float | str]:
        details: dict[str, float | str] = {**self._targets.details()} if self._targets else {}
        # Only degrees become points with more columns than they had.
        if self.points.shape[1] > self._coords.shape[1]:
            details["range_unit"] = "km"
        return details

    def take(self, rows: Rows) -> Self:
        subset = super().take(rows)
        subset._coords = self._coords[rows]
        if self._targets:
            subset._targets = self._targets.with_pieces(self._pieces.take(rows))
        return subset

    def join(self, other: Self) -> Self:
        joined = self.take(np.arange(len(self)))
        joined.points = np.concatenate([self.points, other.points])
        joined._coords, joined._levels = np.concatenate([self._coords, other._coords]), None
        joined.blocks = np.concatenate([self.blocks, other.blocks + self.n_blocks])
        if self._targets:
            joined._targets = self._targets.with_pieces(self._pieces.join(other._pieces))
        return joined

    def rows_known_to(self, other: Self) -> np.ndarray:
        if self._targets is not None:
            return self._targets.too_near(self.points, other.points)
        if self._levels is not None and other._levels is not None:
            return ids_among(self._levels, other._levels)[self.blocks]
        if self._grid is None:
            return np.zeros(len(self), bool)
        size, lonlat = self._grid
        blocks = grid_blocks(np.concatenate([self._coords, other._coords]), size, lonlat=lonlat)
        return np.isin(blocks[: len(self)], blocks[len(self) :])

    def root(self, covariance: Covariance) -> sparse.csr_array:
        # Regions do not bound a field that is predicted, as all of a row's neighbours help.
        blocks = np.zeros_like(self.blocks) if self.is_predicted else self.blocks
        affordable = int(np.clip(_ROOT_ENTRIES // len(self), _LEAST_RANK, MAX_RANK))
        rank = affordable if self._targets else MAX_RANK
        correlation = partial(self._correlation, covariance)
        unit = field_root(self.points, blocks, correlation, max_rank=rank)
        return math.sqrt(covariance.variance) * unit

    def factors(self, covariance: Covariance) -> Factors:
        """New places still have part of the field in common with the data.

        For a new region that is the mean covariance between regions. For targets it is a share of
        the whole field, which falls with their distance.
        """
        if self.shared:
            return super().factors(covariance)
        if self._targets:
            root = self.root(covariance)
            share = self._targets.common_share(partial(self._correlation, covariance))
            return Factors(math.sqrt(1 - share) * root, math.sqrt(share) * root)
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

    @property
    def _pieces(self) -> Pieces:
        return self._targets.layout.pieces if self._targets else Pieces.of_one_size(self.blocks)

    def _correlation_between_regions(self, covariance: Covariance) -> float:
        n = len(self)
        if n * n <= _SAMPLED_PAIRS:
            first, second = np.divmod(np.arange(n * n), n)
        else:
            first, second = np.random.default_rng(0).integers(n, size=(2, _SAMPLED_PAIRS))
        apart = self.blocks[first] != self.blocks[second]
        distances = np.linalg.norm(self.points[first[apart]] - self.points[second[apart]], axis=1)
        return float(self._correlation(covariance, distances).mean()) if apart.any() else 0.0


def _check_only_targets(**others: Any) -> None:
    for name, value in others.items():
        if value is not None:
            got = "" if name == "regions" else f"; got {name}={value}"
            raise ValueError(
                f"pass targets or {name}, not both, as the targets decide what is held out{got}"
            )
