"""The folder is the truth: for other calls, other processes and other releases."""

import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dateutil import tz

import cvc_torch as cvc
from cvc_torch.nn import GaussianKernel
from tests.plans.training import DATA, PERSON, Smoother, assert_same, files_in

pytestmark = [
    pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning"),
    pytest.mark.usefixtures("few_refits"),
]
CALL = {"y": DATA.poisson, "X": DATA.X, "effects": PERSON, "family": "gaussian", "max_fits": 5}
STORED = Path(__file__).parent / "folders_v1.zip"


def test_the_same_call_returns_the_plan_and_any_other_is_refused(tmp_path):
    Smoother().run(cvc.plan(folder=tmp_path, **CALL).jobs[:2])
    before = files_in(tmp_path)
    again = CALL | {"y": list(DATA.poisson), "family": cvc.Gaussian(), "max_fits": np.int64(5)}
    assert [job.number for job in cvc.plan(folder=tmp_path, **again).pending] == [2, 3, 4]
    changes = {
        "y": DATA.poisson[::-1],
        "X": DATA.X[::-1],
        "effects": cvc.Clusters(DATA.group // 2, name="person"),
        "cv": 3,
        "max_fits": 4,
        "pairs": None,
        "seed": 1,
        "metrics": "mae",
        "confidence": 0.9,
    }
    for name, value in changes.items():
        with pytest.raises(ValueError, match=f"differs in {name};"):
            cvc.plan(folder=tmp_path, **CALL | {name: value})
    with pytest.raises(ValueError, match="differs in family, metrics, offset;"):
        cvc.plan(folder=tmp_path, **CALL | {"family": "poisson", "offset": DATA.fixed})
    assert files_in(tmp_path) == before


class Wards(cvc.Clusters):
    pass


class Robust(cvc.Gaussian):
    pass


class Bump(GaussianKernel):
    pass


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"effects": Wards(DATA.group)}, "library's own; got Wards"),
        ({"family": Robust()}, "library's own; got Robust"),
        ({"effects": cvc.Spatial(DATA.X[:, :2], block_size=1, kernel=Bump)}, "got Bump"),
        ({"metrics": [lambda y, p: abs(y - p)]}, r"Pass others to Plan\.result"),
        ({"generator": cvc.GLMM()}, "generator must be a Generator"),
        ({"effects": cvc.Clusters(DATA.group[1:])}, "has 179 rows but y has 180"),
        ({"pairs": 3}, "max_fits=5 is too few"),
        (
            {"effects": cvc.Temporal(pd.date_range("2024", periods=180, tz=tz.tzoffset("x", 60)))},
            "has no name to store",
        ),
    ],
)
def test_what_cannot_be_stored_is_refused_before_anything_is_written(change, message, tmp_path):
    with pytest.raises((TypeError, ValueError), match=message):
        cvc.plan(folder=tmp_path / "new", **CALL | change)
    assert not list(tmp_path.iterdir())


def test_other_folders_are_refused(tmp_path):
    with pytest.raises(FileNotFoundError, match="holds no plan"):
        cvc.Plan.load(tmp_path)
    cvc.plan(folder=tmp_path, **CALL)
    header = tmp_path / "plan" / "plan.json"
    header.write_text(json.dumps(json.loads(header.read_text()) | {"version": 2}))
    with pytest.raises(ValueError, match=r"version 2.*upgrade"):
        cvc.Plan.load(tmp_path)
    shutil.rmtree(header.parent)
    with pytest.raises(ValueError, match="jobs of an earlier plan"):
        cvc.plan(folder=tmp_path, **CALL)


def test_an_edited_or_exchanged_job_is_refused(tmp_path):
    cvc.plan(folder=tmp_path, **CALL)
    first, second = (job.folder for job in Smoother().finish(tmp_path).jobs[:2])
    train = (first / "train.csv").read_bytes()
    (first / "train.csv").write_bytes(train.replace(b"\n", b"\r\n"))
    cvc.Plan.load(tmp_path).result()
    (first / "train.csv").write_bytes(train + b"0,1.0\n")
    with pytest.raises(ValueError, match=r"train\.csv' has been changed"):
        cvc.Plan.load(tmp_path).result()
    shutil.rmtree(first)
    shutil.copytree(second, first)
    with pytest.raises(ValueError, match="job-0' is not the job that its plan asks for"):
        cvc.Plan.load(tmp_path).result()


