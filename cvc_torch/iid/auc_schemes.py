"""Yousef's ways of holding out rows of each class: what each costs, and what it estimates."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvc_torch.iid.checks import check_memory
from cvc_torch.iid.fold_variances import fold_pair_estimates
from cvc_torch.iid.held_out import Scorer
from cvc_torch.iid.influence import draw_standard_errors, influence
from cvc_torch.inputs import Rows

# This counts the row number, the score, and the copies that ranking makes.
_BYTES_PER_SCORE = 80
_MAX_COMPARISONS = 10**11


class Estimates(NamedTuple):
    """An AUC with its standard errors, of which the first is the one to report."""

    auc: float
    standard_errors: dict[str, float]
    uncovered_pairs: int = 0


@dataclass(frozen=True, eq=False)
class FoldPairs:
    """Every positive fold with every negative fold: CVK, CVKR, and CVN if folds are single rows."""

    classes: tuple[Rows, Rows]
    folds: tuple[int, int]
    repeats: int
    match_folds: bool = True

    @property
    def fits(self) -> int:
        return self.repeats * math.prod(self.folds)

    def check_size(self) -> None:
        held_out = sum(-(-len(c) // k) for c, k in zip(self.classes, self.folds, strict=True))
        check_memory(
            f"Keeping {held_out:,} scores from each of {self.fits:,} fits",
            _BYTES_PER_SCORE * self.fits * held_out,
            "Use fewer repeats or folds",
        )

    def estimate(self, score: Scorer, rng: np.random.Generator) -> Estimates:
        positives, negatives = (
            rng.permuted(np.tile(rows, (self.repeats, 1)), axis=1) for rows in self.classes
        )
        auc, errors = fold_pair_estimates(score, positives, negatives, self.folds)
        if not self.match_folds:
            errors.pop("matched_folds", None)
        # "all_folds" is not preferred, as it misweights classes with unequal numbers of folds.
        best = "matched_folds" if "matched_folds" in errors else "margins"
        return Estimates(auc, {best: errors[best], **errors})


@dataclass(frozen=True, eq=False)
class RandomFolds:
    """Independent draws of one fold from each class: CVKM."""

    classes: tuple[Rows, Rows]
    folds: tuple[int, int]
    fits: int

    @property
    def fold_sizes(self) -> tuple[int, int]:
        return len(self.classes[0]) // self.folds[0], len(self.classes[1]) // self.folds[1]

    def check_size(self) -> None:
        advice = "Use fewer repeats, or method='repeated', which ranks the scores instead"
        comparisons = self.fits * math.prod(self.fold_sizes)
        if comparisons > _MAX_COMPARISONS:
            raise ValueError(
                f"The influence function would compare {comparisons:,} pairs of scores, more "
                f"than the limit of {_MAX_COMPARISONS:,}. {advice}."
            )
        check_memory(
            f"Keeping {sum(self.fold_sizes):,} scores from each of {self.fits:,} fits",
            _BYTES_PER_SCORE * self.fits * sum(self.fold_sizes),
            "Use fewer repeats",
        )

    def estimate(self, score: Scorer, rng: np.random.Generator) -> Estimates:
        positives, negatives = self.classes
        sizes = len(positives), len(negatives)
        first, second = (
            _subsets(rng, n, size, self.fits)
            for n, size in zip(sizes, self.fold_sizes, strict=True)
        )
        scores = score(np.hstack([positives[first], negatives[second]]))
        found = influence(first, second, scores, sizes)
        errors = draw_standard_errors(found, self.fold_sizes)
        return Estimates(found.auc, errors, found.uncovered_pairs)


def _subsets(rng: np.random.Generator, n: int, size: int, count: int) -> Rows:
    """`count` random subsets of range(n), shape (count, size)."""
    subsets, step = np.empty((count, size), np.intp), max(1, 2**20 // n)
    for start in range(0, count, step):
        block = subsets[start : start + step]
        block[:] = rng.permuted(np.tile(np.arange(n), (len(block), 1)), axis=1)[:, :size]
    return subsets
