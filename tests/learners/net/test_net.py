import copy
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.utils.data import Dataset, TensorDataset

import cvc_torch as cvc
from cvc_torch.seeding import stream
from tests.helpers import clustered, global_random_state, warns

DATA = clustered(clusters=20)
Y = 1.0 * DATA.bernoulli
# Unequal sizes, so that the members of an ensemble finish at different steps.
FITS = [cvc.Fit(np.arange(n), Y[:n], np.arange(100, 120), n) for n in (64, 96, 83, 21)]


def sequential(*middle):
    return nn.Sequential(nn.Linear(4, 8), *middle, nn.Tanh(), nn.Linear(8, 1))


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second, self.head = nn.Linear(4, 4), nn.Linear(4, 4), nn.Linear(4, 1)
        self.second.weight = self.first.weight
        self.head.bias.requires_grad_(False)

    def forward(self, x):
        return self.head(self.second(self.first(x.mul_(2)).tanh())).squeeze()


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm, self.head = nn.LSTM(1, 4, batch_first=True), nn.Linear(4, 1)

    def forward(self, x):
        return self.head(self.lstm(x[..., None])[0][:, -1])


class LooseTensor(nn.Linear):
    def __init__(self):
        super().__init__(4, 1)
        self.projection = torch.randn(4, 4)

    def forward(self, x):
        return super().forward(x @ self.projection)


class ReplacedBuffer(nn.Linear):
    def __init__(self):
        super().__init__(4, 1)
        self.register_buffer("centre", torch.zeros(4))

    def forward(self, x):
        if self.training:
            self.centre = 0.5 * self.centre + 0.5 * x.mean(0)
        return super().forward(x - self.centre)


def hooked():
    net = sequential()
    net[0].weight.register_hook(torch.zeros_like)
    return net


def grouped(weights, lr):
    groups = [
        {"params": [w for w in weights if (w.ndim > 1) == decays], "weight_decay": 1.0 * decays}
        for decays in (True, False)
    ]
    return torch.optim.SGD(groups, lr=lr)


STACKABLE = {
    "perceptron": sequential,
    "dropout": lambda: sequential(nn.Dropout(0.4)),
    "batch norm": lambda: sequential(nn.BatchNorm1d(8), nn.Dropout(0.4)),
    "tied and frozen": Tied,
    "lazy": lambda: nn.Sequential(nn.LazyLinear(8), nn.Tanh(), nn.Linear(8, 1)),
    "convolution": lambda: nn.Sequential(nn.Unflatten(1, (1, 4)), nn.Conv1d(1, 1, 4), nn.Flatten()),
}
UNSTACKABLE = {
    "lstm": (Recurrent, {}),
    "loose tensor": (LooseTensor, {}),
    "replaced buffer": (ReplacedBuffer, {}),
    "cumulative batch norm": (lambda: sequential(nn.BatchNorm1d(8, momentum=None)), {}),
    "gradient hook": (hooked, {}),
    "parameter groups": (sequential, {"optimizer": grouped}),
    "lbfgs": (sequential, {"optimizer": partial(torch.optim.LBFGS, max_iter=2)}),
}


def scores(make_net, X=DATA.X, fits=FITS, **options):
    # SGD, since Adam magnifies rounding in a gradient that should be 0, as before BatchNorm.
    settings = {"epochs": 3, "lr": 0.1, "batch_size": 32, "optimizer": torch.optim.SGD} | options
    problem = cvc.Problem(X, cvc.Bernoulli())
    return np.array(
        [s.values for s in cvc.NetLearner(make_net, **settings).fit_predict(problem, fits)]
    )


def ordinary_loop(make_net, fit, optimizer, **options):
    with torch.random.fork_rng([]):
        torch.manual_seed(fit.seed)
        net = make_net()
    optimizer = optimizer(net.parameters(), lr=0.1, **options)
    X, y = torch.tensor(DATA.X).float(), torch.tensor(fit.labels).float()
    order = stream(fit.seed, "batch order")
    for _ in range(3):
        for batch in torch.tensor(order.permutation(len(y))).split(32):
            optimizer.zero_grad()
            logits = net(X[fit.train][batch]).reshape(-1)
            nn.functional.binary_cross_entropy_with_logits(logits, y[batch]).backward()
            optimizer.step()
    return net.eval()(X[fit.test]).detach().reshape(-1).numpy()


