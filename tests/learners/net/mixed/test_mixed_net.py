from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from torch import nn

import cvc_torch as cvc
from cvc_torch.families import FAMILIES, on_arrays

KINDS = ["clusters", "crossed", "nested", "field", "both"]
every_kind = pytest.mark.parametrize("kind", KINDS)


def simulate(kind, family="gaussian", n=240, **options):
    """A problem and its labels. Every effect has variance 2."""
    rng = np.random.default_rng(0)
    X, coords = rng.normal(size=(n, 2)), 100 * rng.random((n, 2))
    fine, coarse = rng.integers(n // 10, size=n), rng.integers(n // 40, size=n)
    partitions = {"crossed": [fine, coarse], "nested": [fine, fine // 4], "field": []}
    scores, effects = X @ [0.8, -0.4], []
    for labels in partitions.get(kind, [fine]):
        scores += np.sqrt(2) * rng.normal(size=n)[labels]
        effects.append(cvc.Clusters(labels, **options))
    if kind in ("field", "both"):
        covariance = 2 * np.exp(-((cdist(coords, coords) / 7) ** 2)) + 1e-8 * np.eye(n)
        scores += np.linalg.cholesky(covariance) @ rng.normal(size=n)
        effects.append(cvc.Spatial(coords, block_size=25.0, **options))
    family = FAMILIES[family]
    y = family.quantile(rng.random(n), on_arrays(family.mean, scores))
    # The coarse effect comes first, which is not the order that training takes them in.
    return cvc.Problem(X, family, tuple(effects[::-1])), y


def fit_on(y, rows=None, seed=0):
    train = np.arange(len(y) if rows is None else rows)
    return cvc.Fit(train, y[train], np.arange(len(y) - 20, len(y)), seed)


def linear(**options):
    defaults = {"epochs": 4, "lr": 0.02, "batch_size": 85, "mixed": True}
    return cvc.NetLearner(lambda: nn.Linear(2, 1), **defaults | options)


def normalised():
    layers = nn.Linear(2, 4, bias=False), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 1)
    return nn.Sequential(*layers).double()


def scores(learner, problem, *fits):
    return np.array([own.values for own in learner.fit_predict(problem, fits)])


@pytest.mark.parametrize(
    ("kind", "family"),
    [
        ("clusters", "bernoulli"),
        ("clusters", "bernoulli_probit"),
        ("clusters", "poisson"),
        ("clusters", "gaussian"),
        ("crossed", "gaussian"),
        ("crossed", "poisson"),
        ("nested", "gaussian"),
    ],
)
def test_a_linear_net_finds_the_glmm(kind, family):
    problem, y = simulate(kind, family, n=800)
    glmm = cvc.GLMM().fit(problem.X, y, effects=problem.effects, family=family)
    fit = fit_on(y)
    trained = linear(epochs=40, lr=0.02, batch_size=400).train_one(problem, fit)
    np.testing.assert_allclose(trained.variances, glmm.variances_, rtol=0.15)
    expected = glmm.predict(problem.X[fit.test], scale="score")
    np.testing.assert_allclose(trained.scores.values, expected, atol=0.1)


@pytest.mark.parametrize("kind", ["field", "both"])
def test_pairs_come_close_to_the_full_likelihood(kind):
    problem, y = simulate(kind, n=1000)
    glmm = cvc.GLMM().fit(problem.X, y, effects=problem.effects, family="gaussian")
    trained = linear(epochs=40, lr=0.04, batch_size=500).train_one(problem, fit_on(y))
    np.testing.assert_allclose(trained.variances, glmm.variances_, rtol=0.3)
    np.testing.assert_allclose(trained.ranges, glmm.ranges_, rtol=0.3)


def test_clusters_may_be_larger_than_a_batch():
    problem, y = simulate("clusters")
    glmm = cvc.GLMM().fit(problem.X, y, effects=problem.effects, family="gaussian")
    trained = linear(epochs=8, batch_size=7).train_one(problem, fit_on(y))
    np.testing.assert_allclose(trained.variances, glmm.variances_, rtol=0.15)


def test_the_variance_does_not_swallow_the_mean_of_the_labels():
    problem, y = simulate("clusters")
    near, far = (linear(epochs=10).train_one(problem, fit_on(y + shift)) for shift in (0, 500))
    np.testing.assert_allclose(far.variances, near.variances, rtol=0.01)
    np.testing.assert_allclose(far.scores.values - 500, near.scores.values, atol=0.01)
    outputs = far.net(torch.tensor(problem.X[-20:]).float()).detach()[:, 0].numpy()
    np.testing.assert_allclose(outputs + far.intercept, far.scores.values, rtol=1e-6)


@every_kind
@pytest.mark.parametrize("family", ["gaussian", "bernoulli"])
def test_a_fit_does_not_depend_on_its_chunk(kind, family):
    problem, y = simulate(kind, family, shared=True)
    fits = [fit_on(y, 220), fit_on(y, 131, seed=1), fit_on(y[::-1].copy(), 220)]
    learner = replace(linear(batch_size=120), make_net=normalised)
    together = scores(replace(learner, batched=True), problem, *fits)
    apart = scores(replace(learner, batched=False), problem, *fits)
    np.testing.assert_allclose(together, apart, atol=1e-7)


@every_kind
def test_twins_get_the_same_batches_and_only_training_rows(kind):
    problem, y = simulate(kind)
    problem.X[:, 0] = np.arange(len(y))
    batches = []

    def spy(net, inputs):
        if net.training:
            batches.append(inputs[0][:, 0].tolist())

    def make_net():
        net = nn.Linear(2, 1)
        net.register_forward_pre_hook(spy)
        return net

    fit = fit_on(y, 151)
    replace(linear(batched=False), make_net=make_net).fit_predict(
        problem, [fit, replace(fit, labels=-3 * fit.labels)]
    )
    assert batches[: len(batches) // 2] == batches[len(batches) // 2 :]
    assert set(np.concatenate(batches)) == set(fit.train)


@every_kind
def test_held_out_rows_leave_no_trace(kind):
    problem, y = simulate(kind)
    rows = np.concatenate([np.arange(150), np.zeros(90, int)])
    other = cvc.Problem(
        problem.X[rows], problem.family, tuple(e.take(rows) for e in problem.effects)
    )
    learner = replace(linear(), make_net=normalised)
    first, second = (learner.train_one(p, fit_on(y, 150)) for p in (problem, other))
    np.testing.assert_array_equal(first.variances, second.variances)
    assert first.intercept == second.intercept


def test_only_shared_effects_are_predicted():
    problem, y = simulate("clusters")
    shared, _ = simulate("clusters", shared=True)
    fit, learner = fit_on(y, 220), linear()
    trained = learner.train_one(shared, replace(fit, test=np.arange(240)))
    fixed, (variance, noise) = trained.scores.values, trained.variances
    groups = problem.effects[0].blocks
    sums, sizes = np.bincount(groups[:220], (y - fixed)[:220]), np.bincount(groups[:220])
    effects = (sums / (sizes + noise / variance))[groups[220:]]
    np.testing.assert_allclose(scores(learner, problem, fit)[0], fixed[220:], atol=1e-5)
    np.testing.assert_allclose(scores(learner, shared, fit)[0], fixed[220:] + effects, atol=1e-5)


@every_kind
def test_known_variances_stay_fixed(kind):
    problem, y = simulate(kind, variance=0.3)
    trained = linear(weight_decay=0.1).train_one(problem, fit_on(y))
    assert trained.variances[:-1].tolist() == [0.3] * len(problem.effects)


def test_a_known_range_and_an_absent_effect_keep_their_places():
    problem, y = simulate("both")
    field, clusters = problem.effects
    effects = (
        cvc.Clusters(clusters.blocks, variance=0),
        cvc.Spatial(field.points, shared=True, range=3.3),
    )
    trained = linear().train_one(replace(problem, effects=effects), fit_on(y))
    np.testing.assert_array_equal(trained.ranges, [np.nan, 3.3])
    assert trained.variances[0] == 0 < trained.variances[1]


@pytest.mark.parametrize("effects", [(), (cvc.Clusters(np.arange(240)),)])
def test_without_effects_it_is_a_plain_net(effects):
    problem, y = simulate("clusters")
    problem = replace(problem, effects=effects)
    plain = scores(linear(mixed=False), problem, fit_on(y))
    np.testing.assert_array_equal(scores(linear(), problem, fit_on(y)), plain)
    assert linear().train_one(problem, fit_on(y)).variances is None


@every_kind
def test_a_hot_start_begins_at_the_fitted_variances(kind):
    problem, y = simulate(kind)
    trained = linear(epochs=8).train_one(problem, fit_on(y))
    # An estimate from a single step is where that step began.
    hot = replace(trained.hot_start(), epochs=1, batch_size=240)
    restarted = hot.train_one(problem, fit_on(y))
    np.testing.assert_allclose(restarted.variances, trained.variances)
    np.testing.assert_allclose(restarted.ranges, trained.ranges)


def test_a_field_has_a_warm_up_but_its_hot_start_has_none():
    problem, y = simulate("field")
    calls = []

    class Counted(cvc.Gaussian):
        def training_loss(self, y, score):
            calls.append(score.requires_grad)
            return super().training_loss(y, score)

    done = []
    problem = replace(problem, family=Counted(), advance=done.append)
    trained = linear(epochs=8, batch_size=120).train_one(problem, fit_on(y))
    assert sum(calls) == 4
    trained.hot_start().fit_predict(problem, [fit_on(y)])
    assert sum(calls) == 4
    assert sum(done) == pytest.approx(2)


@every_kind
def test_a_diverged_fit_spares_its_chunk(kind):
    problem, y = simulate(kind, shared=True)
    healthy, doomed = fit_on(y, 220), fit_on(1e30 * y, 220)
    together = scores(linear(batched=True), problem, healthy, doomed)
    np.testing.assert_allclose(together[0], scores(linear(), problem, healthy)[0], atol=1e-3)
    assert np.isnan(together[1]).all()


@every_kind
def test_tiny_and_one_class_fits_give_scores(kind):
    problem, y = simulate(kind, "bernoulli", shared=True)
    fits = [fit_on(y, rows) for rows in (1, 2, 3)] + [fit_on(0 * y, 50)]
    assert np.isfinite(scores(linear(), problem, *fits)).all()


def test_labels_constant_within_clusters_are_reported():
    problem, _ = simulate("clusters", "bernoulli")
    trained = linear(epochs=40, batch_size=45).train_one(
        problem, fit_on(problem.effects[0].blocks % 2.0)
    )
    assert "constant within clusters" in trained.scores.trouble


@pytest.mark.parametrize("optimizer", [torch.optim.SGD, torch.optim.LBFGS])
def test_variances_move_under_any_optimizer(optimizer):
    problem, y = simulate("clusters")
    glmm = cvc.GLMM().fit(problem.X, y, effects=problem.effects, family="gaussian")
    options = {"epochs": 50, "lr": 0.1, "batch_size": 240, "optimizer": optimizer}
    trained = linear(**options).train_one(problem, fit_on(y))
    np.testing.assert_allclose(trained.variances, glmm.variances_, rtol=0.15)


def test_batches_of_one_row_are_refused():
    with pytest.raises(ValueError, match=r"mixed=True.*batch_size=1"):
        linear(batch_size=1)
