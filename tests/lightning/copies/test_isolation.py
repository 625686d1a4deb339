"""The user's weights are bit-identical with and without the callback, however it is set up."""

import random
import weakref
from functools import partial
from types import MethodType, SimpleNamespace

import lightning.pytorch as pl
import numpy as np
import pytest
import torch
from lightning.pytorch.cli import LightningCLI
from torch import nn, optim
from torch.nn import functional
from torch.optim import lr_scheduler
from torch.utils.data import DataLoader, Dataset

import cvc_torch as cvc
from cvc_torch.lightning import CorrectedCV
from cvc_torch.lightning.copies.copying import copy_module
from cvc_torch.seeding import seeded_globals
from tests.lightning.toys import LEAN, QUIET, Classifier, clustered, fit, same_weights

pytestmark = pytest.mark.usefixtures("few_refits")
DATA = clustered(clusters=10, **LEAN)
SCHEDULERS = {
    "none": None,
    "warm-up": lambda optimizer: lr_scheduler.LinearLR(optimizer, 0.3),
    "lambda": lambda optimizer: lr_scheduler.LambdaLR(optimizer, lambda epoch: 0.5**epoch),
    "plateau": lambda optimizer: lr_scheduler.ReduceLROnPlateau(optimizer, "max", patience=0),
}


def adam(module):
    return optim.Adam(module.parameters(), 0.02)


def scheduled(optimizer, schedule):
    if schedule is None:
        return optimizer
    scheduler = {"scheduler": schedule(optimizer), "monitor": "val_loss"}
    return {"optimizer": optimizer, "lr_scheduler": scheduler}


def usual(module, schedule):
    module.configure_optimizers = MethodType(lambda self: scheduled(adam(self), schedule), module)


def attribute(module, schedule):
    module.kept = scheduled(adam(module), schedule)
    module.configure_optimizers = MethodType(lambda self: self.kept, module)


def late_scheduler(module, schedule):
    optimizer = adam(module)
    module.configure_optimizers = lambda: scheduled(optimizer, schedule)


def closure(module, schedule):
    module.configure_optimizers = lambda: scheduled(adam(module), schedule)


def default_argument(module, schedule):
    built = scheduled(adam(module), schedule)
    module.configure_optimizers = lambda built=built: built


def bound_partial(module, schedule):
    function = partial(lambda self, built: built, built=scheduled(adam(module), schedule))
    function.__code__ = bound_partial.__code__
    module.configure_optimizers = MethodType(function, module)


def global_variable(module, schedule):
    module.configure_optimizers = eval(
        "lambda: built", {"built": scheduled(adam(module), schedule)}
    )


def enclosing_scope(module, schedule):
    built = scheduled(adam(module), schedule)

    class Enclosed(type(module)):
        def configure_optimizers(self):
            return built

    module.__class__ = Enclosed


PLACES = [
    attribute,
    late_scheduler,
    closure,
    default_argument,
    bound_partial,
    global_variable,
    enclosing_scope,
]


def built_in(place, schedule, make=Classifier):
    def build():
        module = make()
        place(module, schedule)
        return module

    return build


def corrections(make, **options):
    callback = DATA.callback(**options)
    trainer = fit(DATA, [callback], make, max_epochs=2)
    assert same_weights(trainer.lightning_module, fit(DATA, [], make, max_epochs=2).model)
    return trainer.logger["w_log_loss"]


@pytest.fixture(scope="module")
def usual_corrections():
    return corrections(built_in(usual, SCHEDULERS["warm-up"]))


@pytest.mark.parametrize("place", PLACES)
def test_where_the_optimiser_is_built_changes_nothing(place, usual_corrections):
    assert corrections(built_in(place, SCHEDULERS["warm-up"])) == usual_corrections != [0, 0]


def test_copies_on_their_own_schedule_start_at_the_models_first_rate():
    makes = (built_in(place, SCHEDULERS["warm-up"]) for place in (usual, late_scheduler))
    expected, late = (corrections(make, method="hot_start") for make in makes)
    assert late == expected


OUTPUTS = {
    "flat": lambda z: z[:, 0],
    "column": lambda z: z,
    "two logits": lambda z: functional.pad(z, (1, 0)),
    "record": lambda z: SimpleNamespace(logits=z),
}


@pytest.mark.parametrize("seed", range(16))
def test_weights_are_bit_identical_in_random_set_ups(seed):
    pick = random.Random(seed).choice
    output, dtype = pick(list(OUTPUTS.values())), pick([torch.float32, torch.float64, torch.uint8])
    data = clustered(clusters=10, **LEAN)
    data.X = (20 * data.X + 128).to(dtype)

    class Module(Classifier):
        def logits(self, x):
            return self.net((x.to(self.dtype) - 128) / 20)

        def forward(self, x):
            return output(self.logits(x))

        def loss(self, batch):
            logits = self.logits(batch[0])[:, 0]
            return functional.binary_cross_entropy_with_logits(logits, batch[1].to(logits))

    make = built_in(pick([usual, *PLACES]), pick(list(SCHEDULERS.values())), Module)
    options = {
        "max_epochs": 2,
        "accumulate_grad_batches": pick([1, 2]),
        "precision": pick(["32-true", "64-true", "bf16-mixed", "bf16-true"]),
        "gradient_clip_val": pick([None, 0.1]),
        "num_sanity_val_steps": pick([0, 2]),
    }
    callback = data.callback(
        method=pick(["refit", "refit", "hot_start"]),
        generator=data.generator if seed else None,
    )
    without, watched = (fit(data, listed, make, **options) for listed in ([], [callback]))
    assert same_weights(without.lightning_module, watched.lightning_module)
    assert without.logger["val_loss"] == watched.logger["val_loss"]
    assert (
        without.optimizers[0].param_groups[0]["lr"] == watched.optimizers[0].param_groups[0]["lr"]
    )
    assert watched.logger["cv_log_loss"] == pytest.approx(watched.logger["val_loss"], abs=0.01)
    assert callback.generator.variances[0] == 0 or watched.logger["w_log_loss"][-1] != 0


