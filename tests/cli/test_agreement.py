"""The command gives the numbers of the same call in Python."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.preprocessing import StandardScaler
from torch import nn

import cvc_torch as cvc
from tests.cli.tables import evaluate, save


def assert_same(printed, result):
    estimates = pd.DataFrame(json.loads(printed)["estimates"]).T
    estimates["low"], estimates["high"] = zip(*estimates["interval"], strict=True)
    expected = result.to_frame()
    assert list(estimates.index) == list(expected.index)
    np.testing.assert_allclose(estimates[expected.columns].astype(float), expected, rtol=1e-9)
    assert (expected["correction"] != 0).any()


def test_males_agrees_with_the_call_in_the_manual(tmp_path, monkeypatch, capsys):
    page = (Path(__file__).parents[2] / "docs" / "cli.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], namespace)
    capsys.readouterr()
    assert evaluate("males.csv", "--target", "union", "--groups", "nr", "--json") == 0
    out, err = capsys.readouterr()
    assert_same(out, namespace["result"])
    assert "'rownames' (row id)" in err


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


def check(plots, tmp_path, capsys, options, learner, target, **arguments):
    common = f"--target {target} --features rain --folds 3 --pairs 2 --seed 5 --json"
    assert evaluate(save(plots, tmp_path), *f"{options} {common}".split()) == 0
    out, err = capsys.readouterr()
    X, y = plots[["rain"]], plots[target]
    assert_same(out, cvc.cross_validate(learner, X, y, cv=3, pairs=2, seed=5, **arguments))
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
        content, _ = check(
            plots, tmp_path, capsys, options, learner, "crop", effects=effects, family="gaussian"
        )
        assert 0.3 < content["estimates"]["squared_error"]["cv"] / plots.crop.var() < 1.1

    @pytest.mark.parametrize("codes", [False, True], ids=["words", "codes"])
    def test_classes_with_metrics_and_a_level(self, plots, tmp_path, capsys, codes):
        classes = [10, 2, 7] if codes else ["poor", "fair", "good"]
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
        )
        assert content["classes"] == sorted(classes)

    def test_boosting_counts(self, plots, tmp_path, capsys):
        learner = cvc.Preprocessed(StandardScaler(), cvc.GPBoostLearner(boosted=True))
        options, effects = "--groups farm --model boost", cvc.Clusters(plots.farm)
        check(plots, tmp_path, capsys, options, learner, "pests", effects=effects, family="poisson")

    @pytest.mark.parametrize(
        ("options", "spatial"),
        [
            ("", {"lonlat": True, "block_size": 2}),
            ("--planar --block-size 0.3", {"block_size": 0.3}),
            ("--regions farm --kernel matern32", {"lonlat": True, "kernel": "matern32"}),
        ],
    )
    def test_a_glmm_with_coordinates(self, plots, tmp_path, capsys, options, spatial):
        regions = plots.farm if "regions" in options else None
        field = cvc.Spatial(plots[["east", "north"]], regions=regions, **spatial)
        learner = cvc.Preprocessed(StandardScaler(), cvc.GLMM())
        flags = f"--coords east north --model glmm {options}"
        _, err = check(
            plots, tmp_path, capsys, flags, learner, "crop", effects=field, family="gaussian"
        )
        assert ("new squares 2 km wide" in err) == (not options)


def test_the_net_learns_large_counts(plots, tmp_path, capsys):
    counts = np.random.default_rng(2).poisson(np.exp(6 + 0.3 * plots.rain))
    path = save(plots.assign(pests=counts), tmp_path)
    options = "--target pests --family poisson --features rain --groups farm --folds 3 --json"
    assert evaluate(path, *options.split()) == 0
    error = json.loads(capsys.readouterr().out)["estimates"]["squared_error"]["cv"]
    assert error < counts.var() / 2


def test_shared_places_need_no_correction(plots, tmp_path, capsys):
    options = "--target crop --coords east north --shared east --model glmm --folds 2 --json"
    assert evaluate(save(plots, tmp_path), *options.split()) == 0
    content = json.loads(capsys.readouterr().out)
    assert [effect["shared"] for effect in content["effects"]] == [True]
    assert content["estimates"]["squared_error"]["correction"] == 0
