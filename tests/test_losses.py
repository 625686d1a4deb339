import numpy as np
import pytest
from scipy import stats
from sklearn import metrics

import cvc_torch as cvc
from cvc_torch.families import as_family, on_arrays
from cvc_torch.losses import LOSSES
from cvc_torch.metrics.resolving import as_measures
from cvc_torch.metrics.scored import Scored

rng = np.random.default_rng(0)
SCORES, BINARY, COUNTS = rng.normal(size=200), 1.0 * rng.integers(2, size=200), rng.poisson(2, 200)
CASES = [
    ("log_loss", "bernoulli", BINARY, metrics.log_loss),
    ("log_loss", "bernoulli_probit", BINARY, metrics.log_loss),
    ("zero_one", "bernoulli", BINARY, lambda y, p: metrics.zero_one_loss(y, p > 0.5)),
    ("hinge", "bernoulli", BINARY, lambda y, p: metrics.hinge_loss(y, SCORES)),
    ("squared_error", "bernoulli", BINARY, metrics.brier_score_loss),
    ("squared_error", "gaussian", COUNTS, metrics.mean_squared_error),
    ("squared_error", "poisson", COUNTS, metrics.mean_squared_error),
    ("poisson_nll", "poisson", COUNTS, lambda y, m: -stats.poisson.logpmf(y, m).mean()),
]


@pytest.mark.parametrize(("name", "family", "y", "oracle"), CASES)
def test_value_and_decomposition(name, family, y, oracle):
    loss, family = LOSSES[name], as_family(family)
    assert loss.values(y, SCORES, family).mean() == pytest.approx(
        oracle(y, on_arrays(family.mean, SCORES))
    )
    # L + L2·y is a function of the score plus one of y, so its double difference vanishes.
    rest = [
        [loss.values(a, s, family) + loss.slope(s, family) * a for a in (y, y[::-1])]
        for s in (SCORES, SCORES[::-1])
    ]
    np.testing.assert_allclose(rest[0][0] - rest[0][1], rest[1][0] - rest[1][1], atol=1e-10)
    if (multiple := loss.score_multiple(family)) is not None:
        np.testing.assert_allclose(loss.slope(SCORES, family), multiple * SCORES)


def test_a_loss_of_positive_predictions_only_is_tried_on_such():
    y = np.random.default_rng(0).exponential(size=200)
    deviance = cvc.Loss("gamma", l1=np.log, l2=lambda mean: -1 / mean)
    (measure,) = as_measures(deviance, cvc.Gaussian(), cvc.Gaussian().encode(y))
    assert measure.value(Scored.in_order(y, np.ones(200))) == pytest.approx(y.mean())
    assert (measure.higher_is_better, measure.limits) == (False, (-np.inf, np.inf))


@pytest.mark.parametrize(
    ("metric", "family", "message"),
    [
        ("acuracy", "bernoulli", "got 'acuracy'"),
        ("auc", "gaussian", "'auc' does not suit the gaussian family"),
        ("poisson_nll", "gaussian", "does not suit"),
        (lambda y, m: abs(y - m).max(), "gaussian", r"Metric\(name"),
        (lambda y, p: np.mean(y - p), "bernoulli", "one value per row"),
        (lambda y, p: y * (p < 0.5) / y.mean(), "bernoulli", "its own label and prediction"),
        (lambda y, p: abs(y - (p > np.median(p))), "bernoulli", "its own label and prediction"),
        (cvc.Loss("auc", l1=abs, l2=abs), "bernoulli", "is taken"),
        (["hinge", "hinge"], "bernoulli", "distinct"),
        ([], "bernoulli", "one or more"),
    ],
)
def test_bad_metrics(metric, family, message):
    with pytest.raises(ValueError, match=message):
        as_measures(metric, as_family(family), as_family(family).encode(BINARY))
