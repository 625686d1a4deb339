"""What a result keeps of a field with targets: some places, and three distributions."""

from dataclasses import dataclass

import numpy as np

from cvc_torch.effects.space.distances import share_farther, wasserstein
from cvc_torch.inputs import Floats, read_only


@dataclass(frozen=True, eq=False)
class TargetMap:
    """A sample of the rows and of the targets, with the distances to their nearest neighbours.

    The distances are quantiles at evenly spaced levels, in km with `lonlat`.

    Attributes:
        coords: The places of some rows, shape (s, d).
        regions: The region of each of them, shape (s,).
        targets: Some of the targets, shape (t, d).
        target_distances: From the targets to the data.
        test_distances: From test rows to training rows, in the folds behind blocked CV.
        random_distances: The same in random folds.
    """

    coords: Floats
    regions: Floats
    targets: Floats
    target_distances: Floats
    test_distances: Floats
    random_distances: Floats
    lonlat: bool

    def __post_init__(self) -> None:
        for name in vars(self).keys() - {"lonlat"}:
            object.__setattr__(self, name, read_only(getattr(self, name)))

    def details(self) -> dict[str, float]:
        """The median distances, and how far the folds' distribution is from the targets'."""
        return {
            "target_distance": float(np.median(self.target_distances)),
            "test_distance": float(np.median(self.test_distances)),
            "random_distance": float(np.median(self.random_distances)),
            "wasserstein": wasserstein(self.test_distances, self.target_distances),
            "random_wasserstein": wasserstein(self.random_distances, self.target_distances),
            "too_far": share_farther(self.target_distances, self.test_distances),
        }
