"""The paper's simulated design: entities seen on several days, with an intercept for each."""

from dataclasses import dataclass
from typing import Self

import numpy as np

import cvc_torch as cvc
from cvc_torch.inputs import Floats, Rows

ROWS_PER_ENTITY = 11


@dataclass(frozen=True, eq=False)
class Panel:
    """The entity and the day of each row."""

    entity: Rows
    day: Rows

    @classmethod
    def draw(cls, entities: int, days: int, rng: np.random.Generator) -> Self:
        """Rows dealt to the days in turn: on five days, an entity's 11 fall as 2, 2, 2, 2 and 3."""
        rows = rng.permutation(entities * ROWS_PER_ENTITY)
        return cls(rows // ROWS_PER_ENTITY, rows % days)

    def __len__(self) -> int:
        return len(self.entity)

    def normals(self, rng: np.random.Generator, *shape: int) -> tuple[Floats, Floats]:
        """Standard normals of this shape for each entity and each day, by row."""
        return tuple(rng.normal(size=(of.max() + 1, *shape))[of] for of in (self.entity, self.day))

    def effects(
        self, *, same_entities: bool = False, variances: tuple = (None, None)
    ) -> list[cvc.Clusters]:
        """Both effects. Future rows come from new days, and by default from new entities."""
        return [
            cvc.Clusters(self.entity, shared=same_entities, variance=variances[0], name="entity"),
            cvc.Clusters(self.day, variance=variances[1], name="day"),
        ]


def normal_rule(variance: float) -> tuple[Floats, Floats]:
    """Nodes and weights for the mean of a function of N(0, `variance`)."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    return np.sqrt(variance) * nodes, weights / weights.sum()
