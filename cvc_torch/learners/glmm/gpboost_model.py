"""Any effects, fitted by GPBoost: Laplace's method, which is exact for Gaussian labels."""

from collections.abc import Sequence
from dataclasses import astuple
from typing import Any

import numpy as np

from cvc_torch.effects.base import Covariance, Effect, gpboost_description
from cvc_torch.effects.grouping import Grouping, grouped_arguments
from cvc_torch.families import Family
from cvc_torch.inputs import Floats
from cvc_torch.learners.glmm.gpboost_calls import calling_gpboost
from cvc_torch.learners.glmm.ranges import candidate_ranges, range_ran_off
from cvc_torch.learners.glmm.solution import Solution

_MAX_ITERATIONS = 500
# Crossed effects fill a Cholesky factor in; past this many levels, iterations are much faster.
_DENSE_LEVELS = 400
# Below this share of the labels' variance, a residual variance means that there is no residual.
_LEAST_DISPERSION = 1e-6
# A variance that ends below this share of the dispersion is fitted again.
_NEAR_ZERO = 1e-3
# It then starts from this share.
_RESTART = 0.02


class GPBoostModel:
    """A `gpboost.GPModel` for some terms, with its parameters translated to ours and back.

    It is given standardised covariates, since its optimiser fails on those in extreme units.
    """

    def __init__(self, effects: Sequence[Effect], family: Family) -> None:
        import gpboost

        described = dict(enumerate(map(gpboost_description, effects)))
        terms = {i: own for i, own in described.items() if isinstance(own, Grouping)}
        fields = {i: own for i, own in described.items() if isinstance(own, dict)}
        # GPBoost lists the variances of intercepts, then those of coefficients, then the field's.
        grouped = sorted(terms, key=lambda i: terms[i].covariate is not None)
        merged = next(iter(fields.values()), {})
        if grouped:
            merged |= grouped_arguments([terms[i].standardised() for i in grouped])
        self._family, self._order = family, [*grouped, *fields]
        self._known = [effects[i].known() for i in self._order]
        self._scales = [terms[i].mean_square if i in terms else 1.0 for i in self._order]
        self._points = merged.get("gp_coords")
        # Terms on the same groups, as an intercept and its slopes are, cause no fill.
        levels = sorted({t.groups.tobytes(): t.groups.max() + 1 for t in terms.values()}.values())
        self.iterative = not fields and sum(levels[:-1]) > _DENSE_LEVELS
        self.model = gpboost.GPModel(
            likelihood=family.gpboost_likelihood,
            matrix_inversion_method="iterative" if self.iterative else "cholesky",
            num_parallel_threads=1,
            **merged,
        )

    def optimizer_options(
        self,
        y: Floats,
        scores: Floats,
        start: Sequence[Covariance] | None = None,
        *,
        dispersion: float | None = None,
        hold_range: bool = False,
        resume: Solution | None = None,
    ) -> dict[str, Any]:
        """Where to start the covariance parameters, given rough scores, and which to hold fixed."""
        unit, has_field = 1.0, self._points is not None
        if self._family.has_dispersion:
            unit = float(np.var(y - scores)) / (len(self._known) + 1)
        known = [dispersion] if self._family.has_dispersion else []
        for (variance, *others), scale in zip(self._known, self._scales, strict=True):
            known += [None if variance is None else variance * scale, *others]
        initial = np.array([unit if value is None else value for value in known])
        if has_field and known[-1] is None and resume is None:
            given = start[self._order[-1]].range if start else None
            initial[-1] = given or self._best_range(initial, y, scores)
            known[-1] = initial[-1] if hold_range else None
        if resume is not None:
            parameters = (astuple(resume.covariances[i]) for i in self._order)
            reached = [resume.dispersion] if self._family.has_dispersion else []
            reached += [
                value
                for (variance, fitted_range), scale in zip(parameters, self._scales, strict=True)
                for value in (max(variance * scale, _RESTART * resume.dispersion), fitted_range)
                if value
            ]
            initial = np.where([value is None for value in known], reached, initial)
        return {
            "init_cov_pars": initial,
            "estimate_cov_par_index": np.array([value is None for value in known], np.int32),
        }

    def parameters(self) -> tuple[tuple[Covariance, ...], float]:
        """The fitted covariances, in the order of the effects, and the dispersion."""
        values = iter(self.model.get_cov_pars(format_pandas=False).tolist())
        dispersion = next(values) if self._family.has_dispersion else 1.0
        fitted = {}
        for position, known, scale in zip(self._order, self._known, self._scales, strict=True):
            found = [next(values) / scale, *(next(values) for _ in known[1:])]
            pairs = zip(found, known, strict=True)
            fitted[position] = Covariance(*(a if b is None else b for a, b in pairs))
        return tuple(fitted[i] for i in sorted(fitted)), dispersion

    def _best_range(self, initial: Floats, y: Floats, scores: Floats) -> float:
        candidates = candidate_ranges(np.asarray(self._points))
        losses = [
            self.model.neg_log_likelihood(np.append(initial[:-1], scale), y, scores)
            for scale in candidates
        ]
        return float(candidates[np.nanargmin(losses)])


def fit_gpboost(
    design: Floats,
    y: Floats,
    offset: Floats,
    family: Family,
    effects: Sequence[Effect],
    rough: Floats,
    start: Sequence[Covariance] | None = None,
) -> Solution:
    """Maximise the likelihood, from `rough` coefficients that ignore the effects."""
    scores = offset + design @ rough
    if family.quadratic:
        # The optimiser is given residuals, so that the labels' level cannot affect it.
        y, scores = y - scores, np.zeros_like(y)
    fixed_part = {} if family.quadratic else {"offset": offset}

    def maximise(**held: Any) -> Solution:
        wrapped = GPBoostModel(effects, family)
        options = wrapped.optimizer_options(y, scores, start, **held) | {
            "maxit": _MAX_ITERATIONS,
            "init_coef": None if family.quadratic else rough,
            # The iterative likelihood is itself noisy, so it cannot be pushed as far.
            "delta_rel_conv": 1e-7 if wrapped.iterative else 3e-7 / len(y),
        }
        model = wrapped.model
        model.fit(y=y, X=design, params=options, **fixed_part)
        return Solution(
            model.get_coef(format_pandas=False) + (rough if family.quadratic else 0),
            *wrapped.parameters(),
            log_likelihood=-model.get_current_neg_log_likelihood(),
            converged=model._get_num_optim_iter() < _MAX_ITERATIONS,
        )

    with calling_gpboost():
        solution = maximise()
        # With no residual the likelihood is unbounded, so the residual is held at a floor.
        floor = _LEAST_DISPERSION * y.var()
        if family.has_dispersion and solution.dispersion < floor:
            return maximise(dispersion=floor)
        near_zero = _NEAR_ZERO * solution.dispersion
        pairs = zip(effects, solution.covariances, strict=True)
        if any(e.variance is None and c.variance * e.variance_scale < near_zero for e, c in pairs):
            # On the log scale, the likelihood is so flat near 0 that the search can stall there.
            again = maximise(resume=solution)
            solution = again if again.log_likelihood > solution.log_likelihood + 1e-3 else solution
        return maximise(hold_range=True) if range_ran_off(solution, effects, family) else solution
