"""Learners with an offset, against a Poisson regression that is solved here."""

import numpy as np
import pytest
import torch
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import BaggingRegressor, HistGradientBoostingRegressor
from sklearn.linear_model import PoissonRegressor, Ridge, TweedieRegressor
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler, TargetEncoder
from torch import nn

import cvc_torch as cvc
from cvc_torch.fitting.running import check_learner, run_fits
from cvc_torch.learners.resolving import as_learner
from tests.helpers import LeastSquares, Untrainable

RNG = np.random.default_rng(0)
GROUP, X = np.repeat(np.arange(20), 6), RNG.normal(size=(120, 2))
# Populations of some thousands, which depend on an input.
OFFSET = 8 + 0.5 * X[:, 1] + RNG.normal(size=120)
Y = RNG.poisson(np.exp(OFFSET - 7.5 + 0.5 * X[:, 0])).astype(float)
ROWS = np.arange(120)
FITS = [cvc.Fit(ROWS[k != ROWS % 3], Y[k != ROWS % 3], ROWS[k::3], k) for k in range(2)]
PROBLEM = cvc.Problem(X, cvc.Poisson(), (cvc.Clusters(GROUP),), offset=OFFSET)
EXACT = {"solver": "newton-cholesky", "tol": 1e-10}


def glm(train, test, alpha=0.0, design=None, labels=Y, offsets=OFFSET):
    """Newton's method on the mean Poisson loss, with a ridge penalty on the slopes."""
    design = np.column_stack([np.ones(120), X]) if design is None else design
    penalty = alpha * len(train) * np.diag(np.ptp(design, axis=0) > 0)
    A, y, offset = design[train], labels[train], offsets[train]
    beta = np.linalg.lstsq(A, np.log(y + 0.5) - offset)[0]
    for _ in range(50):
        means = np.exp(A @ beta + offset)
        beta += np.linalg.solve(A.T * means @ A + penalty, A.T @ (y - means) - penalty @ beta)
    return design[test] @ beta + offsets[test]


def scores_of(learner, problem=PROBLEM, fits=FITS):
    learner = as_learner(learner)
    assert check_learner(learner, problem) == []
    found = run_fits(learner, problem, fits)
    assert [own.trouble for own in found] == [None] * len(fits)
    return np.concatenate([own.values for own in found])


def expected(**options):
    return np.concatenate([glm(fit.train, fit.test, **options) for fit in FITS])


def line(**options):
    recipe = {"epochs": 150, "lr": 0.1, "optimizer": torch.optim.SGD, "batch_size": 120}
    return cvc.NetLearner(lambda: nn.Linear(2, 1), **recipe | options)


@pytest.mark.parametrize(
    "learner",
    [
        line(batched=True),
        line(batched=False),
        line(loss=nn.PoissonNLLLoss()),
        cvc.Preprocessed(StandardScaler(), line()),
        PoissonRegressor(alpha=0, **EXACT),
        TweedieRegressor(power=1, alpha=0, **EXACT),
        make_pipeline(StandardScaler(), make_pipeline(PoissonRegressor(alpha=0, **EXACT))),
        cvc.Preprocessed(StandardScaler(), PoissonRegressor(alpha=0, **EXACT)),
    ],
)
def test_linear_learners_are_the_poisson_regression(learner):
    assert scores_of(learner) == pytest.approx(expected(), abs=1e-3)


def test_a_penalty_and_a_missing_intercept_keep_their_meaning():
    assert scores_of(PoissonRegressor(alpha=2, **EXACT)) == pytest.approx(expected(alpha=2))
    bare = PoissonRegressor(alpha=0, fit_intercept=False, **EXACT)
    found = np.concatenate([own.values for own in run_fits(as_learner(bare), PROBLEM, FITS)])
    assert found == pytest.approx(expected(design=X), abs=1e-5)
    assert scores_of(DummyRegressor()) == pytest.approx(expected(design=np.ones((120, 1))))


def test_a_transformer_in_a_pipeline_gets_no_weights():
    fit, pipeline = FITS[0], make_pipeline(StandardScaler(), PoissonRegressor(alpha=2, **EXACT))
    design = np.column_stack([np.ones(120), X / X[fit.train].std(0)])
    assert scores_of(pipeline, fits=[fit]) == pytest.approx(glm(fit.train, fit.test, 2, design))


@pytest.mark.parametrize("cv", [KFold(2), GroupKFold(2)])
def test_a_search_scores_the_counts(cv):
    searches = []

    def choose(results):
        searches.append(results["mean_test_score"])
        return results["mean_test_score"].argmax()

    fit, grid = FITS[0], {"model__alpha": [0.0, 5.0]}
    pipeline = Pipeline([("scale", StandardScaler(with_std=False)), ("model", PoissonRegressor())])
    pipeline[-1].set_params(**EXACT)
    search = GridSearchCV(pipeline, grid, cv=cv, scoring="neg_mean_squared_error", refit=choose)
    found = scores_of(search, fits=[fit])
    groups = {"groups": GROUP[fit.train]} if isinstance(cv, GroupKFold) else {}
    splits = [(fit.train[a], fit.train[b]) for a, b in cv.split(fit.train, **groups)]

    def error(train, test, alpha):
        # The exposures have mean 1 over the whole fit, and only about that over its inner splits.
        penalty = alpha * np.exp(OFFSET[train]).mean() / np.exp(OFFSET[fit.train]).mean()
        return np.mean((Y[test] - np.exp(glm(train, test, penalty))) ** 2)

    errors = {a: np.mean([error(*split, a) for split in splits]) for a in grid["model__alpha"]}
    assert -searches[0] == pytest.approx(list(errors.values()))
    assert found == pytest.approx(glm(fit.train, fit.test, min(errors, key=errors.get)))
    own_score = GridSearchCV(PoissonRegressor(**EXACT), {"alpha": [0.0, 50.0]}, cv=cv)
    assert scores_of(own_score, fits=[fit]) == pytest.approx(glm(fit.train, fit.test))


