"""Crossed, nested and spatial effects, fitted by GPBoost: Laplace's method, exact if Gaussian."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from cvc_torch.effects.base import Covariance, Effect
from cvc_torch.exceptions import FitError
from cvc_torch.families import Family
from cvc_torch.inputs import Floats
from cvc_torch.learners.glmm.solution import Solution

_MAX_ITERATIONS = 500


class GPBoostModel:
    """A `gpboost.GPModel` for some effects, with its parameters translated to ours and back."""

    def __init__(self, effects: Sequence[Effect], family: Family) -> None:
        import gpboost

        arguments = [effect.gpboost_arguments() for effect in effects]
        grouped = [i for i, own in enumerate(arguments) if "group_data" in own]
        fields = [i for i in range(len(effects)) if i not in grouped]
        check_supported(family, len(fields))
        merged: dict[str, Any] = dict(arguments[fields[0]]) if fields else {}
        if grouped:
            merged["group_data"] = np.column_stack([arguments[i]["group_data"] for i in grouped])
        self._family, self._order = family, grouped + fields
        self._known = [effects[i].known() for i in self._order]
        self._points = merged.get("gp_coords")
        self.model = gpboost.GPModel(
            likelihood=family.gpboost_likelihood,
            matrix_inversion_method="cholesky",
            num_parallel_threads=1,
            **merged,
        )

    def optimizer_options(
        self, y: Floats, scores: Floats, start: Sequence[Covariance] | None = None
    ) -> dict[str, Any]:
        """Where to start the covariance parameters, given rough scores, and which to hold fixed."""
        unit = 1.0
        if self._family.has_dispersion:
            unit = max(float(np.var(y - scores)), 1e-12) / (len(self._known) + 1)
        known = [None] * self._family.has_dispersion + [v for own in self._known for v in own]
        initial = np.array([unit if value is None else value for value in known])
        if self._points is not None and known[-1] is None:
            given = start[self._order[-1]].range if start else None
            initial[-1] = given or self._best_range(initial, y, scores)
        return {
            "init_cov_pars": initial,
            "estimate_cov_par_index": np.array([value is None for value in known], np.int32),
        }

    def parameters(self) -> tuple[tuple[Covariance, ...], float]:
        """The fitted covariances, in the order of the effects, and the dispersion."""
        values = iter(self.model.get_cov_pars(format_pandas=False).tolist())
        dispersion = next(values) if self._family.has_dispersion else 1.0
        fitted = {}
        for position, known in zip(self._order, self._known, strict=True):
            own = [(next(values), value) for value in known]
            fitted[position] = Covariance(*(a if b is None else b for a, b in own))
        return tuple(fitted[i] for i in sorted(fitted)), dispersion

    def _best_range(self, initial: Floats, y: Floats, scores: Floats) -> float:
        """The likelihood is flat far from the right range, so the start comes from a scan."""
        places = np.unique(np.asarray(self._points), axis=0)
        if len(places) < 2:
            raise ValueError(
                "coords holds one place only, so a spatial field has nothing to vary on"
            )
        nearest = np.median(KDTree(places).query(places, 2)[0][:, 1])
        extent = np.linalg.norm(np.ptp(places, axis=0))
        candidates = np.geomspace(nearest, max(extent / 2, nearest), 7)
        losses = [
            self.model.neg_log_likelihood(np.append(initial[:-1], scale), y, scores)
            for scale in candidates
        ]
        return float(candidates[np.nanargmin(losses)])


def check_supported(family: Family, n_fields: int) -> None:
    """Raise if GPBoost cannot fit this model."""
    if family.gpboost_likelihood is None:
        raise ValueError(
            f"family {family.name!r} has no gpboost_likelihood, so it takes one Clusters effect only"
        )
    if n_fields > 1:
        raise ValueError(f"effects may hold one Spatial effect, got {n_fields}")


def fit_laplace(
    design: Floats,
    y: Floats,
    offset: Floats,
    family: Family,
    effects: Sequence[Effect],
    rough: Floats,
    start: Sequence[Covariance] | None = None,
) -> Solution:
    """Maximise the likelihood, from `rough` coefficients that ignore the effects."""
    from gpboost.basic import GPBoostError

    scores = offset + design @ rough
    if family.quadratic:
        # Fitting the residuals spares the optimiser the labels' level.
        y, scores = y - scores, np.zeros_like(y)
    wrapped = GPBoostModel(effects, family)
    model = wrapped.model
    try:
        options = wrapped.optimizer_options(y, scores, start)
        options |= {"maxit": _MAX_ITERATIONS, "delta_rel_conv": min(1e-7, 1e-5 / len(y))}
        if family.quadratic:
            model.fit(y=y, X=design, params=options)
        else:
            model.fit(y=y, X=design, offset=offset, params=options | {"init_coef": rough})
    except GPBoostError as error:
        raise FitError(f"GPBoost could not fit the mixed model: {error}") from error
    solution = Solution(
        model.get_coef(format_pandas=False),
        *wrapped.parameters(),
        log_likelihood=-model.get_current_neg_log_likelihood(),
        converged=model._get_num_optim_iter() < _MAX_ITERATIONS,
    )
    shift = rough if family.quadratic else 0
    return replace(solution, coefficients=solution.coefficients + shift)
