"""Every metric against the library that defines it, and its influence against the jackknife."""

from functools import partial

import numpy as np
import pytest
import torchmetrics
from scipy import special
from sklearn import metrics as skm

import cvc_torch as cvc
from cvc_torch.families import as_family, on_arrays
from cvc_torch.metrics.named import available
from cvc_torch.metrics.resolving import as_measures
from cvc_torch.metrics.scored import Scored


def case(kind, seed=0, n=240):
    """Labels, scores and means. With several classes one is never predicted, and scores tie."""
    rng = np.random.default_rng(seed)
    if kind in ("gaussian", "poisson"):
        scores = rng.normal(size=n)
        y = rng.poisson(np.exp(scores)) if kind == "poisson" else 1e6 + scores + rng.normal(size=n)
        scores += 1e6 * (kind == "gaussian")
    else:
        logits = rng.normal(size=(n, 4 if kind == "four" else 2)).round()
        y = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
        scores = logits @ [-1, 1] if kind == "bernoulli" else logits - [0, 0, 0, 9][: len(logits.T)]
    family = as_family("categorical" if kind in ("two", "four") else kind)
    labels = family.encode(y)
    family = family.for_labels(labels)
    return family, labels, scores, on_arrays(family.mean, scores)


def oracles(kind):
    if kind in ("gaussian", "poisson"):
        return {
            "mse": skm.mean_squared_error,
            "rmse": skm.root_mean_squared_error,
            "mae": skm.mean_absolute_error,
            "r2": skm.r2_score,
            "neg_root_mean_squared_error": lambda y, m: -skm.root_mean_squared_error(y, m),
            "neg_median_absolute_error": lambda y, m: -skm.median_absolute_error(y, m),
        }

    def of_classes(function, **options):
        return lambda y, p: function(y, p.argmax(axis=1) if p.ndim == 2 else p > 0.5, **options)

    def of_chances(function, **options):
        return lambda y, p: function(
            y, p[:, 1].round(12) if kind == "two" else p.round(12), **options
        )

    rates = {"precision": skm.precision_score, "recall": skm.recall_score, "f1": skm.f1_score}
    found = {
        "accuracy": of_classes(skm.accuracy_score),
        "zero_one": of_classes(skm.zero_one_loss),
        "balanced_accuracy": of_classes(skm.balanced_accuracy_score),
        "matthews_corrcoef": of_classes(skm.matthews_corrcoef),
        "kappa": of_classes(skm.cohen_kappa_score),
        "log_loss": skm.log_loss,
        "neg_log_loss": lambda y, p: -skm.log_loss(y, p),
        "brier": of_chances(skm.brier_score_loss),
        "roc_auc_ovr": of_chances(skm.roc_auc_score, multi_class="ovr"),
        "average_precision": of_chances(skm.average_precision_score),
        "jaccard_macro": of_classes(skm.jaccard_score, average="macro"),
    }
    for average in ["macro", "weighted", "micro"] + ["binary"] * (kind != "four"):
        found |= {
            f"{name}_{average}".removesuffix("_binary"): of_classes(
                rate, average=average, zero_division=0
            )
            for name, rate in rates.items()
        }
    if kind != "four":
        found["specificity"] = of_classes(skm.recall_score, pos_label=0)
    else:
        # scikit-learn 1.6 has no Brier score for several classes.
        found["brier"] = lambda y, p: ((np.eye(4)[y.astype(int)] - p) ** 2).sum(axis=1).mean()
    return found


@pytest.mark.parametrize("kind", ["bernoulli", "two", "four", "gaussian", "poisson"])
def test_named_metrics_equal_scikit_learns(kind):
    family, labels, scores, means = case(kind)
    expected = {name: oracle(labels.values, means) for name, oracle in oracles(kind).items()}
    measures = as_measures(list(expected), family, labels)
    assert {
        m.name: m.value(Scored.in_order(labels.values, scores)) for m in measures
    } == pytest.approx(expected)
    losses = {"zero_one", "log_loss", "brier", "mse", "rmse", "mae"}
    assert {m.name for m in measures if not m.higher_is_better} == losses & set(expected)


def test_specificity_of_several_classes_equals_torchmetrics():
    family, labels, scores, _ = case("four")
    theirs = torchmetrics.Specificity("multiclass", num_classes=4, average="macro")
    ours, other = as_measures(["specificity_macro", theirs], family, labels)
    assert ours.value(Scored.in_order(labels.values, scores)) == pytest.approx(
        other.value(Scored.in_order(labels.values, scores))
    )


@pytest.mark.parametrize("kind", ["bernoulli", "four", "poisson"])
def test_influences_and_parts_agree_with_leaving_parts_out(kind):
    family, labels, scores, _ = case(kind, n=1200)
    y, parts = labels.values, np.arange(1200) % 30
    for name, measure in available(family).items():
        whole = measure.value(Scored.in_order(y, scores))
        without = np.array(
            [measure.value(Scored.in_order(y[parts != g], scores[parts != g])) for g in range(30)]
        )
        jackknife = (whole - without) * 29 / 30
        error = measure.influence(Scored.in_order(y, scores))(parts, 30) - jackknife
        # Squares of counts are so skewed that one part moves R² far from linearly.
        assert np.linalg.norm(error) < (0.3 if name == "r2" else 0.05) * np.linalg.norm(
            jackknife
        ), name
        within = [
            measure.value(Scored.in_order(y[parts == g], scores[parts == g])) for g in range(30)
        ]
        np.testing.assert_allclose(
            measure.by_part(Scored.in_order(y, scores), parts), within, atol=1e-9
        )


