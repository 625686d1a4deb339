"""The places at which a model will predict, and how well a study's folds stand for them."""

from dataclasses import dataclass, fields

import numpy as np
from scipy.spatial import KDTree

from cvc_torch.effects.distance_matching import Layout
from cvc_torch.effects.distances import (
    LIKE_DISTANCE,
    TOO_NEAR,
    nearest,
    quantiles,
    share_farther,
    wasserstein,
)
from cvc_torch.effects.geometry import as_points
from cvc_torch.inputs import Floats, Rows, read_only

_KEPT_TARGETS, _DRAWN_PLACES = 10_000, 1500
# A target within this share of the data's spacing from a row is at that row's place.
_SAME_PLACE = 0.01
# Folds are too far if more than this share of the test rows stands for no target.
_TOO_FAR = 0.25


@dataclass(frozen=True, eq=False)
class Targets:
    """The number of places to be predicted, and a random sample of their coordinates."""

    count: int
    coords: Floats
    lonlat: bool

    @classmethod
    def sampled(cls, coords: Floats, *, lonlat: bool) -> "Targets":
        """Enough of the places to show how far they lie from any data."""
        return cls(len(coords), coords[_sample(len(coords), _KEPT_TARGETS)], lonlat)

    def distances_to(self, points: Floats) -> Floats:
        """The distribution of the targets' distances to the nearest of `points`."""
        places = np.unique(points, axis=0)
        distances = nearest(places, as_points(self.coords, lonlat=self.lonlat))
        if len(places) > 1:
            some = places[_sample(len(places), _DRAWN_PLACES)]
            spacing = np.median(KDTree(places).query(some, 2)[0][:, 1])
            distances[distances < _SAME_PLACE * spacing] = 0
        return quantiles(distances)

    def too_near(self, tested: Floats, trained: Floats) -> np.ndarray:
        """Which `tested` points lie nearer to the `trained` ones than the targets allow."""
        distances, wanted = nearest(trained, tested), self.distances_to(trained)
        if share_farther(wanted, quantiles(distances)) <= TOO_NEAR:
            return np.zeros(len(tested), bool)
        ranks = np.argsort(np.argsort(distances, kind="stable"))
        return LIKE_DISTANCE * distances < wanted[ranks * len(wanted) // len(ranks)]


@dataclass(frozen=True, eq=False)
class TargetMap:
    """A sample of the rows and of the targets, with three distributions of nearest distances.

    The distributions are quantiles at evenly spaced levels, in km with `lonlat`.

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
        for field in fields(self)[:-1]:
            object.__setattr__(self, field.name, read_only(getattr(self, field.name)))

    @classmethod
    def of(
        cls, coords: Floats, regions: Rows, targets: Targets, layout: Layout, tested: Floats
    ) -> "TargetMap":
        """The map of a bounded number of places, given the distances of the `tested` rows."""
        rows = _sample(len(coords), _DRAWN_PLACES)
        return cls(
            coords[rows],
            regions[rows].astype(np.float64),
            targets.coords[:_DRAWN_PLACES],
            layout.target_distances,
            tested,
            layout.random_distances,
            targets.lonlat,
        )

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

    def notes(self, layout: Layout) -> list[str]:
        """How well the distances match, and what follows for the estimate."""
        among = layout.pieces.are_rows
        details = self.details()
        shown = {key: f"{value:.3g}{' km' * self.lonlat}" for key, value in details.items()}
        text = (
            "Targets lie a median of {target_distance} from the data, and test rows "
            "{test_distance} from the nearest training row. The Wasserstein distance between the "
            "two distributions is {wasserstein}"
        )
        text += "." if among else ", against {random_wasserstein} for random folds."
        notes = [text.format(**shown)]
        if among and details["too_far"] <= TOO_NEAR:
            notes.append("The targets lie among the data, so the field needs no correction.")
        if share_farther(self.test_distances, self.target_distances) > _TOO_FAR:
            notes.append(
                "Many targets lie nearer to the data than the test rows do to the training rows, "
                "so the estimate may be pessimistic."
            )
        return notes

    def warnings(self, layout: Layout) -> list[str]:
        """Where the folds' distances are much shorter than the targets', or longer than planned."""
        found = []
        if (share := self.details()["too_far"]) > TOO_NEAR:
            found.append(
                f"{share:.0%} of the targets lie farther from the data than the folds can mimic, "
                "so the error there may be far above the estimate. Leave the farthest out of the "
                "map, or collect data near them; plot_map() shows the distances."
            )
        planned = np.maximum(self.target_distances, layout.test_distances)
        if (share := share_farther(self.test_distances, planned)) > _TOO_FAR:
            found.append(
                f"{share:.0%} of the test rows lie much farther from the training rows than the "
                "targets do from the data, which makes the estimate pessimistic for them. If cv "
                "holds whole areas out, use random folds, such as cv=10; if another effect does, "
                "check that the targets will be new to it."
            )
        return found


def _sample(count: int, most: int) -> Rows:
    """Up to `most` positions in a random order, which is the same at every call."""
    return np.random.default_rng(0).choice(count, min(count, most), replace=False)
