"""Inner searches, precomputed kernels and skorch's nets, against the estimator used directly."""

import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from scipy import special
from scipy.spatial.distance import cdist
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.decomposition import KernelPCA
from sklearn.ensemble import AdaBoostRegressor, StackingRegressor
from sklearn.feature_selection import RFECV
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LassoCV, LogisticRegression, Ridge, RidgeCV
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    PredefinedSplit,
    cross_val_predict,
)
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import KernelCenterer, StandardScaler
from skorch import NeuralNetBinaryClassifier, NeuralNetClassifier, NeuralNetRegressor
from torch import nn

import cvc_torch as cvc
from cvc_torch.fitting.running import check_learner, run_fits
from cvc_torch.learners.resolving import as_learner
from tests.helpers import clustered, codes
from tests.learners.one_fit import fit_once, make_problem

DATA = clustered(clusters=20)
X, Y, GROUP = DATA.X, DATA.gaussian, DATA.group
TRAIN, TEST = np.flatnonzero(DATA.fold > 0), np.flatnonzero(DATA.fold == 0)
INNER = list(GroupKFold(3).split(TRAIN, groups=GROUP[TRAIN]))
EFFECTS = [cvc.Clusters(DATA.day, shared=True), cvc.Clusters(GROUP)]


def score(learner, X=X, y=Y, family="gaussian"):
    family = cvc.families.as_family(family)
    return fit_once(learner, X, y, family, TRAIN, TEST, effects=EFFECTS).values


def search(cv):
    return GridSearchCV(Ridge(), {"alpha": np.geomspace(1, 300, 6)}, cv=cv)


class OwnSplitter:
    def split(self, X, y=None, groups=None):
        return GroupKFold(3).split(X, y, groups)

    def get_n_splits(self, X=None, y=None, groups=None):
        return 3


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "make",
    [
        search,
        lambda cv: make_pipeline(StandardScaler(), search(cv)),
        lambda cv: make_pipeline(RFECV(Ridge(), cv=cv), LassoCV(cv=cv)),
        lambda cv: RidgeCV(cv=cv),
        lambda cv: StackingRegressor([("ridge", Ridge())], cv=cv),
    ],
)
def test_groups_reach_an_inner_splitter(make, routing):
    expected = make(INNER).fit(X[TRAIN], Y[TRAIN]).predict(X[TEST])
    model = make(GroupKFold(3))
    with sklearn.config_context(enable_metadata_routing=routing):
        before = repr(model), sklearn.get_config()
        np.testing.assert_allclose(score(model), expected)
        assert (repr(model), sklearn.get_config()) == before


def test_groups_reach_what_cannot_route_them():
    boosting = AdaBoostRegressor(n_estimators=2, random_state=0)
    model = GridSearchCV(boosting, {"learning_rate": [0.1, 1]}, cv=OwnSplitter())
    expected = clone(model).fit(X[TRAIN], Y[TRAIN], groups=GROUP[TRAIN]).predict(X[TEST])
    np.testing.assert_allclose(score(model), expected)


def test_groups_reach_both_sides_of_preprocessed():
    def steps(cv):
        return RFECV(Ridge(), cv=cv), search(cv)

    expected = make_pipeline(*steps(INNER)).fit(X[TRAIN], Y[TRAIN]).predict(X[TEST])
    np.testing.assert_allclose(score(cvc.Preprocessed(*steps(GroupKFold(3)))), expected)


@pytest.mark.parametrize("outer", [GroupKFold(2), KFold(2)])
@pytest.mark.parametrize("ensemble", [True, False])
def test_groups_reach_a_search_within_a_calibration(outer, ensemble):
    inner = GridSearchCV(LogisticRegression(), {"C": [0.01, 1]}, cv=GroupKFold(2))
    model = CalibratedClassifierCV(inner, cv=outer, ensemble=ensemble)
    found = score(model, y=DATA.bernoulli, family="bernoulli")
    assert not sklearn.get_config()["enable_metadata_routing"]
    oracle = clone(model).set_params(
        cv=list(outer.split(TRAIN, groups=None if isinstance(outer, KFold) else GROUP[TRAIN]))
    )
    with sklearn.config_context(enable_metadata_routing=True):
        oracle.fit(X[TRAIN], DATA.bernoulli[TRAIN], groups=GROUP[TRAIN])
    np.testing.assert_allclose(special.expit(found), oracle.predict_proba(X[TEST])[:, 1])


class MeanOfGroups(RegressorMixin, BaseEstimator):
    def fit(self, X, y, groups=None):
        self.mean_ = pd.Series(y).groupby(groups).mean().mean()
        return self

    def predict(self, X):
        return np.full(len(X), self.mean_)


def test_an_estimator_that_requests_groups_gets_them():
    with sklearn.config_context(enable_metadata_routing=True):
        model = make_pipeline(StandardScaler(), MeanOfGroups().set_fit_request(groups=True))
    expected = np.mean([Y[TRAIN][GROUP[TRAIN] == g].mean() for g in set(GROUP[TRAIN])])
    np.testing.assert_allclose(score(model), expected)