class Rows(pl.LightningDataModule):
    def train_dataloader(self):
        return DATA.loader(shuffle=True)


class Halving(Classifier):
    def configure_optimizers(self):
        optimizer = adam(self)
        return [optimizer], [lr_scheduler.StepLR(optimizer, 1, 0.5)]


@pytest.mark.filterwarnings("ignore:.*(will be overridden|args parameter is intended)")
def test_an_optimiser_from_the_command_line():
    def run(model, arguments, *callbacks):
        defaults = QUIET | {"max_epochs": 3, "callbacks": list(callbacks)}
        options = {"save_config_callback": None, "seed_everything_default": False}
        with seeded_globals(0):
            cli = LightningCLI(
                model, Rows, args=["fit", *arguments], trainer_defaults=defaults, **options
            )
        return cli.model

    arguments = ["--optimizer=Adam", "--optimizer.lr=0.02", "--lr_scheduler=StepLR"]
    arguments += ["--lr_scheduler.step_size=1", "--lr_scheduler.gamma=0.5"]
    given, own = DATA.callback(), DATA.callback()
    assert same_weights(run(Classifier, arguments, given), run(Classifier, arguments))
    run(Halving, [], own)
    assert given.estimates["log_loss"].correction == own.estimates["log_loss"].correction != 0


def test_functions_in_a_copy_use_the_copy():
    module, calls = Classifier(), []
    first, last = module.net[0], module.net[4]
    module.steps = (lambda x: calls.append(1) or first(x), partial(lambda x: module.net[1:](x)))
    module.owner, module.total = weakref.ref(module), last.weight.sum
    module.compiled = torch.compile(module.forward, backend="eager")
    last.weight.register_hook(lambda gradient: 0 * gradient + last.bias.detach())
    duplicate = copy_module(copy_module(module))
    duplicate.net[4].bias.data.fill_(7)
    duplicate.steps[1](duplicate.steps[0](DATA.X)).sum().backward()
    assert calls == [1] and duplicate.owner() is duplicate
    assert (duplicate.net[4].weight.grad == 7).all()
    (duplicate.total() + duplicate.compiled(DATA.X).sum()).backward()
    assert all(weight.grad is None for weight in module.parameters())
    assert module.net[1].num_batches_tracked == 0


@pytest.mark.parametrize("part", ["optimiser", "weights", "BatchNorm1d layer"])
def test_a_part_that_cannot_be_copied_is_refused_before_it_changes(part):
    class Module(Classifier):
        shared = SimpleNamespace()

        def forward(self, x):
            layers = list(self.net)
            if part != "optimiser":
                index = int(part != "weights")
                layers[index] = self.shared.net[index]
            return nn.Sequential(*layers)(x).squeeze(1)

        def configure_optimizers(self):
            return self.shared.optimizer if part == "optimiser" else adam(self)

    module = Module()
    before = copy_module(module)
    Module.shared.net, Module.shared.optimizer = module.net, adam(module)
    with pytest.raises(ValueError, match=f"a copy of Module uses the original's {part}"):
        fit(DATA, [DATA.callback()], lambda: module)
    assert same_weights(module, before) and all(w.grad is None for w in module.parameters())


def test_a_layer_that_refuses_to_be_copied():
    class Single(nn.Linear):
        def __deepcopy__(self, memo):
            return self

    module = Classifier()
    module.net[0] = Single(6, 16)
    with pytest.raises(TypeError, match=r"leaves net\.0\.weight shared"):
        copy_module(module)


def test_scoring_leaves_no_trace_in_a_module_that_writes_in_eval_mode():
    class Counting(Classifier):
        def __init__(self):
            super().__init__()
            self.register_buffer("rows", torch.zeros(()))
            self.calls = 0

        def forward(self, x):
            self.rows += len(x)
            self.calls += 1
            return super().forward(x) + 1e-6 * self.calls

    assert corrections(Counting)[-1] != 0


@pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning")
def test_the_users_own_generators_are_left_where_they_were():
    def train(watched):
        rng, generator = np.random.default_rng(0), torch.Generator().manual_seed(0)

        class Noisy(Dataset):
            def __len__(self):
                return len(DATA.y)

            def __getitem__(self, row):
                return DATA.X[row] + 0.01 * rng.normal()

        class Module(Classifier):
            def training_step(self, batch):
                return self.loss(batch) * torch.rand((), generator=generator)

        X = Noisy()
        options = {"validation": DATA.validation, "generator": DATA.generator}
        callback = CorrectedCV(X, DATA.y, effects=cvc.Clusters(DATA.groups), **options)
        loader = DataLoader(DATA.train, 32, collate_fn=lambda rows: collated(X, rows))
        return fit(DATA, [callback] * watched, Module, loader=loader, validate=False).model

    def collated(X, rows):
        return torch.stack([X[row] for row in rows]), DATA.y[rows]

    assert same_weights(train(True), train(False))
