"""One study under the default options, with its truth and the plain baselines."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from sklearn.model_selection import StratifiedGroupKFold

import cvc_torch as cvc
from cvc_torch.design.arguments import checked_study
from cvc_torch.design.held_out import HeldOut
from cvc_torch.design.study import Study
from cvc_torch.effects.fold import Fold
from cvc_torch.families import as_family
from cvc_torch.fitting.running import run_fits
from cvc_torch.learners.resolving import as_learner
from cvc_torch.metrics.named import available
from cvc_torch.metrics.scored import Scored
from experiments.scoreboard.fitting import plain_blocked_folds
from experiments.scoreboard.scoring import TOO_FEW
from experiments.small_studies.designs import Design, Sample, draw_sample, make_learner

FOLDS = 10
# These repeat another name, or suit a family only in form.
_REPEATS = {"precision_micro", "recall_micro", "f1_micro", "recall_weighted", "recall_macro"}
_REPEATS |= {"matthews_corrcoef", "cohen_kappa"}
_OF_NUMBERS = {"squared_error", "rmse", "mae", "r2"}
# Each fold model meets this many future rows of its own, or all of its share if the truth is noisy.
_FUTURE_ROWS, _NOISY = 3000, ("rare", "skewed", "counts")


def correlation(y, prediction):
    return np.corrcoef(y, prediction)[0, 1] if np.ptp(prediction) > 1e-12 else 0.0


def metrics_of(family: cvc.Family) -> list:
    """Every metric that the library has by name, and one that it knows only as a function."""
    names = [name for name in available(family) if name not in _REPEATS]
    if not family.has_classes:
        return [*names, cvc.Metric("correlation", correlation, higher_is_better=True)]
    return [name for name in names if name not in _OF_NUMBERS] + [
        "average_precision"
    ] * family.binary


def run_study(index: int, max_fits: int | None = None) -> dict[str, float]:
    """Study number `index` as a row of "metric/name": the library's values and the references.

    Within `max_fits`, the truth and the baselines have that many folds.
    """
    sample = draw_sample(index)
    design, learner = sample.design, as_learner(make_learner(sample.design))
    family = as_family(design.family)
    if design.classes > 2:
        family = cvc.Categorical(classes=range(design.classes))
    options = {"effects": sample.effects, "family": family, "cv": max_fits or FOLDS, "seed": index}
    options |= {"metrics": metrics_of(family), "progress": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = cvc.cross_validate(learner, sample.X, sample.y, max_fits=max_fits, **options)
        references = _references(checked_study(sample.X, sample.y, **options), sample, learner)
    row = {}
    for position, (metric, e) in enumerate(result.estimates.items()):
        values = {name: own[position] for name, own in references.items()}
        values |= {"estimate": e.estimate, "low": e.interval[0], "high": e.interval[1]}
        values |= {"cv": e.cv, "blocked": e.blocked, "higher_is_better": e.higher_is_better}
        values["cautioned"] = any(_doubts(finding, metric) for finding in result.findings)
        row |= {f"{metric}/{name}": value for name, value in values.items()}
    return row


def _doubts(finding: cvc.Finding, metric: str) -> bool:
    """Whether it is a warning, or says that the units are too few for any metric or for this."""
    if finding.category or finding.code == "few_units":
        return True
    return finding.code in TOO_FEW and metric in finding.subject.split(" or ")


def _references(study: Study, sample: Sample, learner) -> dict[str, Sequence[float]]:
    """Each metric's truth, and its value under each baseline."""
    values = {"truth": _truth(study, sample, learner)}
    for name, folds in _baselines(study, sample.design).items():
        fits = [cvc.Fit(fold.train, study.y[fold.train], fold.test, 0) for fold in folds]
        held = HeldOut.of(
            study.y, [fit.test for fit in fits], run_fits(learner, study.problem, fits)
        )
        values[name] = [measure.value(held) for measure in study.measures]
    return values


def _truth(study: Study, sample: Sample, learner) -> np.ndarray:
    """Each metric of the ordinary folds' models on future rows, averaged over the models."""
    n, shares = len(study.y), np.array_split(np.arange(len(sample.future_y)), len(study.folds))
    if sample.design.labels not in _NOISY:
        shares = [rows[:_FUTURE_ROWS] for rows in shares]
    # A scikit-learn estimator reads no effect, so any will do.
    X = np.concatenate([sample.X, sample.future_X])
    problem = replace(study.problem, X=X, effects=(cvc.Clusters(np.arange(len(X))),))
    fits = [
        cvc.Fit(fold.train, study.y[fold.train], n + rows, 0)
        for fold, rows in zip(study.folds, shares, strict=True)
    ]
    values = [
        [
            own.value(Scored(1.0 * sample.future_y[rows], scores.values, n + rows))
            for own in study.measures
        ]
        for rows, scores in zip(shares, run_fits(learner, problem, fits), strict=True)
    ]
    return np.mean(values, axis=0)


def _baselines(study: Study, design: Design) -> dict[str, list[Fold]]:
    """GroupKFold or its kin with as many folds as CV, and StratifiedGroupKFold where it applies."""
    baselines = {"grouped": plain_blocked_folds(study)}
    if design.links == "clusters" and study.problem.family.has_classes:
        # More folds than the rarest class has units could not all be stratified.
        units = study.problem.effects[0].blocks
        fewest = min(len(np.unique(units[study.y == own])) for own in range(design.classes))
        splits = StratifiedGroupKFold(min(len(study.folds), fewest)).split(units, study.y, units)
        baselines["stratified"] = [Fold(train, test) for train, test in splits if len(test)]
    return baselines