@pytest.mark.parametrize(
    ("metric", "kind", "name", "same_as"),
    [
        (skm.get_scorer("accuracy"), "four", "accuracy", "accuracy"),
        (skm.get_scorer("neg_log_loss"), "four", "neg_log_loss", "neg_log_loss"),
        (skm.get_scorer("roc_auc"), "bernoulli", "roc_auc", "auc"),
        (skm.make_scorer(skm.f1_score, average="macro"), "four", "f1_macro", "f1_macro"),
        (skm.f1_score, "bernoulli", "f1_score", "f1"),
        (partial(skm.f1_score, average="macro"), "four", "f1_score", "f1_macro"),
        (skm.log_loss, "bernoulli", "log_loss", "log_loss"),
        (skm.roc_auc_score, "bernoulli", "roc_auc_score", "auc"),
        (skm.mean_absolute_error, "gaussian", "mean_absolute_error", "mae"),
        (torchmetrics.Accuracy("binary"), "bernoulli", "binary_accuracy", "accuracy"),
        (torchmetrics.AUROC("binary"), "two", "binary_auroc", "auc"),
        (torchmetrics.Accuracy("multiclass", num_classes=2), "bernoulli", None, "accuracy"),
        (torchmetrics.MeanAbsoluteError(), "poisson", "mean_absolute_error", "mae"),
        (cvc.Metric("hit", lambda y, p: p.argmax(axis=1) == y), "four", "hit", "accuracy"),
        (cvc.Metric("root", skm.root_mean_squared_error), "poisson", "root", "rmse"),
        (lambda y, p: 1.0 * ((p > 0.5) == y), "bernoulli", "<lambda>", "accuracy"),
        (lambda y, mean: abs(y - mean), "gaussian", "<lambda>", "mae"),
    ],
)
def test_other_forms_have_the_value_direction_and_reading_of_ours(metric, kind, name, same_as):
    family, labels, scores, _ = case(kind)
    theirs, ours = (as_measures(own, family, labels)[0] for own in (metric, same_as))
    assert theirs.value(Scored.in_order(labels.values, scores)) == pytest.approx(
        ours.value(Scored.in_order(labels.values, scores))
    )
    assert (theirs.higher_is_better, theirs.reads) == (ours.higher_is_better, ours.reads)
    assert theirs.limits[theirs.higher_is_better] == ours.limits[ours.higher_is_better]
    assert name in (None, theirs.name)


def test_a_scorer_sees_the_users_labels_and_a_name_the_positive_class():
    _, labels, scores, means = case("bernoulli")
    words, family = np.where(labels.values, "ill", "well"), cvc.Bernoulli(positive="ill")
    metrics = {
        "named": "jaccard",
        "of_well": skm.make_scorer(skm.recall_score, pos_label="well"),
        "area": skm.get_scorer("roc_auc"),
    }
    found = [
        m.value(Scored.in_order(labels.values, scores))
        for m in as_measures(metrics, family, family.encode(words))
    ]
    y, called = labels.values, means > 0.5
    expected = [skm.jaccard_score(y, called), skm.recall_score(y, called, pos_label=0)]
    assert found == pytest.approx([*expected, skm.roc_auc_score(y, scores)])


def test_the_users_torchmetrics_object_keeps_its_state():
    family, labels, scores, _ = case("gaussian")
    metric = torchmetrics.MeanSquaredError()
    as_measures(metric, family, labels)[0].value(Scored.in_order(labels.values, scores))
    assert metric.update_count == 0


@pytest.mark.parametrize(
    ("metric", "kind", "message"),
    [
        ("f1", "four", r"'f1' does not suit the categorical family; use one of \['f1_macro'"),
        ("accuracy", "gaussian", "does not suit the gaussian"),
        ("jaccard_macro", "poisson", "does not suit the poisson"),
        ("rmse", "four", "does not suit the categorical"),
        ("neg_median_absolute_error", "four", "does not suit the categorical"),
        (skm.f1_score, "four", "'f1_score' does not suit the categorical family: Target is multi"),
        (torchmetrics.Accuracy("multiclass", num_classes=3), "four", "does not suit"),
        (torchmetrics.ConfusionMatrix("binary"), "bernoulli", r"gave shape \(2, 2\)"),
        (cvc.Metric("total", lambda y, m: abs(y - m).sum()), "poisson", "grows with the number"),
        (cvc.Metric("void", lambda y, m: np.nan), "poisson", "NaN or infinity"),
        (cvc.Loss("parts", l1=special.exp2, l2=abs), "four", "does not suit"),
        (3, "bernoulli", "names, scorers, functions or Metric objects, got 3"),
    ],
)
def test_a_metric_that_does_not_suit(metric, kind, message):
    family, labels, *_ = case(kind)
    with pytest.raises((ValueError, TypeError), match=message):
        as_measures(metric, family, labels)
