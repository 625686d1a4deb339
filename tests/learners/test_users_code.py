"""Learners, transformers and options of the user's that could be misread."""

import numpy as np
import pytest
from scipy import special
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.compose import make_column_transformer
from sklearn.feature_selection import RFECV
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import cvc_torch as cvc
from cvc_torch.fitting.cache.context import fingerprint_of
from cvc_torch.fitting.running import run_fits
from cvc_torch.fitting.trouble import MEANS
from tests.helpers import clustered, warns

DATA, RNG = clustered(), np.random.default_rng(0)
OPTIONS = {"effects": cvc.Clusters(DATA.group), "family": "gaussian", "cv": 3, "pairs": 2}
SIGNAL = RNG.uniform(-1, 1, 2000)


class Fixed:
    def __init__(self, outputs):
        self.outputs = outputs

    def fit_predict(self, problem, fits):
        return [self.outputs[fit.test] for fit in fits]


def is_flagged(outputs, family, means):
    y = family.quantile(np.random.default_rng(1).random(2000), means)
    first, second = np.arange(2000).reshape(2, -1)
    fits = [cvc.Fit(first, y[first], second, 0), cvc.Fit(second, y[second], first, 0)]
    scores = run_fits(Fixed(outputs), cvc.Problem(SIGNAL[:, None], family), fits)
    return all(own.trouble == MEANS for own in scores)


@pytest.mark.parametrize(
    ("level", "slope"),
    [(-3, 0.2), (0, 0.1), (0.3, 0.2), (0.5, 0.45), (0.9, 0.1), (0.75, 2), (2, 1)],
)
def test_probabilities_are_told_from_logits_however_small(level, slope):
    logits = level + slope * SIGNAL
    p, family = special.expit(logits), cvc.Bernoulli()
    assert is_flagged(p, family, p)
    assert is_flagged(np.column_stack([1 - p, p]), family, p)
    assert not is_flagged(logits, family, p)
    assert not is_flagged(np.column_stack([0 * logits, logits]), family, p)
    assert not is_flagged(0 * logits, family, p)


def test_probabilities_of_several_classes():
    logits, family = 0.5 + 0.2 * np.outer(SIGNAL, [-1, 0, 1]), cvc.Categorical(classes=range(3))
    p = special.softmax(logits, axis=1)
    assert is_flagged(p, family, p)
    assert is_flagged(special.expit(50 * (logits - 0.5)), family, p)
    assert not is_flagged(logits, family, p)
    assert not is_flagged(np.log(p), family, p)


@pytest.mark.parametrize("level", [-2, 0.4, 1, 3])
def test_rates_are_told_from_log_rates(level):
    rates = np.exp(level + 0.3 * SIGNAL)
    assert is_flagged(rates, cvc.Poisson(), rates)
    assert not is_flagged(np.log(rates), cvc.Poisson(), rates)


def test_the_result_warns_of_probabilities_even_behind_a_transformer():
    class Chances:
        def fit_predict(self, problem, fits):
            return [special.expit(problem.X[fit.test, 0]) for fit in fits]

    learner, options = cvc.Preprocessed(StandardScaler(), Chances()), {"family": "bernoulli"}
    with warns("ignores_labels"), warns("means_as_scores"):
        cvc.cross_validate(learner, DATA.X, DATA.bernoulli, **OPTIONS | options)


class BestColumn(TransformerMixin, BaseEstimator):
    def fit(self, X, y=None):
        self.kept_ = [np.abs(X.T @ y).argmax()]
        return self

    def transform(self, X):
        return X[:, self.kept_]


class BestColumnIfLabelled(BestColumn):
    def fit(self, X, y=None):
        self.kept_ = [0, 1, 2, 3]
        return self if y is None else super().fit(X, y)


class FirstColumn(BestColumn):
    def fit(self, X, y=None):
        self.kept_ = [0]
        return self


@pytest.mark.parametrize("kind", [BestColumn, BestColumnIfLabelled])
def test_a_transformer_with_optional_labels_works_as_in_a_pipeline(kind):
    ours, theirs = (
        cvc.cross_validate(join(kind(), Ridge()), DATA.X, DATA.gaussian, **OPTIONS).to_frame()
        for join in (cvc.Preprocessed, make_pipeline)
    )
    np.testing.assert_allclose(ours[["cv", "blocked"]], theirs[["cv", "blocked"]])


@pytest.mark.parametrize(
    ("kind", "method"), [(BestColumnIfLabelled, "refit"), (FirstColumn, "linear")]
)
def test_only_a_transformer_that_reads_its_labels_loses_the_linear_method(kind, method):
    steps = make_pipeline(make_column_transformer((StandardScaler(), [0, 1, 2, 3])), kind())
    learner = cvc.Preprocessed(steps, cvc.GLMM())
    assert cvc.cross_validate(learner, DATA.X, DATA.gaussian, **OPTIONS).method == method


@pytest.mark.parametrize("in_transformer", [False, True])
def test_inner_splits_that_stop_short_of_the_last_row_are_reported(in_transformer):
    def run(stop):
        cv = [(np.arange(60), np.arange(60, stop))]
        learner = GridSearchCV(Ridge(), {"alpha": [1]}, cv=cv)
        if in_transformer:
            learner = cvc.Preprocessed(RFECV(Ridge(), cv=cv), Ridge())
        return cvc.cross_validate(learner, DATA.X, DATA.gaussian, **OPTIONS | {"pairs": 0})

    assert run(240).warnings == ()
    with warns("misplaced_split", "up to 99", "240 rows"):
        run(100)
    with pytest.raises(ValueError, match="up to 229, but X has 240 rows"):
        run(230)


@pytest.mark.parametrize(
    ("name", "aliases", "value"),
    [
        ("learning_rate", ["eta", "shrinkage_rate"], 0.5),
        ("min_data_in_leaf", ["min_data", "min_data_per_leaf", "min_child_samples"], 3),
        ("seed", ["random_seed", "random_state"], 7),
    ],
)
def test_gpboosts_aliases_override_our_defaults_in_fits_and_in_the_cache(name, aliases, value):
    problem = cvc.Problem(DATA.X, cvc.Gaussian(), (cvc.Clusters(DATA.group),))
    fit = cvc.Fit(np.arange(180), DATA.gaussian[:180], np.arange(180, 240), 0)

    def outcome(params):
        learner = cvc.GPBoostLearner(boosted=True, rounds=4, params={"sub_feature": 0.5} | params)
        scores = learner.fit_predict(problem, [fit])[0].values
        return scores.tolist(), fingerprint_of(learner, problem)

    expected = outcome({name: value})
    assert expected[0] != outcome({})[0]
    assert all(outcome({alias: value}) == expected for alias in aliases)
    assert outcome({name: value, aliases[0]: 1}) == expected
