"""What the trials before training find out about a metric, and what they refuse."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn import metrics as skm
from sklearn.linear_model import LinearRegression
from sklearn.naive_bayes import GaussianNB

import cvc_torch as cvc
from cvc_torch.families import as_family
from cvc_torch.metrics.base import CLASS, MEAN, RANK
from cvc_torch.metrics.resolving import as_measures
from cvc_torch.metrics.scored import Scored

N, RNG = 1200, np.random.default_rng(0)
X = RNG.normal(size=(N, 2))
LATENT = X[:, 0] + RNG.normal(size=N)
Y = {
    "bernoulli": 1 * (LATENT > 1),
    "categorical": np.digitize(LATENT, [-1, 0, 1]),
    "poisson": RNG.poisson(np.exp(LATENT / 2)),
    "gaussian": 8 + LATENT,
}
# The first site holds more rows than a small trial would.
SITE = pd.Series(np.digitize(np.arange(N), [700, 1100]))
WEIGHT = RNG.uniform(1, 2, N)


def measure_of(metric, kind, y=None):
    family = as_family(kind)
    labels = family.encode(Y[kind] if y is None else y)
    return as_measures(metric, family.for_labels(labels), labels)[0]


def sensitivity(cut):
    return lambda y, p: np.mean(p[y == 1] > cut)


@pytest.mark.parametrize(
    ("function", "kind"),
    [
        (sensitivity(0.01), "bernoulli"),
        (lambda y, p: np.mean(p[y == 0] < 0.99), "bernoulli"),
        (lambda y, p: np.mean(p > 0.5), "bernoulli"),
        (lambda y, p: np.mean(p[y == 2, 2] > 0.001), "categorical"),
        (lambda y, mean: mean - y, "gaussian"),
        (lambda y, mean: mean.sum() / y.sum(), "poisson"),
    ],
)
def test_an_unclear_direction_must_be_given(function, kind):
    assert not measure_of(cvc.Metric("own", function), kind).has_direction
    for given in (True, False):
        own = measure_of(cvc.Metric("own", function, higher_is_better=given), kind)
        assert own.has_direction and own.higher_is_better is given


@pytest.mark.parametrize(
    ("function", "kind", "higher"),
    [
        (sensitivity(0.3), "bernoulli", True),
        (lambda y, p: np.mean(y * (p > 0.2) - (1 - y) * (p > 0.2) / 4), "bernoulli", True),
        (lambda y, mean: np.corrcoef(y, mean)[0, 1], "gaussian", True),
        (lambda y, mean: -np.log(np.mean((y - mean) ** 2)), "gaussian", True),
        (lambda y, mean: abs(y - mean) / (1 + y), "poisson", False),
    ],
)
def test_a_clear_direction_is_found(function, kind, higher):
    assert measure_of(cvc.Metric("own", function), kind).higher_is_better is higher


@pytest.mark.parametrize(
    ("function", "kind", "reads"),
    [
        *((sensitivity(cut), "bernoulli", MEAN) for cut in (1e-4, 0.05, 0.499, 0.9999)),
        (sensitivity(0.5), "bernoulli", CLASS),
        (lambda y, p: y[np.argsort(-p)[:10]].mean(), "bernoulli", RANK),
        *((lambda y, p, k=k: np.mean(p[y == k, k] > 0.001), "categorical", MEAN) for k in (0, 3)),
    ],
)
def test_a_threshold_is_not_taken_for_a_ranking_or_a_class(function, kind, reads):
    assert measure_of(cvc.Metric("own", function, higher_is_better=True), kind).reads == reads


def test_no_limit_is_assumed_that_only_extreme_predictions_pass():
    excess = cvc.Metric("own", lambda y, p: np.mean((p > 1e-6) - y), higher_is_better=False)
    assert measure_of(excess, "bernoulli").limits == (-np.inf, np.inf)


@pytest.mark.parametrize(
    ("function", "kind"),
    [
        (lambda y, m: pd.Series(abs(y - m)).groupby(SITE).mean().mean(), "gaussian"),
        (lambda y, m: np.average(abs(y - m), weights=WEIGHT), "gaussian"),
        (lambda y, m: np.average(abs(y - m), weights=WEIGHT[: len(y)]), "poisson"),
        (lambda y, m: abs(y - m) * WEIGHT, "poisson"),
        (lambda y, m: np.average(y == m.round(), weights=WEIGHT[: len(y)]), "poisson"),
        (lambda y, p: abs(y - p) * pd.Series(WEIGHT), "bernoulli"),
        (lambda y, p: skm.roc_auc_score(Y["bernoulli"], p), "bernoulli"),
        (lambda y, p: (p.argmax(axis=1) == y)[SITE == 1].mean(), "categorical"),
        (lambda y, m: abs(y - m).mean() / abs(np.diff(y)).mean(), "poisson"),
        (lambda y, p: np.mean(np.diff(p > 0.5)), "bernoulli"),
    ],
)
def test_a_metric_that_needs_the_tables_order_is_refused(function, kind):
    with pytest.raises(ValueError, match=r"'own' (changes|works on).*result.blocked_predictions"):
        measure_of(cvc.Metric("own", function, higher_is_better=False), kind)


def test_so_are_such_losses_and_scorers():
    for metric in (
        lambda y, p: abs(y - p) * WEIGHT[: len(y)],
        cvc.Loss("own", l1=lambda p: p * WEIGHT, l2=np.log),
        skm.make_scorer(skm.accuracy_score, sample_weight=WEIGHT),
    ):
        with pytest.raises(ValueError, match="blocked_predictions"):
            measure_of(metric, "bernoulli")


@pytest.mark.parametrize(
    ("function", "kind"),
    [
        (lambda y, p: y[np.argsort(-p)[:50]].mean(), "bernoulli"),
        (lambda y, p: np.mean(y[np.argsort(-p[:, 3])[:50]] == 3), "categorical"),
        (lambda y, m: np.isin(np.argsort(y)[-50:], np.argsort(m)[-50:]).mean(), "poisson"),
        (lambda y, m: np.float32(m).mean() - np.float32(y).mean(), "gaussian"),
    ],
)
def test_ties_and_rounding_do_not_count_as_order(function, kind):
    scores = X[:, :1] * np.arange(4) if kind == "categorical" else X[:, 0]
    means = {"bernoulli": special.expit, "poisson": np.exp, "gaussian": np.array}
    mean = means[kind](scores) if kind in means else special.softmax(scores, axis=1)
    own = measure_of(cvc.Metric("own", function, higher_is_better=True), kind)
    assert own.value(Scored.in_order(1.0 * Y[kind], scores)) == pytest.approx(
        function(Y[kind], mean)
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", [*Y, "two"])
def test_every_scorer_name_has_scikit_learns_value_or_is_refused(kind):
    y = Y["bernoulli" if kind == "two" else kind][:200]
    kind, rows = kind.replace("two", "categorical"), X[:200]
    if kind in ("poisson", "gaussian"):
        model = LinearRegression().fit(abs(rows), y)
        rows = abs(rows)
        scores = as_family(kind).clipped_score(model.predict(rows))
    else:
        model = GaussianNB().fit(rows, y)
        scores = model.predict_log_proba(rows)
        scores = scores @ [-1, 1] if kind == "bernoulli" else scores
    found, expected = {}, {}
    for name in skm.get_scorer_names():
        try:
            own = measure_of(name, kind, y)
        except ValueError:
            continue
        assert own.higher_is_better, name
        found[name] = own.value(Scored.in_order(1.0 * y, scores))
        # scikit-learn has no plain AUC of several classes.
        theirs = "roc_auc_ovr" if name == "roc_auc" and y.max() > 1 else name
        expected[name] = skm.get_scorer(theirs)(model, rows, y)
    assert len(found) >= 10
    assert found == pytest.approx(expected)


GRADES = ["none", "mild", "moderate", "severe"]


@pytest.mark.parametrize("names", [GRADES, [3, 1, 4, 2]])
def test_scorers_get_the_declared_order_and_keep_their_labels(names):
    y, scores = Y["categorical"], X[:, :1] * np.arange(4) - [0, -0.5, -0.5, 0.2]
    called, graded = scores.argmax(axis=1), pd.Categorical.from_codes(y, names, ordered=True)
    kappa = skm.cohen_kappa_score(y, called, weights="quadratic")
    cases = [
        (skm.make_scorer(skm.cohen_kappa_score, weights="quadratic"), kappa),
        (skm.make_scorer(skm.cohen_kappa_score, weights="quadratic", labels=names), kappa),
        (
            skm.make_scorer(skm.recall_score, labels=names[:1], average="macro"),
            np.mean(called[y == 0] == 0),
        ),
        (skm.make_scorer(lambda _, own: np.mean(own == names[1])), np.mean(called == 1)),
        (skm.get_scorer("neg_log_loss"), -skm.log_loss(y, special.softmax(scores, axis=1))),
    ]
    if names is not GRADES:
        error = np.mean(abs(np.take(names, y) - np.take(names, called)))
        cases.append((skm.mean_absolute_error, error))
    for scorer, expected in cases:
        own = measure_of(scorer, "categorical", graded)
        assert own.value(Scored.in_order(1.0 * y, scores)) == pytest.approx(expected), scorer
