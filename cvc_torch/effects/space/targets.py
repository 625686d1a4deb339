"""The places at which a model will predict, and how well a study's folds stand for them.

Of a field with correlation k, the targets have this share in common with the data:

    E k(d) / E k(d₀)

Here d is a target's distance to the data, and d₀ a test row's to the training rows of its ordinary
fold. Twins redraw only the rest, so targets that are as near as the test rows need no correction.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from cvc_torch import tuning
from cvc_torch.effects.fold import Fold
from cvc_torch.effects.space.distance_matching import Layout, matched_layout
from cvc_torch.effects.space.distances import distances_under, nearest, quantiles, share_farther
from cvc_torch.effects.space.field_root import Correlation
from cvc_torch.effects.space.geometry import euclidean_points
from cvc_torch.effects.space.pieces import Pieces
from cvc_torch.effects.space.target_map import TargetMap
from cvc_torch.findings.finding import found
from cvc_torch.inputs import Floats, Rows

_KEPT_TARGETS, _DRAWN_PLACES = 10_000, 1500


@dataclass(frozen=True, eq=False)
class Targets:
    """The places to be predicted, with the folds that were matched to them.

    Attributes:
        count: The number of places, of which `coords` is a random sample.
        n_folds: The number of folds that `layout` is for; None if it was made on other rows.
        map: How a study's folds match the places, once it has cut them.
        ordinary_distances: From test to training rows in that study's ordinary folds.
    """

    count: int
    coords: Floats
    lonlat: bool
    layout: Layout
    n_folds: int | None
    map: TargetMap | None = None
    ordinary_distances: Floats | None = None

    @classmethod
    def matched(
        cls, coords: Floats, points: Floats, n_folds: int, *, lonlat: bool
    ) -> tuple["Targets", Rows]:
        """The targets at `coords`, matched with rows at `points`, and those rows' regions."""
        kept = coords[_sample(len(coords), _KEPT_TARGETS)]
        layout, regions = matched_layout(points, _distances(kept, lonlat, points), n_folds)
        return cls(len(coords), kept, lonlat, layout, n_folds), regions

    def rematched(self, points: Floats, n_folds: int) -> tuple["Targets", Rows]:
        """The same for other rows, or for another number of folds."""
        distances = _distances(self.coords, self.lonlat, points)
        layout, regions = matched_layout(points, distances, n_folds)
        return Targets(self.count, self.coords, self.lonlat, layout, n_folds), regions

    def with_pieces(self, pieces: Pieces) -> "Targets":
        """The layout carried over to other rows, until a study matches them afresh."""
        layout = replace(self.layout, pieces=pieces)
        return Targets(self.count, self.coords, self.lonlat, layout, None)

    def are_matched_by(self, folds: Sequence[Fold], points: Floats) -> bool:
        """Whether these folds' test rows lie about as far off as those of the matched folds."""
        layout = self.layout
        random = _mean_root(layout.random_distances)
        way = min(_mean_root(layout.test_distances), _mean_root(layout.target_distances)) - random
        enough = random + tuning.NEARLY_MATCHED * way
        return way > 0 and _mean_root(distances_under(points, folds)) >= enough

    def tested_by(
        self, ordinary: Sequence[Fold], blocked: Sequence[Fold], coords: Floats, regions: Rows
    ) -> "Targets":
        """The targets with the map of a study's folds, whose rows lie at `coords`."""
        rows = _sample(len(coords), _DRAWN_PLACES)
        points = euclidean_points(coords, lonlat=self.lonlat)
        own = distances_under(points, ordinary)
        tested = TargetMap(
            coords[rows],
            regions[rows].astype(np.float64),
            self.coords[:_DRAWN_PLACES],
            self.layout.target_distances,
            distances_under(points, blocked) if blocked else own,
            self.layout.random_distances,
            self.lonlat,
        )
        return replace(self, map=tested, ordinary_distances=own)

    def common_share(self, correlation: Correlation) -> float:
        """The share of the field that the targets have in common with the data."""
        at_targets = float(correlation(self.layout.target_distances).mean())
        tested = self.ordinary_distances
        tested = self.layout.random_distances if tested is None else tested
        at_test_rows = float(correlation(tested).mean())
        if self.layout.pieces.are_rows or at_targets >= at_test_rows:
            return 1.0
        return at_targets / at_test_rows if at_targets > 0 else 0.0

    def too_near(self, tested: Floats, trained: Floats) -> np.ndarray:
        """Which `tested` points lie nearer to the `trained` ones than the targets allow."""
        distances, wanted = nearest(trained, tested), _distances(self.coords, self.lonlat, trained)
        if share_farther(wanted, quantiles(distances)) <= tuning.TOO_NEAR:
            return np.zeros(len(tested), bool)
        ranks = np.argsort(np.argsort(distances, kind="stable"))
        return tuning.LIKE_DISTANCE * distances < wanted[ranks * len(wanted) // len(ranks)]

    def details(self) -> dict[str, float]:
        """The figures of the layout and of the match."""
        if self.map is None:
            return {}
        pieces = self.layout.pieces
        own = {"targets": self.count, "pieces": pieces.count, "near_share": pieces.near_share}
        return own | self.map.details()

    def notes(self) -> list[str]:
        """How well the distances match, and what follows for the estimate."""
        if self.map is None:
            return []
        among, details = self.layout.pieces.are_rows, self.map.details()
        unit = " km" if self.lonlat else ""
        shown = {key: f"{value:.3g}{unit}" for key, value in details.items()}
        text = (
            "Targets lie a median of {target_distance} from the data, and test rows "
            "{test_distance} from the nearest training row. The Wasserstein distance between the "
            "two distributions is {wasserstein}"
        )
        text += "." if among else ", against {random_wasserstein} for random folds."
        notes: list[str] = [found("target_distances", text.format(**shown))]
        if among and details["too_far"] <= tuning.TOO_NEAR:
            text = "The targets lie among the data, so the field needs no correction."
            notes.append(found("targets_among_data", text))
        if share_farther(self.map.test_distances, self.map.target_distances) > tuning.TOO_FAR:
            notes.append(
                found(
                    "targets_nearer",
                    "Many targets lie nearer to the data than the test rows do to the training "
                    "rows, so the estimate may be pessimistic.",
                )
            )
        return notes

    def warnings(self) -> list[str]:
        """Where the folds' distances are much shorter than the targets', or longer than planned."""
        if self.map is None:
            return []
        warnings: list[str] = []
        wanted, tested = self.map.target_distances, self.map.test_distances
        if (share := share_farther(wanted, tested)) > tuning.TOO_NEAR:
            warnings.append(
                found(
                    "targets_too_far",
                    f"{share:.0%} of the targets lie farther from the data than the folds can "
                    "mimic, so the error there may be far above the estimate.",
                )
            )
        planned = np.maximum(wanted, self.layout.test_distances)
        if (share := share_farther(tested, planned)) > tuning.TOO_FAR:
            warnings.append(
                found(
                    "folds_too_far",
                    f"{share:.0%} of the test rows lie much farther from the training rows than "
                    "the targets do from the data, which makes the estimate pessimistic for them.",
                )
            )
        return warnings


def _distances(targets: Floats, lonlat: bool, points: Floats) -> Floats:
    """The distribution of distances from the targets' coordinates to the nearest of `points`."""
    places = np.unique(points, axis=0)
    distances = nearest(places, euclidean_points(targets, lonlat=lonlat))
    if len(places) > 1:
        some = places[_sample(len(places), _DRAWN_PLACES)]
        spacing = np.median(KDTree(places).query(some, 2)[0][:, 1])
        distances[distances < tuning.SAME_PLACE * spacing] = 0
    return quantiles(distances)


def _mean_root(distances: Floats) -> float:
    return float(np.sqrt(distances).mean())


def _sample(count: int, most: int) -> Rows:
    """Up to `most` positions in a random order, which is the same at every call."""
    return np.random.default_rng(0).choice(count, min(count, most), replace=False)
