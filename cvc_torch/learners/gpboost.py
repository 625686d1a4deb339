"""GPBoost's linear and boosted mixed models as learners."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from cvc_torch.effects.base import terms_of
from cvc_torch.fitting.capabilities import Capabilities
from cvc_torch.fitting.parallel import map_fits, pairs_for_cheap_fits
from cvc_torch.fitting.protocol import Fit, Problem, Scores
from cvc_torch.fitting.trouble import ONE_CLASS
from cvc_torch.inputs import Floats, Rows, as_matrix, check_flag, check_integer
from cvc_torch.learners.glmm.custom_effects import check_custom_effects
from cvc_torch.learners.glmm.estimator import check_linear_design, fit_linear
from cvc_torch.learners.glmm.fit import check_one_score, is_active
from cvc_torch.learners.glmm.gpboost_calls import calling_gpboost
from cvc_torch.learners.glmm.gpboost_model import GPBoostModel
from cvc_torch.learners.glmm.modes import shared_effects
from cvc_torch.learners.offsets import are_uninformative, null_scores, offset_of

_TREE_DEFAULTS = {"learning_rate": 0.05, "max_depth": 4, "min_data_in_leaf": 20, "verbose": -1}
# GPBoost's other names for the options that we set. Given both, it would take ours.
_ALIASES = {
    **dict.fromkeys(("eta", "shrinkage_rate"), "learning_rate"),
    **dict.fromkeys(("min_data", "min_data_per_leaf", "min_child_samples"), "min_data_in_leaf"),
    **dict.fromkeys(("random_seed", "random_state"), "seed"),
    "verbosity": "verbose",
}
_OBJECTIVES = {"gaussian": "regression_l2", "bernoulli_logit": "binary", "poisson": "poisson"}


@dataclass(frozen=True, kw_only=True)
class GPBoostLearner:
    """A mixed model from GPBoost, with any clusters and their slopes, and up to one field.

    Its scores hold predicted effects for shared effects only.

    Args:
        boosted: False for a linear fixed part, True for boosted trees, which accept NaN in X.
        rounds: The number of trees.
        params: Tree options for `gpboost.train`. The defaults are a learning rate of 0.05, a
            depth of 4 and at least 20 rows in a leaf.

    Example:
        >>> GPBoostLearner(boosted=True, rounds=50, params={"max_depth": 3}).is_linear
        False
    """

    boosted: bool = False
    rounds: int = 100
    params: Mapping[str, Any] = field(default_factory=dict)
    takes_offset: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_integer("rounds", self.rounds, minimum=1)
        if not check_flag("boosted", self.boosted) and self.params:
            raise ValueError(f"params are for trees and need boosted=True, got {self.params!r}")
        if _ALIASES.keys() & set(self.params):
            # Renamed here, the options are part of the key of stored fits as they take effect.
            renamed = {_ALIASES.get(name, name): value for name, value in self.params.items()}
            main = {name: value for name, value in self.params.items() if name not in _ALIASES}
            object.__setattr__(self, "params", renamed | main)

    @property
    def is_linear(self) -> bool:
        """Whether `method="linear"` suits this learner."""
        return not self.boosted

    def check(self, problem: Problem) -> None:
        """Reject inputs that GPBoost cannot take, before any training."""
        check_one_score("GPBoostLearner", problem.family)
        check_custom_effects(problem.effects, by_gpboost=True)
        if (fields := sum(effect.has_range for effect in problem.effects)) > 1:
            raise ValueError(
                f"GPBoostLearner fits one field, but effects holds {fields}; use GLMM, or Clusters "
                "for the stations"
            )
        if self.boosted:
            self.design(problem)
        else:
            check_linear_design(problem)

    def design(self, problem: Problem) -> Floats:
        """The features of all rows, shape (n, p)."""
        return as_matrix("X", problem.X, allow_nan=self.boosted)

    def pairs_per_fold(self, problem: Problem) -> int:
        """The default number of bootstrap pairs per fold, when twins are refitted."""
        return 1 if self.boosted else pairs_for_cheap_fits(problem)

    def fit_predict(self, problem: Problem, fits: Sequence[Fit]) -> list[Scores]:
        """Train each fit through joblib and score its test rows."""
        if not self.boosted:
            return fit_linear(problem, fits, by_gpboost=True)
        return map_fits(self._boost, replace(problem, X=self.design(problem)), fits)

    def _amend_capabilities(self, found: Capabilities) -> Capabilities:
        return replace(found, copyable=found.built_in, takes_any_columns=found.built_in)

    @calling_gpboost()
    def _boost(self, problem: Problem, fit: Fit) -> Scores:
        import gpboost

        family, features = problem.family, problem.X[fit.train]
        if are_uninformative(fit.labels, offset_of(problem, fit.train)):
            return Scores(null_scores(problem, fit, fit.test), ONE_CLASS)
        null = null_scores(problem, fit, fit.train)
        effects = [term.take(fit.train) for term in terms_of(problem.effects)]
        active = [i for i, effect in enumerate(effects) if is_active(effect, family)]
        options = {**_TREE_DEFAULTS, "seed": fit.seed, **self.params, "num_threads": 1}
        wrapped = GPBoostModel([effects[i] for i in active], family) if active else None
        if wrapped:
            start = wrapped.optimizer_options(fit.labels, null)
            wrapped.model.set_optim_params(start)
            # Without the search, the size of a step would depend on the labels' units.
            options = {"line_search_step_length": True} | options
        elif family.gpboost_likelihood in _OBJECTIVES:
            options["objective"] = _OBJECTIVES[family.gpboost_likelihood]
        else:
            raise ValueError(f"boosting family {family.name!r} needs an effect that links rows")
        booster = gpboost.train(
            options,
            gpboost.Dataset(
                features, fit.labels, init_score=None if problem.offset is None else null
            ),
            num_boost_round=self.rounds,
            gp_model=wrapped.model if wrapped else None,
        )

        def fixed_part(rows: Rows) -> Floats:
            X = problem.X[rows]
            trees = booster.predict(X, pred_latent=True, ignore_gp_model=True, num_threads=1)
            # A booster's predictions leave out the scores that it was told to start from.
            return trees if problem.offset is None else trees + null_scores(problem, fit, rows)

        scores = fixed_part(fit.test)
        if wrapped is None:
            return Scores(scores)
        covariances, dispersion = wrapped.parameters()
        fitted = dict(zip(active, covariances, strict=True))
        every = [fitted.get(i, term.parameters_with(0.0)) for i, term in enumerate(effects)]
        return Scores(
            scores + shared_effects(problem, fit, every, dispersion, fixed_part(fit.train))
        )
