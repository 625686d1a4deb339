"""`cvc-torch plan` and `cvc-torch collect`."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cvc_torch as cvc
from cvc_torch.cli import main
from tests.cli.tables import save, visits

pytestmark = pytest.mark.usefixtures("few_refits")


def plan(table, options, capsys):
    """The folders that the command prints, and what it says."""
    out = ["--out", str(table.parent / "study")]
    assert main(["plan", str(table), "--groups", "patient", *out, *options.split()]) == 0
    printed = capsys.readouterr()
    return list(map(Path, printed.out.splitlines())), printed.err


def chances(level, labels, tested):
    return np.polyval(np.polyfit(level, labels, 1), tested).clip(0.05, 0.95)


def train(job, frame):
    """As a script would, which has only the table and the job's files."""
    trained, tested = (pd.read_csv(job / name) for name in ("train.csv", "test.csv"))
    tested["mean"] = chances(frame.level[trained.row], trained.label, frame.level[tested.row])
    tested.to_csv(job / "predictions.csv", index=False)


class Line:
    def fit_predict(self, problem, fits):
        means = (chances(problem.X[f.train], f.labels, problem.X[f.test]) for f in fits)
        return [np.log(own / (1 - own)) for own in means]


@pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning")
def test_jobs_find_their_rows_in_a_table_that_lost_some(tmp_path, capsys):
    frame, out = visits(), tmp_path / "out.json"
    frame["patient"] = np.arange(120) // 6
    frame["ill"] = np.where(frame.level + 3 * np.sin(frame.patient) > 0, "yes", "no")
    frame.loc[[0, 50], "ill"] = None
    options = "--target ill --positive no --max-fits 9 --pairs 2 --confidence 0.9"
    jobs, said = plan(save(frame, tmp_path), options, capsys)
    assert "0 is 'yes', 1 is 'no'" in said and "5 of 5 jobs to run; up to 4 more" in said
    collect = ["collect", str(tmp_path / "study"), "--metrics", "AUC,brier", "--output", str(out)]
    for job in jobs[1:]:
        train(job, frame)
    assert main(collect) == 1
    printed = capsys.readouterr()
    assert printed.out == f"{jobs[0]}\n" and "lacks the predictions of job 0" in printed.err
    train(jobs[0], frame)
    assert main(collect) == 1
    printed = capsys.readouterr()
    assert "jobs 5-8" in printed.err and "--no-twins" in printed.err
    assert main([*collect, "--no-twins"]) == 0
    for job in printed.out.splitlines():
        train(Path(job), frame)
    assert main(collect) == 0

    kept, result = frame.drop([0, 50]), cvc.Result.load(out)
    expected = cvc.cross_validate(
        Line(),
        kept.level.to_numpy(),
        kept.ill,
        effects=cvc.Clusters(kept.patient, features=False),
        family=cvc.Bernoulli(positive="no"),
        max_fits=9,
        pairs=2,
        metrics=["auc", "brier"],
        confidence=0.9,
    )
    pd.testing.assert_frame_equal(result.to_frame(), expected.to_frame())
    assert (result.classes, result.pairs) == (("yes", "no"), 2)
    assert any("Dropped 2 rows" in note for note in result.notes)


def test_lines_find_the_rows_below_a_title(tmp_path, capsys):
    table = save(visits(), tmp_path)
    lines = ["Trial 4", "", *table.read_text("utf-8").splitlines()]
    table.write_text("\n".join(lines), "utf-8")
    (job,), said = plan(table, "--target ward --max-fits 1", capsys)
    assert "by their 'line'" in said
    trained, classes = pd.read_csv(job / "train.csv"), cvc.Plan.load(tmp_path / "study").classes
    wards = [lines[line - 1].split(",")[-1] for line in trained.line]
    assert wards == [classes[code] for code in trained.label]


def test_a_changed_table_is_refused(tmp_path, capsys):
    frame, here, there = visits(), tmp_path / "here", tmp_path / "there"
    here.mkdir()
    (job,), _ = plan(save(frame, here), "--target ill --max-fits 1", capsys)
    train(job, frame)
    assert plan(here / "table.csv", "--target ill --max-fits 1", capsys)[0] == []
    assert main(["collect", str(here / "study"), "--output", str(here / "table.csv")]) == 1
    assert "is the table itself" in capsys.readouterr().err

    shutil.move(here, there)
    table = save(frame.assign(dose=1), there)
    assert main(["collect", str(there / "study")]) == 1
    assert "table.csv' has changed" in capsys.readouterr().err
    again = f"--target ill --groups patient --max-fits 1 --out {there / 'study'}"
    assert main(["plan", str(table), *again.split()]) == 1
    assert "differs in table" in capsys.readouterr().err
    (job,) = cvc.Plan.load(there / "study").jobs
    with pytest.raises(ValueError, match=r"has changed.*kept in"):
        job.submit(np.full(len(job.test), 0.5))

    table.unlink()
    assert main(["collect", str(there / "study")]) == 0
    assert "cannot be checked" in capsys.readouterr().err
