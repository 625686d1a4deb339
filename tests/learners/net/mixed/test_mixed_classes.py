from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import optimize, special
from sklearn.model_selection import KFold
from torch import nn

import cvc_torch as cvc

SLOPES = np.array([[1.0, -0.5, 0.0, 0.3, -0.8], [0.0, 0.7, -0.7, 0.4, 0.0]])
BIASES = np.array([0.5, 0.0, -0.5, 0.2, 0.0])
every_kind = pytest.mark.parametrize("kind", ["clusters", "crossed"])


def simulate(kind="clusters", n_classes=3, n=240, **options):
    """A problem, its labels and its fixed logits. Every effect has variance 2."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 2))
    fixed = (X @ SLOPES + BIASES)[:, :n_classes]
    partitions = [rng.integers(n // 12, size=n), rng.integers(n // 40, size=n)]
    partitions = partitions[: 1 + (kind == "crossed")]
    logits = fixed + sum(rng.normal(size=fixed.shape)[labels] for labels in partitions)
    y = (logits + rng.gumbel(size=fixed.shape)).argmax(1).astype(float)
    effects = tuple(cvc.Clusters(labels, **options) for labels in partitions)
    return cvc.Problem(X, cvc.Categorical(classes=range(n_classes)), effects), y, fixed


def fit_on(y, rows=None, seed=0):
    train = np.arange(len(y) if rows is None else rows)
    return cvc.Fit(train, y[train], np.arange(len(y)), seed)


def linear(width=3, **options):
    defaults = {"epochs": 3, "lr": 0.03, "batch_size": 80, "mixed": True}
    return cvc.NetLearner(lambda: nn.Linear(2, width).double(), **defaults | options)


def scores(learner, problem, *fits):
    return np.array([own.values for own in learner.fit_predict(problem, fits)])


def centred(logits):
    return logits - logits.mean(-1, keepdims=True)


@every_kind
def test_the_variances_and_logits_are_recovered(kind):
    problem, y, fixed = simulate(kind, 5, n=2400)
    learner = linear(5, epochs=12, lr=0.05, batch_size=400)
    trained = learner.train_one(problem, fit_on(y))
    # The standard errors are about 0.15 for the 200 clusters and 0.2 for the 60.
    np.testing.assert_allclose(trained.variances, 2.0, atol=0.45)
    plain = replace(learner, mixed=False).train_one(problem, fit_on(y))
    mixed_error, plain_error = (
        centred(own.scores.values - fixed).std(0).mean() for own in (trained, plain)
    )
    assert mixed_error < min(0.1, 0.7 * plain_error)


def test_a_linear_net_finds_the_maximum_of_the_likelihood():
    problem, y, _ = simulate(n=480)
    X, labels = torch.tensor(problem.X), torch.tensor(y)
    net, nll = nn.Linear(2, 3).double(), cvc.nn.RandomInterceptNLL("categorical").double()
    optimizer = torch.optim.LBFGS(
        [*net.parameters(), *nll.parameters()], max_iter=50, line_search_fn="strong_wolfe"
    )

    def closure():
        optimizer.zero_grad()
        loss = nll(net(X), labels, problem.effects[0].blocks)
        loss.backward()
        return loss

    optimizer.step(closure)
    trained = linear(epochs=100, batch_size=480).train_one(problem, fit_on(y))
    np.testing.assert_allclose(trained.variances, nll.variance.item(), rtol=0.03)
    np.testing.assert_allclose(
        centred(trained.scores.values - net(X).detach().numpy()), 0, atol=0.05
    )
    np.testing.assert_allclose(
        trained.net(X).detach() + torch.tensor(trained.intercept), trained.scores.values
    )


@every_kind
def test_two_classes_train_as_the_bernoulli_family(kind):
    problem, y, _ = simulate(kind, 2, n=480, shared=True)
    learner = linear(2, epochs=60, batch_size=480)
    binary = replace(problem, family=cvc.Bernoulli())
    variances, found = [], []
    for own in (problem, binary):
        with learner._trainer(own) as trainer:
            (trained,) = trainer.train([fit_on(y)])
            found.append(trainer._with_shared_effects(trained, fit_on(y)).values)
        variances.append(trained.variances)
    np.testing.assert_allclose(*variances, rtol=0.1)
    np.testing.assert_allclose(np.diff(found[0])[:, 0], found[1], atol=0.1)


@every_kind
def test_a_fit_does_not_depend_on_its_chunk(kind):
    problem, y, _ = simulate(kind, 5, shared=True)
    fits = [fit_on(y, 220), fit_on(y, 131, seed=1), fit_on(y[::-1].copy(), 220)]
    together, apart = (scores(linear(5, batched=own), problem, *fits) for own in (True, False))
    np.testing.assert_allclose(together, apart, atol=1e-5)


def test_only_the_shared_effect_of_the_joint_mode_is_added():
    problem, y, _ = simulate("crossed")
    fine, coarse = (effect.blocks for effect in problem.effects)
    problem = replace(problem, effects=(cvc.Clusters(fine), cvc.Clusters(coarse, shared=True)))
    fit, cut = fit_on(y, 200), fine.max() + 1
    trained = linear().train_one(problem, fit)
    fixed = trained.scores.values
    variances = np.repeat(trained.variances / 2, [cut, coarse.max() + 1])[:, None]

    def minus_log_posterior(flat):
        b = flat.reshape(-1, 3)
        logs = special.log_softmax(fixed + b[fine] + b[cut + coarse], axis=1)
        return (b**2 / variances).sum() / 2 - logs[fit.train, fit.labels.astype(int)].sum()

    mode = optimize.minimize(minus_log_posterior, np.zeros(3 * len(variances))).x.reshape(-1, 3)
    np.testing.assert_allclose(
        scores(linear(), problem, fit)[0], fixed + mode[cut + coarse], atol=1e-4
    )


@every_kind
def test_a_hot_start_begins_at_the_fitted_variances_and_intercepts(kind):
    problem, y, _ = simulate(kind)
    trained = linear().train_one(problem, fit_on(y))
    hot = replace(trained.hot_start(), epochs=1, batch_size=240, lr=1e-9)
    restarted = hot.train_one(problem, fit_on(y))
    np.testing.assert_allclose(restarted.variances, trained.variances)
    np.testing.assert_allclose(restarted.intercept, trained.intercept, atol=1e-6)


def test_a_known_variance_stays_fixed():
    problem, y, _ = simulate(variance=0.3)
    assert linear().train_one(problem, fit_on(y)).variances.tolist() == [0.3]


def test_clusters_of_one_row_leave_a_plain_net():
    problem, y, _ = simulate()
    problem = replace(problem, effects=(cvc.Clusters(np.arange(240)),))
    assert linear().train_one(problem, fit_on(y)).variances is None


@every_kind
def test_tiny_fits_and_fits_that_lack_classes_give_scores(kind):
    problem, y, _ = simulate(kind, shared=True)
    fits = [fit_on(y, rows) for rows in (1, 2, 3)] + [fit_on(0 * y, 50), fit_on(y % 2, 50)]
    assert np.isfinite(scores(linear(), problem, *fits)).all()


@every_kind
def test_a_diverged_fit_spares_its_chunk(kind):
    problem, y, _ = simulate(kind, shared=True)
    problem.X[230] = -1000
    learner = replace(
        linear(), make_net=lambda: nn.Sequential(nn.Threshold(-99, np.nan), linear().make_net())
    )
    healthy, doomed = (replace(fit_on(y, rows), test=np.arange(20)) for rows in (220, 240))
    together = scores(replace(learner, batched=True), problem, healthy, doomed)
    np.testing.assert_allclose(together[0], scores(learner, problem, healthy)[0], atol=1e-5)
    assert np.isnan(together[1]).all()


def test_labels_constant_within_clusters_are_reported():
    problem, _, _ = simulate()
    trained = linear(epochs=60).train_one(problem, fit_on(problem.effects[0].blocks % 3.0))
    assert "constant within clusters" in trained.scores.trouble


def test_cross_validation_gains_from_the_intercepts_of_shared_clusters():
    problem, y, _ = simulate(n=480)
    grades = np.array(["high", "low", "mid"])[y.astype(int)]
    learner = linear(epochs=8, lr=0.1, batch_size=320, hot_start_epochs=1)
    folds = KFold(3, shuffle=True, random_state=0)
    options = {"family": "categorical", "cv": folds, "method": "hot_start", "pairs": 2}
    shared, new = (
        cvc.cross_validate(learner, problem.X, grades, effects=effect, **options)["log_loss"]
        for effect in (cvc.Clusters(problem.effects[0].blocks, shared=own) for own in (True, False))
    )
    # Both runs train the same nets, so without the intercepts their losses would be equal.
    assert shared.cv < new.cv - 1e-6
