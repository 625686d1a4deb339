import copy
import random
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.nn.modules.module import register_module_forward_hook
from torch.optim import lr_scheduler

import cvc_torch as cvc
from cvc_torch.fitting.trouble import ALREADY_TRAINED
from tests.helpers import clustered, global_random_state
from tests.learners.net.plain_loop import SETTINGS, plain_loop

DATA = clustered(clusters=20, sigma=0.5)
X, Y = torch.tensor(DATA.X).float(), 1.0 * DATA.bernoulli
PROBLEM = cvc.Problem(X, cvc.Bernoulli())
# The last batches differ in size, and the epochs in length.
FITS = [cvc.Fit(np.arange(n), Y[:n], np.arange(100, 120), n) for n in (64, 96, 83, 70)]


def perceptron(*middle, width=1):
    return nn.Sequential(nn.Linear(4, 8), *middle, nn.Tanh(), nn.Linear(8, width))


def scores(make_net=perceptron, fits=FITS, problem=PROBLEM, **options):
    learner = cvc.NetLearner(make_net, **SETTINGS | options)
    assert learner.check(problem) == []
    return np.array([s.values for s in learner.fit_predict(problem, fits)])


def looped(make_net=perceptron, fits=FITS, **options):
    return np.array([plain_loop(make_net, f, lambda net, r: net(X[r]), **options) for f in fits])


def hardest_half(outputs, y):
    losses = functional.binary_cross_entropy_with_logits(outputs, y, reduction="none")
    return losses[losses >= losses.median()].mean()


@pytest.mark.parametrize(
    ("loss", "width"),
    [
        (nn.BCEWithLogitsLoss(pos_weight=torch.tensor(5.0)), 1),
        (nn.CrossEntropyLoss(torch.tensor([1.0, 4.0]), label_smoothing=0.1), 2),
        (nn.CrossEntropyLoss(reduction="sum"), 2),
        (lambda outputs, y: (outputs.sigmoid() - y) ** 2, 1),
        (hardest_half, 1),
    ],
)
def test_a_loss_acts_as_in_a_plain_loop(loss, width):
    make_net = partial(perceptron, width=width)
    expected = looped(make_net, loss=lambda *args: loss(*args).mean(), lr=0.02)
    expected = expected if width == 1 else np.diff(expected)[..., 0]
    found = scores(make_net, loss=loss, batched=True, lr=0.02)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_random_loss_leads_to_the_loop():
    def loss(outputs, y):
        return functional.dropout((outputs - y) ** 2)

    np.testing.assert_array_equal(scores(loss=loss), scores(loss=loss, batched=False))


def test_a_schedule_steps_after_each_epoch():
    halving = partial(lr_scheduler.StepLR, step_size=1, gamma=0.5)
    expected = looped(schedule=lambda optimizer: (list, halving(optimizer).step))
    np.testing.assert_allclose(scores(scheduler=halving, batched=True), expected, atol=1e-5)


