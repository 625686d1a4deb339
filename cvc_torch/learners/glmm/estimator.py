"""The generalised linear mixed model, as an estimator and as a learner."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from cvc_torch.effects.base import (
    Covariance,
    Effect,
    as_effects,
    check_estimable,
    effect_names,
    terms_of,
)
from cvc_torch.exceptions import FitWarning
from cvc_torch.families import Family, as_family, on_arrays
from cvc_torch.fitting.capabilities import Capabilities
from cvc_torch.fitting.parallel import map_fits, pairs_for_cheap_fits
from cvc_torch.fitting.process_state import single_thread
from cvc_torch.fitting.protocol import Fit, Problem, Scores
from cvc_torch.inputs import Floats, Inputs, as_matrix, check_choice, check_inputs, check_length
from cvc_torch.inputs.frames import column_names
from cvc_torch.learners.glmm.custom_effects import check_custom_effects
from cvc_torch.learners.glmm.engines import uses_quadrature
from cvc_torch.learners.glmm.fit import (
    TrainingSet,
    check_enough_rows,
    check_model,
    check_one_score,
    fit_mixed,
    fit_samples,
    gains_from_stacking,
    stack_size,
)
from cvc_torch.learners.glmm.modes import predicted_effects, shared_effects
from cvc_torch.learners.offsets import check_offset, offset_of

# If this many fits go into one stack, stacking is faster than sending them to workers.
_LEAST_STACK = 4
# Up to this many rows, a wrapper should hand over several fits at once.
_STACKED_ROWS = 2000


class GLMM:
    """y ~ family(g(intercept + X · coef + effects)), fitted by maximum likelihood.

    One random intercept is integrated by adaptive quadrature; slopes, fields and several effects
    by Laplace's method, which is exact for Gaussian data. As a learner, it adds predicted effects
    to its scores for shared effects only.

    Attributes:
        intercept_: The fitted intercept.
        coef_: The coefficients, shape (p,). Collinear columns share theirs.
        variances_: One per effect in order, then the residual variance if the family has one.
        slope_variances_: One per random slope, by effect and then by column.
        ranges_: One per effect; NaN where it has none.
        log_likelihood_: The marginal log-likelihood at the fit.
        positive_: The label that counts as 1, or None if the labels are not classes.

    Example:
        >>> from cvc_torch import Clusters
        >>> X, y = [[0], [1], [2], [0], [1], [2]], [0.1, 0.9, 2.1, 5.0, 6.1, 7.0]
        >>> model = GLMM().fit(X, y, effects=Clusters(list("aaabbb")), family="gaussian")
        >>> model.coef_.round(2), model.predict([[1]]).round(1)
        (array([1.]), array([3.5]))
    """

    is_linear = True
    default_method = "linear"
    takes_offset = True
    # Models that were pickled before these existed have neither an offset nor slopes.
    _has_offset, slope_variances_ = False, np.empty(0)

    def __repr__(self) -> str:
        return "GLMM()"

    def fit(
        self,
        X: Inputs,
        y: Any,
        *,
        effects: Effect | Sequence[Effect],
        family: str | Family = "bernoulli",
        offset: Any = None,
    ) -> Self:
        """Fit to features (n, p), which need no column of ones, and labels (n,).

        For counts, `offset` is the logarithm of each row's exposure, shape (n,).
        """
        features, family = as_matrix("X", check_inputs(X)), as_family(family)
        check_one_score("GLMM", family)
        labels = family.encode(y)
        check_length("y", len(labels.values), len(features))
        effects = as_effects(effects, len(features))
        check_estimable([_as_shared(effect) for effect in effects])
        check_model(effects, family)
        offset = check_offset(offset, family, len(features))
        fit = fit_mixed(features, labels.values, family, effects, offset=offset)

        self._columns = column_names(X) or None
        self._fit, self._family, self._effects = fit, family, effects
        self._labels, self._scores = labels.values, fit.scores(features, offset)
        self._has_offset = offset is not None
        self.intercept_, self.coef_ = fit.intercept, fit.coefficients
        self.variances_, self.ranges_, self.slope_variances_ = reported_parameters(
            effects, fit.covariances, fit.dispersion, family
        )
        self.log_likelihood_, self.positive_ = fit.log_likelihood, labels.positive
        for message in self._cautions():
            warnings.warn(message, FitWarning, stacklevel=2)
        return self

    def predict(
        self,
        X: Inputs,
        *,
        effects: Effect | Sequence[Effect] | None = None,
        scale: str = "mean",
        offset: Any = None,
    ) -> Floats:
        """Predict for features (m, p), shape (m,).

        Args:
            X: The features, in the order of the fit.
            effects: The effects of these rows, in the order of the fit. Known clusters and nearby
                places then get their predicted effects. By default every effect is 0.
            scale: "mean" for g(score), such as a probability, or "score" for the link scale.
            offset: That of these rows, if the fit had one. 0 gives the rate per unit of exposure.
        """
        check_choice("scale", scale, ("mean", "score"))
        if not hasattr(self, "_fit"):
            raise RuntimeError("this GLMM has not been fitted; call fit before predict")
        features = as_matrix("X", check_inputs(X))
        if features.shape[1] != len(self.coef_):
            raise ValueError(f"X has {features.shape[1]} features, the fit had {len(self.coef_)}")
        if self._columns and column_names(X) not in ([], self._columns):
            raise ValueError(f"X has columns {column_names(X)}, the fit had {self._columns}")
        if self._has_offset and offset is None:
            raise ValueError(
                "the fit had an offset, so pass offset=np.log(exposure) for these rows, or "
                "offset=0 for the rate per unit of exposure"
            )
        if offset is not None and not self._has_offset:
            raise ValueError("offset was given, but the fit had none; pass it to fit as well")
        offset = np.full(len(features), offset) if np.isscalar(offset) else offset
        scores = self._fit.scores(features, check_offset(offset, self._family, len(features)))
        if effects is not None:
            scores = scores + self._effects_on(as_effects(effects, len(features)))
        return scores if scale == "score" else on_arrays(self._family.mean, scores)

    def check(self, problem: Problem) -> None:
        """Reject inputs that are not finite numbers, or are too wide, before any training."""
        check_one_score("GLMM", problem.family)
        by_gpboost = not uses_quadrature(problem.effects, problem.family)
        check_custom_effects(problem.effects, by_gpboost=by_gpboost)
        check_linear_design(problem)

    def design(self, problem: Problem) -> Floats:
        """The features of all rows, shape (n, p)."""
        return as_matrix("X", problem.X)

    def pairs_per_fold(self, problem: Problem) -> int:
        """The default number of bootstrap pairs per fold, when twins are refitted."""
        return pairs_for_cheap_fits(problem)

    def fit_predict(self, problem: Problem, fits: Sequence[Fit]) -> list[Scores]:
        """The learner's side: fit each training set, leaving this estimator as it is."""
        return fit_linear(problem, fits, by_gpboost=False)

    def _amend_capabilities(self, found: Capabilities) -> Capabilities:
        # Nothing is known of what a subclass does with its workers or its columns.
        own = found.built_in
        return replace(found, copyable=own, takes_any_columns=own, stacked_rows=_STACKED_ROWS)

    def _effects_on(self, effects: Sequence[Effect]) -> Floats:
        kinds, fitted = ([type(e).__name__ for e in group] for group in (effects, self._effects))
        if kinds != fitted:
            raise ValueError(f"effects must be {fitted} as in the fit, got {kinds}")
        counts, had = ([len(e.slope_terms()) for e in group] for group in (effects, self._effects))
        if counts != had:
            raise ValueError(
                f"effects must have {had} columns of slopes as in the fit, got {counts}"
            )
        joined = [
            _as_shared(old.join(new)) for old, new in zip(self._effects, effects, strict=True)
        ]
        fit = self._fit
        return predicted_effects(
            joined, fit.covariances, fit.dispersion, self._family, self._labels, self._scores
        )

    def _cautions(self) -> list[str]:
        cautions = [f"The GLMM fit {self._fit.trouble}."] if self._fit.trouble else []
        if len(self._fit.redundant):
            names = [self._columns[i] if self._columns else int(i) for i in self._fit.redundant]
            cautions.append(
                f"Columns {names} of X are constant or collinear, so their coefficients are not "
                "unique; predictions are unaffected."
            )
        for name, effect in zip(effect_names(self._effects), self._effects, strict=True):
            if effect.variance is None and not effect.links_rows:
                cautions.append(f"Every cluster of {name} has one row; its variance is only noise.")
        return cautions


