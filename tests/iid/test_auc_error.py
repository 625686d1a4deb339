"""Yousef's estimators against their definitions, written out in loops."""

from itertools import combinations, product

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

from cvc_torch import iid
from cvc_torch.exceptions import CorrectionWarning
from cvc_torch.iid.fold_variances import held_out_aucs
from cvc_torch.iid.influence import draw_standard_errors, influence
from tests.iid.toy_learners import MeanDifference, NeverFitted, step, two_classes


def outcomes_of(fit, X, y):
    """The held-out positives and negatives of a fit, and ψ for each pair of them."""
    scores = MeanDifference.score(X, fit.train, fit.labels, fit.test)
    positive = y[fit.test] == 1
    psi = step(scores[positive, None] - scores[~positive])
    return fit.test[positive], fit.test[~positive], psi


def test_reference_values():
    x, y = np.array([0.1, 0.9, 1.7, 3.2]), np.array([-1, 0.4, 0.7, 2.1])
    draws = np.array(list(product(combinations(range(4), 2), repeat=2)))
    scores = np.array(
        [np.r_[x[a], y[b]] * (np.delete(x, a).mean() - np.delete(y, b).mean()) for a, b in draws]
    )
    found = influence(draws[:, 0], draws[:, 1], scores, (4, 4))
    errors = draw_standard_errors(found, (2, 2))
    assert_allclose(
        [found.auc, errors["influence"], errors["draws"] ** 2],
        [0.52083333, 0.18682004, 0.04709821],
        rtol=0,
        atol=1e-8,
    )


def test_influence_is_the_derivative_of_the_reweighted_estimate():
    X, y = two_classes(6, 9)
    learner = MeanDifference()
    result = iid.auc_standard_error(learner, X, y, method="monte_carlo", folds=3, repeats=150)
    assert result.uncovered_pairs == 0
    held, psi = np.zeros((150, 15)), np.zeros((150, 15, 15))
    for draw, fit in enumerate(learner.fits):
        positives, negatives, outcomes = outcomes_of(fit, X, y)
        held[draw, fit.test], psi[draw][np.ix_(positives, negatives)] = 1, outcomes

    def perturbed(row, epsilon):
        # The probabilities of rows and of training sets in the paper's Lemma 2.
        own = y == y[row]
        n, trained = own.sum(), own.sum() * 2 // 3
        mass = np.where(own, (1 - epsilon) / n, 1 / (15 - n)) + epsilon * (np.arange(15) == row)
        r = np.arange(1, trained + 1)
        in_training = np.mean((1 - epsilon) ** (r - 1) * (epsilon * (n - r) + 1))
        g = np.where(held[:, row], (1 - epsilon) ** trained, in_training)
        cells = np.ix_(y == 1, y == 0)
        rates = np.tensordot(g, psi, 1)[cells] / (held.T * g @ held)[cells]
        return mass[y == 1] @ rates @ mass[y == 0]

    slopes = np.array([perturbed(row, 1e-6) - perturbed(row, -1e-6) for row in range(15)]) / 2e-6
    assert result.auc == pytest.approx(perturbed(0, 0))
    assert result.standard_error == pytest.approx(np.linalg.norm(slopes / np.where(y, 6, 9)))
    assert result.standard_errors["draws"] == pytest.approx(
        np.sqrt(np.var(psi.sum((1, 2)) / 6, ddof=1) / 3)
    )


def test_pairs_that_never_met_get_the_mean_and_are_counted():
    X, y = two_classes(10, 12)
    learner = MeanDifference()
    with pytest.warns(CorrectionWarning, match="never held out together.*Raise repeats to 1,000"):
        result = iid.auc_standard_error(learner, X, y, method="monte_carlo", repeats=12)
    met = {}
    for fit in learner.fits:
        positives, negatives, outcomes = outcomes_of(fit, X, y)
        for pair, outcome in zip(product(positives, negatives), outcomes.ravel(), strict=True):
            met.setdefault(pair, []).append(outcome)
    assert result.uncovered_pairs == 120 - len(met)
    assert result.auc == pytest.approx(np.mean([np.mean(values) for values in met.values()]))
    assert 0 < result.standard_error < 1


@pytest.mark.parametrize(("method", "repeats"), [("k_fold", None), ("repeated", 3)])
def test_ad_hoc_variances(method, repeats):
    X, y = two_classes(12, 8)
    learner = MeanDifference()
    result = iid.auc_standard_error(learner, X, y, method=method, folds=4, repeats=repeats)
    aucs = np.reshape([outcomes_of(fit, X, y)[2].mean() for fit in learner.fits], (-1, 4, 4))
    assert len(aucs) == (repeats or 1)
    variances = {
        "matched_folds": [stats.sem(np.diag(a)) ** 2 for a in aucs],
        "all_folds": [np.var(a, ddof=1) / 4 for a in aucs],
        "margins": [stats.sem(a.mean(0)) ** 2 + stats.sem(a.mean(1)) ** 2 for a in aucs],
        "margins_mle": [(a.mean(0).var() + a.mean(1).var()) / 4 for a in aucs],
    }
    expected = {name: np.sqrt(np.mean(values)) for name, values in variances.items()}
    assert result.standard_errors == pytest.approx(expected)
    assert result.standard_error == pytest.approx(expected["matched_folds"])
    assert result.auc == pytest.approx(aucs.mean())


