"""Which likelihood a mixed net trains on, and where its variances start."""

from dataclasses import replace

import numpy as np

from cvc_torch.effects.base import Effect, terms_of
from cvc_torch.effects.consistency import root_is_as_declared
from cvc_torch.families import Family
from cvc_torch.fitting.protocol import Fit, Problem
from cvc_torch.fitting.trouble import UNBOUNDED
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
from cvc_torch.learners.offsets import null_scores
from cvc_torch.nn.softmax import is_softmax
from cvc_torch.seeding import stream

_WARM_UP_SHARE = 0.25


class MixedPlan:
    """How to train the fits of one problem. It is the same for all, whichever share a chunk.

    Attributes:
        active: The positions of the terms that enter the likelihood, the finest first.
        objective: The class of their likelihood.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._terms = terms = terms_of(problem.effects)
        active = [i for i, term in enumerate(terms) if is_active(term, problem.family)]
        for i in active:
            _check_term(terms[i], problem.family)
        active.sort(key=lambda i: -terms[i].n_blocks)
        finest = active[:1] + [i for i in active[1:] if _is_slope_of(terms[i], terms[active[0]])]
        self.active, self._n_finest = finest + [i for i in active if i not in finest], len(finest)
        self.objective: type[MixedObjective] = ClusterObjective
        if any(terms[i].has_range for i in active):
            self.objective = PairObjective
        elif len(active) > len(finest):
            self.objective = CrossedObjective

    def warm_up(self, epochs: int) -> int:
        """How many of the epochs to spend on the plain loss first."""
        return 0 if self.objective is ClusterObjective else int(_WARM_UP_SHARE * epochs)

    def start(self, fit: Fit, scores: Floats) -> Components:
        """Rough values, given the net's scores of the training rows."""
        family, unit = self._problem.family, 1.0
        if family.has_dispersion:
            unit = max(float(np.var(fit.labels - scores)), 1e-12) / (len(self.active) + 1)
        covariances = [
            term.parameters_with(
                unit / term.variance_scale if position in self.active else 0.0,
                _typical_distance(term, fit) if term.has_range else 1.0,
            )
            for position, term in enumerate(self._terms)
        ]
        intercept = (null_scores(self._problem, fit, fit.train) - scores).mean(0)
        return Components(tuple(covariances), unit, intercept)

    def member(self, fit: Fit, start: Components, scores: Floats) -> Member:
        """A fit as the objective sees it, with the active terms only."""
        covariances = tuple(start.covariances[i] for i in self.active)
        terms = [self._terms[i].take(fit.train) for i in self.active]
        return Member(fit, replace(start, covariances=covariances), terms, self._n_finest, scores)

    def complete(self, start: Components, fitted: Components) -> Components:
        """The objective's estimates, back among all the terms and in their order."""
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
        pairs = zip(self._terms, fitted.covariances, strict=True)
        estimated = (own.variance * t.variance_scale for t, own in pairs if t.variance is None)
        vast = any(variance > HUGE_VARIANCE for variance in estimated)
        return UNBOUNDED if vast and not self._problem.family.has_dispersion else None


def suits_family(effect: Effect, family: Family) -> bool:
    """Whether a mixed net takes this effect or term. With a softmax it takes only intercepts."""
    return not is_softmax(family) or effect.is_random_intercept


def _check_term(term: Effect, family: Family) -> None:
    """Raise unless training would give the term the covariance that its root does."""
    name = type(term).__name__
    if not root_is_as_declared(term):
        raise TypeError(
            f"mixed=True would train {name} as one intercept per block or as a field with its "
            "points and kernel, but its root gives another covariance; use mixed=False, or for a "
            "random slope Clusters(slopes=)"
        )
    if not suits_family(term, family):
        kind, instead = "slopes", "Clusters without them"
        if term.has_range:
            kind, instead = f"field such as {name}", f"Clusters of the {term.unit}s"
        raise ValueError(
            f"mixed=True has no {kind} for family={family.name!r}; use {instead}, mixed=False, or "
            "family='bernoulli' for two classes"
        )


def _is_slope_of(term: Effect, clusters: Effect) -> bool:
    is_slope = not (term.is_random_intercept or term.has_range)
    return is_slope and np.array_equal(term.blocks, clusters.blocks)


def _typical_distance(term: Effect, fit: Fit) -> float:
    """The median distance within the pairs that training draws, so that they can move the range."""
    field = term.take(fit.train)
    distances = separations(field, linked_pairs(field, stream(fit.seed, "starting range")))
    return float(np.median(distances[distances > 0])) if distances.any() else 1.0
