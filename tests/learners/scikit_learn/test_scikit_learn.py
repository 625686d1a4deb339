from contextlib import nullcontext
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special, stats
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import FixedThresholdClassifier, PredefinedSplit, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier

import cvc_torch as cvc
from tests.helpers import clustered, finding, global_random_state, warns

pytestmark = [
    pytest.mark.filterwarnings("ignore::cvc_torch.DisagreementWarning"),
    pytest.mark.usefixtures("few_refits"),
]
DATA = clustered()


def run(estimator, X=DATA.X, y=DATA.bernoulli, **options):
    options = {"effects": cvc.Clusters(DATA.group), "cv": DATA.fold, "pairs": 5} | options
    return cvc.cross_validate(estimator, X, y, **options)


@pytest.mark.parametrize(
    ("estimator", "family", "y", "method", "inverse_link"),
    [
        (LogisticRegression(), "bernoulli", DATA.bernoulli, "predict_proba", special.expit),
        (
            LogisticRegression(),
            cvc.Bernoulli("probit"),
            DATA.bernoulli,
            "predict_proba",
            stats.norm.cdf,
        ),
        (LinearSVC(), "bernoulli", DATA.bernoulli, "decision_function", np.asarray),
        (PoissonRegressor(), "poisson", DATA.poisson, "predict", np.exp),
        (Ridge(), "gaussian", DATA.gaussian, "predict", np.asarray),
    ],
)
def test_predictions_equal_scikit_learns(estimator, family, y, method, inverse_link):
    expected = cross_val_predict(estimator, DATA.X, y, cv=PredefinedSplit(DATA.fold), method=method)
    with warns("margins_as_logits") if method == "decision_function" else nullcontext():
        found = inverse_link(run(estimator, y=y, family=family, pairs=0).predictions)
    np.testing.assert_allclose(found, expected.reshape(240, -1)[:, -1], atol=1e-9)
    assert not hasattr(estimator, "n_features_in_")


@pytest.mark.filterwarnings("ignore::cvc_torch.FitWarning")
@pytest.mark.parametrize("learner", [RandomForestClassifier(5, min_samples_leaf=5), cvc.GLMM()])
def test_the_result_does_not_depend_on_the_workers(learner):
    state = global_random_state()
    fit = partial(run, learner, method="refit", cv=2, pairs=2)
    alone = fit()
    assert fit(n_jobs=2).estimates == alone.estimates
    with joblib.parallel_config("threading", n_jobs=2):
        assert fit().estimates == alone.estimates
    assert fit(seed=1).estimates != alone.estimates
    assert global_random_state() == state


def test_a_pipeline_gets_the_frame_with_its_text_and_gaps():
    frame = pd.DataFrame(
        {"x": DATA.X[:, 0], "day": DATA.day.astype(str)}, index=np.arange(240)[::-1]
    )
    frame.iloc[::7, 0] = np.nan
    columns = make_column_transformer((SimpleImputer(), ["x"]), (OneHotEncoder(), ["day"]))
    pipeline = make_pipeline(columns, LogisticRegression())
    expected = cross_val_predict(
        pipeline, frame, DATA.bernoulli, cv=PredefinedSplit(DATA.fold), method="decision_function"
    )
    np.testing.assert_allclose(run(pipeline, frame, pairs=0).predictions, expected, atol=1e-9)


def test_gaps_are_refused_only_where_the_estimator_cannot_take_them():
    X = DATA.X.copy()
    X[3, 1] = np.nan
    with pytest.raises(ValueError, match="row 3, column 1"):
        run(make_pipeline(StandardScaler(), LogisticRegression()), X)
    assert np.isfinite(
        run(HistGradientBoostingClassifier(max_iter=3), X, pairs=0).predictions
    ).all()


def test_sparse_inputs():
    dense, thin = (run(LogisticRegression(), X) for X in (DATA.X, sparse.coo_matrix(DATA.X)))
    np.testing.assert_allclose(thin.to_frame(), dense.to_frame(), atol=1e-6)


@pytest.mark.parametrize(
    ("estimator", "y", "code", "figure"),
    [
        (DecisionTreeClassifier(), DATA.bernoulli, "saturated", ""),
        (LinearSVC(), DATA.bernoulli, "margins_as_logits", "log_loss"),
        (
            FixedThresholdClassifier(LogisticRegression(), threshold=0.2),
            DATA.bernoulli,
            "own_rule",
            "",
        ),
        (LogisticRegression(max_iter=1), DATA.bernoulli, "not_converged", ""),
        (LogisticRegression(), np.arange(240) == 0, "one_label", "1 of 5 cross-validation"),
    ],
)
def test_troubled_fits_are_reported(estimator, y, code, figure):
    with warns("unseen_class") if code == "one_label" else nullcontext(), warns(code, figure):
        result = run(estimator, y=y)
    assert figure in finding(result, code) and finding(result, code) in result.warnings
    assert np.isfinite(result.to_frame()).all(axis=None)


def test_a_classifier_needs_classes():
    with pytest.raises(ValueError, match="is a classifier, but family is 'poisson'"):
        run(LogisticRegression(), y=DATA.poisson, family="poisson")
