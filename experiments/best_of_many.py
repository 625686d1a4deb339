"""The error of taking the best of 20 models on 40 subjects, and the interval of `score(folds=)`.

Each model has three features of its own. All are noise, but for one feature of one model in the
"good" studies. The truth is the mean AUC of the chosen fold models on new subjects.

    python -m experiments.best_of_many
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

import cvc_torch as cvc
from experiments import runner

SUBJECTS, NEW_SUBJECTS, VISITS, MODELS, FEATURES, FOLDS = 40, 2000, 6, 20, 3, 5


def draw(rng, count, columns, signal):
    """Subjects with one label each, of whom half are ill, and features that give them away."""
    subject = np.repeat(np.arange(count), VISITS)
    y = rng.permutation(count)[subject] % 2
    X = rng.normal(size=(count, columns))[subject] + 0.5 * rng.normal(size=(len(y), columns))
    X[:, 0] += signal * (y - 0.5)
    return X, y, subject


class OnOwnFeatures:
    """A linear discriminant on one model's features, which keeps the weights of its fits."""

    def __init__(self, model):
        self.columns, self.weights = slice(FEATURES * model, FEATURES * (model + 1)), {}

    def fit_predict(self, problem, fits):
        return [self.scores(problem.X, fit.train, fit.labels, fit.test) for fit in fits]

    def scores(self, X, train, labels, test):
        own = X[:, self.columns]
        means = np.array([own[train][labels == k].mean(axis=0) for k in (0, 1)])
        within = np.cov(own[train] - means[labels.astype(int)], rowvar=False)
        weights = self.weights[test.tobytes()] = np.linalg.solve(within, means[1] - means[0])
        return (own[test] - means.mean(axis=0)) @ weights + special.logit(labels.mean())


def true_auc(weights, signal):
    """Both classes' scores are normal, and each feature has a variance of 1.25."""
    return np.mean([special.ndtr(signal * w[0] / np.sqrt(2.5 * w @ w)) for w in weights])


def best_of_many(entry, signal, index):
    """One study through `compare`, `score` with folds, or `score` on a separate test set."""
    rng = np.random.default_rng([3, index])
    X, y, subject = draw(rng, SUBJECTS, MODELS * FEATURES, signal)
    learners = {str(model): OnOwnFeatures(model) for model in range(MODELS)}
    options = {"effects": cvc.Clusters(subject), "metrics": "auc"}
    if entry == "compare":
        comparison = cvc.compare(learners, X, y, cv=FOLDS, pairs=0, seed=index, **options)
        blocked = comparison[comparison.best].blocked_folds
        tests = [np.flatnonzero(blocked == k) for k in np.unique(blocked)]
    else:
        if entry == "folds":
            options["folds"] = subject % FOLDS
            tests = [np.flatnonzero(subject % FOLDS == k) for k in range(FOLDS)]
        else:
            others = draw(rng, SUBJECTS, MODELS * FEATURES, signal)
            X, y, tests = np.r_[X, others[0]], np.r_[y, others[1]], [np.arange(len(y))]
        saved = {name: np.zeros(len(subject)) for name in learners}
        for test in tests:
            train = np.delete(np.arange(len(y)), test)
            for name, learner in learners.items():
                saved[name][test] = learner.scores(X, train, y[train], test)
        comparison = cvc.score(y[: len(subject)], saved, scale="score", **options)
    best = comparison.best
    weights = [learners[best].weights[test.tobytes()] for test in tests]
    truth = true_auc(weights, signal if best == "0" else 0)
    figures = {"truth": truth}
    for name, e in (("selected", comparison.selected["auc"]), ("best", comparison[best]["auc"])):
        figures |= {
            name: e.estimate,
            f"{name} bias": e.estimate - truth,
            f"{name} coverage": covers(e, truth),
            f"{name} width": e.interval[1] - e.interval[0],
        }
    by_pair = [own["auc"].interval[1] < 0 for own in comparison.differences.values()]
    return figures | {
        "tied drops any": float(len(comparison.tied) < MODELS - 1),
        "tied drops a share": 1 - len(comparison.tied) / (MODELS - 1),
        "single pairs drop any": float(any(by_pair)),
    }


def out_of_fold(index):
    """Whether the interval holds the fold models' accuracy, with the folds and without them."""
    rng = np.random.default_rng([2, index])
    X, y, subject = draw(rng, SUBJECTS, 20, signal=1.0)
    new_X, new_y, _ = draw(rng, NEW_SUBJECTS, 20, signal=1.0)
    fold, saved, truths = subject % FOLDS, np.zeros(len(y)), []
    for k in range(FOLDS):
        model = LogisticRegression().fit(X[fold != k], y[fold != k])
        saved[fold == k] = model.predict_proba(X[fold == k])[:, 1]
        truths.append([model.score(new_X, new_y), roc_auc_score(new_y, new_X @ model.coef_[0])])
    metrics, figures = ["accuracy", "auc"], {}
    for name, folds in (("with folds", fold), ("without", None)):
        result = cvc.score(y, saved, effects=cvc.Clusters(subject), folds=folds, metrics=metrics)
        for metric, truth in zip(metrics, np.mean(truths, axis=0), strict=True):
            figures[f"{metric} coverage {name}"] = covers(result[metric], truth)
    return figures


def covers(estimate, truth):
    return float(estimate.interval[0] <= truth <= estimate.interval[1])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    runner.add_options(parser)
    args = parser.parse_args()
    warnings.simplefilter("ignore", cvc.CorrectionWarning)
    studies = {
        f"{entry}_{kind}": (
            partial(best_of_many, entry, signal),
            100 if entry == "compare" else 200,
        )
        for entry in ("test_set", "folds", "compare")
        for kind, signal in (("useless", 0.0), ("good", 1.5))
    } | {"out_of_fold": (out_of_fold, 400)}
    for name, (sample, count) in studies.items():
        folder = (args.out or Path("runs/best_of_many")) / name
        frame = runner.run(
            sample, args.samples or count, folder, settings={}, jobs=args.jobs, dask=args.dask
        )
        summary = pd.DataFrame({"mean": frame.mean(), "standard error": frame.sem()})
        print(f"{name}, {len(frame)} samples\n{summary.round(3)}\n", flush=True)


if __name__ == "__main__":
    main()
