"""Which likelihood a mixed net trains on, and where its variances start."""

from collections.abc import Callable, Sequence

import numpy as np

from cvc_torch.effects.base import Covariance, Effect
from cvc_torch.inputs import Floats, Rows
from cvc_torch.learners.glmm.fit import is_active
from cvc_torch.learners.net.feeder import Feeder
from cvc_torch.learners.net.mixed.clusters import ClusterObjective
from cvc_torch.learners.net.mixed.crossed import CrossedObjective
from cvc_torch.learners.net.mixed.objective import Member, MixedObjective
from cvc_torch.learners.net.mixed.pairs import PairObjective, linked_pairs, separations
from cvc_torch.learners.net.mixed.variances import Components
from cvc_torch.learners.protocol import Fit, Problem
from cvc_torch.seeding import stream

_WARM_UP_SHARE = 0.25


class MixedPlan:
    """How to train the fits of one problem. It is the same for all, whichever share a chunk.

    Attributes:
        active: The positions of the effects that enter the likelihood, the finest first.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        effects = problem.effects
        active = [i for i, effect in enumerate(effects) if is_active(effect, problem.family)]
        self.active = sorted(active, key=lambda i: -effects[i].n_blocks)
        fields = [effects[i] for i in active if not effects[i].constant_in_blocks]
        for field in fields:
            if not (hasattr(field, "points") and hasattr(field, "kernel")):
                raise TypeError(
                    "mixed=True needs effects that are constant in blocks or have points and a "
                    f"kernel, got {type(field).__name__}"
                )
        self._objective: type[MixedObjective] = (
            PairObjective if fields else CrossedObjective if len(active) > 1 else ClusterObjective
        )

    def warm_up(self, epochs: int) -> int:
        """How many of the epochs to spend on the plain loss first."""
        return 0 if self._objective is ClusterObjective else int(_WARM_UP_SHARE * epochs)

    def start(self, fit: Fit, score: Callable[[Rows], Floats]) -> Components:
        """Rough values; where the labels have units, from the residuals of the net's `score`."""
        unit = 1.0
        if self._problem.family.has_dispersion:
            residuals = fit.labels - score(fit.train)
            unit = max(float(np.var(residuals)), 1e-12) / (len(self.active) + 1)
        covariances = []
        for position, effect in enumerate(self._problem.effects):
            variance, *ranges = effect.known()
            if variance is None:
                variance = unit if position in self.active else 0.0
            ranges = [known or _typical_distance(effect, fit) for known in ranges]
            covariances.append(Covariance(variance, *ranges))
        return Components(tuple(covariances), unit)

    def objective(
        self,
        fits: Sequence[Fit],
        starts: Sequence[Components],
        feeder: Feeder,
        epochs: int,
        width: int,
    ) -> MixedObjective:
        """The objective of these fits, over the active effects."""
        members = [
            Member(
                fit,
                [self._problem.effects[i].take(fit.train) for i in self.active],
                Components(tuple(start.covariances[i] for i in self.active), start.dispersion),
            )
            for fit, start in zip(fits, starts, strict=True)
        ]
        return self._objective(members, self._problem.family, feeder, epochs, width)

    def complete(self, start: Components, fitted: Components) -> Components:
        """An objective's estimates, back among all the effects and in their order."""
        found = dict(zip(self.active, fitted.covariances, strict=True))
        covariances = tuple(found.get(i, own) for i, own in enumerate(start.covariances))
        return Components(covariances, fitted.dispersion)


def _typical_distance(effect: Effect, fit: Fit) -> float:
    """The median distance within the pairs that training draws, so that they can move the range."""
    field = effect.take(fit.train)
    distances = separations(field, linked_pairs(field, stream(fit.seed, "starting range")))
    return float(np.median(distances[distances > 0])) if distances.any() else 1.0