@pytest.mark.parametrize("make_net", [sequential, Tied, hooked])
@pytest.mark.parametrize("optimizer", [torch.optim.Adam, torch.optim.AdamW, torch.optim.RMSprop])
def test_the_ensemble_equals_an_ordinary_loop(make_net, optimizer):
    expected = [ordinary_loop(make_net, fit, optimizer, weight_decay=0.01) for fit in FITS]
    found = scores(make_net, optimizer=optimizer, weight_decay=0.01, batched=make_net is not hooked)
    np.testing.assert_allclose(found, expected, atol=2e-3)


def test_batch_norm_equals_an_ordinary_loop():
    def make_net():
        return sequential(nn.BatchNorm1d(8))

    expected = [ordinary_loop(make_net, fit, torch.optim.SGD) for fit in FITS[:2]]
    np.testing.assert_allclose(scores(make_net, fits=FITS[:2], batched=True), expected, atol=1e-5)


@pytest.mark.parametrize("name", STACKABLE)
def test_a_fit_does_not_depend_on_its_chunk(name):
    make_net = STACKABLE[name]
    together = scores(make_net, batched=True)
    np.testing.assert_allclose(together, scores(make_net, batched=False), atol=1e-5)
    np.testing.assert_allclose(together[1:], scores(make_net, fits=FITS[1:]), atol=1e-5)


def test_memory_bounds_the_chunks():
    members = []

    def sgd(weights, lr):
        members.append(len(weights[0]) if weights[0].ndim == 3 else 1)
        return torch.optim.SGD(weights, lr=lr)

    scores(sequential, fits=FITS[:1] * 12, optimizer=sgd)
    assert max(members) == 12
    members.clear()
    scores(sequential, fits=FITS[:1] * 12, optimizer=sgd, memory=20_000)
    assert 1 < max(members) < 12


def test_dropout_is_on_in_training_and_off_in_scoring():
    twice = [cvc.Fit(FITS[0].train, FITS[0].labels, np.array([100, 100]), 0)] * 2
    dropped = scores(STACKABLE["dropout"], fits=twice)
    assert np.ptp(dropped) < 1e-6
    assert abs(dropped - scores(sequential, fits=twice)).min() > 1e-3


@pytest.mark.parametrize("name", UNSTACKABLE)
def test_falls_back_to_a_loop(name):
    make_net, options = UNSTACKABLE[name]
    looped = scores(make_net, batched=False, **options)
    np.testing.assert_array_equal(scores(make_net, **options), looped)
    with pytest.raises(ValueError, match="cannot be trained as a stack"):
        scores(make_net, batched=True, **options)


@pytest.mark.parametrize("batched", [True, False])
def test_no_held_out_row_reaches_a_fit(batched):
    fits = [cvc.Fit(np.arange(a, b), Y[a:b], np.array([119]), 0) for a, b in ((10, 75), (0, 119))]
    altered = DATA.X.copy()
    altered[:10] = altered[75:119] = 1000
    before, after = (
        scores(STACKABLE["batch norm"], X, fits, batched=batched) for X in (DATA.X, altered)
    )
    assert before[0] == after[0]
    assert before[1] != after[1]


class Lazy(Dataset):
    def __len__(self):
        return len(DATA.X)

    def __getitem__(self, row):
        return DATA.X[row]


@pytest.mark.parametrize(
    "X",
    [
        Lazy(),
        TensorDataset(torch.tensor(DATA.X)),
        torch.tensor(DATA.X, requires_grad=True),
        pd.DataFrame(DATA.X, index=np.arange(120)[::-1]),
        np.asfortranarray(DATA.X),
    ],
    ids=lambda X: type(X).__name__,
)
def test_every_container_gives_the_same_scores(X):
    np.testing.assert_allclose(scores(sequential, X), scores(sequential), atol=1e-6)


