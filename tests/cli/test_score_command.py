"""`cvc-torch score`, and the budget of `cvc-torch evaluate`."""

import logging

import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn import metrics

import cvc_torch as cvc
from cvc_torch.cli import main
from tests.cli.tables import evaluate, save, visits

WARDS = ["Genève", "Köln", "Zürich"]


def predicted():
    frame, rng = visits(), np.random.default_rng(1)
    frame["fold"] = np.arange(120) // 24
    frame["new"] = special.expit(frame.level)
    frame["=old"] = special.expit(frame.level + rng.normal(size=120))
    frame["p_no"], frame["p_yes"], frame["rest"] = 1 - frame.new, frame.new, 1 - frame.new
    logits = rng.normal(size=(120, 3)) + (frame.ward.to_numpy()[:, None] == np.array(WARDS))
    frame[[f"w_{ward}" for ward in WARDS]] = special.softmax(logits, axis=1)
    frame[[f"z_{ward}" for ward in (*WARDS, "Wien")]] = np.c_[logits, np.zeros(120)]
    return frame.iloc[:, ::-1]


def score(folder, options, frame=None):
    path = save(predicted() if frame is None else frame, folder)
    return main(["score", str(path), "--groups", "patient", *options.split()])


def test_several_models_give_the_comparison_of_the_library(tmp_path, capsys):
    frame, out = predicted().copy(), tmp_path / "out.json"
    frame.loc[7, "=old"] = np.nan
    options = "--target ill --predictions =old new --folds fold --output"
    assert score(tmp_path, f"{options} {out} --plot {tmp_path / 'plot.svg'}", frame) == 0
    said = capsys.readouterr().err
    assert "no '=old' (line 9)" in said and "the probability that 'ill' is 'yes'" in said
    kept, saved = frame.drop(7), cvc.Comparison.load(out)
    models, effects = dict(kept[["=old", "new"]]), cvc.Clusters(kept.patient)
    expected = cvc.score(kept.ill, models, effects=effects, folds=kept.fold)
    pd.testing.assert_frame_equal(saved.to_frame(), expected.to_frame())
    assert saved.selected["auc"].interval == pytest.approx(expected.selected["auc"].interval)
    assert saved["new"].classes == ("no", "yes")
    assert score(tmp_path, f"{options} {tmp_path / 'out.csv'}") == 0
    assert "auc,'=old," in (tmp_path / "out.csv").read_text()


@pytest.mark.parametrize(
    ("target", "pattern", "columns"),
    [
        ("ward", "w_{class}", [f"w_{ward}" for ward in WARDS]),
        ("ill", "p_{class}", ["p_no", "p_yes"]),
    ],
)
def test_the_columns_of_classes_are_found_by_name(target, pattern, columns, tmp_path, capsys):
    out, frame = tmp_path / "out.json", predicted()
    assert score(tmp_path, f"--target {target} --predictions {pattern} --output {out}") == 0
    assert "give --folds" in capsys.readouterr().err
    expected = metrics.log_loss(frame[target], frame[columns])
    assert cvc.Result.load(out)["log_loss"].estimate == pytest.approx(expected)


def test_leaky_folds_are_warned_of_beside_json(tmp_path, capsys):
    assert score(tmp_path, "--target level --predictions new --folds ward --json") == 0
    assert "warning: 3 of the 3 folds train on" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--target ill --predictions new rest", "add up to 1"),
        ("--target ill --predictions p_no", "named after the class 'no'"),
        ("--target ill --predictions level", "--scale score"),
        ("--target level --predictions level", "another role"),
        ("--target ill --predictions new --folds ill", "is the target"),
        ("--target ward --predictions w_Genève w_Köln w_Zürich", "'p_{class}'"),
        ("--target ward --predictions p_{class}", "no column 'p_Genève'"),
        ("--target ward --predictions z_{class} --scale score", "also fits 'z_Wien'"),
        ("--target level --predictions p_{class}", "--family categorical"),
    ],
)
def test_what_could_be_misread_is_refused(options, message, tmp_path, capsys):
    assert score(tmp_path, options) == 1
    assert message in capsys.readouterr().err.splitlines()[-1]


def test_evaluate_keeps_to_a_budget(tmp_path, capsys):
    path, out = save(visits(), tmp_path), tmp_path / "out.json"
    options = ("--target", "level", "--groups", "patient", "--model", "glmm", "--max-fits", 3)
    assert evaluate(path, *options, "--output", out) == 0
    assert "At most 3 fits.\n" in capsys.readouterr().err
    assert cvc.Result.load(out).fits == 3 and not logging.getLogger("cvc_torch").handlers
    assert evaluate(path, *options, "--folds", 10) == 1
    assert "Pass --max-fits 10, or leave --folds out" in capsys.readouterr().err