def reported_parameters(
    effects: Sequence[Effect], covariances: Sequence[Covariance], dispersion: float, family: Family
) -> tuple[Floats, Floats, Floats]:
    """The variances, ranges and slopes' variances that users see, from a covariance per term."""
    first, slopes = covariances[: len(effects)], covariances[len(effects) :]
    return (
        list_variances(first, dispersion, family),
        list_ranges(first),
        np.array([own.variance for own in slopes]),
    )


def list_variances(covariances: Sequence[Covariance], dispersion: float, family: Family) -> Floats:
    """The effects' variances in order, with the residual variance last if the family has one."""
    return np.array(with_residual([c.variance for c in covariances], dispersion, family))


def with_residual(of_effects: Sequence[Any], of_residual: Any, family: Family) -> list[Any]:
    """A value for each effect's variance, then one for the residual's if the family has it."""
    return [*of_effects, of_residual] if family.has_dispersion else list(of_effects)


def list_ranges(covariances: Sequence[Covariance]) -> Floats:
    """The effects' ranges in order, with NaN for those that have none."""
    return np.array([c.range for c in covariances], dtype=float)


def check_linear_design(problem: Problem) -> None:
    """Raise unless X is a finite matrix with more rows than independent columns."""
    features = as_matrix("X", problem.X)
    n_rows, n_features = features.shape
    if n_features >= n_rows - 1:
        check_enough_rows(n_rows, n_features, np.linalg.matrix_rank(features - features[0]) + 1)