def test_integer_inputs_reach_an_embedding_as_indices():
    def make_net():
        return nn.Sequential(nn.Embedding(2, 1), nn.Flatten())

    found = scores(make_net, DATA.bernoulli[:, None].astype(np.int8), epochs=40, lr=1.0)
    assert ((found > 0) == Y[100:]).all()


def test_the_callers_net_data_and_random_state_are_untouched():
    net, X = Tied(), torch.tensor(DATA.X).float()
    weights, state = copy.deepcopy(net.state_dict()), global_random_state()
    with torch.inference_mode():
        trained = scores(lambda: net, X)
    assert global_random_state() == state
    torch.testing.assert_close(net.state_dict(), weights, rtol=0, atol=0)
    assert net.training
    assert torch.equal(X, torch.tensor(DATA.X).float())
    assert not np.allclose(trained[0], net(X[100:].clone()).detach())


@pytest.mark.parametrize(
    ("make_net", "X", "message"),
    [
        (lambda: nn.Linear(4, 3), DATA.X, r"one score per row.*got shape \(3, 3\)"),
        (lambda: nn.Linear(5, 1), DATA.X, r"failed on a batch of X with shape \(3, 4\)"),
        (lambda: nn.Sequential(nn.Linear(4, 1), nn.Sigmoid(), nn.Flatten(0)), DATA.X, "Sigmoid"),
        (lambda: nn.Linear(4, 1).requires_grad_(False), DATA.X, "nothing to train"),
        (sequential, pd.DataFrame(DATA.X).assign(town="x"), r"numeric.*\['town'\]"),
        (sequential, TensorDataset(torch.tensor(DATA.X).log()), "item 0 has NaN"),
    ],
)
def test_a_net_that_does_not_suit_the_data(make_net, X, message):
    with pytest.raises(ValueError, match=message):
        cvc.cross_validate(cvc.NetLearner(make_net), X, Y, effects=cvc.Clusters(DATA.group))


@pytest.mark.parametrize(
    "options",
    [{"epochs": 0}, {"lr": -1.0}, {"batch_size": 1.5}, {"device": "abacus"}, {"mixed": "no"}],
)
def test_bad_options(options):
    ((name, value),) = options.items()
    with pytest.raises((ValueError, TypeError), match=f"{name}.*{value}"):
        cvc.NetLearner(sequential, **options)


def test_divergence_is_reported():
    run = partial(cvc.cross_validate, X=DATA.X, effects=cvc.Clusters(DATA.group), cv=3)
    wild = partial(cvc.NetLearner, lambda: nn.Linear(4, 1), optimizer=torch.optim.SGD)
    with pytest.raises(cvc.FitError, match="3 of 3 cross-validation fits diverged"):
        run(wild(lr=1e4), y=DATA.gaussian, family="gaussian")
    with warns("loss_rose"):
        run(wild(lr=300.0, epochs=2), y=Y)


def test_one_net_for_every_fit_gets_a_warning():
    net = sequential()
    with warns("same_net"):
        cvc.cross_validate(
            cvc.NetLearner(lambda: net, epochs=1), DATA.X, Y, effects=cvc.Clusters(DATA.group), cv=2
        )


def test_a_pretrained_part_is_not_trained_in_place():
    backbone = nn.Linear(4, 4)
    weight = backbone.weight.clone()
    scores(lambda: nn.Sequential(backbone, nn.Linear(4, 1)), batched=False)
    assert torch.equal(backbone.weight, weight)


def test_a_net_that_returns_the_mean_count_is_refused():
    learner = cvc.NetLearner(lambda: nn.Sequential(nn.Linear(4, 1), nn.Softplus()))
    with pytest.raises(ValueError, match="ends in Softplus"):
        cvc.cross_validate(
            learner, DATA.X, DATA.poisson, effects=cvc.Clusters(DATA.group), family="poisson"
        )
