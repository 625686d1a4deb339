from itertools import combinations

import numpy as np
import pytest
from matplotlib.text import Text
from sklearn import metrics
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier

import cvc_torch as cvc
from cvc_torch.estimation.estimates import Roc
from cvc_torch.estimation.roc import roc_curve
from tests.helpers import clustered

pytestmark = pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning")
DATA = clustered(features=8, sigma=3)
OPTIONS = {"effects": cvc.Clusters(DATA.group), "cv": 3, "pairs": 0}
TWINS = {"pairs": 2, "generator": cvc.Generator(DATA.fixed, [9.0])}


def run(**options):
    return cvc.cross_validate(LogisticRegression(), DATA.X, DATA.bernoulli, **OPTIONS | options)


@pytest.mark.parametrize("names", ["auc", {"area": "auc"}, {"auc": "accuracy"}, "log_loss"])
def test_the_main_roc_has_the_area_of_the_estimate_whatever_the_metrics(names):
    auc = run(metrics="auc", **TWINS)["auc"]
    main, ordinary, _ = run(metrics=names, **TWINS).plot().axes[-1].lines
    assert metrics.auc(*main.get_data()) == pytest.approx(auc.estimate)
    assert metrics.auc(*ordinary.get_data()) == pytest.approx(auc.cv)
    assert ordinary.get_label().startswith("CV, flattering")


@pytest.mark.parametrize("family", ["bernoulli", "categorical"])
def test_the_blocked_roc_is_that_of_the_blocked_predictions(family):
    result = run(family=family)
    scores = result.blocked_predictions
    margins = scores if family == "bernoulli" else scores[:, 1] - scores[:, 0]
    expected = metrics.roc_curve(DATA.bernoulli, margins, drop_intermediate=False)[:2]
    np.testing.assert_allclose([result.roc.blocked.fpr, result.roc.blocked.tpr], expected)


def test_where_nothing_leaks_there_is_one_curve():
    shared = run(effects=cvc.Clusters(DATA.group, shared=True))
    scored = cvc.score(DATA.bernoulli, DATA.fixed, effects=OPTIONS["effects"], scale="score")
    for result in (shared, scored):
        curve, _ = result.plot().axes[-1].lines
        assert metrics.auc(*curve.get_data()) == pytest.approx(result["auc"].estimate)
        assert result.roc.expected.auc == pytest.approx(result["auc"].estimate)


def roc_with(area):
    """CV ranks with an AUC of about 0.9, and blocked CV, with ties, of about 0.7."""
    y, noise = 1.0 * DATA.bernoulli, np.random.default_rng(0).normal(size=len(DATA.X))
    raw, blocked = roc_curve(y, 2 * y + noise), roc_curve(y, np.round(0.8 * y + noise))
    unknown = np.full((2, len(raw.fpr)), np.nan)
    return Roc(raw.thresholds, raw.fpr, raw.tpr, *unknown, blocked=blocked, auc=area)


@pytest.mark.parametrize("area", [0, 0.3, 0.5, 0.6, 0.8, 0.99, 1])
def test_any_estimate_has_a_proper_curve(area):
    curve = roc_with(area).expected
    assert metrics.auc(curve.fpr, curve.tpr) == pytest.approx(area, abs=1e-9)
    np.testing.assert_allclose([curve.fpr[[0, -1]], curve.tpr[[0, -1]]], [[0, 1], [0, 1]])
    assert np.diff(curve.tpr).min() > -1e-12


def test_the_curve_is_the_blocked_one_moved_towards_cvs():
    roc = roc_with(np.nan)
    np.testing.assert_array_equal(roc_with(roc.blocked.auc).expected.tpr, roc.blocked.tpr)
    curves = roc_with(0.75 * roc.blocked.auc + 0.25 * roc.raw.auc).expected, roc.blocked, roc.raw
    rates = np.random.default_rng(0).random(50)
    mixed, blocked, raw = (np.interp(rates, own.fpr, own.tpr) for own in curves)
    np.testing.assert_allclose(mixed, 0.75 * blocked + 0.25 * raw)


def test_units_of_equal_size_stand_apart_from_worst_to_best():
    names = np.array([f"a ward with a very long name, number {unit}" for unit in DATA.group])
    result = cvc.score(DATA.bernoulli, DATA.fixed, effects=cvc.Clusters(names), scale="score")
    figure, table = result.plot_by_unit(), result.by_unit()
    figure.canvas.draw()
    assert table["auc"].isna().any()
    for axes, metric in zip(figure.axes, result, strict=True):
        expected = table[metric].dropna().sort_values(ascending=metric == "auc", kind="stable")
        places, values = axes.collections[0].get_offsets().T
        assert len(set(places)) == len(expected)
        np.testing.assert_allclose(values, expected)
        named = [text.get_text().split()[-1] for text in axes.texts]
        assert named == [name.split()[-1] for name in expected.index[:3]]
        boxes = map(Text.get_window_extent, axes.texts)
        assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


def test_a_comparison_shows_the_paired_differences_below_the_estimates():
    learners = {"near": KNeighborsClassifier(), "line": LogisticRegression()}
    found = cvc.compare(learners, DATA.X, DATA.bernoulli, metrics=["brier", "auc"], **OPTIONS)
    panels = found.plot().axes
    for above, below, metric in zip(panels[:2], panels[2:], ["brier", "auc"], strict=True):
        assert below.get_position().y1 < above.get_position().y0
        (bars,) = below.containers
        values = [found[name][metric].estimate for name in found]
        np.testing.assert_allclose(bars.lines[0].get_ydata().tolist(), np.array(values) - values[0])
        paired = found.differences[found.ranking[1]][metric].interval
        np.testing.assert_allclose(bars.lines[2][0].get_segments()[1][:, 1], paired)


def test_one_learner_has_no_differences_to_show():
    learners = {"line": LogisticRegression()}
    found = cvc.compare(learners, DATA.X, DATA.bernoulli, metrics="auc", **OPTIONS)
    assert len(found.plot().axes) == 1
