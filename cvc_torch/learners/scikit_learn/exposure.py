"""An offset for estimators that have none, by rates with their exposures as weights.

With the exposure e = exp(offset), the Poisson loss of a count y at the mean e·μ is

    e·μ − y·log(e·μ)  =  e · (μ − (y / e)·log μ) + constant,

which is the loss of the rate y / e with weight e. No other loss has this form.
"""

import inspect
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import PoissonRegressor, TweedieRegressor
from sklearn.metrics import d2_tweedie_score, get_scorer, make_scorer
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from cvc_torch.families import Family, on_arrays
from cvc_torch.inputs import Floats, Rows
from cvc_torch.learners.offsets import log_mean_exposure
from cvc_torch.learners.scikit_learn.estimators import is_estimator, parameter, parts

_SEARCHES = (GridSearchCV, RandomizedSearchCV)
# How scikit-learn, XGBoost and LightGBM name the loss.
_LOSS_OPTIONS, _POISSON_NAMES = ("loss", "criterion", "objective"), ("poisson", "count:poisson")
# With any of these in its grid, a search may leave the Poisson loss or drop the intercept.
_FIXED_OPTIONS = {*_LOSS_OPTIONS, "power", "link", "strategy", "fit_intercept", "steps"}


def why_no_offset(estimator: Any, family: Family) -> str | None:
    """Why rates with weights would not be the model with an offset, if they would not."""
    *wrappers, final = _chain(estimator)
    scores = np.array([-1.0, 2.0])
    if not np.allclose(on_arrays(family.mean, scores), np.exp(scores)):
        return f"{type(family).__name__} has no log link"
    if not (_has_poisson_loss(final) and has_fit_parameter(final, "sample_weight")):
        return f"{type(final).__name__} has no Poisson loss with sample weights"
    for search in (own for own in wrappers if type(own) in _SEARCHES):
        if not isinstance(search.scoring, str | None):
            return f"its scoring must be a name or None, got {search.scoring!r}"
        if key := _key_that_changes_the_model(search):
            return f"its search over {key!r} may change the kind of model"
    return None


def exposures(estimator: Any, offset: Floats, train: Rows) -> Floats:
    """Each row's exposure, with mean 1 in training if an intercept can make up for that.

    A penalty then weighs what it does without an offset, in whatever unit the exposure comes. In
    a search's own splits that holds only as far as their mean exposure is that of the whole fit.
    """
    if parameter(_chain(estimator)[-1], "fit_intercept") is False:
        return np.exp(offset)
    return np.exp(offset - log_mean_exposure(offset[train]))


def route_weights(model: Any) -> None:
    """Within this clone, send `sample_weight` to the final estimator and to searches' scorers."""
    *wrappers, final = _chain(model)
    with config_context(enable_metadata_routing=True):
        for part in parts(model):
            for method in ("fit", "score"):
                request = getattr(part, f"set_{method}_request", None)
                if request and "sample_weight" in inspect.signature(request).parameters:
                    request(sample_weight=part is final)
        for search in (own for own in wrappers if type(own) in _SEARCHES):
            scorer = make_scorer(_score_counts, scoring=search.scoring or _own_scoring(final))
            search.scoring = scorer.set_score_request(sample_weight=True)


def _chain(estimator: Any) -> list[Any]:
    """The pipelines and searches around the estimator that predicts, and then that one."""
    if type(estimator) in _SEARCHES:
        return [estimator, *_chain(estimator.estimator)]
    if type(estimator) is Pipeline and is_estimator(estimator[-1]):
        return [estimator, *_chain(estimator[-1])]
    return [estimator]


def _key_that_changes_the_model(search: Any) -> str | None:
    grids = parameter(search, "param_grid") or parameter(search, "param_distributions") or []
    chain, named = _chain(search.estimator), search.estimator.get_params() | {"": search.estimator}
    for key in (key for grid in ([grids] if isinstance(grids, dict) else grids) for key in grid):
        owner, _, option = key.rpartition("__")
        changed = named.get(owner if option in _FIXED_OPTIONS else key)
        if any(changed is part for part in chain):
            return key
    return None


def _has_poisson_loss(estimator: Any) -> bool:
    if isinstance(estimator, TweedieRegressor):
        return estimator.power == 1 and estimator.link != "identity"
    if isinstance(estimator, DummyRegressor):
        return estimator.strategy == "mean"
    named = (parameter(estimator, option) in _POISSON_NAMES for option in _LOSS_OPTIONS)
    return isinstance(estimator, PoissonRegressor) or any(named)


def _own_scoring(estimator: Any) -> Any:
    """What the estimator's `score` computes."""
    is_glm = isinstance(estimator, PoissonRegressor | TweedieRegressor)
    return make_scorer(d2_tweedie_score, power=1) if is_glm else "r2"


class _Identity(RegressorMixin, BaseEstimator):
    """Lets a scorer, which wants an estimator, take predictions."""

    def predict(self, X: Floats) -> Floats:
        return X


def _score_counts(rates: Floats, predicted: Floats, scoring: Any, sample_weight: Floats) -> float:
    return get_scorer(scoring)(_Identity(), predicted * sample_weight, rates * sample_weight)
