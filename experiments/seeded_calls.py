"""Seeded calls over every learner, effect, family and method, to show that a change moved nothing.

They use public names alone, so any revision can make them. `.ci/same-numbers REVISION` compares
one with the working tree. By hand:

    python experiments/seeded_calls.py record before.json
    python experiments/seeded_calls.py compare before.json after.json
"""

import argparse
import json
import logging
import tempfile
import warnings
from dataclasses import asdict
from functools import partial
from pathlib import Path

import lightning
import numpy as np
import torch
from sklearn import linear_model, metrics, model_selection
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import RandomForestClassifier
from sklearn.feature_selection import SelectKBest
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.preprocessing import StandardScaler
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics.classification import BinaryAUROC

import cvc_torch as cvc
from cvc_torch.lightning import CorrectedCV, LightningLearner

RNG, N = np.random.default_rng(0), 240
GROUP, DAY, TIME = np.arange(N) // 8, RNG.integers(12, size=N), np.arange(N)
COORDS = RNG.random((30, 2))[GROUP] + RNG.normal(0, 0.02, (N, 2))
X = 0.7 * RNG.normal(size=(30, 3))[GROUP] + 0.7 * RNG.normal(size=(N, 3))
SCORE = X[:, 0] + RNG.normal(size=30)[GROUP] + RNG.normal(0, 0.5, 12)[DAY] + np.sin(TIME / 9)
OFFSET, TARGETS = RNG.normal(0, 0.3, N), RNG.random((60, 2))
BINARY = (SCORE + RNG.logistic(size=N) > 0).astype(int)
LABELS = {
    "bernoulli": BINARY,
    "bernoulli_probit": BINARY,
    "categorical": np.array(list("abc"))[np.digitize(SCORE + RNG.normal(size=N), [-1, 1])],
    "poisson": RNG.poisson(np.exp(SCORE / 2 + OFFSET)),
    "gaussian": SCORE + RNG.normal(size=N),
}
CLUSTERS = cvc.Clusters(GROUP)
EFFECTS = {
    "clusters": CLUSTERS,
    "shared": cvc.Clusters(GROUP, shared=True),
    "crossed": [CLUSTERS, cvc.Clusters(DAY)],
    "slopes": cvc.Clusters(GROUP, slopes=X[:, 1]),
    "regions": cvc.Spatial(COORDS, block_size=0.3),
    "targets": cvc.Spatial(COORDS, targets=TARGETS),
    "time": cvc.Temporal(TIME),
    "stations": [cvc.Temporal(TIME // 4), cvc.Clusters(TIME % 4, shared=True)],
}


class Perceptron(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = perceptron(1)

    def forward(self, x):
        return self.net(x)[:, 0]

    def training_step(self, batch):
        return nn.functional.binary_cross_entropy_with_logits(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.03)


class LeastSquares:
    def fit_predict(self, problem, fits):
        return [X[fit.test] @ np.linalg.lstsq(X[fit.train], fit.labels)[0] for fit in fits]


class SoftplusCounts(cvc.Poisson):
    gpboost_likelihood = None

    def mean(self, score):
        return nn.functional.softplus(score)

    def score(self, mean):
        return mean + torch.log(-torch.expm1(-mean))

    def log_prob(self, y, score, dispersion=1.0):
        return super().log_prob(y, self.mean(score).log())

    def derivatives(self, y, score, dispersion=1.0):
        rise, mean = torch.sigmoid(score), self.mean(score)
        slope = (y / mean - 1) * rise
        return slope, y * (rise / mean) ** 2 - slope * (1 - rise)


def perceptron(outputs):
    return nn.Sequential(nn.LazyLinear(8), nn.ReLU(), nn.Linear(8, outputs))


def net(family="bernoulli", **options):
    make_net = partial(perceptron, 3 if family == "categorical" else 1)
    return cvc.NetLearner(make_net, epochs=4, lr=0.03, **options)


def estimator(family):
    return KNeighborsRegressor() if family in ("gaussian", "poisson") else KNeighborsClassifier(9)


def stored(result):
    with tempfile.TemporaryDirectory() as folder:
        result.save(path := Path(folder, "result.json"))
        return json.loads(path.read_text("utf-8"))


def validated(learner, family="bernoulli", effects=CLUSTERS, y=None, **options):
    y, options = LABELS[family] if y is None else y, {"cv": 4} | options
    call = cvc.compare if isinstance(learner, dict) else cvc.cross_validate
    return stored(call(learner, X, y, effects=effects, family=family, **options))


def cached(learner, **options):
    """The names of the cache's files too, which are the keys of the learner and of its fits."""
    with tempfile.TemporaryDirectory() as folder:
        result = validated(learner, cache=folder, **options)
        files = sorted(str(path.relative_to(folder)) for path in Path(folder).glob("*/*"))
        return {"result": result, "keys": files}


def tracked(**options):
    torch.manual_seed(0)
    held_out = TIME % 4 == 0
    callback = CorrectedCV(X, BINARY, effects=CLUSTERS, validation=held_out, **options)
    rows = TensorDataset(*(torch.tensor(own[~held_out]).float() for own in (X, BINARY)))
    module = Perceptron()
    module(rows[:2][0])
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    trainer = lightning.Trainer(max_epochs=3, callbacks=[callback], **dict.fromkeys(quiet, False))
    trainer.fit(module, DataLoader(rows, 32, shuffle=True))
    return {
        "logged": {key: value.item() for key, value in trainer.callback_metrics.items()},
        "estimates": {name: asdict(own) for name, own in callback.estimates.items()},
        "notes": callback.notes,
        "warnings": callback.warnings,
    }


def scored(family):
    outputs = np.column_stack([-X[:, 0], 0 * TIME, X[:, 0]]) if family == "categorical" else X[:, 0]
    options = {"effects": EFFECTS["crossed"], "family": family, "scale": "score"}
    return stored(cvc.score(LABELS[family], outputs, **options))


def split(effects):
    splitter = cvc.BlockedKFold(effects, 4)
    folds = [[train.tolist(), test.tolist()] for train, test in splitter.split(X, BINARY)]
    return [splitter.get_n_splits(X, BINARY), folds]


def calls():
    """Each call's name, and a function that makes it."""
    for family in LABELS:
        yield f"estimator, {family}", partial(validated, estimator(family), family)
        yield f"net, {family}", partial(validated, net(family), family)
        yield f"mixed net, {family}", partial(validated, net(family, mixed=True), family, pairs=2)
        yield f"score, {family}", partial(scored, family)
        if family != "categorical":
            yield f"glmm, {family}", partial(validated, cvc.GLMM(), family)
    for name, effects in EFFECTS.items():
        yield f"splitter, {name}", partial(split, effects)
        yield f"glmm, {name}", partial(validated, cvc.GLMM(), "gaussian", effects)
        yield f"mixed net, {name}", partial(cached, net(mixed=True), effects=effects, pairs=0)
        for family in ("bernoulli", "categorical", "gaussian"):
            call = partial(validated, estimator(family), family, effects, pairs=3)
            yield f"estimator, {family}, {name}", call
    for method in ("refit", "last_layer", "hot_start"):
        module = LightningLearner(Perceptron, epochs=2)
        yield f"net, {method}", partial(validated, net(), method=method)
        yield f"lightning, {method}", partial(validated, module, method=method, cv=2, pairs=2)
        yield f"callback, {method}", partial(tracked, method=method)
    yield "callback, another generator", partial(tracked, generator=KNeighborsClassifier())
    yield from _other_learners()
    yield from _other_options()
    yield from _metrics()


def _other_learners():
    logistic, scaler = linear_model.LogisticRegression(), StandardScaler()
    learners = {
        "gpboost": cvc.GPBoostLearner(),
        "boosted": cvc.GPBoostLearner(boosted=True, rounds=5),
        "forest": RandomForestClassifier(10),
        "dummy": DummyClassifier(),
        "scaled glmm": cvc.Preprocessed(scaler, cvc.GLMM()),
        "scaled net": cvc.Preprocessed(scaler, net()),
        "selected": cvc.Preprocessed(SelectKBest(k=2), logistic),
    }
    for name, learner in learners.items():
        yield name, partial(cached, learner, pairs=2)
    yield "own learner", partial(validated, LeastSquares(), "gaussian")
    yield "compare", partial(validated, {"glmm": cvc.GLMM(), "net": net(), "logistic": logistic})
    yield "own family", partial(validated, cvc.GLMM(), SoftplusCounts(), y=LABELS["poisson"])
    yield "two logits", partial(validated, logistic, "categorical", y=BINARY)
    yield "one label a cluster", partial(validated, logistic, y=BINARY[::8][GROUP])


def _other_options():
    neighbours, counts = estimator("bernoulli"), {"family": "poisson", "offset": OFFSET}
    yield "glmm, offset", partial(validated, cvc.GLMM(), **counts)
    yield "net, offset", partial(validated, net(), **counts)
    yield "glmm, refit", partial(validated, cvc.GLMM(), method="refit", pairs=4)
    yield "two workers", partial(validated, net(batched=False), n_jobs=2)
    yield "paper, net", partial(validated, net(), generator="paper", method="hot_start")
    yield "paper, estimator", partial(validated, neighbours, generator="paper")
    yield "paper, glmm", partial(validated, cvc.GLMM(), generator="paper")
    yield "generator from a learner", partial(validated, neighbours, generator=net())
    yield "given generator", partial(validated, neighbours, generator=cvc.Generator(X[:, 0], [1.0]))
    forward = model_selection.TimeSeriesSplit(4)
    yield "forward folds", partial(validated, neighbours, effects=EFFECTS["time"], cv=forward)
    yield "group folds", partial(validated, linear_model.LogisticRegression(C=1e-4), cv=GROUP % 6)
    yield "deliberate folds", partial(validated, neighbours, cv=DAY % 3)
    yield "repeated folds", partial(validated, neighbours, cv=model_selection.ShuffleSplit(3))


def _metrics():
    def cubed(y, prediction):
        return np.abs(y - prediction) ** 3

    by_family = {
        "bernoulli": ["f1", "mcc", "hinge", "brier", "average_precision", BinaryAUROC(), cubed],
        "categorical": ["auc", "kappa", "balanced_accuracy", "brier", "top_k_accuracy"],
        "gaussian": ["r2", "mae", "rmse", metrics.median_absolute_error, cubed],
        "poisson": ["neg_mean_absolute_error", cvc.Loss("own", l1=np.square, l2=np.abs)],
    }
    for family, own in by_family.items():
        yield f"metrics, {family}", partial(validated, estimator(family), family, metrics=own)


def leaves(value, path=""):
    """Every number and text in nested lists and dicts, with its path."""
    if isinstance(value, dict | list):
        for key, part in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(part, f"{path}/{key}")
    else:
        yield path, value


def compare(before: Path, after: Path) -> bool:
    """Print what differs. New keys and reworded findings are no difference in the numbers."""
    old, new = (json.loads(path.read_text("utf-8")) for path in (before, after))
    changed, count = set(), 0
    for name in old:
        now, shown = dict(leaves(new.get(name))), 0
        for path, value in leaves(old[name]):
            count += isinstance(value, int | float)
            if repr(now.get(path)) == repr(value) or path.endswith("/version"):
                continue
            if not (path in now and path.split("/")[-2] in ("notes", "warnings")):
                changed.add(name)
            if (shown := shown + 1) <= 3:
                print(f"{name}{path}:\n  {value!r}\n  {now.get(path)!r}")
    print(f"{len(changed)} of {len(old)} calls differ; they hold {count:,} numbers.")
    return not changed


def record(path: Path) -> None:
    """Make the calls with whichever cvc_torch is first on the path."""
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    path.write_text(json.dumps({name: call() for name, call in calls()}), "utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("files", type=Path, nargs="+")
    arguments = parser.parse_args()
    if arguments.action == "record":
        record(*arguments.files)
    elif not compare(*arguments.files):
        raise SystemExit(1)
