"""The command gives the numbers of the same call in Python."""

import inspect
import json
import re
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from sklearn.preprocessing import StandardScaler
from torch import nn

import cvc_torch as cvc
from cvc_torch import validation
from tests.cli.tables import evaluate, save

pytestmark = pytest.mark.usefixtures("few_refits")

# With 30 clusters or fewer, there are three times as many blocked folds to fit.
MANY_FARMS = np.arange(96) // 3


def assert_same(printed, result):
    estimates = pd.DataFrame(json.loads(printed)["estimates"]).T
    estimates["low"], estimates["high"] = zip(*estimates["interval"], strict=True)
    expected = result.to_frame()
    assert list(estimates.index) == list(expected.index)
    np.testing.assert_allclose(estimates[expected.columns].astype(float), expected, rtol=1e-9)


@pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning")
def test_males_agrees_with_the_call_in_the_manual(tmp_path, monkeypatch, capsys):
    page = (Path(__file__).parents[2] / "docs" / "cli.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    calls, full_run = [], cvc.cross_validate

    def short_run(*arguments, **options):
        calls.append(options)
        return full_run(*arguments, **options | {"cv": 2, "pairs": 0})

    for module in (cvc, validation):
        monkeypatch.setattr(module, "cross_validate", short_run)
    namespace = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], namespace)
    capsys.readouterr()
    assert evaluate("males.csv", "--target", "union", "--groups", "nr", "--folds", 3, "--json") == 0
    out, err = capsys.readouterr()
    assert_same(out, namespace["result"])
    assert "'rownames' (row id)" in err
    defaults = inspect.signature(full_run).parameters
    for name in ("cv", "pairs", "seed", "confidence", "metrics"):
        assert calls[1][name] == calls[0].get(name, defaults[name].default)


@pytest.fixture
def plots():
    rng = np.random.default_rng(1)
    farm, year = np.repeat(np.arange(24), 4), np.tile(np.arange(4), 24)
    east, north = (rng.uniform(size=(24, 2))[farm] + 0.02 * rng.normal(size=(96, 2))).round(4).T
    rain = rng.normal(size=96).round(3)
    score = 0.5 * rain + np.sin(6 * east) + 0.5 * rng.normal(size=24)[farm] + 0.3 * year
    crop = (5000 + 300 * (score + rng.normal(size=96))).round(1)
    columns = {"farm": farm, "year": year, "east": east, "north": north, "rain": rain}
    return pd.DataFrame(columns | {"crop": crop, "pests": rng.poisson(np.exp(score))})


def check(plots, tmp_path, capsys, options, learner, target, folds=2, pairs=0, **arguments):
    common = f"--target {target} --features rain --folds {folds} --pairs {pairs} --seed 5 --json"
    assert evaluate(save(plots, tmp_path), *f"{options} {common}".split()) == 0
    out, err = capsys.readouterr()
    X, y = plots[["rain"]], plots[target]
    assert_same(out, cvc.cross_validate(learner, X, y, cv=folds, pairs=pairs, seed=5, **arguments))
    return json.loads(out), err


@pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning")
class TestModels:
    def test_a_mixed_net_reports_in_the_units_of_the_target(self, plots, tmp_path, capsys):
        net = cvc.NetLearner(
            lambda: nn.Sequential(nn.LazyLinear(64), nn.ReLU(), nn.Linear(64, 1)),
            epochs=20,
            batch_size=8,
            mixed=True,
        )
        learner = cvc.Preprocessed(StandardScaler(), net, scale_target=True)
        effects = [cvc.Clusters(plots.farm), cvc.Clusters(plots.year, shared=True)]
        options = "--groups farm --shared year"
        arguments = {"effects": effects, "family": "gaussian", "folds": 3}
        content, _ = check(plots, tmp_path, capsys, options, learner, "crop", **arguments)
        assert 0.3 < content["estimates"]["squared_error"]["cv"] / plots.crop.var() < 1.1

    @pytest.mark.parametrize("codes", [False, True], ids=["words", "codes"])
    def test_classes_with_metrics_and_a_level(self, plots, tmp_path, capsys, codes):
        classes = [10, 2, 7] if codes else ["poor", "fair", "good"]
        plots["farm"] = MANY_FARMS
        plots["grade"] = pd.qcut(plots.crop, 3, labels=classes).tolist()
        net = cvc.NetLearner(
            lambda: nn.Sequential(nn.LazyLinear(64), nn.ReLU(), nn.Linear(64, 3)),
            epochs=20,
            batch_size=8,
        )
        flags = "--groups farm --metrics Accuracy,f1_macro log_loss --confidence 0.8"
        content, _ = check(
            plots,
            tmp_path,
            capsys,
            flags + " --family categorical" * codes,
            cvc.Preprocessed(StandardScaler(), net),
            "grade",
            effects=cvc.Clusters(plots.farm),
            family="categorical",
            metrics=["accuracy", "f1_macro", "log_loss"],
            confidence=0.8,
            pairs=2 * codes,
        )
        assert content["classes"] == sorted(classes)

    def test_boosting_counts_with_an_exposure(self, plots, tmp_path, capsys):
        plots = plots.assign(acres=1 + plots.east.abs(), farm=MANY_FARMS)
        learner = cvc.Preprocessed(StandardScaler(), cvc.GPBoostLearner(boosted=True))
        options = "--groups farm --model boost --exposure acres"
        arguments = {"effects": cvc.Clusters(plots.farm), "offset": np.log(plots.acres)}
        check(plots, tmp_path, capsys, options, learner, "pests", family="poisson", **arguments)

    def test_a_glmm_with_slopes(self, plots, tmp_path, capsys):
        arguments = {"effects": cvc.Clusters(plots.farm, slopes=plots.rain), "family": "gaussian"}
        plots["crop"] += 300 * plots.rain * np.cos(plots.farm)
        learner = cvc.Preprocessed(StandardScaler(), cvc.GLMM())
        options = "--groups farm --slopes rain --model glmm"
        check(plots, tmp_path, capsys, options, learner, "crop", pairs=2, **arguments)

    def test_a_glmm_with_dates(self, plots, tmp_path, capsys):
        days = pd.Series(pd.date_range("2024-01-01", periods=96))
        plots["day"] = days.dt.strftime("%d/%m/%Y")
        arguments = {"effects": cvc.Temporal(days, block_size="14D"), "family": "gaussian"}
        learner = cvc.Preprocessed(StandardScaler(), cvc.GLMM())
        options = "--time day --block-size 14D --model glmm"
        _, err = check(plots, tmp_path, capsys, options, learner, "crop", **arguments)
        assert "read as dates with the day first, from 2024-01-01 to 2024-04-05" in err

    def test_a_glmm_with_slopes_and_dates(self, plots, tmp_path, capsys):
        # Each farm is visited every 24 days, so farms and periods cross.
        days = pd.Timestamp("2024-01-01") + pd.to_timedelta(24 * plots.year + plots.farm, "D")
        plots["day"] = days.dt.strftime("%d/%m/%Y")
        plots["crop"] += 300 * plots.rain * np.cos(plots.farm)
        effects = [
            cvc.Clusters(plots.farm, slopes=plots.rain),
            cvc.Temporal(days, block_size="14D"),
        ]
        learner = cvc.Preprocessed(StandardScaler(), cvc.GLMM())
        options = "--groups farm --slopes rain --time day --block-size 14D --model glmm"
        check(plots, tmp_path, capsys, options, learner, "crop", effects=effects, family="gaussian")

    def test_a_glmm_with_targets_in_another_layout(self, plots, tmp_path, capsys):
        places = np.random.default_rng(0).uniform(0, 1.2, (50, 2)).round(3)
        lines = [f"{north};{east}".replace(".", ",") for east, north in places]
        (tmp_path / "grid").write_text("\n".join(["Grid", "", "NORTH;East", *lines, "0,5;"]))
        field = cvc.Spatial(plots[["east", "north"]], targets=places)
        options = f"--coords east north --planar --targets {tmp_path / 'grid'} --model glmm"
        options += f" --plot-map {tmp_path / 'map.svg'}"
        learner = cvc.Preprocessed(StandardScaler(), cvc.GLMM())
        _, err = check(
            plots, tmp_path, capsys, options, learner, "crop", effects=field, family="gaussian"
        )
        assert "Targets: Dropped 1 row with no 'east' (line 54)" in err
        assert "<svg" in (tmp_path / "map.svg").read_text()

    def test_a_glmm_with_coordinates(self, plots, tmp_path, capsys):
        field = cvc.Spatial(plots[["east", "north"]], lonlat=True, block_size=2)
        learner = cvc.Preprocessed(StandardScaler(), cvc.GLMM())
        arguments = {"effects": field, "family": "gaussian", "pairs": 2}
        options = "--coords east north --model glmm"
        _, err = check(plots, tmp_path, capsys, options, learner, "crop", **arguments)
        assert "new squares 2 km wide" in err