def test_a_process_that_dies_while_writing_a_round_leaves_none_of_it(tmp_path, monkeypatch):
    from cvc_torch.plans import replay

    def until_the_disk_is_full(task, *args, **options):
        if task.number == 7:
            raise OSError("no space left")
        write_task(task, *args, **options)

    write_task, call = replay.write_task, CALL | {"max_fits": 9, "pairs": 2}
    plan = cvc.plan(folder=tmp_path, **call)
    with monkeypatch.context() as patch:
        patch.setattr(replay, "write_task", until_the_disk_is_full)
        # As a kill would, this leaves the hidden folder behind.
        patch.setattr(shutil, "rmtree", lambda *args, **options: None)
        with pytest.raises(OSError, match="no space left"):
            Smoother().run(plan.jobs)
    assert not (tmp_path / "round-2").exists()
    assert [job.number for job in plan.pending] == [5, 6, 7, 8]
    assert_same(Smoother().finish(tmp_path).result(), cvc.cross_validate(Smoother(), **call))


def test_callers_that_race_agree_on_one_plan_and_one_submission(tmp_path):
    gate = threading.Barrier(3, timeout=60)

    def work(shift):
        gate.wait()
        plan = cvc.plan(folder=tmp_path, **CALL | {"max_fits": 2})
        for job in plan.jobs:
            gate.wait()
            job.submit(Smoother().predict(job) + shift)
        gate.wait()
        return plan.result()

    with ThreadPoolExecutor(3) as pool:
        first, *others = pool.map(work, range(3))
    for other in others:
        assert_same(other, first)
    assert len(list(tmp_path.glob("round-1/job-*/kept/repeat-*"))) == 4
    assert not list(tmp_path.rglob("*.partial*"))


def test_written_choices_are_never_made_again(tmp_path, monkeypatch):
    y = np.convolve(np.random.default_rng(0).normal(size=187), np.ones(8), "valid")
    call = {"effects": cvc.Temporal(np.arange(180)), "family": "gaussian", "cv": 4, "pairs": None}
    # As X explains y, the range shows only in the first fits' residuals.
    cvc.plan(y, X=y[:, None] + DATA.X[:, :1] / 9, folder=tmp_path / "here", **call)
    expected = Smoother().finish(tmp_path / "here").result()
    assert len(list(tmp_path.glob("here/round-*"))) >= 4
    (tmp_path / "here").rename(tmp_path / "there")
    for name in ("_revised", "forward_folds", "next_pair_count"):
        monkeypatch.setattr(f"cvc_torch.pipeline.procedure.{name}", lambda *args: 1 / 0)
    monkeypatch.setattr("cvc_torch.pipeline.procedure.first_pair_count", lambda *args: 1)
    monkeypatch.setattr("cvc_torch.pipeline.generating.Recipes", None)
    monkeypatch.setattr("cvc_torch.twins.bootstrap.stream", None)
    monkeypatch.setattr("cvc_torch.pipeline.fold_fits.derive_seed", lambda *key: hash(key) % 2**31)
    assert_same(cvc.Plan.load(tmp_path / "there").result(), expected)


@pytest.mark.parametrize("name", ["clusters", "series", "map"])
def test_folders_of_version_1_give_their_numbers(name, tmp_path):
    shutil.unpack_archive(STORED, tmp_path)
    plan, expected = cvc.Plan.load(tmp_path / name), cvc.Result.load(tmp_path / f"{name}.json")
    assert not plan.pending
    result = plan.result()
    assert (result.fits, result.pairs) == (expected.fits, expected.pairs)
    # Later releases may weigh these parts otherwise.
    for metric, own in expected.estimates.items():
        for part in ("cv", "blocked", "correction"):
            assert getattr(result[metric], part) == pytest.approx(getattr(own, part), nan_ok=True)