@pytest.mark.parametrize(("sizes", "folds"), [((11, 14), (3, 4)), ((7, 9), (7, 2))])
def test_uneven_folds_count_every_pair_once_in_each_repeat(sizes, folds):
    X, y = two_classes(*sizes)
    learner = MeanDifference()
    result = iid.auc_standard_error(learner, X, y, folds=folds, repeats=2)
    meetings, wins = np.zeros((len(y), len(y))), 0
    for fit in learner.fits:
        assert sorted([*fit.train, *fit.test]) == list(range(len(y)))
        positives, negatives, outcomes = outcomes_of(fit, X, y)
        meetings[np.ix_(positives, negatives)] += 1
        wins += outcomes.sum()
    assert (meetings == 2 * np.outer(y, 1 - y)).all()
    assert result.fits == len(learner.fits) == 2 * np.prod(folds)
    assert result.auc == pytest.approx(wins / meetings.sum())
    assert list(result.standard_errors) == ["margins", "all_folds", "margins_mle"]


def test_leave_pair_out_of_a_fixed_score_gives_delong():
    class FirstColumn:
        def fit_predict(self, problem, fits):
            return [problem.X[fit.test, 0] for fit in fits]

    X, y = two_classes(9, 9)
    X = X.round()
    psi = step(X[y == 1, :1] - X[y == 0, 0])
    result = iid.auc_standard_error(FirstColumn(), X, y, method="leave_pair_out")
    assert result.auc == pytest.approx(psi.mean())
    assert result.standard_error == pytest.approx(
        np.hypot(stats.sem(psi.mean(0)), stats.sem(psi.mean(1)))
    )


@pytest.mark.parametrize("learner", [iid.Ridge(), iid.KNN()], ids=str)
def test_leave_pair_out_agrees_with_the_tournament(learner):
    X, y = two_classes(8, 11)
    X[:6] = X[6:12]
    result = iid.auc_standard_error(learner, X, y, method="leave_pair_out")
    assert result.auc == pytest.approx(iid.tournament(learner, X, y).auc_lpo)
    assert result.warnings == ()


def test_scores_that_differ_by_rounding_tie():
    scores = np.array([[0.3, 0.1 + 0.2, 1.0], [0.3 + 1e-9, 0.3, 1.0]])
    assert held_out_aucs(scores, 1).tolist() == [0.25, 0.5]


def test_fold_standard_error():
    errors = np.random.default_rng(0).random((3, 5))
    assert iid.fold_standard_error(errors[0]) == pytest.approx(stats.sem(errors[0]))
    assert iid.fold_standard_error(errors) ** 2 == pytest.approx(np.mean(stats.sem(errors, 1) ** 2))
    with pytest.raises(ValueError, match=r"at least 2 folds, got shape \(1,\)"):
        iid.fold_standard_error([0.1])
    with pytest.raises(ValueError, match="errors must be finite"):
        iid.fold_standard_error([0.1, np.nan])


@pytest.mark.parametrize("method", ["repeated", "monte_carlo"])
def test_the_seed_fixes_the_folds(method):
    X, y = two_classes(8, 8)
    first, again, other = (
        iid.auc_standard_error(iid.Ridge(), X, y, method=method, folds=2, repeats=40, seed=seed)
        for seed in (1, 1, 2)
    )
    assert first.standard_errors == again.standard_errors != other.standard_errors


def test_a_standard_error_of_zero_comes_with_a_warning():
    X, y = two_classes(6, 6)
    with pytest.warns(CorrectionWarning, match="standard error is 0"):
        result = iid.auc_standard_error(iid.Ridge(), X + 50 * y[:, None], y, method="k_fold")
    assert result.auc == pytest.approx(1)


@pytest.mark.parametrize(
    ("sizes", "options", "message"),
    [
        ((400, 400), {"method": "leave_pair_out"}, "160,000 fits.*max_fits=160000"),
        ((50_000, 50_000), {"folds": 2, "repeats": 1000}, r"16\.0 GB.*fewer repeats"),
        ((10**5, 10**5), {"method": "monte_carlo"}, "400,000,000,000 pairs.*'repeated'"),
        ((5, 10**6), {"method": "monte_carlo"}, r"16\.0 GB.*fewer repeats"),
        ((1, 9), {}, "at least 2 rows of each class"),
        ((9, 0), {}, "one class"),
        ((4, 9), {}, "folds=5 is more than the 4 positive rows"),
        ((9, 9), {"folds": 1}, "folds must be at least 2"),
        ((9, 9), {"folds": (2, 3, 4)}, "folds must be an integer or a pair"),
        ((9, 9), {"method": "loo"}, "method must be one of"),
        ((9, 9), {"method": "monte_carlo", "repeats": 1}, "repeats must be at least 2"),
        ((9, 9), {"method": "k_fold", "repeats": 3}, "repeats=3 has no effect"),
        ((9, 9), {"method": "leave_pair_out", "folds": 3}, "folds=3 has no effect"),
    ],
)
def test_refusals_come_before_any_fit(sizes, options, message):
    with pytest.raises(ValueError, match=message):
        iid.auc_standard_error(NeverFitted(), *two_classes(*sizes, features=1), **options)


def test_table_frame_and_plot():
    result = iid.auc_standard_error(iid.Ridge(), *two_classes(10, 10), method="k_fold")
    assert f"AUC {result.auc:.4f} ± {result.standard_error:.4f}" in repr(result)
    assert result.to_frame()["standard_error"].to_dict() == result.standard_errors
    figure = result.plot()
    assert [t.get_text() for t in figure.axes[0].get_xticklabels()] == list(result.standard_errors)
    pyplot.close(figure)
