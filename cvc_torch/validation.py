"""Corrected cross-validation of one learner, or of several on the same folds and draws."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cvc_torch.correction import diagnostics
from cvc_torch.correction.bootstrap import Averaging
from cvc_torch.correction.estimates import estimate_metrics
from cvc_torch.correction.generator import Generator
from cvc_torch.correction.methods import choose_method
from cvc_torch.correction.methods.base import Method, Subject
from cvc_torch.correction.study import PAPER, Bootstrap, Study, Validation
from cvc_torch.effects.base import Effect, effect_names
from cvc_torch.exceptions import DisagreementWarning, FitWarning
from cvc_torch.families import Family
from cvc_torch.inputs import Inputs, check_integer
from cvc_torch.results.comparison import Comparison, paired_differences
from cvc_torch.results.result import EffectSummary, Result


def cross_validate(
    learner: Any,
    X: Inputs,
    y: Any,
    *,
    effects: Effect | Sequence[Effect],
    family: str | Family = "bernoulli",
    cv: Any = 10,
    method: str = "auto",
    pairs: int | None = None,
    metrics: Any = None,
    generator: Any = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Result:
    """Estimate a learner's error on future data as CV_c = CV + w_cv, with blocked CV beside it.

    Args:
        learner: A `NetLearner`, `GLMM`, `GPBoostLearner`, `LightningLearner`, scikit-learn
            estimator, or any `Learner`. It is not modified.
        X: The inputs, n rows: an array or tensor of any shape, a DataFrame or a map-style Dataset.
        y: The labels, shape (n,).
        effects: What links the rows, and whether future data will share it.
        family: "bernoulli", "gaussian", "poisson", or a `Family`.
        cv: A number of random folds, a scikit-learn splitter, (train, test) pairs of positions,
            or a fold label per row.
        method: "refit", "linear", "last_layer" or "hot_start". "auto" is "linear" for `GLMM` and
            "refit" for everything else.
        pairs: Bootstrap pairs. By default one per fold, and more where they are cheap.
        metrics: Any of "log_loss", "zero_one", "hinge", "auc", "squared_error", "poisson_nll", a
            `Loss`, or for binary labels a function `(y, probability)` giving a loss per row.
        generator: The model that the bootstrap draws from. By default it is fitted from the
            learner. Pass another learner to fit it from, a `Generator`, or "paper" for plain
            maximum likelihood on one fit to all the data.
        seed: Fixes the folds, the fits and the draws.
        n_jobs: joblib workers, for learners other than `NetLearner`. It does not change the result.
        progress: Whether to show progress bars; by default, on a terminal or in a notebook.

    Example:
        >>> from sklearn.neighbors import KNeighborsRegressor
        >>> from cvc_torch import Clusters
        >>> rng = np.random.default_rng(0)
        >>> patient = np.repeat(np.arange(60), 8)
        >>> X = rng.normal(size=(60, 5))[patient] + 0.1 * rng.normal(size=(480, 5))
        >>> y = X[:, 0] + rng.normal(size=60)[patient] + rng.normal(size=480)
        >>> result = cross_validate(
        ...     KNeighborsRegressor(), X, y, effects=Clusters(patient), family="gaussian"
        ... )
        >>> result["squared_error"].corrected > 1.5 * result["squared_error"].cv
        True
    """
    study = Study.checked(
        X,
        y,
        effects=effects,
        family=family,
        cv=cv,
        metrics=metrics,
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
    )
    results, _ = _correct(study, {"": study.subject(learner)}, method, pairs, generator)
    return results[""]


def compare(
    learners: Mapping[str, Any],
    X: Inputs,
    y: Any,
    *,
    effects: Effect | Sequence[Effect],
    family: str | Family = "bernoulli",
    cv: Any = 10,
    method: str = "auto",
    pairs: int | None = None,
    metrics: Any = None,
    generator: Any = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Rank named learners by CV_c of the first metric, on the same folds, generator and draws.

    The arguments are those of `cross_validate`. Unless one is given, the generator is fitted from
    the learner that does best on blocked folds.

    Example:
        >>> from sklearn.linear_model import Ridge
        >>> from sklearn.neighbors import KNeighborsRegressor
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
    study = Study.checked(
        X,
        y,
        effects=effects,
        family=family,
        cv=cv,
        metrics=metrics,
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
    )
    subjects = {name: study.subject(each, f"learners[{name!r}]") for name, each in learners.items()}
    results, averaging = _correct(study, subjects, method, pairs, generator)
    return Comparison(results, paired_differences(results, averaging))


def _correct(
    study: Study, subjects: Mapping[str, Subject], method: str, pairs: int | None, generator: Any
) -> tuple[dict[str, Result], Averaging]:
    methods = {name: choose_method(method, subject.learner) for name, subject in subjects.items()}
    for name, subject in subjects.items():
        methods[name].check(subject, study.folds)
    if pairs is None:
        count = len(study.folds)
        pairs = max(
            2, count * min(methods[n].pairs_per_fold(s, count) for n, s in subjects.items())
        )
    check_integer("pairs", pairs, minimum=1)
    source = study.source(generator)
    if not isinstance(source, Generator | str):
        study.check_blockable([source] if source else list(subjects.values()))

    validations = {name: study.validate(subject) for name, subject in subjects.items()}

    fitted, cautions = source if isinstance(source, Generator) else None, list[str]()
    if study.leaky and isinstance(source, Subject):
        fitted, cautions = study.fit_generator(source)
    elif study.leaky and fitted is None:
        best = min(subjects, key=lambda name: study.misfit(validations[name]))
        blocked = validations[best].blocked
        fitted, cautions = study.fit_generator(subjects[best], blocked, paper=source == PAPER)

    simulator = study.simulator(fitted)
    bootstraps = {
        name: study.bootstrap(subject, methods[name], simulator, pairs)
        for name, subject in subjects.items()
    }

    results = {}
    for name in subjects:
        trouble = [
            *diagnostics.check_regions(study),
            *validations[name].warnings,
            *cautions,
            *bootstraps[name].warnings,
        ]
        conflict = diagnostics.check_against_blocked(
            study, methods[name], validations[name], bootstraps[name]
        )
        for category, messages in ((FitWarning, trouble), (DisagreementWarning, conflict)):
            for message in messages:
                warnings.warn(f"{name}: {message}" if name else message, category, stacklevel=3)
        results[name] = _result(
            study,
            subjects[name],
            methods[name],
            fitted,
            validations[name],
            bootstraps[name],
            trouble + conflict,
        )
    return results, Averaging.of(max((b.replicates for b in bootstraps.values()), key=len))


def _result(
    study: Study,
    subject: Subject,
    method: type[Method],
    generator: Generator | None,
    validation: Validation,
    bootstrap: Bootstrap,
    cautions: list[str],
) -> Result:
    problem, pairs = study.problem, len(bootstrap.replicates)
    estimates, roc = estimate_metrics(
        study.metrics,
        problem.family,
        study.y,
        validation.ordinary,
        bootstrap.replicates,
        blocked=validation.blocked,
        exact=bootstrap.exact,
    )
    known = [effect.variance for effect in problem.effects] + [None] * problem.family.has_dispersion
    return Result(
        estimates=estimates,
        roc=roc,
        variances=generator.variances if generator else np.array(known, float),
        predictions=validation.ordinary.by_row(len(study.y)),
        generator=generator,
        effects=tuple(
            EffectSummary(
                name, effect.unit, effect.n_blocks, effect.shared, effect.variance is None
            )
            for name, effect in zip(effect_names(problem.effects), problem.effects, strict=True)
        ),
        family=problem.family.name,
        positive=study.labels.positive,
        method=method.name,
        folds=len(study.folds),
        pairs=pairs,
        seed=problem.seed,
        notes=tuple(diagnostics.notes(study, subject, generator, method, pairs)),
        warnings=tuple(cautions),
    )
