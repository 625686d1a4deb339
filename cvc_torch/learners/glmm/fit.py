"""Fitting y ~ family(g(offset + β₀ + Xβ + Σ terms)) by maximum likelihood.

Fits that have the same shape are stacked, and solved together by one of the `engines`.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvc_torch.effects.base import Covariance, Effect, terms_of
from cvc_torch.families import Family
from cvc_torch.fitting.process_state import single_thread
from cvc_torch.fitting.trouble import ONE_CLASS
from cvc_torch.inputs import Floats, Rows
from cvc_torch.learners.glmm.basis import Basis
from cvc_torch.learners.glmm.custom_effects import check_custom_effects
from cvc_torch.learners.glmm.engines import choose_engine, solve, uses_quadrature
from cvc_torch.learners.glmm.solution import Solution
from cvc_torch.learners.glmm.stack import Stack
from cvc_torch.learners.offsets import are_uninformative, constant_level

# An estimate below this share of the dispersion is reported as 0.
_ZERO_VARIANCE = 1e-5
# Fits are stacked until their designs have this many entries, past which nothing more is saved.
_STACKED_ENTRIES = 100_000


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """The training rows of one fit."""

    features: Floats
    y: Floats
    effects: Sequence[Effect]
    offset: Floats | None = None


@dataclass(frozen=True, eq=False)
class MixedFit:
    """A fitted GLMM. `redundant` lists collinear features, which share their coefficients.

    There is a covariance for each of `terms_of(effects)`.
    """

    intercept: float
    coefficients: Floats
    covariances: tuple[Covariance, ...]
    dispersion: float
    log_likelihood: float
    trouble: str | None
    redundant: Rows

    def scores(self, features: Floats, offset: Floats | None = None) -> Floats:
        """The fixed part of the score."""
        return self.intercept + features @ self.coefficients + (0 if offset is None else offset)


def fit_mixed(
    features: Floats,
    y: Floats,
    family: Family,
    effects: Sequence[Effect],
    *,
    offset: Floats | None = None,
) -> MixedFit:
    """Fit y ~ family(offset + intercept + features · β + effects)."""
    return fit_samples([TrainingSet(features, y, effects, offset)], family)[0]


def fit_samples(
    samples: Sequence[TrainingSet],
    family: Family,
    *,
    by_gpboost: bool = False,
    start: Sequence[Covariance] | None = None,
    last_gain: float = 1e-4,
) -> list[MixedFit]:
    """Fit each sample by itself. They share their kinds of effects, and any known parameters.

    `by_gpboost` leaves every fit with effects to GPBoost, and `start` gives the covariances of a
    similar fit, which saves the search for a range. Our own engines stop after a step that
    promises less than `last_gain` of log-likelihood.
    """
    fits: dict[int, MixedFit] = {}
    samples = [replace(sample, effects=terms_of(sample.effects)) for sample in samples]
    with single_thread():
        distinct = {id(sample.features): sample.features for sample in samples}
        by_id = {key: Basis.of(features) for key, features in distinct.items()}
        bases = [by_id[id(sample.features)] for sample in samples]
        same_shape = defaultdict(list)
        for position, (sample, basis) in enumerate(zip(samples, bases, strict=True)):
            width = 1 + basis.rotation.shape[1]
            check_enough_rows(len(sample.y), sample.features.shape[1], width)
            active = tuple(i for i, e in enumerate(sample.effects) if is_active(e, family))
            if are_uninformative(sample.y, sample.offset) and not family.has_dispersion:
                constant = np.zeros(width)
                constant[0] = constant_level(sample.y, family, sample.offset)
                solution = Solution(constant, (), 1.0, math.nan)
                fits[position] = _as_mixed_fit(solution, ONE_CLASS, basis, sample.effects, ())
            else:
                engine = choose_engine(
                    [sample.effects[i] for i in active], family, by_gpboost=by_gpboost
                )
                same_shape[width, active, engine].append(position)
        for (width, active, engine), positions in same_shape.items():
            size = stack_size(max(len(samples[i].y) for i in positions), width)
            for first in range(0, len(positions), size):
                members = positions[first : first + size]
                stack = _stacked([samples[i] for i in members], [bases[i] for i in members])
                effects = [[samples[i].effects[k] for k in active] for i in members]
                own_start = [start[k] for k in active] if start else None
                solved = solve(stack, family, effects, engine, own_start, last_gain)
                for i, (solution, trouble) in zip(members, solved, strict=True):
                    fits[i] = _as_mixed_fit(solution, trouble, bases[i], samples[i].effects, active)
    return [fits[position] for position in range(len(samples))]


def stack_size(n_rows: int, width: int) -> int:
    """How many fits with a design of this shape to make at once."""
    # The nodes, scores and weights of a row take as much room as about ten columns.
    return max(1, _STACKED_ENTRIES // (n_rows * (width + 10)))


def gains_from_stacking(effects: Sequence[Effect], family: Family) -> bool:
    """Whether the engine for these effects makes several fits at once."""
    active = [term for term in terms_of(effects) if is_active(term, family)]
    return choose_engine(active, family) in ("independent", "adaptive", "grouped")


def check_model(effects: Sequence[Effect], family: Family, *, estimated: bool = True) -> None:
    """Raise if no engine can fit these effects, as they describe themselves, with this family.

    `estimated` is False where a ready generator is given, so that effects are only drawn from.
    """
    # A score for each class has its own model, which needs no likelihood of GPBoost's.
    needs_gpboost = not (family.scores_each_class or uses_quadrature(effects, family))
    if needs_gpboost and family.gpboost_likelihood is None:
        raise ValueError(
            f"family {family.name!r} has no gpboost_likelihood, so it takes one Clusters effect "
            "and no dispersion or slopes"
        )
    fields = [effect for effect in effects if effect.has_range]
    if len(fields) > 1 and (len(fields) > 2 or choose_engine(fields, family) != "field"):
        kinds = [type(effect).__name__ for effect in fields]
        raise ValueError(
            f"effects may hold one spatial field, and with a built-in family one Temporal beside "
            f"it; got {len(fields)}: {kinds}"
        )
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


def _stacked(samples: Sequence[TrainingSet], bases: Sequence[Basis]) -> Stack:
    return Stack.of(
        [basis.columns(sample.features) for sample, basis in zip(samples, bases, strict=True)],
        [sample.y for sample in samples],
        [np.zeros(len(own.y)) if own.offset is None else own.offset for own in samples],
    )


def _as_mixed_fit(
    solution: Solution,
    trouble: str | None,
    basis: Basis,
    terms: Sequence[Effect],
    active: Sequence[int],
) -> MixedFit:
    fitted = dict(zip(active, solution.covariances, strict=False))
    covariances = tuple(
        _reported_covariance(fitted.get(i), term, solution.dispersion)
        for i, term in enumerate(terms)
    )
    return MixedFit(
        *basis.original(solution.coefficients),
        covariances,
        solution.dispersion,
        solution.log_likelihood,
        trouble,
        basis.redundant,
    )


def _reported_covariance(fitted: Covariance | None, term: Effect, dispersion: float) -> Covariance:
    if fitted is None:
        # A field that was not fitted still needs some range to be drawn from.
        return term.parameters_with(0.0)
    vanishes = fitted.variance * term.variance_scale < _ZERO_VARIANCE * dispersion
    if term.variance is None and vanishes:
        return Covariance(0.0, fitted.range)
    return fitted
