"""An orthonormal basis for the features, which makes their units and collinearity harmless."""

from dataclasses import dataclass

import numpy as np

from cvc_torch.inputs import Floats, Rows

# Directions with less than this share of the largest variance count as collinear.
_COLLINEAR = 1e-12


@dataclass(frozen=True, eq=False)
class Basis:
    """Maps features to a column of ones and uncorrelated columns of variance 1.

    Attributes:
        centre: The mean of each feature, shape (p,).
        rotation: From centred features to the columns after the first, shape (p, rank).
        redundant: The features that are constant or take part in a linear dependence.
    """

    centre: Floats
    rotation: Floats
    redundant: Rows

    @classmethod
    def of(cls, features: Floats) -> "Basis":
        """The basis for the rows of `features`, shape (n, p)."""
        centre = features.mean(axis=0)
        centred = features - centre
        covariance = centred.T @ centred / len(features)
        spread = np.sqrt(covariance.diagonal())
        varies = spread > 1e-13 * np.abs(centre)
        scale = np.divide(1, spread, out=np.zeros_like(spread), where=varies)
        values, vectors = np.linalg.eigh(covariance * np.outer(scale, scale))
        kept = values > _COLLINEAR * values.max(initial=0)
        redundant = np.flatnonzero((vectors[:, ~kept] ** 2).sum(axis=1) > 1e-8)
        return cls(centre, scale[:, None] * vectors[:, kept] / np.sqrt(values[kept]), redundant)

    def columns(self, features: Floats) -> Floats:
        """The design matrix, shape (n, 1 + rank)."""
        design = np.ones((len(features), 1 + self.rotation.shape[1]))
        design[:, 1:] = (features - self.centre) @ self.rotation
        return design

    def original(self, coefficients: Floats) -> tuple[float, Floats]:
        """The intercept and coefficients on the features, from those on the design matrix."""
        slopes = self.rotation @ coefficients[1:]
        return float(coefficients[0] - self.centre @ slopes), slopes
