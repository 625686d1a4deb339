import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GroupKFold, LeaveOneOut, RepeatedKFold, ShuffleSplit
from sklearn.neighbors import KNeighborsRegressor

import cvc_torch as cvc
from tests.helpers import (
    LeastSquares,
    Untrainable,
    clustered,
    codes,
    finding,
    label_covariance,
    warns,
)

pytestmark = [
    pytest.mark.filterwarnings("ignore::cvc_torch.DisagreementWarning"),
    pytest.mark.usefixtures("few_refits"),
]
DATA = clustered()


def run(learner, **options):
    defaults = {"X": DATA.X, "y": DATA.bernoulli, "effects": cvc.Clusters(DATA.group), "cv": 5}
    return cvc.cross_validate(learner, **defaults | options)


def spoiled(values, bad):
    values = np.array(values, dtype=float if isinstance(bad, float) else object)
    values[7] = bad
    return values


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": DATA.bernoulli[1:]}, "y has 239 rows but X has 240"),
        ({"effects": cvc.Clusters(DATA.group[1:])}, r"effects \(clusters\) has 239 rows"),
        ({"y": spoiled(DATA.bernoulli, np.nan)}, "y has 1 missing.*row 7"),
        ({"y": spoiled(DATA.gaussian, np.inf), "family": "gaussian"}, "y must be finite.*row 7"),
        ({"y": DATA.poisson}, "two classes"),
        ({"y": DATA.bernoulli + 1}, r"got \[., .\].*positive="),
        ({"y": np.ones(240)}, "one class, 1.0"),
        ({"y": np.ones(240), "family": "gaussian"}, "y is constant"),
        ({"y": ["a", "b"] * 120, "family": "gaussian"}, "y must be numeric"),
        ({"y": spoiled(DATA.poisson, -1.0), "family": "poisson"}, "counts.*-1 at row 7"),
        ({"y": spoiled(DATA.poisson, 0.5), "family": "poisson"}, "counts.*0.5 at row 7"),
        ({"y": np.zeros((240, 2))}, r"one value per row, got shape \(240, 2\)"),
        ({"X": np.empty((0, 3))}, "X has no rows"),
        ({"X": None}, "X must be an array"),
        ({"effects": cvc.Clusters(np.zeros(240))}, "one cluster"),
        ({"effects": DATA.group}, "effects must be Clusters"),
        ({"effects": []}, "at least one effect"),
        ({"effects": [cvc.Clusters(DATA.group), cvc.Clusters(-DATA.group)]}, "in the same way"),
        ({"effects": [cvc.Spatial(DATA.X[:, :2], block_size=1)] * 2}, "one spatial field"),
        ({"cv": 241}, "cv=241 asks for more folds than the 240 rows"),
        ({"cv": 1}, "cv must be at least 2, got 1"),
        ({"cv": 2.5}, "cv must be an integer, got 2.5"),
        ({"cv": np.zeros(240)}, "at least two folds"),
        ({"cv": [(np.arange(9), np.arange(8, 12))]}, "both trains and tests on row 8"),
        ({"family": "gamma"}, "family must be one of.*'gamma'"),
        ({"method": "fast"}, "method must be one of.*'fast'"),
        ({"pairs": -1}, "pairs must be at least 0, got -1"),
        ({"pairs": 0, "generator": "paper"}, "pairs=0 draws no twins"),
        ({"confidence": 95}, "confidence must lie between 0 and 1, such as 0.95; got 95"),
        ({"seed": -1}, "seed must be at least 0, got -1"),
        ({"n_jobs": 0}, "n_jobs.*got 0"),
    ],
)
def test_bad_input_is_refused_before_any_training(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(Untrainable(), **options)


@pytest.mark.parametrize(
    "learner", [LogisticRegression(), cvc.GLMM(), cvc.GPBoostLearner(boosted=True)]
)
def test_infinite_inputs(learner):
    with pytest.raises(ValueError, match=r"X must be finite.*row 7"):
        run(learner, X=spoiled(DATA.X, np.inf))


@pytest.mark.parametrize("missing", [None, np.nan, pd.NA])
def test_missing_group_labels(missing):
    with pytest.raises(ValueError, match=r"Clusters labels has 1 missing.*row 1"):
        cvc.Clusters(["a", missing, "b"])


def test_cv_is_scikit_learns_metric_of_the_predictions():
    result = run(LogisticRegression())
    probability = 1 / (1 + np.exp(-result.predictions))
    expected = [
        metrics.log_loss(DATA.bernoulli, probability),
        metrics.zero_one_loss(DATA.bernoulli, probability > 0.5),
        metrics.roc_auc_score(DATA.bernoulli, probability),
    ]
    np.testing.assert_allclose(result.to_frame().cv, expected)


def test_the_spelling_of_labels_changes_nothing():
    plain = run(LeastSquares())
    names = pd.Series(pd.Categorical([f"p{99 - g}" for g in DATA.group]), name="patient")
    spelt = run(
        LeastSquares(), y=np.where(DATA.bernoulli, "yes", "no"), effects=cvc.Clusters(names)
    )
    assert spelt.estimates == plain.estimates
    assert "positive class is 'yes'" in str(spelt)
    assert "Effect patient: 40 clusters, new" in str(spelt)


def test_the_users_losses_match_the_built_in_ones():
    def brier(y, probability):
        return (y - probability) ** 2

    parts = cvc.Loss("parts", l1=np.square, l2=lambda mean: 2 * mean, l3=np.square)
    table = run(LogisticRegression(), metrics=["squared_error", brier, parts]).to_frame()
    assert list(table.index) == ["squared_error", "brier", "parts"]
    # Only the built-in loss is known to be at most 1, which shapes its interval.
    table = table.drop(columns=["low", "high"])
    np.testing.assert_allclose(table, table.iloc[[0, 0, 0]])


def test_the_fits_are_folds_then_blocked_folds_then_twins():
    learner = LeastSquares()
    result = run(learner, y=DATA.gaussian, family="gaussian", pairs=5)
    folds, blocked, twins = learner.fits[:5], learner.fits[5:10], learner.fits[10:]
    assert all(set(DATA.group[f.train]).isdisjoint(DATA.group[f.test]) for f in blocked)
    errors = [
        DATA.gaussian[f.test] - LeastSquares().fit_predict(cvc.Problem(DATA.X, None), [f])[0]
        for f in blocked
    ]
    assert result["squared_error"].blocked == pytest.approx(np.mean(np.concatenate(errors) ** 2))
    assert sorted(f.test[0] for f in twins) == sorted(2 * [f.test[0] for f in folds])
    assert [f.seed for f in twins[::2]] == [f.seed for f in twins[1::2]]
    assert len({f.seed for f in learner.fits}) == 15


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"effects": cvc.Clusters(DATA.group, shared=True)}, "all_shared"),
        ({"effects": cvc.Clusters(np.arange(240))}, "one_row_clusters"),
        ({"cv": GroupKFold(5)}, "no_leak"),
    ],
)
def test_with_nothing_to_correct_no_bootstrap_runs(options, code):
    learner = LeastSquares()
    result = run(learner, **options)
    assert len(learner.fits) == 5
    assert all(e.corrected == e.cv and e.mc_error == 0 for e in result.estimates.values())
    assert result["log_loss"].estimate == result["log_loss"].blocked == result["log_loss"].cv
    assert code in codes(result)


