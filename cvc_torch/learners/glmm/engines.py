"""Choosing the method that maximises a GLMM's likelihood, and running it on a stack of fits."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from cvc_torch.effects.base import Covariance, Effect
from cvc_torch.families import Family
from cvc_torch.fitting.trouble import NOT_CONVERGED, SEPARATED, UNBOUNDED
from cvc_torch.learners.glmm.adaptive import fit_adaptive
from cvc_torch.learners.glmm.field import fit_fields, suits_fields
from cvc_torch.learners.glmm.gpboost_model import fit_gpboost
from cvc_torch.learners.glmm.grouped import fit_grouped, has_few_levels
from cvc_torch.learners.glmm.independent import fit_independent, separated
from cvc_torch.learners.glmm.solution import HUGE_VARIANCE, Solution
from cvc_torch.learners.glmm.stack import Stack

Engine = Literal["independent", "adaptive", "grouped", "field", "gpboost"]


def uses_quadrature(terms: Sequence[Effect], family: Family) -> bool:
    """Whether these active terms are one random intercept that Laplace would approximate."""
    return len(terms) == 1 and terms[0].is_random_intercept and not family.has_dispersion


def choose_engine(terms: Sequence[Effect], family: Family, *, by_gpboost: bool = False) -> Engine:
    """The engine for these active terms."""
    if not terms:
        return "independent"
    # Our own engines know a dispersion only as the variance of Gaussian noise.
    if by_gpboost or family.has_dispersion != family.quadratic:
        return "gpboost"
    if uses_quadrature(terms, family):
        return "adaptive"
    if suits_fields(terms):
        return "field"
    return "grouped" if has_few_levels(terms, family) else "gpboost"


def solve(
    stack: Stack,
    family: Family,
    terms: Sequence[Sequence[Effect]],
    engine: Engine,
    start: Sequence[Covariance] | None,
    last_gain: float,
) -> list[tuple[Solution, str | None]]:
    """Each member's solution and any trouble with it, given its active terms."""
    labels = [stack.rows_of(i)[1] for i in range(len(stack))]
    constants = np.array([family.constant_score(y) for y in labels])
    if engine == "adaptive":
        clusters = [term.blocks for (term,) in terms]
        solutions = fit_adaptive(
            stack, family, constants, clusters, terms[0][0].variance, last_gain
        )
    else:
        solutions = fit_independent(stack, family, constants)
        # Where the features alone fix the labels, nothing is left for the effects to explain.
        explained = separated(stack, family, constants, solutions)
        if family.has_dispersion:
            explained |= [
                np.ptp(y) == 0 or s.dispersion <= 1e-20 * y.var()
                for s, y in zip(solutions, labels, strict=True)
            ]
        members = np.flatnonzero(~explained & (engine != "independent")).tolist()
        mixed: dict[int, Solution] = {}
        if engine == "grouped" and members:
            own, rough = [terms[i] for i in members], [solutions[i] for i in members]
            found = fit_grouped(stack.take(np.array(members)), family, own, rough, last_gain)
            mixed = dict(zip(members, found, strict=True))
        for i in members:
            glm = solutions[i]
            if engine == "field":
                mixed[i] = fit_fields(stack.only(i), family, terms[i], glm, start, last_gain)
            # GPBoost also takes over where our own search fails, as it does without noise.
            # It knows one field only.
            failed = i in mixed and _trouble(mixed[i], terms[i], family, False) == NOT_CONVERGED
            if i not in mixed or (failed and sum(term.has_range for term in terms[i]) < 2):
                mixed[i] = fit_gpboost(*stack.rows_of(i), family, terms[i], glm.coefficients, start)
            solutions[i] = mixed[i]
    separations = separated(stack, family, constants, solutions)
    return [
        (solution, _trouble(solution, own, family, is_separated))
        for solution, own, is_separated in zip(solutions, terms, separations, strict=True)
    ]


def _trouble(
    solution: Solution, terms: Sequence[Effect], family: Family, is_separated: bool
) -> str | None:
    estimated = [
        own.variance * term.variance_scale
        for own, term in zip(solution.covariances, terms, strict=False)
        if term.variance is None
    ]
    if not family.has_dispersion and any(variance > HUGE_VARIANCE for variance in estimated):
        return UNBOUNDED
    if is_separated:
        return SEPARATED
    return None if solution.converged else NOT_CONVERGED
