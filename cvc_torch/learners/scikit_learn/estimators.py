"""What an estimator is made of, and what its tags say."""

from collections.abc import Iterator
from typing import Any

from sklearn.base import BaseEstimator, clone, is_classifier, is_regressor
from sklearn.ensemble import StackingClassifier, StackingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.utils import get_tags

# Steps that may fill in or drop missing cells, whatever their tags say.
_MAY_HANDLE_NAN = (
    "Imputer",
    "Encoder",
    "ColumnTransformer",
    "FunctionTransformer",
    "FrozenEstimator",
)


def is_estimator(value: Any) -> bool:
    """Whether this is an instance with scikit-learn's `get_params` and `fit`."""
    return hasattr(value, "get_params") and hasattr(value, "fit") and not isinstance(value, type)


def nested(estimator: Any, parents: tuple[Any, ...] = ()) -> Iterator[tuple[Any, tuple[Any, ...]]]:
    """The estimator and all those within it or its search grid, each with those that hold it."""
    yield estimator, parents
    # What is frozen is never trained, and a clone shares it with the user.
    if isinstance(estimator, FrozenEstimator):
        return
    for child in _estimators_in(estimator.get_params(deep=False)):
        yield from nested(child, (*parents, estimator))


def parts(estimator: Any) -> list[Any]:
    """The estimator and all those within it."""
    return [part for part, _ in nested(estimator)]


def parameter(estimator: Any, name: str) -> Any:
    """One of the estimator's own parameters, or None if it has none of that name."""
    return estimator.get_params(deep=False).get(name)


def final_step(estimator: Any) -> Any:
    """The estimator whose predictions a pipeline or a search hands on."""
    if steps := parameter(estimator, "steps"):
        return final_step(steps[-1][1]) if is_estimator(steps[-1][1]) else estimator
    searches = parameter(estimator, "refit") and is_estimator(parameter(estimator, "estimator"))
    return final_step(estimator.estimator) if searches else estimator


def seeded_clone(estimator: Any, seed: int) -> Any:
    """An unfitted copy in which every `random_state` that the user left unset is `seed`."""
    model = clone(estimator)
    for name, value in model.get_params().items():
        if name.split("__")[-1] == "random_state" and value is None:
            model.set_params(**{name: seed})
        elif hasattr(value, "split") and getattr(value, "random_state", 0) is None:
            # Splitters have no get_params; clone has made this one our own copy.
            value.random_state = seed
    return model


def classifies(estimator: Any) -> bool:
    """Whether the estimator predicts classes, even if it lacks scikit-learn's tags."""
    if isinstance(estimator, BaseEstimator):
        if is_classifier(estimator):
            return True
        # skorch's regressor has a predict_proba too.
        if is_regressor(estimator):
            return False
    return hasattr(estimator, "predict_proba") or not hasattr(estimator, "predict")


def will_have(estimator: Any, method: str) -> bool:
    """Whether the method exists once fitted. A stack's default last step is made only then."""
    final = final_step(estimator)
    if isinstance(final, StackingClassifier | StackingRegressor) and final.final_estimator is None:
        return hasattr(type(final), method)
    return hasattr(estimator, method)


def is_pairwise(estimator: Any) -> bool:
    """Whether X is a precomputed kernel or distance, with a column for each training row."""
    return isinstance(estimator, BaseEstimator) and get_tags(estimator).input_tags.pairwise


def is_skorch_net(estimator: Any) -> bool:
    """Whether this is one of skorch's nets, found without importing skorch."""
    return any(kind.__module__ == "skorch.net" for kind in type(estimator).__mro__)


def may_handle_nan(estimator: Any) -> bool:
    """False only if the estimator is sure to fail on missing cells."""
    for part in parts(estimator):
        kind = type(part)
        if not isinstance(part, BaseEstimator) or kind.__name__.endswith(_MAY_HANDLE_NAN):
            return True
        if not hasattr(part, "predict"):
            if not kind.__module__.startswith("sklearn."):
                return True
        elif not hasattr(part, "steps") and get_tags(part).input_tags.allow_nan:
            return True
    return False


def _estimators_in(value: Any) -> Iterator[Any]:
    if is_estimator(value):
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _estimators_in(item)
