"""Which likelihood a mixed net trains on, and where its variances start."""

from dataclasses import replace

import numpy as np

from cvc_torch.effects.base import Covariance, Effect
from cvc_torch.inputs import Floats
from cvc_torch.learners.glmm.fit import is_active
from cvc_torch.learners.glmm.modes import shared_effects
from cvc_torch.learners.glmm.solution import HUGE_VARIANCE
from cvc_torch.learners.net.mixed.class_effects import shared_class_effects
from cvc_torch.learners.net.mixed.clusters import ClusterObjective
from cvc_torch.learners.net.mixed.components import Components
from cvc_torch.learners.net.mixed.crossed import CrossedObjective
from cvc_torch.learners.net.mixed.objective import Member, MixedObjective
from cvc_torch.learners.net.mixed.pairs import PairObjective, linked_pairs, separations
from cvc_torch.learners.net.mixed.structure import check_effect
from cvc_torch.learners.offsets import null_scores
from cvc_torch.learners.protocol import Fit, Problem
from cvc_torch.learners.trouble import UNBOUNDED
from cvc_torch.nn.softmax import is_softmax
from cvc_torch.seeding import stream

_WARM_UP_SHARE = 0.25


class MixedPlan:
    """How to train the fits of one problem. It is the same for all, whichever share a chunk.

    Attributes:
        active: The positions of the effects that enter the likelihood, the finest first.
        objective: The class of their likelihood.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        effects = problem.effects
        active = [i for i, effect in enumerate(effects) if is_active(effect, problem.family)]
        self.active = sorted(active, key=lambda i: -effects[i].n_blocks)
        for i in active:
            check_effect(effects[i], problem.family)
        fields = any(not effects[i].constant_in_blocks for i in active)
        self.objective: type[MixedObjective] = (
            PairObjective if fields else CrossedObjective if len(active) > 1 else ClusterObjective
        )

    def warm_up(self, epochs: int) -> int:
        """How many of the epochs to spend on the plain loss first."""
        return 0 if self.objective is ClusterObjective else int(_WARM_UP_SHARE * epochs)

    def start(self, fit: Fit, scores: Floats) -> Components:
        """Rough values, given the net's scores of the training rows."""
        family, unit = self._problem.family, 1.0
        if family.has_dispersion:
            unit = max(float(np.var(fit.labels - scores)), 1e-12) / (len(self.active) + 1)
        covariances = []
        for position, effect in enumerate(self._problem.effects):
            variance, *ranges = effect.known()
            if variance is None:
                variance = unit if position in self.active else 0.0
            ranges = [known or _typical_distance(effect, fit) for known in ranges]
            covariances.append(Covariance(variance, *ranges))
        intercept = (null_scores(self._problem, fit, fit.train) - scores).mean(0)
        return Components(tuple(covariances), unit, intercept)

    def member(self, fit: Fit, start: Components, scores: Floats) -> Member:
        """A fit as the objective sees it, with the active effects only."""
        covariances = tuple(start.covariances[i] for i in self.active)
        effects = [self._problem.effects[i].take(fit.train) for i in self.active]
        return Member(fit, replace(start, covariances=covariances), effects, scores)

    def complete(self, start: Components, fitted: Components) -> Components:
        """The objective's estimates, back among all the effects and in their order."""
        found = dict(zip(self.active, fitted.covariances, strict=True))
        covariances = tuple(found.get(i, own) for i, own in enumerate(start.covariances))
        return replace(fitted, covariances=covariances)

    def shared_effects(self, fit: Fit, fitted: Components, scores: Floats) -> Floats:
        """What to add to the test rows' scores, given the fixed scores of the training rows."""
        if is_softmax(self._problem.family):
            return shared_class_effects(self._problem, fit, fitted.covariances, scores)
        return shared_effects(self._problem, fit, fitted.covariances, fitted.dispersion, scores)

    def trouble(self, fitted: Components) -> str | None:
        """What is wrong with these estimates, if anything."""
        pairs = zip(self._problem.effects, fitted.covariances, strict=True)
        vast = any(e.variance is None and c.variance > HUGE_VARIANCE for e, c in pairs)
        return UNBOUNDED if vast and not self._problem.family.has_dispersion else None


def _typical_distance(effect: Effect, fit: Fit) -> float:
    """The median distance within the pairs that training draws, so that they can move the range."""
    field = effect.take(fit.train)
    distances = separations(field, linked_pairs(field, stream(fit.seed, "starting range")))
    return float(np.median(distances[distances > 0])) if distances.any() else 1.0
