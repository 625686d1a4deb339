import dataclasses
import json
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import ShuffleSplit

import cvc_torch as cvc
from cvc_torch.results.effect_summary import EffectSummary
from tests.helpers import LeastSquares, clustered
from tests.released.stored import holds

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


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("kind", [cvc.Result, cvc.Comparison])
def test_stored_files_open_whole(kind, version, tmp_path):
    stored = Path(__file__).with_name(f"{kind.__name__.lower()}_v{version}.json")
    loaded = kind.load(stored)
    loaded.save(tmp_path / "again.json")
    old = json.loads(stored.read_text())
    assert old.pop("version") == version
    assert holds(json.loads((tmp_path / "again.json").read_text()), old)
    assert len(loaded.plot().axes) >= 1


def test_version_1_reports_what_it_did_and_claims_no_interval():
    result = cvc.Result.load(Path(__file__).with_name("result_v1.json"))
    assert all(e.estimate == e.corrected for e in result.estimates.values())
    assert result.to_frame()[["low", "high", "standard_error"]].isna().all(axis=None)
    assert [e.higher_is_better for e in result.estimates.values()] == [False, False, True]
    assert "No intervals" in str(result)
    with pytest.raises(ValueError, match="format version 1"):
        result.by_unit()


def test_an_effects_details_are_stored_and_name_the_unit_of_its_range(result, tmp_path):
    class Walks(cvc.Spatial):
        def design_details(self):
            return {"range_unit": "days", "block_size": 7, "gap": np.nan}

    summary = EffectSummary.of("walk", Walks(DATA.X[:, :2], regions=DATA.group))
    dataclasses.replace(result, effects=(summary, result.effects[1])).save(tmp_path / "r.json")
    loaded = cvc.Result.load(tmp_path / "r.json")
    expected = {"range_unit": "days", "block_size": 7, "gap": np.nan}
    np.testing.assert_equal(loaded.effects[0].details, expected)
    assert "Effect walk: 8 regions, new, variance 1, range 2 days." in str(loaded)
    assert len(set(loaded.effects)) == 2


def test_the_variances_of_slopes_are_printed_under_their_effect(tmp_path):
    slopes = pd.DataFrame({"dose": DATA.X[:, 0], "age": DATA.X[:, 1]})
    effects = [
        cvc.Clusters(DATA.group, slopes=slopes, variance=(1.0, 0.25, None), name="ward"),
        cvc.Clusters(DATA.day, slopes=slopes["age"], name="day"),
    ]
    generator = cvc.Generator(np.zeros(32), [1, 2, 3], slope_variances=[0.25, 0.5, 0.75])
    options = {"effects": effects, "family": "gaussian", "cv": 3}
    found = cvc.cross_validate(cvc.GLMM(), DATA.X, DATA.gaussian, generator=generator, **options)
    found.save(tmp_path / "result.json")
    lines = str(cvc.Result.load(tmp_path / "result.json")).splitlines()
    first = lines.index("Effect ward: 8 clusters, new, variance 1 (known).")
    assert lines[first + 1] == "Slope of dose within ward: variance 0.25 (known)."
    assert lines[first + 2] == "Slope of age within ward: variance 0.5."
    assert lines[first + 4] == "Slope of age within day: variance 0.75."
    scored = str(cvc.score(DATA.gaussian, DATA.X[:, 0], effects=effects, family="gaussian"))
    assert "ward: variance 0.25 (known).\nSlope of age within ward: not estimated." in scored


def test_version_3_keeps_its_map_and_slopes():
    result = cvc.Result.load(Path(__file__).with_name("result_v3.json"))
    assert len(result.plot_map().axes[0].collections[1].get_offsets()) == len(result.predictions)
    assert re.search(r"30 targets, variance 1 \(known\), range 50 km", str(result))
    assert "Slope of dose within" in str(result)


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
    e = result["log_loss"]
    released = [e.cv, e.correction, e.corrected, e.mc_error, e.blocked]
    row = result.to_frame().loc["log_loss"]
    assert row.tolist() == [*released, e.estimate, *e.interval, e.standard_error]
    (line,) = (line for line in str(result).splitlines() if line.startswith("log_loss"))
    shown = [e.estimate, *e.interval, e.cv, e.corrected, e.blocked]
    np.testing.assert_allclose(pd.to_numeric(re.findall(r"\d+\.\d+", line)), shown, atol=5e-5)

    first = result.plot().axes[0]
    (bars,) = first.containers
    assert bars.lines[0].get_ydata() == [e.estimate]
    np.testing.assert_allclose(bars.lines[2][0].get_segments()[0][:, 1], e.interval)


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
    arrays = result.predictions, result.blocked_predictions, result.blocked_folds
    for array in (*arrays, result.roc.blocked.tpr):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    with pytest.raises(KeyError, match=r"'hinge' was not computed.*'log_loss'"):
        result["hinge"]
