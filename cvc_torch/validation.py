"""Cross-validation of one learner, or of several on the same folds and draws."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from cvc_torch.design.arguments import checked_study
from cvc_torch.design.budget import DEFAULT_FOLDS
from cvc_torch.diagnostics.design import about_directions
from cvc_torch.effects.base import Effect
from cvc_torch.families import Family
from cvc_torch.inputs import Inputs
from cvc_torch.pipeline.budgeting import twin_reserve
from cvc_torch.pipeline.candidates import as_candidate
from cvc_torch.pipeline.procedure import run_study
from cvc_torch.pipeline.reporting import report
from cvc_torch.results.comparison import Comparison
from cvc_torch.results.result import Result


def cross_validate(
    learner: Any,
    X: Inputs,
    y: Any,
    *,
    effects: Effect | Sequence[Effect],
    family: str | Family = "bernoulli",
    offset: Any = None,
    cv: Any = DEFAULT_FOLDS,
    max_fits: int | None = None,
    method: str = "auto",
    pairs: int | None = None,
    metrics: Any = None,
    generator: Any = None,
    confidence: float = 0.95,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    cache: str | os.PathLike[str] | None = None,
) -> Result:
    """Estimate a learner's error on future data, with a confidence interval.

    Args:
        learner: A `NetLearner`, `GLMM`, `GPBoostLearner`, `LightningLearner`, scikit-learn
            estimator, or any `Learner`. It is not modified.
        X: The inputs, n rows: an array or tensor of any shape, a DataFrame or a map-style Dataset.
        y: The labels, shape (n,).
        effects: What links the rows, and whether future data will share it.
        family: "bernoulli", "categorical", "gaussian", "poisson", or a `Family`.
        offset: For counts, the logarithm of each row's exposure, shape (n,), which is added to its
            score. A learner that cannot take it is refused.
        cv: A number of random folds, a scikit-learn splitter, (train, test) pairs of positions,
            or a fold label per row.
        max_fits: The most models to train, from 1. They go to blocked folds first, and then to
            ordinary folds and twins. If ordinary folds do not fit, `cv` is the error on a few rows
            that each blocked fit withholds from its training units.
        method: "refit", "linear", "last_layer" or "hot_start". "auto" is "linear" for `GLMM` and
            "refit" for everything else.
        pairs: Bootstrap pairs. By default they are added until their noise is small beside the
            estimate's standard error. 0 skips them, and the estimate is then blocked CV.
        metrics: Names such as "log_loss", "accuracy", "f1_macro", "auc" or "rmse"; scorers and
            functions of scikit-learn; torchmetrics objects; a `Metric` or a `Loss`. One, a list,
            or a dict by name.
        generator: The model that the bootstrap draws from. By default it is fitted from the
            learner. Pass another learner to fit it from, a `Generator`, or "paper" for plain
            maximum likelihood on one fit to all the data.
        confidence: The level of the intervals.
        seed: Fixes the folds, the fits and the draws.
        n_jobs: joblib workers, each of which trains on one thread. It does not change the result.
        progress: Whether to show a progress bar; by default, on a terminal or in a notebook.
        cache: A folder that keeps each finished fit's scores. A run that was stopped goes on where
            it was, and other metrics or more pairs cost only the new fits.

    Example:
        >>> from sklearn.neighbors import KNeighborsRegressor
        >>> import numpy as np
        >>> from cvc_torch import Clusters
        >>> rng = np.random.default_rng(0)
        >>> patient = np.repeat(np.arange(60), 8)
        >>> X = rng.normal(size=(60, 5))[patient] + 0.1 * rng.normal(size=(480, 5))
        >>> y = X[:, 0] + rng.normal(size=60)[patient] + rng.normal(size=480)
        >>> result = cross_validate(
        ...     KNeighborsRegressor(), X, y, effects=Clusters(patient), family="gaussian"
        ... )
        >>> result["squared_error"].interval[0] > result["squared_error"].cv
        True
    """
    study = checked_study(
        X,
        y,
        effects=effects,
        family=family,
        offset=offset,
        cv=cv,
        metrics=metrics,
        seed=seed,
        confidence=confidence,
        n_jobs=n_jobs,
        progress=progress,
        cache=cache,
        max_fits=max_fits,
        reserved=0 if max_fits is None else twin_reserve([learner], method, pairs, generator),
    )
    candidates = {"": as_candidate(study, learner)}
    return report(*run_study(study, candidates, method, pairs, generator))[""]


def compare(
    learners: Mapping[str, Any],
    X: Inputs,
    y: Any,
    *,
    effects: Effect | Sequence[Effect],
    family: str | Family = "bernoulli",
    offset: Any = None,
    cv: Any = DEFAULT_FOLDS,
    max_fits: int | None = None,
    method: str = "auto",
    pairs: int | None = None,
    metrics: Any = None,
    generator: Any = None,
    confidence: float = 0.95,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    cache: str | os.PathLike[str] | None = None,
) -> Comparison:
    """Rank named learners by the first metric, on the same folds, generator and draws.

    The arguments are those of `cross_validate`, with `max_fits` for each learner. Unless one is
    given, the generator is fitted from the learner that does best on blocked folds.

    Example:
        >>> from sklearn.linear_model import Ridge
        >>> from sklearn.neighbors import KNeighborsRegressor
        >>> import numpy as np
        >>> from cvc_torch import Clusters
        >>> rng = np.random.default_rng(0)
        >>> patient = np.repeat(np.arange(60), 8)
        >>> X = rng.normal(size=(60, 5))[patient] + 0.1 * rng.normal(size=(480, 5))
        >>> y = X[:, 0] + rng.normal(size=60)[patient] + rng.normal(size=480)
        >>> learners = {"ridge": Ridge(), "knn": KNeighborsRegressor()}
        >>> compare(learners, X, y, effects=Clusters(patient), family="gaussian").ranking
        ('ridge', 'knn')
    """
    if not isinstance(learners, Mapping) or not all(isinstance(name, str) for name in learners):
        raise TypeError(f"learners must be a dict from names to learners, got {learners!r}")
    if not learners:
        raise ValueError("learners must hold at least one learner, got none")
    study = checked_study(
        X,
        y,
        effects=effects,
        family=family,
        offset=offset,
        cv=cv,
        metrics=metrics,
        seed=seed,
        confidence=confidence,
        n_jobs=n_jobs,
        progress=progress,
        cache=cache,
        max_fits=max_fits,
        reserved=0
        if max_fits is None
        else twin_reserve(learners.values(), method, pairs, generator),
    )
    if unknown := next(about_directions(study.measures[:1]), None):
        raise ValueError(f"{unknown} Otherwise learners cannot be ranked.")
    candidates = {
        name: as_candidate(study, learner, f"learners[{name!r}]")
        for name, learner in learners.items()
    }
    return report(*run_study(study, candidates, method, pairs, generator))