@pytest.mark.parametrize("package", ["sklearn", "xgboost", "lightgbm"])
def test_boosted_trees_learn_the_rate_of_each_kind_of_row(package):
    module, options = (
        pytest.importorskip(package),
        {"n_estimators": 60, "learning_rate": 0.5, "n_jobs": 1},
    )
    if package == "xgboost":
        trees = module.XGBRegressor(objective="count:poisson", **options)
    elif package == "lightgbm":
        trees = module.LGBMRegressor(objective="poisson", verbose=-1, **options)
    else:
        trees = HistGradientBoostingRegressor(loss="poisson", max_iter=20, learning_rate=0.5)
    kind = 1.0 * (X[:, :1] > 0)
    problem = cvc.Problem(kind, cvc.Poisson(), offset=OFFSET)
    rates = expected(design=np.column_stack([np.ones(120), kind]))
    assert scores_of(trees, problem) == pytest.approx(rates, abs=1e-3)


def test_a_hot_start_goes_on_with_the_offset():
    trained = line().train_one(PROBLEM, FITS[0])
    test = FITS[0].test
    own = trained.net(torch.tensor(X[test]).float()).detach().numpy()[:, 0]
    assert own + trained.intercept + OFFSET[test] == pytest.approx(trained.scores.values, abs=1e-5)
    again = run_fits(trained.hot_start(), PROBLEM, FITS[:1])[0].values
    assert again == pytest.approx(glm(FITS[0].train, test), abs=1e-3)


def test_an_offset_does_not_pass_for_a_trained_net():
    def zeros():
        net = nn.Linear(2, 1)
        nn.init.zeros_(net.weight), nn.init.ones_(net.bias)
        return net

    fitted = cvc.NetLearner(zeros, epochs=1).train_one(PROBLEM, FITS[0])
    assert fitted.scores.trouble is None


def test_a_mixed_net_does_not_take_exposure_for_a_cluster_effect():
    offset = 8 + 2 * np.random.default_rng(1).normal(size=20)[GROUP]
    y = np.random.default_rng(2).poisson(np.exp(offset - 6 + 0.5 * X[:, 0])).astype(float)
    problem = cvc.Problem(X, cvc.Poisson(), PROBLEM.effects, offset=offset)
    learner = line(mixed=True, optimizer=torch.optim.Adam, lr=0.03, epochs=100)
    trained = learner.train_one(problem, cvc.Fit(ROWS, y, ROWS, 0))
    assert trained.variances[0] < 0.02
    assert trained.scores.values == pytest.approx(glm(ROWS, ROWS, 0, None, y, offset), abs=0.05)


class SquareRootLink(cvc.Poisson):
    def mean(self, score):
        return score**2


@pytest.mark.parametrize(
    ("learner", "why"),
    [
        (Untrainable(), "Untrainable does not declare .* takes_offset = True"),
        (cvc.Preprocessed(StandardScaler(), Untrainable()), "Untrainable does not declare"),
        (cvc.Preprocessed(TargetEncoder(), Untrainable()), "Untrainable does not declare"),
        (make_pipeline(StandardScaler(), Ridge()), "Ridge has no Poisson loss"),
        (HistGradientBoostingRegressor(), "no Poisson loss"),
        (TweedieRegressor(power=1.5), "no Poisson loss"),
        (BaggingRegressor(PoissonRegressor()), "BaggingRegressor has no"),
        (GridSearchCV(TweedieRegressor(power=1), {"power": [1, 2]}), "over 'power'"),
        (GridSearchCV(Pipeline([("a", PoissonRegressor())]), [{"a": [Ridge()]}]), "over 'a'"),
        (GridSearchCV(PoissonRegressor(), {"alpha": [1]}, scoring=len), "must be a name"),
    ],
)
def test_other_learners_are_refused_before_any_training(learner, why):
    with pytest.raises(ValueError, match=f"offset was given.*{why}"):
        cvc.cross_validate(learner, X, Y, effects=PROBLEM.effects, family="poisson", offset=OFFSET)


def test_weights_need_a_log_link():
    with pytest.raises(ValueError, match="SquareRootLink has no log link"):
        scores_of(PoissonRegressor(), cvc.Problem(X, SquareRootLink(), offset=OFFSET))


def test_a_learner_of_the_users_own_can_declare_it():
    class WithOffset(LeastSquares):
        takes_offset = True

        def fit_predict(self, problem, fits):
            return [problem.offset[fit.test] - 7 for fit in fits]

    found = scores_of(cvc.Preprocessed(StandardScaler(), WithOffset()))
    assert found == pytest.approx(np.concatenate([OFFSET[fit.test] for fit in FITS]) - 7)
