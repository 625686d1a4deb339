"""An ordinary training loop, which the tests of NetLearner take as their oracle."""

import copy

import torch
from torch.nn import functional

from cvc_torch.seeding import stream

# SGD, since Adam magnifies rounding in a gradient that should be 0.
SETTINGS = {"epochs": 3, "lr": 0.1, "batch_size": 32, "optimizer": torch.optim.SGD}


def likelihood(outputs, y):
    if outputs.ndim == 2:
        return functional.cross_entropy(outputs, y)
    return functional.binary_cross_entropy_with_logits(outputs, y)


def plain_loop(make_net, fit, forward, *, loss=likelihood, schedule=None, modes=None, **settings):
    """The outputs for the test rows; `forward(net, rows)` reads the rows and calls the net.

    `schedule(optimizer)` returns two functions, to call after each batch and after each epoch.
    """
    settings = SETTINGS | settings
    with torch.random.fork_rng([]):
        torch.manual_seed(fit.seed)
        net = copy.deepcopy(make_net()).train()
    if modes:
        modes(net)
    optimizer = settings["optimizer"](net.parameters(), lr=settings["lr"])
    after_batch, after_epoch = schedule(optimizer) if schedule else (list, list)
    order, size = stream(fit.seed, "batch order"), settings["batch_size"]
    for _ in range(settings["epochs"]):
        for batch in torch.tensor(order.permutation(len(fit.train))).split(size):
            optimizer.zero_grad()
            outputs = forward(net, fit.train[batch.numpy()]).squeeze(-1)
            y = torch.tensor(fit.labels)[batch]
            loss(outputs, y.long() if outputs.ndim == 2 else y.float()).backward()
            optimizer.step()
            after_batch()
        after_epoch()
    with torch.no_grad():
        parts = [forward(net.eval(), rows.numpy()) for rows in torch.tensor(fit.test).split(size)]
    return torch.cat(parts).squeeze(-1).numpy()
