"""The paired parametric bootstrap.

w_cv is the mean over rows of Cov(L2(out-of-fold prediction), y). For twins that differ only in the
new effects, (l¹ − l²)(m¹ − m²)/2 is unbiased for that covariance, so one pair of fits per fold
replaces hundreds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvc_torch.effects.fold import Fold
from cvc_torch.fitting.protocol import Scores
from cvc_torch.fitting.rounds import TWIN, PlannedFit
from cvc_torch.fitting.trouble import is_unusable
from cvc_torch.generator.simulator import Draw, Simulator
from cvc_torch.inputs import Floats, Rows
from cvc_torch.seeding import derive_seed, stream

# Pairs are drawn and fitted in batches that hold about this many labels.
_BATCH_LABELS = 2**22


@dataclass(frozen=True, eq=False)
class Pair:
    """Twin data sets, and the fold on which to fit them."""

    fold_index: int
    fold: Fold
    draw: Draw
    study_seed: int
    index: int

    @property
    def seed(self) -> int:
        """The seed that both fits share."""
        return derive_seed(self.study_seed, "twin", self.index)

    def fits(self) -> list[PlannedFit]:
        """The two fits."""
        train, tests = self.fold.train, {TWIN: self.fold.test}
        return [PlannedFit(train, labels[train], tests, self.seed) for labels in self.draw.labels]

    def replicate(self, first: Scores, second: Scores) -> "Replicate":
        """What the estimates need of this pair, given the scores of its two fits."""
        draw, train = self.draw, self.fold.train
        return Replicate(
            self.fold_index,
            self.fold.test,
            first,
            second,
            draw.means,
            draw.overall,
            draw.redrawn,
            draw.look_alike_gap,
            labels_differ=bool((draw.labels[0] != draw.labels[1])[train].any()),
        )


@dataclass(frozen=True, eq=False)
class Replicate:
    """One pair's scores on its fold's test rows, with the parts of its `Draw` that they meet."""

    fold_index: int
    rows: Rows
    first: Scores
    second: Scores
    means: Floats
    overall: Floats
    redrawn: Floats
    look_alike_gap: Floats | None = None
    labels_differ: bool = True

    @property
    def usable(self) -> bool:
        """Whether both fits gave finite scores."""
        return not (is_unusable(self.first.trouble) or is_unusable(self.second.trouble))


@dataclass(frozen=True, eq=False)
class Pooled:
    """The test rows of the usable pairs, end to end.

    Attributes:
        first, second, means: As in a replicate, for all these rows.
        sizes, weights: Each pair's number of rows, and its weight.
    """

    first: Floats
    second: Floats
    means: Floats
    sizes: np.ndarray
    weights: Floats

    @property
    def row_weights(self) -> Floats:
        """Each row's weight in the average over pairs."""
        return np.repeat(self.weights / self.sizes, self.sizes)

    def by_pair(self, values: Floats) -> Floats:
        """Each pair's mean of `values`, which have one entry for each row."""
        return np.add.reduceat(values, self.sizes.cumsum() - self.sizes) / self.sizes


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """A learner's response to the twins.

    Attributes:
        replicates: One for each pair; none if nothing had to be drawn.
        score_covariance: The mean Cov(score, label) of a test row, if it has a closed form.
        partial: Whether only part of the learner could respond, so that w_cv is too small.
        skipped: Whether there are no twins to go by, so that w_cv is unknown.
        failure: What went wrong, if it was not the user who asked for none.
    """

    replicates: Sequence[Replicate] = ()
    score_covariance: float | None = None
    partial: bool = False
    skipped: bool = False
    failure: str | None = None

    @property
    def failed(self) -> bool:
        """Whether too many pairs failed for the rest to be representative."""
        return 0 < len(self.replicates) <= 2 * sum(not r.usable for r in self.replicates)

    @cached_property
    def averaging(self) -> "Averaging":
        """How to average one value per pair."""
        return Averaging(
            np.array([replicate.fold_index for replicate in self.replicates], np.intp),
            np.array([replicate.means.shape[1] for replicate in self.replicates]),
        )

    def weighted(self) -> list[tuple[Replicate, float]]:
        """The usable replicates, with weights that add up to 1."""
        usable = np.array([replicate.usable for replicate in self.replicates], bool)
        weights = self.averaging.weights(usable) if usable.any() else usable
        return [(r, w) for r, w in zip(self.replicates, weights, strict=True) if r.usable]

    @cached_property
    def pooled(self) -> Pooled | None:
        """The rows of the usable replicates, if there are any."""
        if not (weighted := self.weighted()):
            return None
        return Pooled(
            np.concatenate([r.first.values for r, _ in weighted]),
            np.concatenate([r.second.values for r, _ in weighted]),
            np.concatenate([r.means for r, _ in weighted], axis=1),
            np.array([r.means.shape[1] for r, _ in weighted]),
            np.array([weight for _, weight in weighted]),
        )

    def with_gaps(self, values: Floats) -> Floats:
        """A value for each replicate from those of the usable ones, with NaN for the others."""
        every = np.full(len(self.replicates), np.nan)
        every[[replicate.usable for replicate in self.replicates]] = values
        return every


@dataclass(frozen=True, eq=False)
class Twins:
    """The pairs of one study, which every learner and every epoch sees alike.

    Attributes:
        redraws: How many further sets of test labels each twin gets.
    """

    simulator: Simulator
    folds: Sequence[Fold]
    seed: int
    redraws: int = 0

    def pairs(self, indices: Sequence[int]) -> list[Pair]:
        """These pairs, each of which depends on no other. Folds take turns, in a shuffled order."""
        order = stream(self.seed, "fold order").permutation(len(self.folds)).tolist()
        turns = [order[index % len(order)] for index in indices]
        rngs = [stream(self.seed, "pair", index) for index in indices]
        draws = self.simulator.draws(rngs, [self.folds[turn].test for turn in turns], self.redraws)
        return [
            Pair(turn, self.folds[turn], draw, self.seed, index)
            for turn, draw, index in zip(turns, draws, indices, strict=True)
        ]

    def batches(self, indices: range) -> Iterator[list[Pair]]:
        """These pairs, as many at a time as memory allows."""
        # Pairs of one fold go together, as an approximation can share its work among them.
        order = sorted(indices, key=lambda index: index % len(self.folds))
        size = max(1, _BATCH_LABELS // (2 * len(self.simulator.scores)))
        return (self.pairs(order[start : start + size]) for start in range(0, len(order), size))


@dataclass(frozen=True, eq=False)
class Averaging:
    """How to average one value per pair: within each fold, then over folds by their sizes."""

    fold_indices: np.ndarray
    fold_sizes: np.ndarray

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
