"""Unusual but legitimate labels, units, folds and metrics."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn import metrics
from sklearn.dummy import DummyClassifier
from sklearn.tree import DecisionTreeClassifier

import cvc_torch as cvc
from cvc_torch.design.held_out import HeldOut
from cvc_torch.estimation.bias import corrected_confusion
from cvc_torch.generator.copula.marginals import marginal_kind
from cvc_torch.inputs.points import as_points
from cvc_torch.metrics.base import CLASS, MEAN, RANK
from cvc_torch.metrics.resolving import as_measures
from cvc_torch.twins.bootstrap import Bootstrap
from tests.helpers import LeastSquares, clustered, codes, finding, warns

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("few_refits")]
DATA = clustered()
GROUPS = cvc.Clusters(DATA.group)
CLASSES = np.digitize(DATA.gaussian, [-1, 1])
RARE = 1 * np.isin(np.arange(240), [3, 50, 100])


def run(y, **options):
    options = {"effects": GROUPS, "family": "gaussian", "cv": 4, "pairs": 3} | options
    return cvc.cross_validate(LeastSquares(), DATA.X, y, **options)


def test_a_metric_that_can_pass_its_best_value_is_not_cut_off_there():
    spread = cvc.Metric("spread", lambda y, mean: mean.std() / y.std())
    e = cvc.score(DATA.gaussian, 2 * DATA.fixed, effects=GROUPS, family="gaussian", metrics=spread)
    assert np.mean(e["spread"].interval) == pytest.approx(
        2 * DATA.fixed.std() / DATA.gaussian.std()
    )

    p = special.softmax(DATA.X[:, :3], axis=1)
    for k in range(3):
        excess = cvc.Metric("excess", lambda y, p, k=k: p[:, k] - (y == k))
        e = cvc.score(CLASSES, p, effects=GROUPS, family="categorical", metrics=excess)["excess"]
        means = excess.function(CLASSES, p).reshape(40, 6).mean(axis=1)
        assert e.interval == pytest.approx(stats.ttest_1samp(means, 0).confidence_interval())


def test_a_guessed_limit_gives_way_to_the_data():
    # It turns negative only on the real labels' number of rows, which no trial has.
    odd = cvc.Metric("odd", lambda y, mean: np.mean((y - mean) ** 2) - 9 * (200 < len(y) <= 240))
    result = run(DATA.gaussian, metrics=[odd, "mse"], pairs=0)
    assert result["odd"].estimate == pytest.approx(result["mse"].estimate - 9)


def test_a_foreign_rate_gets_the_interval_of_the_named_one():
    for p in (1.0 * DATA.bernoulli, special.expit(DATA.fixed)):
        both = {"named": "recall", "foreign": metrics.recall_score}
        result = cvc.score(DATA.bernoulli, p, effects=GROUPS, metrics=both)
        assert result["foreign"].interval == pytest.approx(result["named"].interval, abs=0.005)


def test_a_metric_of_classes_is_not_taken_for_a_ranking_when_positives_are_rare():
    family, y = cvc.Bernoulli(), np.arange(5000) < 3
    own = [metrics.accuracy_score, metrics.f1_score]
    assert [m.reads for m in as_measures(own, family, family.encode(y))] == [CLASS, CLASS]


def test_a_foreign_auc_of_several_classes_is_known_as_a_ranking():
    auc = metrics.make_scorer(
        metrics.roc_auc_score, response_method="predict_proba", multi_class="ovo"
    )
    labels = cvc.Categorical().encode(CLASSES)
    own = [auc, "top_k_accuracy", metrics.log_loss]
    measures = as_measures(own, cvc.Categorical().for_labels(labels), labels)
    assert [measure.reads for measure in measures] == [RANK, CLASS, MEAN]


def test_a_sum_is_refused_in_any_unit():
    total = cvc.Metric("total", lambda y, mean: np.sum((y - mean) ** 2))
    with pytest.raises(ValueError, match="grows with the number of rows"):
        run(1e-8 * DATA.gaussian, metrics=total)


def test_a_class_that_never_occurs_stays_out_of_a_corrected_macro_average():
    family, counts = (
        cvc.Categorical(classes=range(3)),
        np.array([[8.0, 2, 0], [2, 8, 0], [0, 0, 0]]),
    )
    (f1,) = as_measures("f1_macro", family, family.encode([0, 1]))
    assert f1.of_matrix(corrected_confusion(counts, family, Bootstrap())) == pytest.approx(0.8)


def test_a_model_that_ignores_its_inputs_has_an_auc_of_a_half():
    effects, X, y = cvc.Clusters(DATA.group, shared=True), DATA.X, DATA.bernoulli
    e = cvc.cross_validate(DummyClassifier(), X, y, effects=effects, metrics="auc", cv=40)["auc"]
    assert e.cv < 0.45 and e.estimate == 0.5


def test_a_perfect_recall_rests_on_the_positives_alone():
    result = cvc.score(RARE, 1.0 * RARE, effects=GROUPS, metrics=["recall", "accuracy"])
    wilson = stats.binomtest(3, 3).proportion_ci(method="wilson")
    assert result["recall"].interval == pytest.approx(tuple(wilson), abs=0.02)
    assert result["accuracy"].interval[0] > 0.9
    assert codes(result) == ["rare_class"]
    note = finding(result, "rare_class", "recall")
    assert "Class 1 " in note and "3.0 effective" in note


def test_a_unit_without_positives_has_no_recall():
    names = ["recall", "average_precision", "specificity", "f1_macro"]
    table = cvc.score(RARE, 0.1 + 0.8 * RARE, effects=GROUPS, metrics=names).by_unit()
    expected = np.where(RARE.reshape(40, 6).any(axis=1), 1, np.nan)
    np.testing.assert_allclose(table[names].T, [expected, expected, np.ones(40), np.ones(40)])


def test_a_metric_called_rows_leaves_the_sizes():
    table = run(DATA.gaussian, metrics={"rows": "mse"}, pairs=0).by_unit()
    assert table.shape == (40, 2)
    assert (table.iloc[:, 0] == 6).all()


def test_a_perfect_classifier_raises_no_warning():
    y = np.random.default_rng(0).permutation(np.arange(240) % 3)[::6][DATA.group]
    y[::7] = 0
    tree = DecisionTreeClassifier(random_state=0)
    result = cvc.cross_validate(tree, y[:, None], y, effects=GROUPS, family="categorical", cv=4)
    assert result["accuracy"].estimate == 1
    exact = run(DATA.fixed)
    assert exact["squared_error"].estimate == pytest.approx(0)
    assert not result.warnings + exact.warnings


def test_the_interval_follows_the_labels_unit():
    plain, tiny = (run(unit * DATA.gaussian, pairs=0)["squared_error"] for unit in (1, 1e-9))
    assert 1e18 * np.array(tiny.interval) == pytest.approx(plain.interval)


def test_repeated_tests_of_a_row_are_matched_in_turn():
    ordinary = HeldOut(np.zeros(4), np.zeros(4), np.array([0, 1, 0, 2]), np.array([0, 0, 1, 1]))
    blocked = HeldOut(np.zeros(4), np.array([1.0, 2, 3, 4]), np.array([1, 0, 2, 0]), np.arange(4))
    once = HeldOut(np.zeros(3), np.array([1.0, 2, 3]), np.array([2, 1, 0]), np.arange(3))
    assert blocked.on_rows_of(ordinary).scores.tolist() == [2, 1, 4, 3]
    assert once.on_rows_of(ordinary).scores.tolist() == [3, 2, 3, 1]


def test_columns_that_name_the_classes_are_matched_by_name():
    names, p = np.array(["run", "sit", "walk"]), special.softmax(DATA.X[:, :3], axis=1)
    table = pd.DataFrame(p, columns=names)[["walk", "run", "sit"]]
    result = cvc.score(names[CLASSES], table, effects=GROUPS, family="categorical")
    assert result["log_loss"].estimate == pytest.approx(metrics.log_loss(CLASSES, p))


@pytest.mark.parametrize("container", [list, pd.Series, pd.MultiIndex.from_tuples])
def test_tuples_label_clusters_and_classes_and_survive_a_file(container, tmp_path):
    pairs = [(group // 5, f"pupil {group % 5}") for group in DATA.group.tolist()]
    y, p = pd.Series([(k, "x") for k in CLASSES.tolist()]), special.softmax(DATA.X[:, :3], axis=1)
    result = cvc.score(y, p, effects=cvc.Clusters(container(pairs)), family="categorical")
    result.save(tmp_path / "result.json")
    loaded = cvc.Result.load(tmp_path / "result.json")
    assert loaded.by_unit().index.tolist() == pairs[::6]
    assert loaded.classes == ((0, "x"), (1, "x"), (2, "x"))
    pd.testing.assert_frame_equal(loaded.confusion.to_frame(), result.confusion.to_frame())


def test_dates_serve_as_features():
    dates, seconds = pd.date_range("2020", periods=240, tz="UTC"), 86400 * np.arange(240)
    for form in (pd.Series(dates), dates - dates[0], dates.tz_localize(None).to_numpy()):
        np.testing.assert_allclose(cvc.Clusters(DATA.group, features=form).features, seconds)
    table = pd.DataFrame({"date": dates, "x": DATA.fixed})
    expected = np.column_stack([seconds, DATA.fixed])
    np.testing.assert_allclose(cvc.Clusters(DATA.group, features=table).features, expected)


def test_one_infinite_input_does_not_hide_its_column():
    X = DATA.X.copy()
    X[0, 0] = np.inf
    np.testing.assert_allclose(as_points(X)[1:], as_points(DATA.X)[1:], atol=0.05)


def test_a_binary_family_of_ones_own_needs_no_classes_and_no_loss_first():
    class Own(cvc.Bernoulli):
        default_metrics = ("auc", "average_precision", "log_loss")
        encode = cvc.Family.encode

    with warns("unseen_class", "[1]"):
        result = run(1 * (DATA.group == 3), family=Own())
    assert result.classes == (0, 1)
    expected = metrics.average_precision_score(DATA.group == 3, result.predictions)
    assert result["average_precision"].cv == pytest.approx(expected)


def test_counts_of_ones_own_are_not_drawn_as_poisson_ones():
    class Overdispersed(cvc.Poisson):
        pass

    assert marginal_kind(Overdispersed()) is None