def test_a_variance_estimated_at_zero_is_explained():
    y = np.tile([0, 1, 0, 1, 1, 0], 40)
    result = run(cvc.GLMM(), y=y)
    assert result["log_loss"].correction == 0
    assert finding(result, "zero_variance").subject == "clusters"


BAGS = np.random.default_rng(0).integers(240, size=(3, 240))
AWKWARD = {
    "few clusters": (DATA.group // 14, 10),
    "singletons": (np.where(np.arange(240) < 120, DATA.group, np.arange(240)), 5),
    "one-class fold": (
        DATA.group,
        np.where((DATA.bernoulli == 1) & (DATA.fold == 0), 9, DATA.fold),
    ),
    "leave one out": (DATA.group, LeaveOneOut()),
    "repeated": (DATA.group, RepeatedKFold(n_splits=3, n_repeats=2, random_state=0)),
    "shuffled": (DATA.group, ShuffleSplit(3, test_size=0.2, random_state=0)),
    "out of bag": (DATA.group, [(bag, np.setdiff1d(range(240), bag)) for bag in BAGS]),
}


@pytest.mark.parametrize("design", AWKWARD)
def test_awkward_designs_get_the_correction_of_the_closed_form(design):
    """For log loss and scores H y, w_cv is the mean over test rows i of Σ_j H_ij Cov(y_j, y_i)."""
    (groups, cv), learner = AWKWARD[design], LeastSquares()
    effects = cvc.Clusters(groups, features=False)
    # A pair tests one fold, so folds of one row need more of them.
    result = run(learner, effects=effects, cv=cv, pairs=480 if design == "leave one out" else 240)
    assert np.isfinite(result.to_frame()).all(axis=None)

    covariance = label_covariance(result.generator.scores, result.variances[0], groups)
    X, terms = np.c_[np.ones(240), DATA.X], []
    for fit in learner.fits[: result.folds]:
        hat = X[fit.test] @ np.linalg.pinv(X[fit.train])
        terms.extend(np.sum(hat * covariance[np.ix_(fit.test, fit.train)], axis=1))
    e = result["log_loss"]
    assert abs(e.correction - np.mean(terms)) < 3 * e.mc_error < np.mean(terms)


def test_crossed_effects_that_cannot_be_blocked_say_so():
    # Of the four cells one is empty, so the cell opposite it has no rows to train on.
    cell = np.arange(240) % 3
    crossed = [cvc.Clusters(cell == 0), cvc.Clusters(cell == 1)]
    with pytest.raises(ValueError, match="no blocked folds exist"):
        run(Untrainable(), effects=crossed)
    assert np.isnan(run(cvc.GLMM(), effects=crossed)["log_loss"].blocked)


class Failing(LeastSquares):
    """Gives NaN for some of the twins, which come after ten other fits."""

    def __init__(self, failures):
        super().__init__()
        self.failures = failures

    def fit_predict(self, problem, fits):
        done, scores = len(self.fits), super().fit_predict(problem, fits)
        return [s * np.nan if done + i - 10 in self.failures else s for i, s in enumerate(scores)]


def test_failed_twins_are_left_out_and_reported():
    with warns("not_finite", "1 of 10 bootstrap", "left out"):
        result = run(Failing({0}), pairs=5)
    kept = run(LeastSquares(), pairs=5)["log_loss"].replicates[1:]
    assert result["log_loss"].correction == pytest.approx(np.mean(kept))
    assert np.isfinite(result.to_frame()).all(axis=None)
    with warns("twins_failed", "3 of 5"):
        failed = run(Failing({0, 2, 4}), pairs=5)["log_loss"]
    assert failed.estimate == failed.blocked == result["log_loss"].blocked
    # Failures in the first round lead to more pairs, which may make up for them.
    with warns("not_finite", "2 of 10 bootstrap"):
        run(Failing({0, 2}))


def test_a_learner_that_returns_the_wrong_shape():
    class Wrong:
        def fit_predict(self, problem, fits):
            return [np.zeros(3) for _ in fits]

    with pytest.raises(ValueError, match=r"shape \(48,\), got shape \(3,\)"):
        run(Wrong())


DISAGREEMENTS = (
    "given_model_disagrees",
    "model_undershoots",
    "model_overshoots",
    "unexplained_leak",
    "erratic_twins",
)


@pytest.mark.parametrize(("variance", "wrong"), [(None, False), (0.05, True), (30.0, True)])
def test_a_wrong_model_of_the_effects_sets_off_the_warning(variance, wrong):
    data = clustered(clusters=150, features=40)
    effects = cvc.Clusters(data.group, variance=variance)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = run(Ridge(), X=data.X, y=data.gaussian, effects=effects, family="gaussian")
    assert [w.category for w in caught] == [cvc.DisagreementWarning] * wrong
    assert [code for code in DISAGREEMENTS if code in codes(result)] == [
        "given_model_disagrees"
    ] * wrong


@pytest.mark.parametrize("progress", [True, False, None])
def test_progress_goes_to_stderr_when_asked_for(progress, capsys):
    run(LeastSquares(), progress=progress)
    out, err = capsys.readouterr()
    assert (out, "Bootstrap" in err) == ("", bool(progress))


@pytest.mark.parametrize("spatial", [False, True])
def test_nothing_is_n_by_n(spatial):
    data = clustered(clusters=1000, size=20)
    effects = cvc.Clusters(data.group)
    if spatial:
        effects = cvc.Spatial(
            data.X[:, :2] + 9 * data.group[:, None], regions=data.group, variance=1, range=1
        )
    generator = cvc.Generator(data.fixed, [1.0], ranges=[1.0])
    tracemalloc.start()
    run(LeastSquares(), X=data.X, y=data.bernoulli, effects=effects, generator=generator)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000**2 / 4


def test_compare_uses_the_same_folds_generator_and_draws():
    learners = {"knn": KNeighborsRegressor(2), "first": LeastSquares(), "second": LeastSquares()}
    options = {"effects": cvc.Clusters(DATA.group), "family": "gaussian", "cv": 5, "pairs": 5}
    comparison = cvc.compare(learners, DATA.X, DATA.gaussian, **options)
    assert comparison.ranking == ("first", "second", "knn")
    assert comparison.differences["second"]["squared_error"] == cvc.Estimate(0, 0, 0, 0)

    best = comparison["first"]
    assert (
        best.estimates
        == cvc.cross_validate(LeastSquares(), DATA.X, DATA.gaussian, **options).estimates
    )
    alone = cvc.cross_validate(
        learners["knn"], DATA.X, DATA.gaussian, generator=best.generator, **options
    )
    assert comparison["knn"].estimates == alone.estimates

    gaps = np.subtract(alone["squared_error"].replicates, best["squared_error"].replicates)
    row = comparison.to_frame().loc["squared_error", "knn"]
    assert row.difference == pytest.approx(row.corrected - best["squared_error"].corrected)
    assert row.difference_mc_error == pytest.approx(gaps.std(ddof=1) / np.sqrt(5))


def test_compare_ranks_a_high_auc_first_and_checks_every_learner_up_front():
    learners = {"blind": DummyClassifier(), "ls": LeastSquares()}
    arguments = {"X": DATA.X, "y": DATA.bernoulli, "effects": cvc.Clusters(DATA.group)}
    with warns("means_as_scores", "ls: "):
        assert cvc.compare(learners, **arguments, metrics="auc", cv=3).best == "ls"
    with pytest.raises(TypeError, match=r"learners\['bad'\]"):
        cvc.compare({"good": Untrainable(), "bad": 3}, **arguments)


def test_a_known_variance_of_zero_is_still_checked_against_blocked_folds():
    free, zero = (
        run(LeastSquares(), effects=cvc.Clusters(DATA.group, variance=v)) for v in (None, 0)
    )
    assert (zero["log_loss"].correction, zero.pairs) == (0, 0)
    assert zero["log_loss"].blocked == free["log_loss"].blocked


def test_regions_of_one_row_get_a_warning():
    with warns("one_row_regions"):
        result = run(LeastSquares(), effects=cvc.Spatial(DATA.X[:, :2], block_size=1e-6))
    assert finding(result, "one_row_regions").subject == "spatial"
