import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from torch import nn

import cvc_torch as cvc
from cvc_torch.families import as_family, on_arrays
from cvc_torch.generator.moments import marginal_moments
from cvc_torch.generator.simulator import Simulator
from tests.helpers import clustered, codes, hat_matrix, same

pytestmark = pytest.mark.filterwarnings("ignore::cvc_torch.DisagreementWarning")
DATA = clustered(day_sigma=0.8, days=8)


def net(make_net=lambda: nn.Sequential(nn.Linear(4, 8), nn.ReLU(), nn.Linear(8, 1)), **options):
    return cvc.NetLearner(make_net, **{"epochs": 10, "lr": 0.02, "batch_size": 64} | options)


def wide():
    return nn.Sequential(nn.Linear(4, 400), nn.ReLU(), nn.Linear(400, 1))


def run(learner, family="bernoulli", **options):
    options = {"effects": cvc.Clusters(DATA.group, variance=2.0), "cv": DATA.fold} | options
    return cvc.cross_validate(learner, DATA.X, getattr(DATA, family), family=family, **options)


@pytest.mark.parametrize("name", ["bernoulli", "bernoulli_probit", "poisson", "gaussian"])
def test_moments_match_a_product_rule(name):
    family, scores = as_family(name), np.array([-1.0, 0.3, 1.2, 0.0, -0.4])
    first, second = np.array([0, 0, 0, 1, 1]), np.array([0, 0, 1, 0, 1])
    generator = cvc.Generator(scores, [1.0, 0.5] + [0.7] * family.has_dispersion)
    moments = marginal_moments(Simulator(generator, family, [*map(cvc.Clusters, (first, second))]))

    z, w = np.polynomial.hermite_e.hermegauss(18)
    grid = np.indices([18] * 4).reshape(4, -1)
    weights = (w / w.sum())[grid].prod(axis=0)
    linear = scores[:, None] + z[grid[first]] + np.sqrt(0.5) * z[grid[2 + second]]
    means = on_arrays(family.mean, linear)
    noise = on_arrays(family.variance, means, [0.7]) @ weights
    covariance = np.cov(means, aweights=weights, ddof=0) + np.diag(noise)
    slope = (on_arrays(family.mean, linear + 1e-6) - means) @ weights / 1e-6

    found = (moments.factor @ moments.factor.T).toarray() + np.diag(moments.noise)
    np.testing.assert_allclose(found, covariance, rtol=2e-3, atol=1e-4)
    np.testing.assert_allclose(
        [moments.mean, moments.slope], [means @ weights, slope], rtol=1e-3, atol=1e-12
    )


@pytest.mark.parametrize("shared", [False, True])
def test_linear_is_close_to_refitting_a_logistic_glmm(shared):
    data = clustered(clusters=100, size=20, sigma=1.0, days=12, day_sigma=0.8)
    effects = [cvc.Clusters(data.group, shared=shared), cvc.Clusters(data.day)]
    options = {
        "effects": effects,
        "cv": 5,
        "pairs": 10,
        "generator": cvc.Generator(data.fixed, [1, 0.64]),
    }

    def slope_is_the_logit(y, p):
        return -np.log(np.where(y, p, 1 - p))

    # The same draws serve both methods, and a function keeps the closed form out of it.
    linear, refit = (
        cvc.cross_validate(
            cvc.GLMM(), data.X, data.bernoulli, method=m, metrics=slope_is_the_logit, **options
        )
        for m in ("linear", "refit")
    )
    assert linear.to_frame().correction.item() == pytest.approx(
        refit.to_frame().correction.item(), rel=0.15
    )


def test_the_closed_form_is_the_mean_of_the_draws():
    drawn = cvc.Loss("drawn", l1=lambda mean: mean, l2=np.log)
    effects = [cvc.Clusters(DATA.group, variance=0.5), cvc.Clusters(DATA.day, variance=0.2)]
    result = run(cvc.GLMM(), "poisson", effects=effects, metrics=["poisson_nll", drawn], pairs=2000)
    exact, simulated = result["poisson_nll"], result["drawn"]
    assert exact.mc_error == 0
    assert (
        abs(exact.correction - simulated.correction)
        < 3 * simulated.mc_error
        < 0.15 * exact.correction
    )


class Padded(nn.Module):
    """Least squares, behind dead and duplicate units and with its layers declared out of order."""

    def __init__(self):
        super().__init__()
        self.head, self.unused = nn.Linear(12, 1), nn.Linear(3, 1)

    def forward(self, x):
        return self.head(torch.cat([x, 2 * x, 0 * x], dim=1))[:, 0]