def fit_linear(problem: Problem, fits: Sequence[Fit], *, by_gpboost: bool) -> list[Scores]:
    """The scores of a GLMM for each fit."""
    features = as_matrix("X", problem.X)
    numeric, size = replace(problem, X=features), stack_size(*features.shape)
    if (
        by_gpboost
        or size < _LEAST_STACK
        or not gains_from_stacking(problem.effects, problem.family)
    ):
        return map_fits(partial(_fit_one, by_gpboost=by_gpboost), numeric, fits)
    scores = []
    with single_thread():
        for first in range(0, len(fits), size):
            scores += _fit_together(numeric, fits[first : first + size], by_gpboost=False)
            problem.advance(len(scores) - first)
    return scores


def _fit_one(problem: Problem, fit: Fit, *, by_gpboost: bool) -> Scores:
    return _fit_together(problem, [fit], by_gpboost=by_gpboost)[0]


def _fit_together(problem: Problem, fits: Sequence[Fit], *, by_gpboost: bool) -> list[Scores]:
    terms = terms_of(problem.effects)
    samples = [
        TrainingSet(
            problem.X[fit.train],
            fit.labels,
            [term.take(fit.train) for term in terms],
            offset_of(problem, fit.train),
        )
        for fit in fits
    ]
    models, scores = fit_samples(samples, problem.family, by_gpboost=by_gpboost), []
    for fit, sample, model in zip(fits, samples, models, strict=True):
        trained = model.scores(sample.features, sample.offset)
        tested = model.scores(problem.X[fit.test], offset_of(problem, fit.test))
        shared = shared_effects(problem, fit, model.covariances, model.dispersion, trained)
        scores.append(Scores(tested + shared, model.trouble))
    return scores


def _as_shared(effect: Effect) -> Effect:
    shared = copy.copy(effect)
    shared.shared = True
    return shared