@pytest.mark.parametrize(
    "cv", [PredefinedSplit(GROUP % 3), list(PredefinedSplit(GROUP % 3).split())]
)
def test_inner_splits_of_all_rows_are_cut_down_to_the_training_rows(cv):
    oracle = make_pipeline(StandardScaler(), LassoCV(cv=PredefinedSplit(GROUP[TRAIN] % 3)))
    expected = oracle.fit(X[TRAIN], Y[TRAIN]).predict(X[TEST])
    problem, fit = make_problem(X, Y, cvc.Gaussian())[0], cvc.Fit(TRAIN, Y[TRAIN], TEST, 0)
    for wrap in (make_pipeline, cvc.Preprocessed):
        learner = as_learner(wrap(StandardScaler(), LassoCV(cv=cv)))
        for found in run_fits(learner, problem, [fit, fit]):
            np.testing.assert_allclose(found.values, expected)
    with pytest.raises(ValueError, match="cannot find within StackingRegressor"):
        score(StackingRegressor([("lasso", LassoCV(cv=cv))]))


@pytest.mark.parametrize(
    ("model", "matrix"),
    [
        (KernelRidge(kernel="precomputed"), X @ X.T),
        (GridSearchCV(KernelRidge(kernel="precomputed"), {"alpha": [1, 9]}, cv=2), X @ X.T),
        (make_pipeline(KernelCenterer(), KernelRidge(kernel="precomputed")), X @ X.T),
        (make_pipeline(KernelPCA(2, kernel="precomputed"), Ridge()), X @ X.T),
        (KNeighborsRegressor(metric="precomputed"), cdist(X, X)),
    ],
)
def test_a_precomputed_matrix_is_cut_both_ways(model, matrix):
    expected = cross_val_predict(model, matrix, Y, cv=PredefinedSplit(DATA.fold))[TEST]
    for container in (np.asarray, torch.tensor, pd.DataFrame):
        np.testing.assert_allclose(score(model, container(matrix)), expected)
    if hasattr(model, "steps"):
        np.testing.assert_allclose(score(cvc.Preprocessed(model[0], model[1]), matrix), expected)
    with pytest.raises(ValueError, match=r"X must be square.*\(120, 4\)"):
        score(model, X)


def module(width, *more):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, width), *more)


SINGLE = X.astype(np.float32)
OPTIONS = {"max_epochs": 3, "lr": 0.1, "verbose": 0, "train_split": None}
CODES = np.digitize(Y, [-1, 1])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("piped", [False, True])
def test_skorch_regressor(flat, piped):
    net = NeuralNetRegressor(module(1, *[nn.Flatten(0)] * flat), **OPTIONS)
    model = make_pipeline(StandardScaler(), net) if piped else net
    y = Y[TRAIN].astype(np.float32)
    expected = clone(model).fit(SINGLE[TRAIN], y if flat else y[:, None]).predict(SINGLE[TEST])
    np.testing.assert_allclose(score(model, SINGLE), expected.ravel(), atol=1e-6)
    assert net.callbacks is None and not net.initialized_


@pytest.mark.parametrize("labels", [[0, 1], [-1, 1], ["no", "yes"]])
@pytest.mark.parametrize("binary", [True, False])
def test_skorch_with_two_classes(labels, binary):
    if binary:
        net = NeuralNetBinaryClassifier(module(1), callbacks="disable", **OPTIONS)
    else:
        net = NeuralNetClassifier(module(2, nn.Softmax(-1)), **OPTIONS)
    y = DATA.bernoulli[TRAIN].astype(np.float32 if binary else int)
    expected = clone(net).fit(SINGLE[TRAIN], y).predict_proba(SINGLE[TEST])[:, 1]
    found = score(net, SINGLE, np.array(labels)[DATA.bernoulli], "bernoulli")
    np.testing.assert_allclose(special.expit(found), expected, atol=1e-6)


@pytest.mark.parametrize("rows", [TRAIN, TRAIN[CODES[TRAIN] != 1]], ids=["all", "one absent"])
def test_skorch_with_three_classes(rows):
    net = NeuralNetClassifier(module(3), criterion=nn.CrossEntropyLoss, **OPTIONS)
    expected = np.log(clone(net).fit(SINGLE[rows], CODES[rows]).predict_proba(SINGLE[TEST]))
    y = np.array(list("abc"))[CODES]
    found = fit_once(net, SINGLE, y, cvc.Categorical(), rows, TEST).values
    np.testing.assert_allclose(np.diff(found[:, ::2]), np.diff(expected[:, ::2]), atol=1e-5)


def test_skorch_mistakes_are_named():
    with pytest.raises(ValueError, match="but y has 3 classes"):
        score(NeuralNetClassifier(module(2), **OPTIONS), SINGLE, CODES, "categorical")
    unsquashed = NeuralNetClassifier(module(3), criterion=nn.MultiMarginLoss, **OPTIONS)
    with pytest.raises(ValueError, match="end the module in a softmax"):
        score(unsquashed, SINGLE, CODES, "categorical")
    net = NeuralNetRegressor(module(1), **OPTIONS)
    problem = make_problem(SINGLE, Y, cvc.Gaussian())[0]
    assert not check_learner(as_learner(net), problem)
    net.fit(SINGLE, Y[:, None].astype(np.float32))
    assert codes(check_learner(as_learner(net), problem)) == ["trained_module"]