def test_a_schedule_that_takes_the_total_steps_after_each_batch():
    cycle = partial(lr_scheduler.OneCycleLR, max_lr=0.5)
    for fit, found in zip(FITS, scores(scheduler=cycle, batched=True), strict=True):
        own = partial(cycle, total_steps=3 * -(-len(fit.train) // 32))
        expected = looped(fits=[fit], schedule=lambda o, own=own: (own(o).step, list))
        np.testing.assert_allclose(found, expected[0], atol=1e-5)


def test_a_mixed_nets_schedule_goes_on_after_its_warm_up():
    rates = []

    class Recording(torch.optim.SGD):
        def step(self, closure):
            rates.append(self.param_groups[0]["lr"])
            return super().step(closure)

    problem = cvc.Problem(X, cvc.Bernoulli(), (cvc.Clusters(DATA.group), cvc.Clusters(DATA.day)))
    halving = partial(lr_scheduler.ExponentialLR, gamma=0.5)
    scores(
        fits=FITS[:1], problem=problem, mixed=True, epochs=4, optimizer=Recording, scheduler=halving
    )
    assert rates == sorted(rates, reverse=True)
    assert sorted(set(rates)) == [0.0125, 0.025, 0.05, 0.1]


def noisy(x):
    return x * (torch.rand_like(x) > 0.3) + random.random() + np.random.rand()  # noqa: NPY002


def test_augmentation_touches_training_rows_only():
    def forward(net, rows):
        return net(-X[rows] if net.training else X[rows])

    expected = [plain_loop(perceptron, fit, forward) for fit in FITS]
    np.testing.assert_allclose(scores(augment=torch.Tensor.neg_, batched=True), expected, atol=1e-5)
    assert torch.equal(X, torch.tensor(DATA.X).float())


def test_random_augmentation_does_not_depend_on_the_chunk():
    def make_net():
        return perceptron(nn.Dropout(0.3))

    state = global_random_state()
    together = scores(make_net, augment=noisy, batched=True)
    assert global_random_state() == state
    np.testing.assert_allclose(together, scores(make_net, augment=noisy, batched=False), atol=1e-5)
    np.testing.assert_allclose(together[2:], scores(make_net, FITS[2:], augment=noisy), atol=1e-5)
    assert abs(together - scores(make_net)).max() > 0.01


def test_twins_get_the_same_draws_and_other_steps_and_fits_do_not():
    def draws(labels, seed):
        seen = []
        fit = cvc.Fit(np.arange(64), labels[:64], np.arange(3), seed)
        learner = cvc.NetLearner(
            perceptron, augment=lambda x: seen.append(noisy(0 * x)) or x, **SETTINGS
        )
        learner.train_one(PROBLEM, fit)
        return [x[0, 0].item() for x in seen]

    assert draws(Y, 0) == draws(1 - Y, 0)
    assert len({*draws(Y, 0), *draws(Y, 1)}) == 12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": nn.BCELoss()}, "loss=BCELoss.*failed on link-scale outputs"),
        ({"loss": nn.CrossEntropyLoss}, "loss must be a function of"),
        ({"loss": lambda z, y: (z[:, None] - y) ** 2}, r"one per row; got shape \(3, 3\)"),
        ({"loss": lambda z, y: ((z > 0) != y).float()}, "no gradient"),
        ({"loss": nn.Bilinear(3, 3, 1)}, "parameters of its own"),
        ({"loss": nn.MSELoss(), "mixed": True}, "takes no loss"),
        ({"scheduler": lr_scheduler.ReduceLROnPlateau}, "needs a validation loss"),
        ({"scheduler": lambda o: lr_scheduler.OneCycleLR(o, 1.0, 90)}, "90 steps.*3 epochs"),
        ({"scheduler": lambda optimizer: 0.1}, "must return a learning-rate scheduler"),
        ({"augment": lambda x, y: (x, y)}, "augment failed on a batch"),
        ({"augment": lambda x: x[1:]}, "same rows and dtypes"),
        ({"augment": lambda x: x.double()}, "same rows and dtypes"),
    ],
)
def test_a_function_that_does_not_suit_is_refused_before_training(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cvc.NetLearner(perceptron, **SETTINGS | options).check(PROBLEM)


def backbone():
    return nn.Sequential(nn.BatchNorm1d(8), nn.Dropout(0.5))


@pytest.mark.parametrize(
    "make_net",
    [
        lambda: perceptron(backbone().requires_grad_(False).eval()),
        lambda: perceptron(backbone().eval()),
        lambda: perceptron(backbone().requires_grad_(False)).eval(),
        lambda: perceptron(nn.Dropout(0.5).eval()),
    ],
)
@pytest.mark.parametrize("batched", [True, False])
def test_frozen_parts_stay_frozen(make_net, batched):
    expected = looped(make_net, modes=lambda net: net[1].eval())
    np.testing.assert_allclose(scores(make_net, batched=batched), expected, atol=1e-5)


def test_frozen_parts_stay_frozen_in_a_hot_start_and_the_rest_trains():
    learner = cvc.NetLearner(lambda: perceptron(backbone().eval(), backbone()), **SETTINGS)
    net = learner.train_one(PROBLEM, FITS[0]).hot_start().train_one(PROBLEM, FITS[0]).net
    assert [net[i][0].num_batches_tracked for i in (1, 2)] == [0, 12]


def test_a_net_that_comes_in_evaluation_mode_is_trained():
    class Loaded(nn.BatchNorm1d):
        from_pretrained = None

    for make_net in (
        lambda: perceptron(nn.BatchNorm1d(8)).eval(),
        lambda: perceptron(Loaded(8).eval()),
    ):
        net = cvc.NetLearner(make_net, **SETTINGS).train_one(PROBLEM, FITS[0]).net
        assert net[1].num_batches_tracked == 6


def reverse_gradient(module, inputs, output):
    if output.requires_grad:
        output.register_hook(torch.neg)


def clipping(weights, lr):
    optimizer = torch.optim.SGD(weights, lr=lr)
    optimizer.register_step_post_hook(lambda *_: [w.data.div_(w.data.norm()) for w in weights])
    return optimizer


HOOKS = {
    "accumulated": lambda net: net[0].weight.register_post_accumulate_grad_hook(
        lambda w: w.grad.zero_() is None or None
    ),
    "backward pre": lambda net: net[2].register_full_backward_pre_hook(lambda _, g: (-g[0],)),
    "backward": lambda net: net[2].register_full_backward_hook(lambda _, g, __: (-g[0],)),
    "activation": lambda net: net[1].register_forward_hook(reverse_gradient),
    "forward": lambda net: net[1].register_forward_hook(lambda _, __, out: 2 * out),
    "replaced forward": lambda net: setattr(net[0], "forward", partial(own_forward, net[0])),
}


def own_forward(layer, x):
    return 2 * functional.linear(x, layer.weight, layer.bias)


@pytest.mark.parametrize("hook", HOOKS)
def test_no_hook_on_a_net_is_dropped(hook):
    def make_net():
        HOOKS[hook](net := perceptron())
        return net

    found = scores(make_net)
    np.testing.assert_allclose(found, scores(make_net, batched=False), atol=1e-5)
    assert abs(found - scores()).max() > 0.01


def test_no_global_hook_or_hook_on_the_optimiser_is_dropped():
    np.testing.assert_array_equal(
        scores(optimizer=clipping), scores(optimizer=clipping, batched=False)
    )
    with register_module_forward_hook(lambda m, _, out: out / 2 if type(m) is nn.Linear else out):
        np.testing.assert_allclose(scores(), looped(), atol=1e-5)


def test_a_reused_part_keeps_the_hooks_on_its_weights():
    first = nn.Linear(4, 8)
    first.weight.register_hook(torch.zeros_like)
    learner = cvc.NetLearner(lambda: nn.Sequential(first, nn.Linear(8, 1)), **SETTINGS)
    net = learner.train_one(PROBLEM, FITS[0]).net
    assert torch.equal(net[0].weight, first.weight)
    assert not torch.equal(net[0].bias, first.bias)


@pytest.mark.parametrize(
    ("optimizer", "decay"),
    [
        (torch.optim.AdamW, 0.0),
        (partial(torch.optim.AdamW, eps=1e-8), 0.0),
        (partial(torch.optim.AdamW, weight_decay=0.3), 0.3),
    ],
)
def test_adamw_decays_only_when_asked(optimizer, decay):
    expected = looped(optimizer=partial(torch.optim.AdamW, weight_decay=decay))
    np.testing.assert_allclose(scores(optimizer=optimizer), expected, atol=2e-4)


def test_a_module_with_its_own_training_step_is_pointed_to_lightning():
    class Module(nn.Linear):
        def training_step(self, batch):
            raise AssertionError

    (warning,) = cvc.NetLearner(lambda: Module(4, 1)).check(PROBLEM)
    assert warning.code == "own_training_step" and "LightningLearner" in warning.advice


def test_weights_that_already_predict_the_labels_are_reported():
    def troubles(make_net):
        return {
            s.trouble for s in cvc.NetLearner(make_net, epochs=1).fit_predict(PROBLEM, FITS[1:3])
        }

    def loaded():
        net = perceptron()
        net.load_state_dict(trained.state_dict())
        return net

    trained = cvc.NetLearner(perceptron, epochs=100, lr=0.03).train_one(PROBLEM, FITS[1]).net
    assert troubles(loaded) == troubles(lambda: copy.deepcopy(trained)) == {ALREADY_TRAINED}
    untrained = perceptron()
    assert troubles(lambda: copy.deepcopy(untrained)) == {None}
    assert troubles(lambda: nn.Sequential(trained[:2], nn.Linear(8, 1))) == {None}
