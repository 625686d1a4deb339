from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

import cvc_torch as cvc
from cvc_torch.fitting.running import run_fits
from tests.helpers import clustered
from tests.learners.net.plain_loop import SETTINGS, plain_loop

DATA = clustered(clusters=20)
X = torch.tensor(DATA.X).float()
THREE = cvc.Categorical(classes=[0, 1, 2])
CODES = np.digitize(DATA.gaussian, [-1, 1]).astype(float)


def fits_of(y):
    return [cvc.Fit(np.arange(n), y[:n], np.arange(100, 120), n) for n in (64, 83)]


def perceptron(width, *last):
    return nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, width), *last)


class Ending(nn.Module):
    def __init__(self, width, function):
        super().__init__()
        self.body, self.function = perceptron(width), function

    def forward(self, x):
        return self.function(self, self.body(x))


HEADS = {
    "perceptron": perceptron,
    "log-softmax": lambda width: perceptron(width, nn.LogSoftmax(-1)),
    ".logits": lambda width: Ending(width, lambda _, z: SimpleNamespace(logits=z)),
    "dict": lambda width: Ending(width, lambda _, z: {"logits": z, "hidden": z}),
}


@pytest.mark.parametrize("head", HEADS)
@pytest.mark.parametrize("width", [2, 3])
def test_stacked_logits_equal_a_loop_on_cross_entropy(head, width):
    family, y = (THREE, CODES) if width == 3 else (cvc.Bernoulli(), 1.0 * DATA.bernoulli)
    learner = cvc.NetLearner(lambda: HEADS[head](width), batched=True, **SETTINGS)
    problem, fits = cvc.Problem(X, family), fits_of(y)
    assert learner.check(problem) == []
    for fit, found in zip(fits, run_fits(learner, problem, fits), strict=True):
        expected = plain_loop(lambda: perceptron(width), fit, lambda net, rows: net(X[rows]))
        values = found.values if width == 2 else np.diff(found.values)
        np.testing.assert_allclose(values, np.diff(expected).reshape(values.shape), atol=1e-5)
        assert found.trouble is None


def test_a_hot_start_of_classes_goes_on_from_the_trained_weights():
    problem, (first, second) = cvc.Problem(X, THREE), fits_of(CODES)
    trained = cvc.NetLearner(lambda: perceptron(3), **SETTINGS).train_one(problem, first)
    found = run_fits(trained.hot_start(), problem, [second, first])[0]
    expected = plain_loop(lambda: trained.net, second, lambda net, rows: net(X[rows]))
    np.testing.assert_allclose(found.values, expected, atol=1e-5)


@pytest.mark.parametrize("head", ["perceptron", "log-softmax"])
def test_the_last_layer_of_two_logits_is_found(head):
    learner = cvc.NetLearner(lambda: HEADS[head](2), **SETTINGS)
    problem, fit = cvc.Problem(X, cvc.Bernoulli()), fits_of(1.0 * DATA.bernoulli)[0]
    assert learner.check_last_layer(problem) == 8
    trained = learner.train_one(problem, fit)
    np.testing.assert_allclose(trained.last_layer_inputs(), trained.net[:2](X).detach(), atol=1e-6)


def test_the_embedding_is_the_input_of_the_last_linear_layer():
    learner, problem = cvc.NetLearner(lambda: perceptron(3), **SETTINGS), cvc.Problem(X, THREE)
    plain, fit = fits_of(CODES)
    fit = replace(fit, embed=True)
    without, found = run_fits(learner, problem, [plain, fit])
    expected = learner.train_one(problem, fit).net[:2](X[fit.test]).detach()
    assert without.embedding is None
    assert found.embedding.dtype == np.float32
    np.testing.assert_allclose(found.embedding, expected, atol=1e-5)


def test_a_net_without_a_linear_layer_has_no_embedding():
    learner = cvc.NetLearner(lambda: nn.Sequential(nn.Conv1d(1, 3, 4), nn.Flatten()), epochs=1)
    fit = replace(fits_of(CODES)[0], embed=True)
    assert run_fits(learner, cvc.Problem(X[:, None], THREE), [fit])[0].embedding is None


@pytest.mark.parametrize(
    ("family", "width", "ending", "message"),
    [
        (THREE, 4, lambda _, z: z, r"each of the 3 classes.*got shape \(3, 4\)"),
        (THREE, 1, lambda _, z: z[:, 0], r"each of the 3 classes.*got shape \(3,\)"),
        (THREE, 3, lambda _, z: z.softmax(1), "ends in Softmax"),
        (THREE, 3, lambda _, z: z.exp() / z.exp().sum(1, keepdim=True), "of probabilities"),
        (cvc.Bernoulli(), 3, lambda _, z: z, "family='categorical'"),
        (cvc.Bernoulli(), 2, lambda _, z: z.log_softmax(1)[:, 1], "ends in LogSoftmax"),
        (cvc.Bernoulli(), 1, lambda _, z: z.sigmoid().clamp(1e-6, 1 - 1e-6), "of probabilities"),
        (cvc.Bernoulli(), 1, lambda _, z: 0.5 + 0.45 * z.tanh(), "of probabilities"),
        (cvc.Bernoulli(), 1, lambda _, z: (z.sigmoid() + 1e-9).log(), "log-probabilities"),
        (cvc.Bernoulli(), 1, lambda net, z: z if net.training else z.sigmoid(), "Sigmoid"),
        (cvc.Bernoulli(), 1, lambda net, z: z.sigmoid() if net.training else z, "Sigmoid"),
        (cvc.Poisson(), 1, lambda _, z: functional.softplus(z) + 1e-6, "of rates"),
    ],
)
def test_a_head_that_gives_no_logits_is_refused(family, width, ending, message):
    with pytest.raises(ValueError, match=message):
        cvc.NetLearner(lambda: Ending(width, ending)).check(cvc.Problem(X, family))


@pytest.mark.parametrize("ending", [lambda _, z: 5 * z.tanh(), lambda _, z: z * z.sigmoid() - 1])
def test_logits_may_be_bounded_or_gated(ending):
    assert cvc.NetLearner(lambda: Ending(1, ending)).check(cvc.Problem(X, cvc.Bernoulli())) == []
