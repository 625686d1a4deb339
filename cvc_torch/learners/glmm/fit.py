"""Fitting a GLMM by maximum likelihood, with whichever engine suits its effects."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cvc_torch.effects.base import Covariance, Effect
from cvc_torch.families import Family
from cvc_torch.inputs import Floats, Rows
from cvc_torch.learners.glmm.adaptive import fit_adaptive
from cvc_torch.learners.glmm.arguments import variance_scale
from cvc_torch.learners.glmm.basis import Basis
from cvc_torch.learners.glmm.custom_effects import check_custom_effects
from cvc_torch.learners.glmm.independent import fit_independent, separated
from cvc_torch.learners.glmm.laplace import fit_laplace
from cvc_torch.learners.glmm.solution import HUGE_VARIANCE, Solution
from cvc_torch.learners.parallel import single_thread
from cvc_torch.learners.scikit_learn import ONE_CLASS

SEPARATED = "separated: the features predict some labels perfectly, so coefficients are arbitrary"
UNBOUNDED = "found labels (almost) constant within clusters, so a variance has no finite estimate"
NOT_CONVERGED = "did not converge"
# An estimate below this share of the dispersion is the optimiser's way of saying 0.
_ZERO_VARIANCE = 1e-5


@dataclass(frozen=True, eq=False)
class MixedFit:
    """A fitted GLMM. `redundant` lists collinear features, which share their coefficients."""

    intercept: float
    coefficients: Floats
    covariances: tuple[Covariance, ...]
    dispersion: float
    log_likelihood: float
    trouble: str | None
    redundant: Rows

    def scores(self, features: Floats) -> Floats:
        """The fixed part of the score, without any offset."""
        return self.intercept + features @ self.coefficients


def fit_mixed(
    features: Floats,
    y: Floats,
    family: Family,
    effects: Sequence[Effect],
    *,
    offset: Floats | None = None,
    laplace: bool = False,
    start: Sequence[Covariance] | None = None,
) -> MixedFit:
    """Fit y ~ family(offset + intercept + features · β + effects).

    `laplace` asks for Laplace's method even where quadrature is possible, and `start` gives the
    covariances of a similar fit, which saves the search for a range.
    """
    offset = np.zeros(len(y)) if offset is None else offset
    active = [i for i, effect in enumerate(effects) if is_active(effect, family)]
    chosen = [effects[i] for i in active]
    with single_thread():
        basis = Basis.of(features)
        design = basis.columns(features)
        check_enough_rows(len(y), features.shape[1], design.shape[1])
        solution, trouble = _solve(
            design, y, offset, family, chosen, laplace, start and [start[i] for i in active]
        )
    fitted = dict(zip(active, solution.covariances, strict=False))
    covariances = tuple(
        _tidy(fitted.get(i), effect, solution.dispersion) for i, effect in enumerate(effects)
    )
    return MixedFit(
        *basis.original(solution.coefficients),
        covariances,
        solution.dispersion,
        solution.log_likelihood,
        trouble,
        basis.redundant,
    )


def check_model(effects: Sequence[Effect], family: Family, *, estimated: bool = True) -> None:
    """Raise if no engine can fit these effects, as they describe themselves, with this family.

    `estimated` is False where a ready generator is given, so that effects are only drawn from.
    """
    # A score for each class has its own model, which needs no likelihood of GPBoost's.
    needs_gpboost = not (family.score_shape or uses_quadrature(effects, family))
    if needs_gpboost and family.gpboost_likelihood is None:
        raise ValueError(
            f"family {family.name!r} has no gpboost_likelihood, so it takes one Clusters effect "
            "and no dispersion"
        )
    if (fields := sum(len(effect.known()) > 1 for effect in effects)) > 1:
        raise ValueError(f"effects may hold one spatial field, got {fields}")
    if estimated:
        check_custom_effects(effects, by_gpboost=needs_gpboost)


def check_one_score(name: str, family: Family) -> None:
    """Raise if the family has a score for each class, which the mixed model `name` cannot give."""
    if family.has_classes and not family.binary:
        raise ValueError(
            f"{name} gives one score per row, so it cannot fit family {family.name!r}; use "
            "NetLearner(make_net, mixed=True) or a scikit-learn classifier such as "
            "LogisticRegression, or for two classes family='bernoulli'"
        )


def check_enough_rows(n_rows: int, n_features: int, rank: int) -> None:
    """Raise if a design of this rank, intercept included, would fit any labels exactly."""
    if rank >= n_rows:
        raise ValueError(
            f"X has {n_features} features for {n_rows} training rows, but a linear mixed model "
            "needs more rows than features; use fewer features or a regularised learner"
        )


def is_active(effect: Effect, family: Family) -> bool:
    """Whether the effect enters the likelihood with a variance that is known or can be found."""
    if effect.variance is not None:
        return effect.variance > 0
    # Clusters of one row are overdispersion, which only some families can tell from their noise.
    return effect.links_rows or not (family.has_classes or family.has_dispersion)


def uses_quadrature(effects: Sequence[Effect], family: Family) -> bool:
    """Whether these active effects are one random intercept that Laplace would approximate."""
    return len(effects) == 1 and effects[0].constant_in_blocks and not family.has_dispersion


def _solve(
    design: Floats,
    y: Floats,
    offset: Floats,
    family: Family,
    effects: Sequence[Effect],
    laplace: bool,
    start: Sequence[Covariance] | None,
) -> tuple[Solution, str | None]:
    if np.ptp(y) == 0 and not family.has_dispersion:
        constant = np.append(family.constant_score(y), np.zeros(design.shape[1] - 1))
        return Solution(constant, (), 1.0, math.nan), ONE_CLASS
    if uses_quadrature(effects, family) and not laplace:
        (effect,) = effects
        solution = fit_adaptive(design, y, offset, family, effect.blocks, effect.variance)
    else:
        solution = fit_independent(design, y, offset, family)
        exact_fit = family.has_dispersion and solution.dispersion <= 1e-20 * y.var()
        if effects and not exact_fit and not separated(design, y, offset, family, solution):
            solution = fit_laplace(design, y, offset, family, effects, solution.coefficients, start)
    estimated = [
        c.variance * variance_scale(e)
        for c, e in zip(solution.covariances, effects, strict=False)
        if e.variance is None
    ]
    if not family.has_dispersion and any(variance > HUGE_VARIANCE for variance in estimated):
        return solution, UNBOUNDED
    if separated(design, y, offset, family, solution):
        return solution, SEPARATED
    return solution, None if solution.converged else NOT_CONVERGED


def _tidy(fitted: Covariance | None, effect: Effect, dispersion: float) -> Covariance:
    variance, *others = effect.known()
    if fitted is None:
        # A field that was not fitted still needs some range to be drawn from.
        return Covariance(variance or 0.0, *(value or 1.0 for value in others))
    if variance is None and fitted.variance * variance_scale(effect) < _ZERO_VARIANCE * dispersion:
        return Covariance(0.0, fitted.range)
    return fitted
