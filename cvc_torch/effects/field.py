"""A Gaussian field with covariance variance · correlation(distance / range) between rows."""

import math
from typing import Self

import numpy as np

from cvc_torch.effects.base import Covariance, Effect
from cvc_torch.effects.kernels import Kernel
from cvc_torch.families import on_arrays
from cvc_torch.inputs import Floats, Rows


class Field(Effect):
    """What fields in space and in time have in common.

    Attributes:
        points: The coordinates between which distances are Euclidean, shape (n, d).
        kernel: Gives the correlation at a distance.
        range: The kernel's range if it is known, else None.
    """

    points: Floats
    kernel: type[Kernel]
    range: float | None

    @property
    def links_rows(self) -> bool:
        return True

    @property
    def row_points(self) -> Floats:
        return self.points

    @property
    def fits_by_moments(self) -> bool:
        return True

    def known(self) -> tuple[float | None, ...]:
        return (self.variance, self.range)

    def take(self, rows: Rows) -> Self:
        subset = super().take(rows)
        subset.points = self.points[rows]
        return subset

    def candidate_covariances(self) -> list[Covariance]:
        if self.range is not None:
            return [Covariance(1.0, self.range)]
        extent = float(np.linalg.norm(np.ptp(self.points, axis=0))) or 1.0
        return [Covariance(1.0, extent * 2 ** (-step / 2)) for step in range(1, 28)]

    def covariance_of(self, covariance: Covariance, first: Rows, second: Rows) -> Floats:
        distances = np.linalg.norm(self.points[first] - self.points[second], axis=1)
        return covariance.variance * self._correlation(covariance, distances)

    def _correlation(self, covariance: Covariance, distances: Floats) -> Floats:
        return on_arrays(self.kernel.correlation, distances / (covariance.range or math.nan))
