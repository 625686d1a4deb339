"""The error of taking the best learner, and which learners are tied with it."""

import json
import pickle

import numpy as np
import pytest
from scipy import stats
from sklearn.dummy import DummyRegressor
from sklearn.metrics import roc_auc_score

import cvc_torch as cvc
from cvc_torch import tuning
from tests.helpers import LeastSquares, clustered

pytestmark = pytest.mark.filterwarnings("error")
DATA = clustered()
Y, EFFECT = DATA.gaussian, cvc.Clusters(DATA.group)


def useless(count, group=DATA.group, seed=0):
    noise = np.random.default_rng(seed).normal(size=(count, group.max() + 1))
    return {f"m{k}": own[group] for k, own in enumerate(noise)}


def run(models, effects=EFFECT, y=Y, **options):
    return cvc.score(y, models, effects=effects, family="gaussian", **options)


@pytest.fixture
def whole_step(monkeypatch):
    monkeypatch.setattr(tuning, "SELECTION_STEP", 1.0)


def by_resampling(models, group, choose, judge, draws=1500):
    """The method as published: choose on drawn units' rows, and judge on the other rows."""
    rng, count, values = np.random.default_rng(1), group.max() + 1, []
    scores = np.array(list(models.values()))
    for _ in range(draws):
        weights = np.bincount(rng.integers(count, size=count), minlength=count)[group]
        values.append(judge(scores[choose(scores, weights).argmax()], weights == 0))
    return np.mean(values)


def test_every_metric_is_that_of_the_published_method(whole_step):
    rows = np.random.default_rng(0).random(240) < np.linspace(0.2, 1, 240)
    y, group = Y[rows], np.unique(DATA.group[rows], return_inverse=True)[1]
    models = useless(12, group)
    comparison = run(models, cvc.Clusters(group), y, metrics=["mse", "mae"])
    for metric, power in (("mse", 2), ("mae", 1)):
        expected = by_resampling(
            models,
            group,
            lambda scores, weights: -((scores - y) ** 2) @ weights,
            lambda own, out, power=power: np.mean(np.abs(own - y)[out] ** power),
        )
        luck = expected - comparison[comparison.best][metric].estimate
        assert comparison.selected[metric].estimate == pytest.approx(expected, abs=0.15 * luck)


def test_the_auc_is_near_that_of_the_published_method(whole_step):
    y, units = np.arange(40) % 2, np.arange(40)
    models = useless(20, units)

    def areas(scores, weights):
        wins = scores[:, y == 1, None] > scores[:, None, y == 0]
        return wins @ weights[y == 0] @ weights[y == 1]

    def judge(own, out):
        return areas(own[None], 1 * out)[0] / (out[y == 0].sum() * out[y == 1].sum())

    comparison = cvc.score(y, models, effects=cvc.Clusters(units), scale="score", metrics="auc")
    expected = by_resampling(models, units, areas, judge)
    assert comparison.selected["auc"].estimate == pytest.approx(expected, abs=0.015)
    assert expected < max(roc_auc_score(y, own) for own in models.values()) - 0.1
    assert f"Without it: auc {comparison.selected['auc'].estimate:.4f}" in str(comparison)


@pytest.mark.parametrize("rivals", [{}, {"mean": DummyRegressor()}])
def test_a_sole_or_clear_winner_keeps_its_own_estimate(rivals):
    y, learners = Y + 10 * DATA.fixed, {"line": LeastSquares(), **rivals}
    comparison = cvc.compare(learners, DATA.X, y, effects=EFFECT, family="gaussian", cv=3, pairs=2)
    own, choice = comparison["line"]["squared_error"], comparison.selected["squared_error"]
    assert (choice.estimate, *choice.interval, choice.standard_error) == pytest.approx(
        (own.estimate, *own.interval, own.standard_error)
    )
    assert "luck" not in str(comparison)


def test_a_model_that_is_worse_in_every_unit_is_never_chosen_however_erratic():
    wild = Y + (DATA.fixed - Y) * np.where(DATA.group == 3, 1e4, 1.1)
    comparison = run({"wild": wild, "tame": DATA.fixed})
    assert comparison.selected["squared_error"].estimate == pytest.approx(
        np.mean((Y - DATA.fixed) ** 2)
    )


@pytest.mark.parametrize("layout", ["crossed", "many units"])
def test_the_luck_of_equal_models_is_removed_on_average(layout):
    rng, y, biases = np.random.default_rng(0), np.arange(900.0), []
    first, second = np.divmod(np.arange(900), 30)
    effects = [cvc.Clusters(first), cvc.Clusters(second)]
    if layout == "many units":
        effects, first, second = cvc.Clusters(np.arange(900)), np.arange(900), np.arange(900)
    for _ in range(25):
        # The absolute errors have a mean of 20.
        models = {str(k): 20 + rng.normal(size=(2, 900)) for k in range(10)}
        models = {name: y + (a[first] + b[second]) / 2 for name, (a, b) in models.items()}
        comparison = run(models, effects, y, metrics="mae")
        both = comparison.selected["mae"], comparison[comparison.best]["mae"]
        biases.append([e.estimate - 20 for e in both])
    left, naive = np.mean(biases, axis=0)
    assert abs(left) < 3 * stats.sem(biases)[0] < -naive


def test_a_slow_function_costs_no_more_calls_and_is_chosen_with_the_same_units():
    calls, group = [], np.arange(240) // 2

    def own(y, mean):
        calls.append(1)
        return np.mean((y - mean) ** 2)

    metrics = ["mse", cvc.Metric("own", own, higher_is_better=False)]
    comparison = run(useless(10, group), cvc.Clusters(group), metrics=metrics)
    luck = [
        comparison.selected[m].estimate - comparison[comparison.best][m].estimate
        for m in ("mse", "own")
    ]
    assert luck[1] == pytest.approx(luck[0], rel=0.3)
    assert len(calls) < 10 * 200


def test_one_unit_gives_no_number():
    comparison = run(useless(3), cvc.Clusters(np.zeros(240)))
    assert np.isnan(comparison.selected["squared_error"].estimate) and len(comparison.tied) == 2


def test_tied_allows_for_the_number_of_learners_also_in_a_file(tmp_path):
    noise = stats.norm.ppf((np.arange(40) + 0.5) / 40)
    gaps = {t: 0.01 * (noise + t * stats.sem(noise))[DATA.group] for t in (1, 2.5, 3.5)}
    models = {"best": Y + 1} | {f"t={t}": Y + 1 + gap for t, gap in gaps.items()}
    assert 2.5 < stats.t.isf(0.025 / 6, 39) < 3.5
    comparison = run(models, metrics="mae")
    assert comparison.tied == ("t=1", "t=2.5")
    assert run({k: models[k] for k in ("best", "t=2.5")}, metrics="mae").tied == ()

    comparison.save(path := tmp_path / "saved.json")
    for opened in (cvc.Comparison.load(path), pickle.loads(pickle.dumps(comparison))):
        assert opened.tied == comparison.tied
        assert opened.selected["mae"].interval == comparison.selected["mae"].interval
    content = json.loads(path.read_text())
    path.write_text(
        json.dumps({k: v for k, v in content.items() if k not in ("selected", "beaten")})
    )
    older = cvc.Comparison.load(path)
    assert (older.tied, older.selected) == (("t=1",), {})
