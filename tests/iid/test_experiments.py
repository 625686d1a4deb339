"""Short runs of the experiments, held to the published findings within their own noise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from cvc_torch import iid
from experiments.iid import benchmark, lda_sample_sizes, split_planning, tournament_bias
from experiments.iid import standard_errors as yousef
from tests.iid.toy_learners import two_classes


def test_batched_discriminants_equal_refits():
    X, y = two_classes(12, 10, 4)
    held_out = np.array([[0, 5, 7, 9], [1, 2, 3, 21]])
    linear, quadratic = (yousef.discriminant_scores(X, y, held_out, quadratic=q) for q in (0, 1))
    for fit, test in enumerate(held_out):
        seen, labels = np.delete(X, test, 0), np.delete(y, test)
        expected = LinearDiscriminantAnalysis().fit(seen, labels).decision_function(X[test])
        assert stats.pearsonr(linear[fit], expected).statistic == pytest.approx(1, abs=1e-12)
        negative, positive = (
            stats.multivariate_normal(rows.mean(0), np.cov(rows.T)).logpdf(X[test])
            for rows in (seen[labels == 0], seen[labels == 1])
        )
        assert_allclose(np.diff(quadratic[fit]), 2 * np.diff(positive - negative))


@pytest.mark.parametrize(("n", "datasets"), [(20, 300), (60, 60)])
def test_mean_standard_errors_are_the_published_ones(n, datasets):
    ours = yousef.simulate("LDA", n, 5, datasets=datasets)
    published = np.divide(yousef.PUBLISHED["LDA", n, 5], 1e4)
    assert abs(ours[0] - published[0]) < 4 * published[1] / datasets**0.5
    assert_allclose(ours[2:], published[2:], rtol=0, atol=0.003)


@pytest.mark.parametrize(
    ("learner", "signal", "expected"),
    [
        (iid.Ridge(), 0, (0.467, 0.499, 0.499, 0.963)),
        (iid.KNN(), 0, (0.467, 0.499, 0.493, 0.949)),
        (iid.Ridge(), 4, (0.827, 0.842, 0.845, 0.982)),
    ],
    ids=["ridge on noise", "knn on noise", "ridge on signal"],
)
def test_pooling_is_biased_against_the_tournament(learner, signal, expected):
    runs = tournament_bias.simulate(learner, signal, 15, runs=400)[:, 1:]
    assert (np.abs(runs.mean(0) - expected) < 4 * stats.sem(runs)).all()
    # Differences within a dataset are far less noisy than the AUCs themselves.
    assert np.mean(runs[:, 2] - runs[:, 0]) == pytest.approx(expected[2] - expected[0], abs=0.006)


def test_the_scripts_report_their_findings(capsys):
    lda_sample_sizes.main()
    assert "12 of 12 entries match" in capsys.readouterr().out
    assert split_planning.repeats_table().notes == ["48 of 48 entries match."]
    assert benchmark.speed(10).rows[-1] == ["rows whose wins differ", 0]
