"""One data set with its metrics and folds."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from cvc_torch import tuning
from cvc_torch.design.budget import Budget
from cvc_torch.effects.fold import Fold, training_size
from cvc_torch.families import Labels
from cvc_torch.findings.finding import Finding
from cvc_torch.fitting.protocol import Problem
from cvc_torch.inputs import (
    Floats,
    Rows,
)
from cvc_torch.metrics.base import Measure, indicators


@dataclass(frozen=True, eq=False)
class Study:
    """What every learner and every epoch of one call have in common.

    Attributes:
        leaky: Whether a fold trains on a new unit that it tests.
        random: Whether leaky `folds` are a random split, which forbids blocked ones nothing.
        findings: Doubts about the arguments.
        cache: The folder for finished fits.
        blocked: The blocked folds to fit; none if `folds` neither leak nor lean, or none exist.
        unbalanced: The same with the training rows that balancing leaves out.
        is_balanced: Whether there are blocked folds, and they all train on the same mean label.
        withheld: If the budget has no room to fit `folds`, the rows that each blocked fit is tested
            on in their place. `folds` then serve only the twins.
    """

    problem: Problem
    labels: Labels
    measures: tuple[Measure, ...]
    folds: list[Fold]
    leaky: bool
    random: bool
    confidence: float
    progress: bool | None
    findings: list[Finding]
    cache: Path | None = None
    budget: Budget | None = None
    blocked: Sequence[Fold] = ()
    unbalanced: Sequence[Fold] = ()
    is_balanced: bool = False
    withheld: Sequence[Rows] = ()

    @property
    def y(self) -> Floats:
        """The labels as floats."""
        return self.labels.values

    @property
    def tested_rows(self) -> Rows:
        """The rows that the estimate rests on."""
        # Within a budget, the blocked folds may test only some of them.
        folds = self.blocked if self.budget and self.blocked else self.folds
        return np.unique(np.concatenate([fold.test for fold in folds]))

    @property
    def has_comparable_folds(self) -> bool:
        """Whether the blocked folds train on nearly as many rows as the ordinary ones."""
        return training_size(self.unbalanced) >= tuning.COMPARABLE_SHARE * training_size(self.folds)

    @cached_property
    def training_means(self) -> Floats:
        """The mean training label of each blocked fold, or else of each ordinary one."""
        labels = indicators(self.y, self.problem.family)
        return np.array([labels[fold.train].mean(axis=0) for fold in self.blocked or self.folds])
