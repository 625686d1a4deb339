"""The closed forms of ridge and kNN against refits by other code."""

import tracemalloc
from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.linear_model import Ridge
from sklearn.neighbors import NearestNeighbors

from cvc_torch import iid
from cvc_torch.families import Bernoulli, Gaussian
from cvc_torch.fitting.protocol import Fit, Problem
from cvc_torch.iid import knn, round_robin
from tests.iid.toy_learners import ByRefits, two_classes


def closed_form(learner, X, signs):
    left_out = learner._left_out(X, signs)
    return left_out.singles(), np.column_stack(left_out.pairs(*np.triu_indices(len(X), 1)))


def brute_force(predict, n):
    def without(*test):
        return predict(np.delete(np.arange(n), test), list(test))

    singles = [without(i)[0] for i in range(n)]
    return np.array(singles), np.array([without(*pair) for pair in combinations(range(n), 2)])


@pytest.mark.parametrize("penalize_intercept", [True, False])
@pytest.mark.parametrize("features", [3, 7, 8, 9, 40])
@pytest.mark.parametrize("alpha", [1e-6, 1.0, 1e12])
def test_ridge_equals_scikit_learn_refits(alpha, features, penalize_intercept):
    X, y = two_classes(4, 5, features)
    signs = 2.0 * y - 1
    design = np.column_stack([X, np.ones(9)]) if penalize_intercept else X
    model = Ridge(alpha, fit_intercept=not penalize_intercept, solver="svd")
    expected = brute_force(lambda s, t: model.fit(design[s], signs[s]).predict(design[t]), 9)
    learner = iid.Ridge(alpha, penalize_intercept=penalize_intercept)
    for ours, theirs in zip(closed_form(learner, X, signs), expected, strict=True):
        assert_allclose(ours, theirs, rtol=0, atol=1e-9 * np.abs(theirs).max())


def test_ridge_survives_a_row_of_leverage_one():
    X, y = two_classes(4, 5, 1)
    X, signs = np.column_stack([X, 1e9 * (np.arange(9) == 2)]), 2.0 * y - 1

    def exact(train, test):
        # Gauss-Jordan in rational arithmetic, which no conditioning can upset.
        design = np.array([[Fraction(v) for v in (*row, 1)] for row in X])
        seen = design[train]
        system = np.column_stack(
            [seen.T @ seen + np.eye(3, dtype=int), seen.T @ signs[train].astype(int)]
        )
        for pivot in range(3):
            row = system[pivot] / system[pivot, pivot]
            system -= np.outer(system[:, pivot], row)
            system[pivot] = row
        return (design[test] @ system[:, -1]).astype(float)

    for ours, theirs in zip(closed_form(iid.Ridge(), X, signs), brute_force(exact, 9), strict=True):
        assert_allclose(ours, theirs, atol=1e-6)


def test_ridge_refuses_when_too_many_pairs_would_lose_precision(monkeypatch):
    monkeypatch.setattr("cvc_torch.iid.ridge._MAX_REFITS", 10)
    with pytest.raises(ValueError, match=r"alpha=1e-12 is too small.*Standardise X"):
        iid.tournament(iid.Ridge(1e-12), *two_classes(5, 5, 8))


@pytest.mark.parametrize("k", [1, 3, 10])
def test_knn_equals_scikit_learn_refits(k):
    X, y = two_classes(5, 7)
    signs = 2.0 * y - 1

    def predict(train, test):
        search = NearestNeighbors(n_neighbors=k, algorithm="kd_tree").fit(X[train])
        distances, neighbours = search.kneighbors(X[test])
        return (signs[train][neighbours] / distances).sum(1)

    expected = brute_force(predict, 12)
    for ours, theirs in zip(closed_form(iid.KNN(k), X, signs), expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-12)


LEARNERS = [iid.Ridge(), iid.Ridge(0.01, penalize_intercept=False), iid.KNN(1), iid.KNN(3)]


@pytest.mark.filterwarnings("ignore::cvc_torch.exceptions.FitWarning")
@pytest.mark.parametrize("learner", LEARNERS, ids=str)
@pytest.mark.parametrize("seed", range(5))
def test_discrete_data_with_many_ties_gives_the_tournament_of_refits(learner, seed):
    X, y = two_classes(6, 8, 2, seed)
    X = (X > 0).astype(float)
    fast, slow = iid.tournament(learner, X, y), iid.tournament(ByRefits(learner), X, y)
    assert fast.ties == slow.ties > 0
    assert_array_equal(fast.scores, slow.scores)
    assert fast.auc_loo == pytest.approx(slow.auc_loo)


@pytest.mark.parametrize("scale", [1, 30, 1e4])
def test_duplicate_rows_of_wide_data_tie(scale):
    X, y = two_classes(6, 6, 200)
    X[[5, 7]] = X[0], X[2]
    left_out = iid.Ridge()._left_out(scale * X, 2.0 * y - 1)
    assert_array_equal(*left_out.pairs(np.array([0, 2]), np.array([5, 7])))


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_knn_does_not_depend_on_the_unit(scale):
    X, y = two_classes(8, 8)
    X[3] = X[9]
    expected = iid.tournament(iid.KNN(), X, y).scores
    assert_array_equal(iid.tournament(iid.KNN(), scale * X, y).scores, expected)


@pytest.mark.parametrize("learner", LEARNERS, ids=str)
def test_block_sizes_do_not_matter(learner, monkeypatch):
    X, y = two_classes(11, 12)
    whole = iid.tournament(learner, X, y)
    monkeypatch.setattr(round_robin, "_BLOCK_PAIRS", 70)
    monkeypatch.setattr(knn, "_BLOCK_CELLS", 100)
    assert_array_equal(iid.tournament(learner, X, y).scores, whole.scores)


@pytest.mark.parametrize("learner", [iid.Ridge(), iid.KNN()], ids=str)
def test_5000_rows_need_no_square_array(learner):
    X, y = two_classes(2500, 2500)
    tracemalloc.start()
    result = iid.tournament(learner, X, y)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 5000**2
    assert result.scores.sum() == 5000 * 4999 / 2


def test_bad_parameters_are_named():
    with pytest.raises(ValueError, match="alpha must be finite and above 0, got 0"):
        iid.Ridge(0)
    with pytest.raises(ValueError, match="k must be at least 1, got 0"):
        iid.KNN(0)
    with pytest.raises(ValueError, match="k=5 is more than the 4 rows"):
        iid.tournament(iid.KNN(5), *two_classes(3, 3))


def test_scores_cannot_be_mistaken_for_logits_or_means():
    X = np.eye(4)
    with pytest.raises(ValueError, match="no scores on the link scale"):
        iid.Ridge().check(Problem(X, Bernoulli()))
    fit = Fit(np.arange(3), np.array([0.5, 1.0, 2.0]), np.array([3]), seed=0)
    with pytest.raises(ValueError, match="needs the labels -1 and 1"):
        iid.KNN(1).fit_predict(Problem(X, Gaussian()), [fit])


def test_a_huge_sparse_matrix_is_refused_before_it_is_filled_in():
    with pytest.raises(ValueError, match=r"1,000 × 10,000,000 X dense needs about 320\.0 GB"):
        iid.tournament(iid.Ridge(), sparse.csr_matrix((1000, 10**7)), np.arange(1000) % 2)
