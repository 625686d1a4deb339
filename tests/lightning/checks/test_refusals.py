"""Bad input and unsupported set-ups get a clear message before the model takes a step."""

import numpy as np
import pytest
import torch
from lightning.pytorch import callbacks
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset, WeightedRandomSampler

import cvc_torch as cvc
from tests.helpers import warns
from tests.lightning.toys import LEAN, Classifier, clustered, fit

DATA = clustered(**LEAN)


def refused(message, listed=None, make=Classifier, *, error=ValueError, **options):
    modules = []

    def remembered():
        modules.append(make())
        return modules[0]

    with pytest.raises(error, match=message):
        fit(DATA, listed or [DATA.callback()], remembered, validate=False, **options)
    assert modules[0].global_step == 0


@pytest.mark.parametrize(
    ("validation", "error", "message"),
    [
        ([], ValueError, "validation is empty"),
        (np.zeros(160, bool), ValueError, "validation is empty"),
        ([3, 160], ValueError, "row 160, which is out of range: X has rows 0 to 159"),
        ([-1], ValueError, "row -1, which is out of range"),
        ([4, 7, 4], ValueError, "row 4 more than once"),
        (range(160), ValueError, "leaves none to train on"),
        (np.ones(3, bool), ValueError, "mask of 3 rows but X has 160"),
        (0.2, TypeError, "positions in X or a boolean mask, got 0.2"),
        (Subset(range(100), [3]), ValueError, "Subset of 100 rows but X has 160"),
        (DATA.loader(DATA.validation), TypeError, "Subset from random_split, got a DataLoader"),
        (np.flatnonzero(DATA.y)[:40], ValueError, "one class only"),
        (DATA.validation[:30], ValueError, "loader has 120 rows, but X has 130 outside"),
        (DATA.train[::3], ValueError, r"validation holds row \d+, but the training loader yields"),
    ],
)
def test_bad_validation_rows(validation, error, message):
    refused(message, [DATA.callback(validation=validation, metrics="auc")], error=error)


def test_a_subset_and_a_mask_mean_the_same_as_positions():
    subset = Subset(TensorDataset(torch.as_tensor(DATA.X)), DATA.validation.tolist())
    forms = {
        "positions": DATA.validation,
        "subset": subset,
        "mask": np.isin(range(160), subset.indices),
    }
    listed = [DATA.callback(validation=rows, prefix=name) for name, rows in forms.items()]
    history = fit(DATA, listed, max_epochs=1).logger
    assert len({history[f"{name}cvc_log_loss"][0] for name in forms}) == 1


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"validation": np.arange(40)}, "nothing_to_correct"),
        ({"effects": cvc.Clusters(DATA.groups, shared=True)}, "nothing_to_correct"),
        ({"generator": cvc.Generator(np.zeros(160), [0.0])}, "nothing_to_correct"),
    ],
)
def test_nothing_to_correct(options, code):
    data = clustered()
    data.validation = options.get("validation", data.validation)
    with warns(code, category=cvc.CorrectionWarning):
        history = fit(data, [data.callback(**{"generator": None} | options)], max_epochs=1).logger
    assert history["cvc_log_loss"] == history["cv_log_loss"]
    assert history["w_auc"] == pytest.approx([0])


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"method": "linear"}, ValueError),
        ({"pairs": 0}, ValueError),
        ({"generator": "paper"}, TypeError),
        ({"batch": 32}, TypeError),
        ({"last_layer": 3}, TypeError),
        ({"last_layer_share": 1.5}, ValueError),
        ({"hot_start_epochs": 0}, ValueError),
        ({"prefix": None}, TypeError),
        ({"prog_bar": "no"}, TypeError),
    ],
)
def test_bad_options(options, error):
    ((name, value),) = options.items()
    with pytest.raises(error, match=f"{name} must .*{value}"):
        DATA.callback(**options)


def loader_of(*tensors, **options):
    return DataLoader(TensorDataset(*(t[DATA.train] for t in tensors)), 32, **options)


