"""Classifiers see the user's labels, and their scores come back in the order of the classes."""

import numpy as np
import pytest
from scipy import special
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.dummy import DummyClassifier
from sklearn.feature_selection import SelectFromModel, SelectKBest, f_regression
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, Ridge, RidgeClassifier
from sklearn.metrics import brier_score_loss
from sklearn.model_selection import (
    FixedThresholdClassifier,
    GridSearchCV,
    PredefinedSplit,
    cross_validate,
)
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import cvc_torch as cvc
from cvc_torch.design.arguments import checked_study
from cvc_torch.fitting.running import check_learner, run_fits
from cvc_torch.fitting.trouble import describe_trouble
from cvc_torch.learners.resolving import as_learner
from tests.helpers import clustered, finding
from tests.learners.one_fit import fit_once, make_problem

DATA = clustered()
X, TRAIN, TEST = DATA.X, np.flatnonzero(DATA.fold > 0), np.flatnonzero(DATA.fold == 0)
CODES = np.digitize(DATA.gaussian, [-1, 0.5, 2])
NAMES = np.array(["walk", "sit", "run", "lie"])
RARE = CODES == 3
WORDS = np.where(RARE, "yes", "no")


class CodesOnly(LogisticRegression):
    """Refuses labels as XGBoost does."""

    def fit(self, X, y):
        if np.unique(y).tolist() != list(range(len(set(y)))):
            raise ValueError("Invalid classes")
        return super().fit(X, y)


class Share(ClassifierMixin, BaseEstimator):
    """Takes any numbers for 0 and 1."""

    def fit(self, X, y):
        self.share_ = np.mean(y)
        return self

    def predict_proba(self, X):
        return np.tile([1 - self.share_, self.share_], (len(X), 1))

    def predict(self, X):
        return self.predict_proba(X).argmax(axis=1)


def trained(estimator, y, rows=TRAIN):
    return clone(estimator).fit(X[rows], y[rows])


def score(learner, y, family, rows=TRAIN, **options):
    return fit_once(learner, X, y, family, rows, TEST, **options)


@pytest.mark.parametrize("wrap", [False, True])
@pytest.mark.parametrize("y", [NAMES[CODES], CODES, CODES + 1], ids=["text", "codes", "from 1"])
def test_log_probabilities_follow_the_order_of_the_classes(y, wrap):
    classes = np.unique(y)[[2, 0, 3, 1]].tolist()
    model = LogisticRegression(class_weight={classes[0]: 5})
    piped = make_pipeline(StandardScaler(), model)
    learner = cvc.Preprocessed(StandardScaler(), model) if wrap else piped
    found = score(learner, y, cvc.Categorical(classes=classes))
    expected = trained(piped, y).predict_log_proba(X[TEST])[:, [2, 0, 3, 1]]
    np.testing.assert_allclose(found.values, expected, atol=1e-9)
    assert found.trouble is None


@pytest.mark.parametrize(
    "model",
    [
        LogisticRegression(),
        LogisticRegression(class_weight={"run": 9, "sit": 2}),
        CodesOnly(),
        RidgeClassifier(),
    ],
)
@pytest.mark.parametrize("absent", [["run"], ["lie", "run"]])
def test_a_class_without_training_rows_gets_half_a_row(model, absent):
    y = NAMES[CODES]
    rows = TRAIN[~np.isin(y[TRAIN], absent)]
    found = score(model, y, cvc.Categorical(), rows)
    lacking = np.isin(np.unique(y), absent)
    probabilities = np.exp(found.values)
    np.testing.assert_allclose(probabilities.sum(axis=1), 1)
    np.testing.assert_allclose(probabilities[:, lacking], 0.5 / (len(rows) + len(absent) / 2))
    oracle = LogisticRegression() if isinstance(model, CodesOnly) else clone(model)
    oracle.set_params(class_weight=model.class_weight and {"sit": 2})
    predicted = np.unique(y)[found.values.argmax(axis=1)]
    np.testing.assert_array_equal(predicted, trained(oracle, y, rows).predict(X[TEST]))
    assert "no training row of class " + " or ".join(map(repr, absent)) in found.trouble


def test_one_class_among_the_training_rows_gives_a_constant():
    found = score(LogisticRegression(), CODES, cvc.Categorical(), TRAIN[CODES[TRAIN] == 2])
    assert found.values.shape == (len(TEST), 4) and (found.values.argmax(axis=1) == 2).all()
    assert "one label only" in found.trouble


def test_margins_keep_their_differences():
    found = score(RidgeClassifier(), CODES, cvc.Categorical()).values
    margins = trained(RidgeClassifier(), CODES).decision_function(X[TEST])
    np.testing.assert_allclose(found, special.log_softmax(margins, axis=1))


@pytest.mark.parametrize("model", [LogisticRegression(), RidgeClassifier(), KNeighborsClassifier()])
def test_two_classes_agree_with_bernoulli(model):
    both = score(model, WORDS, cvc.Categorical()).values
    np.testing.assert_allclose(
        both[:, 1] - both[:, 0], score(model, WORDS, cvc.Bernoulli()).values, atol=1e-9
    )


@pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning")
def test_cross_validation_equals_scikit_learns():
    y, model = NAMES[CODES], LogisticRegression(class_weight={"lie": 4})
    metrics, cv = ["accuracy", "neg_log_loss"], PredefinedSplit(np.arange(240) % 2)
    effects = cvc.Clusters(DATA.group)
    result = cvc.cross_validate(
        model, X, y, effects=effects, family="categorical", cv=cv, pairs=2, metrics=metrics
    )
    expected = cross_validate(model, X, y, cv=cv, scoring=metrics)
    for name in metrics:
        assert result[name].cv == pytest.approx(expected[f"test_{name}"].mean())


