"""The tournament: published values, its statistics, and any learner through the protocol."""

import pickle
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
import torch
from joblib import parallel_config
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import metrics
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression, Ridge, SGDRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from cvc_torch import Preprocessed, iid
from cvc_torch.exceptions import FitError, FitWarning
from cvc_torch.families import Bernoulli
from cvc_torch.iid import held_out
from tests.iid.toy_learners import MeanDifference, NeverFitted, step, two_classes

SINES = np.sin(np.outer(np.arange(1, 13) ** 2, [1, 2, 3]))
SIGNS = np.resize([1.0, -1.0], 12)


def test_reference_values():
    result = iid.tournament(iid.Ridge(), SINES, SIGNS)
    assert result.scores.tolist() == [4, 0, 11, 1, 5, 8, 5, 8, 4, 6, 9, 5]
    assert_allclose([result.auc_loo, result.auc_lpo, result.auc], np.array([16, 23, 21]) / 36)
    assert (result.triads, result.ties) == (16, 0)
    assert result.consistency == pytest.approx(27 / 35)
    first, _ = iid.Ridge()._left_out(SINES, SIGNS).pairs(np.array([0]), np.array([1]))
    assert first[0] == pytest.approx(-0.27500744, abs=1e-8)


def test_any_learner_gives_what_the_definitions_say():
    X, y = two_classes(5, 8)
    left_out = np.zeros((13, 13))
    for i, j in product(range(13), repeat=2):
        train = np.delete(np.arange(13), [i, j])
        left_out[i, j] = MeanDifference.score(X, train, y[train], i)
    wins = step(left_out - left_out.T) - np.eye(13) / 2
    result = iid.tournament(MeanDifference(), X, y)
    assert_array_equal(result.scores, wins.sum(1))
    assert result.auc_lpo == pytest.approx(wins[y == 1][:, y == 0].mean())
    assert result.auc == pytest.approx(metrics.roc_auc_score(y, wins.sum(1)))
    assert result.auc_loo == pytest.approx(metrics.roc_auc_score(y, left_out.diagonal()))
    fpr, tpr, _ = metrics.roc_curve(y, wins.sum(1), drop_intermediate=False)
    assert_allclose([result.roc.fpr, result.roc.tpr], [fpr, tpr])


