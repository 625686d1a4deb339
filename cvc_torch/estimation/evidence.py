"""What the fits of a study have shown about one learner. All the statistics start from here."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cvc_torch.design.held_out import HeldOut
from cvc_torch.estimation.drift import ForwardScores
from cvc_torch.families import Family, on_arrays
from cvc_torch.generator.model import Generator
from cvc_torch.twins.bootstrap import Bootstrap


@dataclass(frozen=True, eq=False)
class Evidence:
    """A learner's scores under ordinary folds, under blocked ones if any, and on the twins.

    Attributes:
        forward: Those of the latest periods, from models that trained on the past alone.
    """

    ordinary: HeldOut
    blocked: HeldOut | None
    bootstrap: Bootstrap
    forward: ForwardScores | None = None

    @property
    def least_leaky(self) -> HeldOut:
        """The scores under the blocked folds, or else under the ordinary ones."""
        return self.blocked or self.ordinary

    @cached_property
    def blocked_on_ordinary_rows(self) -> HeldOut | None:
        """The blocked scores, row for row beside the ordinary ones; None if they lack some."""
        if self.blocked is None or not np.isin(self.ordinary.rows, self.blocked.rows).all():
            return None
        return self.blocked.on_rows_of(self.ordinary)

    @cached_property
    def ignores_labels(self) -> bool:
        """Whether the scores vary from row to row, but not with what the learner was trained on."""
        scores = self.ordinary.scores
        # A constant, or classes that any training would get right, prove nothing.
        if len(np.unique(scores)) < 2 + math.sqrt(scores.size):
            return False
        if pairs := [own for own in self.bootstrap.replicates if own.labels_differ and own.usable]:
            return all(np.array_equal(own.first.values, own.second.values) for own in pairs)
        if self.blocked is self.ordinary or self.blocked_on_ordinary_rows is None:
            return False
        return np.array_equal(self.blocked_on_ordinary_rows.scores, scores)


@dataclass(frozen=True, eq=False)
class Outcome:
    """All that a study's fits show about one learner.

    Attributes:
        troubles: What went wrong with each fit, if anything, by the kind of fit.
        warnings: From the learner's own check, and from fitting the generator.
        fits: The number of models that were trained.
        forgone: The further fits that the scores called for, and that the budget had no room for.
        prescribed: Whether the user set the generator, or a variance in it.
    """

    evidence: Evidence
    generator: Generator | None
    method: str
    troubles: Mapping[str, Sequence[str | None]] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    prescribed: bool = False
    # Whether the generator was fitted to the features, and not to what a learner made of them.
    from_features: bool = False
    fits: int = 0
    forgone: int = 0


def misfit(held: HeldOut, family: Family) -> float:
    """The family's own loss, to choose among learners or epochs."""
    return on_arrays(family.training_loss, held.labels, held.scores).mean()