def cautions(model, y, metrics):
    family = "bernoulli" if y is WORDS else "categorical"
    effects = cvc.Clusters(DATA.group)
    study = checked_study(X, y, effects=effects, family=family, cv=2, metrics=metrics, seed=0)
    learner, fit = as_learner(model), cvc.Fit(TRAIN, study.y[TRAIN], TEST, 0)
    trouble = run_fits(learner, study.problem, [fit])[0].trouble
    return [*check_learner(learner, study.problem), *describe_trouble([trouble], "single")]


LOW_BAR = FixedThresholdClassifier(LogisticRegression(), threshold=0.2)
OWN_BRIER = cvc.Metric("own", brier_score_loss)


@pytest.mark.parametrize(
    ("model", "y", "code", "warned", "silent"),
    [
        (RidgeClassifier(), WORDS, "margins_as_logits", "brier", ["hinge", "f1", "auc"]),
        (RidgeClassifier(), WORDS, "margins_as_logits", OWN_BRIER, ["average_precision"]),
        (RidgeClassifier(), CODES, "margins_as_logits", "auc", ["accuracy", "f1_macro"]),
        (LOW_BAR, WORDS, "own_rule", "f1", ["auc", "log_loss"]),
        (LOW_BAR, WORDS, "own_rule", "jaccard", ["average_precision"]),
    ],
)
def test_a_misreading_is_reported_only_for_metrics_that_it_touches(model, y, code, warned, silent):
    found = finding(cautions(model, y, warned), code)
    if code == "margins_as_logits":
        assert f" {getattr(warned, 'name', warned)} " in found.text
    assert cautions(model, y, silent) == []


@pytest.mark.parametrize(
    ("y", "weights", "positive"),
    [
        (1 - RARE, {0: 6, 1: 1}, 0),
        (2 - RARE, {1: 6}, 2),
        (2 - RARE, {1: 6}, 1),
        (2 * RARE - 1, {-1: 1, 1: 6}, 1),
        (RARE, {True: 6}, False),
        (WORDS, {"yes": 6}, "no"),
    ],
)
@pytest.mark.parametrize("kind", [LogisticRegression, RidgeClassifier])
def test_class_weights_are_keyed_by_the_users_labels(kind, y, weights, positive):
    model = trained(kind(class_weight=weights), y)
    sign = 1 if model.classes_[1] == positive else -1
    found = score(kind(class_weight=weights), y, cvc.Bernoulli(positive=positive))
    np.testing.assert_allclose(found.values, sign * model.decision_function(X[TEST]), atol=1e-9)


def test_a_constant_is_one_of_the_users_labels():
    dummy = DummyClassifier(strategy="constant", constant=1)
    assert (score(dummy, 2 - RARE, cvc.Bernoulli(positive=2)).values < 0).all()


@pytest.mark.parametrize(
    "step",
    [SelectFromModel(LogisticRegression(class_weight={"yes": 6})), SelectKBest(f_regression, k=2)],
)
def test_a_transformer_gets_labels_that_it_can_take(step):
    y = WORDS if isinstance(step, SelectFromModel) else RARE
    expected = trained(make_pipeline(step, LogisticRegression()), y).decision_function(X[TEST])
    found = score(cvc.Preprocessed(step, LogisticRegression()), WORDS, cvc.Bernoulli())
    np.testing.assert_allclose(found.values, expected, atol=1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("model", "y"),
    [
        (CodesOnly(), WORDS),
        (CodesOnly(), 2 * RARE - 1),
        (Share(), 2 * RARE - 1),
        (LogisticRegression(class_weight={0: 1, 1: 6}), WORDS),
        (GridSearchCV(LogisticRegression(), {"C": [1e-6, 10]}, scoring="f1", cv=2), WORDS),
    ],
)
def test_what_works_on_codes_only_gets_codes(model, y):
    expected = trained(model, RARE.astype(int)).predict_proba(X[TEST])[:, 1]
    np.testing.assert_allclose(special.expit(score(model, y, cvc.Bernoulli()).values), expected)


def test_a_misspelt_class_is_reported_in_the_users_labels():
    with pytest.raises(ValueError, match="'no', 'yes'"):
        score(LogisticRegression(class_weight={"Yes": 6}), WORDS, cvc.Bernoulli())


def test_a_frozen_estimator_is_not_touched():
    y = NAMES[CODES]
    model = LogisticRegression(class_weight={"run": 2}).fit(X, y)
    found = score(FrozenEstimator(model), y, cvc.Categorical(), TRAIN[y[TRAIN] != "run"])
    assert model.class_weight == {"run": 2}
    expected = model.predict_log_proba(X[TEST])
    np.testing.assert_allclose(np.diff(found.values[:, 2:]), np.diff(expected[:, 2:]))


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        (Ridge(), "Ridge is not a classifier"),
        (SVC(decision_function_shape="ovo"), "set it to 'ovr'"),
        (cvc.GLMM(), "GLMM gives one score per row.*LogisticRegression"),
        (cvc.GPBoostLearner(boosted=True), "GPBoostLearner gives one score per row"),
        (cvc.Preprocessed(StandardScaler(), cvc.GLMM()), "GLMM gives one score per row"),
        (cvc.Preprocessed(SelectKBest(k=2), cvc.GLMM()), "GLMM gives one score per row"),
    ],
)
def test_a_learner_without_classes_is_refused_before_training(learner, message):
    with pytest.raises(ValueError, match=message):
        check_learner(as_learner(learner), make_problem(X, CODES, cvc.Categorical())[0])


def test_a_glmm_refuses_classes_on_its_own_too():
    with pytest.raises(ValueError, match="cannot fit family 'categorical'"):
        cvc.GLMM().fit(X, CODES, effects=cvc.Clusters(DATA.group), family="categorical")
