"""A plan gives the result of the same call in Python."""

import json
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GroupKFold

import cvc_torch as cvc
from tests.helpers import LeastSquares, codes, global_random_state
from tests.plans.training import DATA, PERSON, Smoother, assert_same

pytestmark = [
    pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning"),
    pytest.mark.usefixtures("few_refits"),
]
N, RNG = len(DATA.X), np.random.default_rng(1)
OFFSET, PLACES = np.log(RNG.uniform(1, 5, N)), 3 * DATA.X[:, :2] + [10, 50]
DAYS = pd.date_range("2024-03-01", periods=N, tz="Europe/Paris")
LETTERS = np.array(list("cab"))[np.digitize(DATA.gaussian, [-1, 1])]
# The first feature follows the slow errors, which hides their range until a model leaves it out.
SLOW = np.convolve(RNG.normal(size=N + 7), np.ones(8), "valid")
SERIES = SLOW + 0.3 * RNG.normal(size=N)
CASES = {
    "one fit": {"max_fits": 1},
    "five fits": {"max_fits": 5, "family": "bernoulli", "y": np.where(DATA.bernoulli, "y", "n")},
    "twins as needed": {"pairs": None, "cv": 4, "seed": 3, "confidence": 0.8},
    "twins in a budget": {"max_fits": 9, "pairs": 2},
    "probit": {"family": cvc.Bernoulli("probit"), "y": DATA.bernoulli, "max_fits": 2},
    "classes": {"family": "categorical", "y": LETTERS, "cv": 2, "pairs": 2},
    "offset": {"family": "poisson", "y": DATA.poisson, "offset": OFFSET, "cv": 2, "pairs": 2},
    "slopes": {"effects": cvc.Clusters(DATA.group, slopes=DATA.X[:, 2]), "cv": 2, "pairs": 2},
    "crossed": {
        "effects": [cvc.Clusters([(g, "a") for g in DATA.group]), cvc.Clusters(DAYS[DATA.day])],
        "max_fits": 4,
    },
    "targets": {
        "effects": cvc.Spatial(PLACES, targets=PLACES[:40] + 12, lonlat=True, kernel="matern32"),
        "cv": 3,
        "pairs": 2,
    },
    "dates": {"effects": cvc.Temporal(DAYS), "y": SERIES, "cv": 3},
    "durations": {"effects": cvc.Temporal(DAYS - DAYS[0]), "y": SERIES, "max_fits": 5},
    "own folds": {"cv": GroupKFold(3), "metrics": ["r2", "mae"]},
    "own generator": {"generator": cvc.Generator(DATA.fixed, [2, 1]), "cv": 2, "pairs": 2},
}


@pytest.mark.parametrize("case", CASES)
def test_jobs_give_the_result_of_cross_validate(case, tmp_path):
    options = {"y": DATA.gaussian, "effects": PERSON, "family": "gaussian", "pairs": 0}
    options |= CASES[case]
    family = getattr(options["family"], "name", options["family"]).removesuffix("_probit")
    learner, before = Smoother(family=family, offset=options.get("offset")), global_random_state()
    cvc.plan(X=DATA.X, folder=tmp_path, **options)
    plan = learner.finish(tmp_path)
    result = plan.result()
    assert global_random_state() == before
    assert_same(result, cvc.cross_validate(learner, DATA.X, **options))
    assert result.fits == len(plan.jobs) <= plan.most_jobs
    assert (result.pairs > 0) == (options["pairs"] != 0)


@pytest.mark.parametrize("own_features", [False, True])
def test_look_alikes_are_found_without_keeping_the_inputs(own_features, tmp_path):
    rng, group = np.random.default_rng(0), np.arange(400) // 20
    X = 1000 + rng.normal(size=(400, 1))
    y = 2 * np.sin(2 * X[:, 0] + rng.uniform(0, 6.3, 20)[group]) + 0.3 * rng.normal(size=400)
    effects = cvc.Clusters(group, features=X if own_features else None)
    options = {"effects": effects, "family": "gaussian", "cv": 2, "pairs": 2}
    cvc.plan(y, X=None if own_features else X, folder=tmp_path, **options)
    result = Smoother(X).finish(tmp_path).result()
    assert "look_alikes" in codes(result)
    assert_same(result, cvc.cross_validate(Smoother(X), X, y, **options))
    assert str(X[0, 0])[:9] not in (tmp_path / "plan" / "state.json").read_text()