def test_loaders_that_the_twins_cannot_imitate():
    weighted = loader_of(DATA.X, DATA.y, sampler=WeightedRandomSampler([1.0] * 120, 120))
    refused("as this WeightedRandomSampler does; pass sampler=", loader=weighted)
    refused(r"must be \(x, y\), got .*batch\[2\]", loader=loader_of(DATA.X, DATA.y, DATA.y))
    refused(r"\(b, 2, 3\).* but X and y give", loader=loader_of(DATA.X.view(-1, 2, 3), DATA.y))
    refused("but the training loader has -1", loader=loader_of(DATA.X, 2 * DATA.y - 1))
    few = DATA.callback(sampler=lambda rows, seed: [range(len(rows))])
    refused("twins 1 batches an epoch, but the model has 4", [few])
    refused("positions in rows, from 0 to 119", [DATA.callback(sampler=lambda rows, seed: [rows])])


def test_inputs_that_are_not_those_of_x_are_pointed_out():
    with pytest.warns(cvc.CorrectionWarning, match="32 of the first 32 training inputs are not"):
        fit(DATA, [DATA.callback()], loader=loader_of(DATA.X / 2, DATA.y), max_epochs=1)


def test_an_ordinary_set_up_gets_no_warning(recwarn):
    listed = [clustered().callback(), callbacks.LearningRateMonitor(), callbacks.TQDMProgressBar()]
    fit(DATA, listed, enable_checkpointing=True, enable_progress_bar=True)
    assert not [w for w in recwarn if issubclass(w.category, cvc.CorrectionWarning)]


def test_modules_that_do_not_give_scores():
    class Probabilities(Classifier):
        def forward(self, x):
            return super().forward(x).sigmoid()

    class ThreeColumns(Classifier):
        def forward(self, x):
            return self.net(x).expand(-1, 3)

    class Scaled(Classifier):
        def forward(self, x):
            return 2 * super().forward(x)

    refused("ends in Sigmoid", make=Probabilities)
    refused(r"got shape \(3, 3\).* If ThreeColumns.forward.* pass scores=", make=ThreeColumns)
    cheap = DATA.callback(method="last_layer", generator=None)
    refused("name a layer with last_layer=", [cheap], Scaled)


def test_modules_that_cannot_be_copied():
    class Lazy(Classifier):
        def __init__(self):
            super().__init__()
            self.net[0] = nn.LazyLinear(16)

    class Graph(Classifier):
        def __init__(self):
            super().__init__()
            self.doubled = 2 * self.net[0].weight

    refused("net.0.weight is lazy", make=Lazy)
    refused("Graph must be copied", make=Graph, error=TypeError)


def test_callbacks_that_change_training():
    averaging = callbacks.StochasticWeightAveraging(0.01)
    refused("StochasticWeightAveraging changes the model's training", [DATA.callback(), averaging])
    history = fit(DATA, [DATA.callback(method="last_layer"), averaging], max_epochs=5).logger
    assert history["w_log_loss"][-1] > 0

    class Freezing(callbacks.Callback):
        def on_train_epoch_start(self, trainer, pl_module):
            pl_module.net[0].requires_grad_(trainer.current_epoch < 1)

    class Noisy(callbacks.Callback):
        def on_after_backward(self, trainer, pl_module):
            pl_module.net[0].weight.grad += 1

    with pytest.raises(ValueError, match="now trains other weights than its twins"):
        fit(DATA, [DATA.callback(), Freezing()])
    with pytest.warns(cvc.CorrectionWarning, match="Noisy.on_after_backward runs for the model"):
        fit(DATA, [DATA.callback(), Noisy()], max_epochs=1)


def test_weights_that_are_swapped_for_validation():
    class Swapping(Classifier):
        def on_validation_start(self):
            self.net[0].weight.data = torch.zeros(16, 6)

    with pytest.raises(ValueError, match="takes other weights for validation"):
        fit(DATA, [DATA.callback()], Swapping, num_sanity_val_steps=0)


def test_a_twin_cannot_drive_the_real_trainer():
    class Meddling(Classifier):
        def on_train_epoch_end(self):
            self.trainer.validate(self)

    with pytest.raises(AttributeError, match=r"twin of the module cannot use trainer\.validate"):
        fit(DATA, [DATA.callback()], Meddling)


def test_twins_that_never_see_their_labels_are_pointed_out():
    callback = DATA.callback(batch=lambda x, y, rows: (x, DATA.y[rows]))
    with pytest.warns(cvc.FitWarning) as caught:
        fit(DATA, [callback], max_epochs=1)
    first, second = (w.message for w in caught if w.category is cvc.FitWarning)
    assert str(first).startswith("batch= gives the same batch whatever its argument y is")
    assert second.code == "ignores_labels"