@pytest.mark.parametrize(
    ("n", "outcomes"), [(3, (0, 0.5, 1)), (4, (0, 0.5, 1)), (5, (0, 0.5, 1)), (6, (0, 1))]
)
def test_triads_and_consistency_of_every_small_tournament(n, outcomes):
    upper = np.array(list(product(outcomes, repeat=n * (n - 1) // 2)), float)
    wins = np.zeros((len(upper), n, n))
    i, j = np.triu_indices(n, 1)
    wins[:, i, j], wins[:, j, i] = upper, 1 - upper
    triads = np.trace(wins @ wins @ wins, axis1=1, axis2=2) / 3
    cases = np.column_stack([np.sort(wins.sum(2)), (upper == 0.5).sum(1), triads])
    for *scores, ties, expected in np.unique(cases, axis=0):
        unused = dict.fromkeys(["y", "positive", "loo_scores", "auc_lpo"])
        result = iid.Tournament(scores=np.array(scores), ties=int(ties), **unused)
        assert result.triads == expected
        assert result.consistency == pytest.approx(1 - expected / triads.max())


@pytest.mark.parametrize("seed", range(5))
def test_sensitivity_is_the_best_point_of_the_curve_that_is_specific_enough(seed):
    X, y = two_classes(7, 10, seed=seed)
    result = iid.tournament(iid.KNN(), X, y)
    fpr, tpr, _ = metrics.roc_curve(y, result.scores, drop_intermediate=False)
    for percent in range(0, 101, 5):
        allowed = np.round(100 * fpr) <= 100 - percent
        assert result.sensitivity(percent / 100) == pytest.approx(tpr[allowed].max())
    with pytest.raises(ValueError, match=r"specificity must be in \[0, 1\], got 90"):
        result.sensitivity(90)


def test_a_learner_of_class_shares_fools_pooling_but_not_the_tournament():
    result = iid.tournament(DummyClassifier(), *two_classes(4, 5))
    assert (result.auc_loo, result.auc_lpo, result.auc, result.ties) == (0, 0.5, 0.5, 36)


def test_a_regressor_keeps_the_order_of_predictions_beyond_the_labels():
    X, y = two_classes(6, 6, 8)
    by_refits = iid.tournament(Ridge(0.01), X, y)
    assert np.abs(by_refits.loo_scores).max() > 1.5
    closed_form = iid.tournament(iid.Ridge(0.01, penalize_intercept=False), X, y)
    assert_array_equal(by_refits.scores, closed_form.scores)
    assert_allclose(by_refits.loo_scores, closed_form.loo_scores)


def test_a_classifier_is_ranked_by_its_logits():
    X, y = two_classes(4, 4)
    wins = np.zeros(8)
    for pair in map(list, combinations(range(8), 2)):
        model = LogisticRegression().fit(np.delete(X, pair, 0), np.delete(y, pair))
        wins[pair[model.decision_function(X[pair]).argmax()]] += 1
    assert_array_equal(iid.tournament(LogisticRegression(), X, y).scores, wins)


@pytest.mark.parametrize("limit", [("_BATCH_FITS", 7), ("_BATCH_ROWS", 70)])
def test_batches_are_bounded_and_do_not_change_the_seeds(limit, monkeypatch):
    X, y = two_classes(5, 5)
    whole, batched = MeanDifference(), MeanDifference()
    iid.tournament(whole, X, y)
    monkeypatch.setattr(held_out, *limit)
    iid.tournament(batched, X, y)
    assert max(map(len, batched.batches)) == 7
    assert [fit.seed for fit in batched.fits] == [fit.seed for fit in whole.fits]
    assert len({fit.seed for fit in batched.fits}) == 55


def test_the_seed_alone_fixes_a_random_learner():
    X, y = two_classes(4, 4)
    learner = SGDRegressor(max_iter=3, tol=None)
    first, other = (iid.tournament(learner, X, y, seed=seed).loo_scores for seed in (1, 2))
    with parallel_config("threading"):
        assert_array_equal(iid.tournament(learner, X, y, seed=1, n_jobs=2).loo_scores, first)
    assert not np.array_equal(first, other)


def test_containers_and_label_kinds_agree():
    X, y = two_classes(5, 6)
    expected, original = iid.tournament(iid.Ridge(), X, y).scores, X.copy()
    frame = pd.DataFrame(X, index=np.arange(11)[::-1])
    for inputs, labels in [(frame, np.where(y, "sick", "fit")), (torch.tensor(X), y == 1)]:
        assert_array_equal(iid.tournament(iid.Ridge(), inputs, labels).scores, expected)
    flipped = iid.tournament(iid.Ridge(), X, y + 1, family=Bernoulli(positive=1))
    assert_array_equal(flipped.scores, 10 - expected)
    assert_array_equal(X, original)


def test_failed_fits_raise_and_troubled_fits_warn():
    class Broken:
        def fit_predict(self, problem, fits):
            return [np.full(len(fit.test), np.nan) for fit in fits]

    X, y = two_classes(3, 3)
    with pytest.raises(FitError, match="6 of 6 held-out fits diverged"):
        iid.tournament(Broken(), X, y)
    with pytest.warns(FitWarning, match="21 of 21 held-out fits did not converge") as caught:
        result = iid.tournament(LogisticRegression(max_iter=1), X, y)
    assert caught[0].filename == __file__
    assert "did not converge" in repr(result)


def test_too_many_fits_are_refused_with_the_count_and_the_way_out():
    with pytest.raises(ValueError, match=r"500,500 fits.*iid\.Ridge.*max_fits=500500"):
        iid.tournament(NeverFitted(), *two_classes(500, 500))
    with pytest.raises(ValueError, match=r"20,000,100,000 fits.*auc_standard_error"):
        iid.tournament(iid.Ridge(), *two_classes(10**5, 10**5, 1))
    learner = MeanDifference()
    iid.tournament(learner, *two_classes(3, 3), max_fits=21)
    assert len(learner.fits) == 21


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.ones(12)}, "one class"),
        ({"y": np.arange(12) % 3}, "two classes"),
        ({"y": np.arange(12) < 2}, "at least 3 rows of each class.*2 positive and 10 negative"),
        ({"y": SIGNS[:10]}, "y has 10 rows but X has 12"),
        ({"X": np.where(SINES > 0.9, np.nan, SINES)}, "X must be finite"),
        ({"X": SINES[:, :0]}, "X has no columns"),
        ({"family": "poisson"}, "family must have two classes"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"max_fits": 0}, "max_fits must be at least 1"),
        ({"n_jobs": 0}, "n_jobs must be a number of workers.*got 0"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        iid.tournament(iid.Ridge(), **({"X": SINES, "y": SIGNS} | change))


def test_table_frame_plot_and_pickle():
    result = pickle.loads(pickle.dumps(iid.tournament(iid.Ridge(), SINES, SIGNS)))
    assert "0.5833" in repr(result)
    assert "16 circular triads" in result._repr_html_()
    assert result.to_frame().loc["leave_pair_out", "auc"] == result.auc_lpo
    figure = result.plot()
    assert_array_equal(figure.axes[0].lines[0].get_ydata(), result.roc.tpr)
    pyplot.close(figure)


@pytest.mark.parametrize("ridge", [Ridge(), iid.Ridge(penalize_intercept=False)])
def test_a_regressor_behind_a_transformer_is_still_a_regressor(ridge):
    expected = iid.tournament(make_pipeline(StandardScaler(), Ridge()), SINES, SIGNS)
    result = iid.tournament(Preprocessed(StandardScaler(), ridge), SINES, SIGNS)
    assert_array_equal(result.scores, expected.scores)
    assert_allclose(result.loo_scores, expected.loo_scores)
