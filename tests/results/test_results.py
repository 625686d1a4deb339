import dataclasses
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import ShuffleSplit

import cvc_torch as cvc
from tests.helpers import LeastSquares, clustered

pytestmark = pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning")
DATA = clustered(clusters=8, size=4)
HOSTILE = "<b>$\\x{$\x1b[2J"


@pytest.fixture(scope="module")
def result():
    effects = [
        cvc.Spatial(DATA.X[:, :2], regions=DATA.group, variance=1.0, range=2.0),
        cvc.Clusters(DATA.day, shared=True, variance=0.5, name=HOSTILE),
    ]
    y = np.where(DATA.bernoulli, "sí", "no")
    return cvc.cross_validate(
        LeastSquares(), DATA.X, y, effects=effects, cv=ShuffleSplit(3, test_size=8)
    )


@pytest.fixture(scope="module")
def comparison():
    learners = {HOSTILE: LeastSquares(), "glmm": cvc.GLMM()}
    effects = cvc.Clusters(DATA.group, variance=1.0)
    return cvc.compare(learners, DATA.X, DATA.gaussian, effects=effects, family="gaussian", cv=3)


def test_a_result_survives_a_round_trip(result, tmp_path):
    result.save(tmp_path / "result.json")
    loaded = cvc.Result.load(tmp_path / "result.json")
    assert np.isnan(result.predictions).any()
    np.testing.assert_equal(dataclasses.asdict(loaded), dataclasses.asdict(result))
    assert str(loaded) == str(result)
    json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)


def test_a_comparison_survives_a_round_trip(comparison, tmp_path):
    comparison.save(tmp_path / "comparison.json")
    loaded = cvc.Comparison.load(tmp_path / "comparison.json")
    np.testing.assert_equal(dataclasses.asdict(loaded), dataclasses.asdict(comparison))


@pytest.mark.parametrize("kind", [cvc.Result, cvc.Comparison])
def test_files_of_version_1_open_whole(kind, tmp_path):
    stored = Path(__file__).with_name(f"{kind.__name__.lower()}_v1.json")
    kind.load(stored).save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(stored.read_text())


def test_a_failed_save_leaves_the_old_file(result, tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("no space left")

    path = tmp_path / "result.json"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        result.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format": "cvc_torch.res', "not a whole JSON file"),
        ("[1]", "has format None"),
        ('{"format": "cvc_torch.comparison", "version": 1}', "not 'cvc_torch.result'"),
        ('{"format": "cvc_torch.result", "version": 99}', "version 99.*upgrade"),
        ('{"format": "cvc_torch.result", "version": 1}', "damaged"),
    ],
)
def test_a_file_that_is_not_a_result(text, message, tmp_path):
    (tmp_path / "file.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        cvc.Result.load(tmp_path / "file.json")


def test_the_table_frame_and_plot_show_the_estimates(result):
    estimate = result["log_loss"]
    row = [
        estimate.cv,
        estimate.correction,
        estimate.corrected,
        estimate.mc_error,
        estimate.blocked,
    ]
    assert result.to_frame().loc["log_loss"].tolist() == row
    (line,) = (line for line in str(result).splitlines() if line.startswith("log_loss"))
    np.testing.assert_allclose(pd.to_numeric(line.split()[1:]), row, atol=5e-5)

    first, *_, roc = result.plot().axes
    assert [bars.lines[0].get_ydata()[0] for bars in first.containers] == [row[0], row[2], row[4]]
    np.testing.assert_array_equal(roc.lines[1].get_ydata(), result.roc.tpr_corrected)


def test_the_users_text_stays_text(result, comparison):
    for shown in (result, comparison):
        assert "\x1b" not in str(shown)
        assert "&lt;b&gt;" in shown._repr_html_()
        assert "<b>" not in shown._repr_html_()
    # As mathematics, the name would fail to parse.
    figure = comparison.plot()
    figure.canvas.draw()
    assert any("<b>" in label.get_text() for label in figure.axes[0].get_xticklabels())


def test_results_are_frozen(result):
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.method = "other"
    with pytest.raises(ValueError, match="read-only"):
        result.predictions[0] = 0
    with pytest.raises(KeyError, match=r"'hinge' was not computed.*'log_loss'"):
        result["hinge"]