def test_a_plan_without_twins_keeps_nothing_of_the_inputs(tmp_path):
    for name, X in {"one": DATA.X, "other": DATA.X**2}.items():
        effects = cvc.Clusters(DATA.group, features=X)
        cvc.plan(DATA.bernoulli, X=X, effects=effects, folder=tmp_path / name, max_fits=2)
    one, other = (path.read_bytes() for path in tmp_path.glob("*/plan/state.json"))
    assert one == other


def test_any_metrics_and_no_twins_can_be_chosen_afterwards(tmp_path):
    learner, options = Smoother(family="bernoulli"), {"effects": PERSON, "cv": 2}
    plan = cvc.plan(DATA.bernoulli, X=DATA.X, folder=tmp_path, pairs=2, **options)
    learner.run(plan.pending)
    without = cvc.cross_validate(learner, DATA.X, DATA.bernoulli, pairs=0, **options)
    assert_same(plan.result(twins=False), without)
    with pytest.raises(cvc.FitError, match=r"jobs 8-11; round-2 was added.*twins=False"):
        plan.result()
    later = {"metrics": ["auc", "average_precision"], "confidence": 0.5}
    expected = cvc.cross_validate(learner, DATA.X, DATA.bernoulli, pairs=2, **options, **later)
    assert_same(learner.finish(tmp_path).result(**later), expected)
    assert_same(plan.result(twins=False), without)


# It knows nothing of the library. With a third argument, it is killed within its last number.
SCRIPT = """
import csv, io, os, signal, sys
import numpy as np

X, job = np.load(sys.argv[1]), sys.argv[2]
train, test = (list(csv.DictReader(open(f"{job}/{name}.csv"))) for name in ("train", "test"))
design = np.column_stack([np.ones(len(X)), X])
labels = [float(row["label"]) for row in train]
weights = np.linalg.lstsq(design[[int(row["row"]) for row in train]], labels, rcond=None)[0]
text = "job,row,mean\\n" + "".join(
    f"{row['job']},{row['row']},{design[int(row['row'])] @ weights}\\n" for row in test[::-1]
)
with open(f"{job}/predictions.csv", "w") as file:
    file.write(text[:-9] if sys.argv[3:] else text)
if sys.argv[3:]:
    os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.parametrize(
    ("y", "options", "rounds"),
    [
        (DATA.gaussian, {"effects": PERSON, "max_fits": 5, "pairs": 0}, 1),
        (DATA.gaussian, {"effects": PERSON, "max_fits": 9, "pairs": 2}, 2),
        (SERIES, {"effects": cvc.Temporal(DAYS), "cv": 4, "pairs": 0}, 2),
    ],
    ids=["five fits", "twins", "series"],
)
def test_jobs_in_separate_processes_of_which_one_is_killed(y, options, rounds, tmp_path):
    np.save(tmp_path / "X.npy", DATA.X)
    folder, options = tmp_path / "study", {"family": "gaussian", **options}

    def run(job, *more):
        command = [sys.executable, "-c", SCRIPT, tmp_path / "X.npy", job.folder, *more]
        return subprocess.run(command, check=False).returncode

    first, *others = cvc.plan(y, X=DATA.X, folder=folder, **options).jobs
    assert run(first, "die") == -signal.SIGKILL
    assert not any(map(run, others))
    with pytest.raises(cvc.FitError, match=r"of job 0\. .* half-written"):
        cvc.Plan.load(folder).result()
    while jobs := cvc.Plan.load(folder).pending:
        assert not any(map(run, jobs))
    expected = cvc.cross_validate(LeastSquares(), DATA.X, y, **options)
    assert_same(cvc.Plan.load(folder).result(), expected)
    assert len(list(folder.glob("round-*"))) == rounds
    assert json.loads((first.folder / "job.json").read_text())["seed"] == first.seed