@pytest.mark.parametrize("name", [None, "head"])
def test_the_last_layer_of_a_linear_net_is_least_squares(name):
    estimate = run(net(Padded, last_layer=name), "gaussian", method="last_layer")["squared_error"]
    expected = 2 * np.sum(hat_matrix(DATA.X, DATA.fold) * 2 * same(DATA.group)) / 240
    assert estimate.correction == pytest.approx(expected, rel=1e-5)


def test_a_unit_that_barely_fires_does_not_decide_the_last_layer():
    # Rows 0 and 1 share a cluster but not a fold, and the unit fires on one a thousand times more.
    unit = np.zeros(240)
    unit[[0, 1]] = 1, 1e-3
    options = {"effects": cvc.Clusters(DATA.group, variance=2.0), "cv": np.arange(240) % 5}
    plain, spiked = (
        cvc.cross_validate(
            net(lambda: nn.LazyLinear(1)),
            X,
            DATA.gaussian,
            family="gaussian",
            method="last_layer",
            **options,
        )["squared_error"].correction
        for X in (DATA.X, np.column_stack([DATA.X, unit]))
    )
    assert spiked == pytest.approx(plain, rel=0.25)


def gradient_descent(**options):
    return net(lambda: nn.Linear(4, 1), batch_size=240, optimizer=torch.optim.SGD, **options)


def test_a_hot_start_that_converges_is_a_refit():
    learner = gradient_descent(epochs=60, hot_start_epochs=60, lr=0.3)
    hot, refit = (
        run(learner, "gaussian", method=m)["squared_error"] for m in ("hot_start", "refit")
    )
    assert hot.correction == pytest.approx(refit.correction, rel=1e-3)


def test_a_short_hot_start_recovers_the_part_of_the_bias_that_its_steps_reach():
    """One step of size η on the squared error moves the scores by 2η X Xᵀ y / n."""
    learner, generator = (
        gradient_descent(hot_start_epochs=1, lr=0.1),
        cvc.Generator(DATA.fixed, [2, 1]),
    )
    result = run(learner, "gaussian", method="hot_start", pairs=200, generator=generator)
    design = np.c_[np.ones(240), DATA.X]
    hat = 2 * 0.1 * design @ design.T / 192 * (1 - same(DATA.fold))
    expected, e = 2 * np.sum(hat * 2 * same(DATA.group)) / 240, result["squared_error"]
    assert abs(e.correction - expected) < 3 * e.mc_error < 0.3 * expected
    assert "partial_method" in codes(result)


@pytest.mark.parametrize(
    ("learner", "method"),
    [
        (cvc.GLMM(), "linear"),
        (cvc.GPBoostLearner(), "refit"),
        (net(), "last_layer"),
        (net(), "hot_start"),
    ],
)
def test_every_method_takes_a_field_with_shared_clusters(learner, method):
    coords = np.random.default_rng(0).uniform(0, 60, (40, 2))[DATA.group]
    field = cvc.Spatial(coords, regions=DATA.group, range=0.1, variance=2.0)
    days = cvc.Clusters(DATA.day, shared=True, variance=0.6)
    # Far-flung regions of one place each are clusters, so the two must agree.
    estimates = [
        run(
            learner, effects=[effect, days], method=method, pairs=200 if method == "linear" else 20
        )["log_loss"]
        for effect in (field, cvc.Clusters(DATA.group, variance=2.0))
    ]
    gap = abs(estimates[0].correction - estimates[1].correction)
    assert gap < 3 * np.hypot(*(e.mc_error for e in estimates))
    assert estimates[0].correction > 2 * estimates[0].mc_error


@pytest.mark.parametrize(
    ("learner", "method", "message"),
    [
        (net(), "linear", "use 'refit' or 'last_layer' or 'hot_start'"),
        (cvc.GLMM(), "hot_start", "for this GLMM use 'refit' or 'linear'"),
        (cvc.GPBoostLearner(boosted=True), "linear", "use 'refit'$"),
        (LogisticRegression(), "last_layer", "for this LogisticRegression use 'refit'$"),
        (net(wide, epochs=1), "last_layer", "got 192 rows for 400 inputs; use 'hot_start'"),
        (net(last_layer="tail"), "last_layer", r"one of \['0', '2'\], got 'tail'"),
        (net(lambda: nn.Sequential(nn.Linear(4, 1), nn.Tanh())), "last_layer", "nn.Linear"),
    ],
)
def test_a_method_that_does_not_suit_says_which_does(learner, method, message):
    with pytest.raises(ValueError, match=message):
        run(learner, method=method)
