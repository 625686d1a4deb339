import numpy as np
import pytest
from sklearn import metrics

import cvc_torch as cvc
from cvc_torch.estimation.bias import corrected_roc, estimate_bias
from cvc_torch.estimation.roc import corrected_curve, roc_curve, weight_above
from cvc_torch.metrics.base import AreaUnderRoc
from cvc_torch.metrics.scored import Scored
from cvc_torch.twins.bootstrap import Bootstrap, Replicate
from tests.helpers import label_covariance


@pytest.mark.parametrize("seed", range(20))
def test_curves_with_ties(seed):
    rng = np.random.default_rng(seed)
    y, scores = np.arange(60) % 3 == 0, (rng.normal(size=60) * seed / 4).round()
    curve = roc_curve(1.0 * y, scores)
    fpr, tpr, _ = metrics.roc_curve(y, scores, drop_intermediate=False)
    np.testing.assert_allclose([curve.fpr, curve.tpr], [fpr, tpr])
    assert curve.auc == pytest.approx(metrics.roc_auc_score(y, scores))

    others, weights = rng.normal(size=(2, 30)).round(1) * 10
    brute = (others > curve.thresholds[:, None]) @ weights
    np.testing.assert_allclose(weight_above(curve.thresholds, others, weights), brute, atol=1e-9)

    corrected = corrected_curve(curve, rng.normal(size=len(fpr)), 1 / 3)
    for rates in (corrected.fpr, corrected.tpr):
        assert (rates[0], rates[-1]) == (0, 1)
        assert (np.diff(rates) >= 0).all()


def test_the_correction_follows_the_formula_at_every_threshold():
    rng = np.random.default_rng(0)
    y = 1.0 * (rng.random(4000) < 0.3)
    scores = (0.8 * y + rng.normal(size=4000)).round().clip(-1, 2)
    gap = 0.1 * rng.normal(size=4000)
    first, second = scores + 3 * gap, scores - 3 * gap
    means, nothing = np.stack([gap, -gap]), np.zeros(2)
    twins = Bootstrap(
        [
            Replicate(
                0,
                np.arange(len(first)),
                cvc.Scores(first),
                cvc.Scores(second),
                means,
                nothing,
                nothing,
            )
        ]
    )
    area = AreaUnderRoc(name="auc", family=cvc.Bernoulli())
    raw, corrected, _ = corrected_roc(area, 1, Scored.in_order(y, scores), twins)
    cuts = raw.thresholds[:, None]
    bias = (1.0 * (first > cuts) - (second > cuts)) @ gap / 4000
    assert bias.max() > 0.01
    np.testing.assert_allclose(corrected.fpr, raw.fpr + bias / (1 - y.mean()), atol=1e-12)
    np.testing.assert_allclose(corrected.tpr, raw.tpr - bias / y.mean(), atol=1e-12)
    # Nothing is clipped here, so the per-row form of the correction is exact.
    found = estimate_bias(area, Scored.in_order(y, scores), raw.auc, twins)
    assert found.value == pytest.approx(found.replicates[0])
    assert raw.auc + found.value == pytest.approx(metrics.auc(corrected.fpr, corrected.tpr))


@pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning")
def test_a_level_that_moves_with_the_labels_flatters_the_loss_but_not_the_ranking():
    class Shifted:
        def fit_predict(self, problem, fits):
            return [problem.X[f.test] + 4 * (f.labels.mean() - 0.5) for f in fits]

    rng = np.random.default_rng(0)
    X, y, effects = (
        rng.normal(size=600),
        rng.integers(2, size=600),
        cvc.Clusters(np.arange(600) % 3),
    )
    generator = cvc.Generator(np.zeros(600), [2.0])
    result = cvc.cross_validate(Shifted(), X, y, effects=effects, generator=generator, pairs=200)
    # A third of the training rows share a test row's cluster, and so covary with its label.
    expected = 4 / 3 * label_covariance(np.zeros(2), 2.0, np.zeros(2))[0, 1]
    e = result["log_loss"]
    assert abs(e.correction - expected) < 3 * e.mc_error < 0.3 * expected
    assert result["auc"].correction == pytest.approx(0, abs=0.005)
