"""The correction of metrics that are not losses of the form L1 − L2·y + L3."""

import numpy as np
import pytest
from scipy import special
from sklearn import metrics as skm
from sklearn.linear_model import LogisticRegression

import cvc_torch as cvc
from tests.helpers import LeastSquares, clustered, codes, hat_matrix, same

pytestmark = pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning")
DATA = clustered(clusters=20, features=8)
HAT = hat_matrix(DATA.X, DATA.fold)


def run(learner, y, generator, metrics, **options):
    options = {"effects": cvc.Clusters(DATA.group), "cv": DATA.fold, "pairs": 400} | options
    return cvc.cross_validate(learner, DATA.X, y, generator=generator, metrics=metrics, **options)


def brute_force(draw, predict, metric, draws=1500):
    """The mean metric of out-of-fold predictions on labels with new effects, less on their own."""
    rng = np.random.default_rng(1)
    gaps = []
    for _ in range(draws):
        own, other = draw(rng), draw(rng)
        predictions = predict(own)
        gaps.append(metric(other, predictions) - metric(own, predictions))
    return np.mean(gaps), np.std(gaps) / np.sqrt(draws)


def assert_near(estimate, value, error=0.0):
    tolerance = 3 * np.hypot(estimate.mc_error, error)
    assert tolerance < 0.4 * abs(value)
    assert estimate.correction == pytest.approx(value, abs=tolerance)


def test_real_labels_against_the_closed_form_and_brute_force():
    metrics = [
        cvc.Metric("whole", lambda y, mean: np.mean((y - mean) ** 2)),
        cvc.Metric("by_row", lambda y, mean: (y - mean) ** 2),
        *("mae", "mse", "rmse", "r2", "neg_mean_squared_error"),
    ]
    generator = cvc.Generator(DATA.fixed, [2.25, 1.0])
    result = run(LeastSquares(), DATA.gaussian, generator, metrics, family="gaussian")
    for name in ("whole", "by_row", "mse"):
        assert_near(result[name], 2 * 2.25 * np.sum(HAT * same(DATA.group)) / 120)

    def draw(rng):
        return DATA.fixed + 1.5 * rng.normal(size=20)[DATA.group] + rng.normal(size=120)

    assert_near(result["mae"], *brute_force(draw, HAT.dot, lambda y, m: np.abs(y - m).mean()))
    squared = result["mse"].corrected
    assert result["rmse"].corrected == pytest.approx(np.sqrt(squared))
    assert result["r2"].corrected == pytest.approx(1 - squared / DATA.gaussian.var())
    assert result["neg_mean_squared_error"].estimate == pytest.approx(-result["mse"].estimate)


class OneHotLeastSquares(LeastSquares):
    """Least squares on the classes' indicators, whose fitted values serve as logits."""

    def fit_predict(self, problem, fits):
        identity = np.eye(len(problem.classes))
        coded = [cvc.Fit(f.train, identity[f.labels.astype(int)], f.test, 0) for f in fits]
        return super().fit_predict(problem, coded)


def test_classes_against_brute_force():
    logits = 0.5 * DATA.X[:, :3]

    def draw(rng):
        effects = np.sqrt(2) * rng.normal(size=(20, 3))[DATA.group]
        return (logits + effects + rng.gumbel(size=(120, 3))).argmax(axis=1)

    def macro_f1(y, scores):
        called = scores.argmax(axis=1)
        sizes = np.bincount(y, minlength=3) + np.bincount(called, minlength=3)
        return np.mean(2 * np.bincount(y, y == called, 3) / sizes.clip(min=1))

    oracles = {
        "f1_macro": macro_f1,
        "balanced_accuracy": lambda y, s: np.mean(
            np.bincount(y, y == s.argmax(axis=1), 3) / np.bincount(y, minlength=3).clip(min=1)
        ),
        "accuracy": lambda y, s: np.mean(y == s.argmax(axis=1)),
        "log_loss": lambda y, s: -special.log_softmax(s, axis=1)[np.arange(120), y].mean(),
    }
    y, metrics = draw(np.random.default_rng(0)), [*oracles, cvc.Metric("function", macro_f1)]
    result = run(
        OneHotLeastSquares(), y, cvc.Generator(logits, [4.0]), metrics, family="categorical"
    )
    truths = {n: brute_force(draw, lambda y: HAT @ np.eye(3)[y], own) for n, own in oracles.items()}
    for name, truth in (truths | {"function": truths["f1_macro"]}).items():
        assert_near(result[name], *truth)

    raw, corrected = result.confusion.raw, result.confusion.corrected
    np.testing.assert_array_equal(raw, skm.confusion_matrix(y, result.predictions.argmax(axis=1)))
    np.testing.assert_allclose(corrected.sum(axis=1), np.bincount(y))
    assert result["accuracy"].corrected == pytest.approx(corrected.trace() / 120)


@pytest.mark.usefixtures("few_refits")
def test_two_classes_agree_in_both_families():
    y, metrics = (
        np.where(DATA.bernoulli, "yes", "no"),
        ["log_loss", "auc", "f1", "brier", "zero_one"],
    )
    binary, general = (
        run(LogisticRegression(), y, None, metrics, family=family, pairs=5)
        for family in ("bernoulli", "categorical")
    )
    assert general.pairs == binary.pairs == 5
    np.testing.assert_allclose(general.to_frame(), binary.to_frame(), atol=1e-6)
    np.testing.assert_allclose(general.confusion.corrected, binary.confusion.corrected, atol=1e-6)
    assert general.classes == binary.classes == ("no", "yes")


def test_a_wild_generator_cannot_take_a_metric_out_of_its_range():
    generator = cvc.Generator(np.zeros(120), [1e4, 1.0])
    result = run(LeastSquares(), DATA.gaussian, generator, "r2", family="gaussian", pairs=2)
    e = result["r2"]
    assert e.corrected < -10
    assert e.estimate == pytest.approx(e.blocked, abs=0.01)
    # Two pairs give an MC error as wild as the correction.
    assert codes(result)[0] == "given_model_disagrees"
