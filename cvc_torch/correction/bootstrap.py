"""The paired parametric bootstrap.

w_cv is the mean over rows of Cov(L2(out-of-fold prediction), y). For twins that differ only in the
new effects, (l¹ − l²)(m¹ − m²)/2 is unbiased for that covariance, so one pair of fits per fold
replaces hundreds.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvc_torch.correction.simulator import Draw, Simulator
from cvc_torch.effects.folds import Fold
from cvc_torch.exceptions import FitError
from cvc_torch.inputs import Floats
from cvc_torch.learners.protocol import Fit, Scores
from cvc_torch.learners.running import NOT_FINITE
from cvc_torch.seeding import derive_seed, stream

# Pairs are drawn and fitted in batches that hold about this many labels.
_BATCH_LABELS = 2**22


@dataclass(frozen=True, eq=False)
class Pair:
    """Twin data sets, the fold on which to fit them, and the seed that both fits share."""

    fold_index: int
    fold: Fold
    draw: Draw
    seed: int

    def fits(self) -> list[Fit]:
        """The two fits."""
        train, test = self.fold.train, self.fold.test
        return [Fit(train, labels[train], test, self.seed) for labels in self.draw.labels]

    def replicate(self, first: Scores, second: Scores) -> "Replicate":
        """What the estimates need of this pair, given the scores of its two fits."""
        half_gap = (self.draw.means[0] - self.draw.means[1]) / 2
        return Replicate(self.fold_index, first, second, half_gap[self.fold.test], half_gap.mean())


@dataclass(frozen=True, eq=False)
class Replicate:
    """One pair's scores on its fold's test rows, and half the gap between their true means."""

    fold_index: int
    first: Scores
    second: Scores
    half_gap: Floats
    # The mean of the half gap over all rows, tested or not.
    level: float = 0.0

    def centred(self) -> "Replicate":
        """The replicate for a ranking, which gains nothing when all labels and scores rise."""
        return replace(self, half_gap=self.half_gap - self.level, level=0.0)

    @property
    def usable(self) -> bool:
        """Whether both fits gave finite scores."""
        return NOT_FINITE not in (self.first.trouble, self.second.trouble)

    def covariance(self, slope: Callable[[Floats], Floats]) -> float:
        """This pair's estimate of w_cv for a loss whose L2 is `slope`; NaN if it is unusable."""
        if not self.usable:
            return np.nan
        return float(
            np.mean((slope(self.first.values) - slope(self.second.values)) * self.half_gap)
        )


def draw_pair(simulator: Simulator, folds: Sequence[Fold], index: int, seed: int) -> Pair:
    """Pair number `index`, which depends on no other. Folds take turns, in a shuffled order."""
    fold_index = int(stream(seed, "fold order").permutation(len(folds))[index % len(folds)])
    draw = simulator.draw(stream(seed, "pair", index))
    return Pair(fold_index, folds[fold_index], draw, derive_seed(seed, "twin", index))


def paired_bootstrap(
    refit: Callable[[Sequence[Pair]], Sequence[Scores]],
    simulator: Simulator,
    folds: Sequence[Fold],
    pairs: int,
    seed: int,
) -> list[Replicate]:
    """Draw `pairs` pairs; `refit` returns the scores of each pair's two fits in turn."""
    # Pairs of one fold go together, as an approximation can share its work among them.
    order = sorted(range(pairs), key=lambda index: index % len(folds))
    size = max(1, _BATCH_LABELS // (2 * len(simulator.scores)))
    replicates: dict[int, Replicate] = {}
    for start in range(0, pairs, size):
        indices = order[start : start + size]
        batch = [draw_pair(simulator, folds, index, seed) for index in indices]
        scores = refit(batch)
        replicates.update(
            zip(indices, map(Pair.replicate, batch, scores[::2], scores[1::2]), strict=True)
        )
    failed = sum(not replicate.usable for replicate in replicates.values())
    if 2 * failed >= pairs:
        raise FitError(
            f"{failed} of {pairs} bootstrap pairs diverged: they {NOT_FINITE}. "
            "Lower the learning rate, or scale the inputs and labels."
        )
    return [replicates[index] for index in range(pairs)]


@dataclass(frozen=True, eq=False)
class Averaging:
    """How to average one value per pair: within each fold, then over folds by their sizes."""

    fold_indices: np.ndarray
    fold_sizes: np.ndarray

    @classmethod
    def of(cls, replicates: Sequence[Replicate]) -> "Averaging":
        """The averaging for these replicates."""
        return cls(
            np.array([replicate.fold_index for replicate in replicates], np.intp),
            np.array([len(replicate.half_gap) for replicate in replicates]),
        )

    def weights(self, usable: np.ndarray) -> Floats:
        """The weight of each pair, 0 for an unusable one."""
        counts = np.bincount(self.fold_indices, usable)[self.fold_indices]
        weights = usable * self.fold_sizes / counts.clip(min=1)
        return weights / weights.sum()

    def mean_and_error(self, values: Floats) -> tuple[float, float]:
        """The weighted mean of the values that are not NaN, and its standard error."""
        if not len(values):
            return 0.0, 0.0
        usable = ~np.isnan(values)
        if not usable.any():
            return np.nan, np.nan
        weights, values = self.weights(usable)[usable], values[usable]
        mean = float(weights @ values)
        _, strata, counts = np.unique(
            self.fold_indices[usable], return_inverse=True, return_counts=True
        )
        if counts.min() < 2:
            # The spread between folds then stands in for that within them, which errs upward.
            strata, counts = np.zeros_like(strata), np.array([len(values)])
        if len(values) < 2:
            return mean, np.nan
        deviations = values - (np.bincount(strata, values) / counts)[strata]
        variance = np.sum((weights * deviations) ** 2 * (counts / (counts - 1))[strata])
        return mean, float(np.sqrt(variance))