@pytest.mark.parametrize(
    ("options", "spatial"),
    [
        ("--planar --block-size 0.3", {"block_size": 0.3}),
        ("--regions farm --kernel matern32", {"lonlat": True, "kernel": "matern32"}),
    ],
)
def test_the_options_of_a_field(plots, tmp_path, capsys, monkeypatch, options, spatial):
    stopped_run = Mock(side_effect=KeyboardInterrupt)
    monkeypatch.setattr(validation, "cross_validate", stopped_run)
    evaluate(save(plots, tmp_path), *f"--target crop --coords east north {options}".split())
    (field,) = stopped_run.call_args.kwargs["effects"]
    regions = plots.farm if "regions" in options else None
    expected = cvc.Spatial(plots[["east", "north"]], regions=regions, **spatial)
    np.testing.assert_array_equal(field.points, expected.points)
    np.testing.assert_array_equal(field.blocks, expected.blocks)
    assert (field.kernel, field.shared) == (expected.kernel, False)
    assert "new squares" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "by"),
    [("--shared kind --time day", "kind"), ("--coords x y --planar --targets {map}", "side")],
)
def test_a_net_for_classes_learns_known_groups_and_places(tmp_path, capsys, options, by):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((150, 3)), columns=["x", "y", "noise"])
    table = table.assign(day=np.arange(150), kind=rng.integers(3, size=150), side=table.x * 3 // 1)
    path = save(table.assign(cover=np.array(["a", "b", "c"])[table[by].astype(int)]), tmp_path)
    table[["x", "y"]].round(2).to_csv(tmp_path / "map.csv", index=False)
    common = "--target cover --features noise --metrics accuracy --folds 2 --pairs 0 --json"
    assert evaluate(path, *common.split(), *options.format(map=tmp_path / "map.csv").split()) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["estimates"]["accuracy"]["estimate"] > 0.8
    assert "among its features" in err


@pytest.mark.parametrize("option", ["--family poisson", "--exposure area"])
def test_the_net_learns_large_counts(plots, tmp_path, capsys, option):
    counts = np.random.default_rng(2).poisson(np.exp(6 + 0.3 * plots.rain))
    path = save(plots.assign(pests=counts, area=1e6, farm=MANY_FARMS), tmp_path)
    options = f"--target pests {option} --features rain --groups farm --folds 2 --pairs 0 --json"
    assert evaluate(path, *options.split()) == 0
    error = json.loads(capsys.readouterr().out)["estimates"]["squared_error"]["cv"]
    assert error < counts.var() / 2


def test_shared_places_need_no_correction(plots, tmp_path, capsys):
    options = "--target crop --coords east north --shared east --model glmm --folds 2 --json"
    assert evaluate(save(plots, tmp_path), *options.split()) == 0
    content = json.loads(capsys.readouterr().out)
    assert [effect["shared"] for effect in content["effects"]] == [True]
    assert content["estimates"]["squared_error"]["correction"] == 0
