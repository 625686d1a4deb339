"""`LightningLearner` with early stopping, plateau schedules and compiled modules."""

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

import cvc_torch as cvc
from cvc_torch.effects.base import as_effects
from cvc_torch.learners.inner_split import inner_split
from cvc_torch.lightning import LightningLearner
from tests.lightning.toys import Classifier, clustered

DATA = clustered()
EFFECTS = as_effects(cvc.Clusters(DATA.groups), 160)


def trained(make, epochs=4, **options):
    fit = cvc.Fit(DATA.train, DATA.y[DATA.train].double().numpy(), DATA.validation, 0)
    learner = LightningLearner(make, epochs=epochs, **options)
    return learner.train_one(cvc.Problem(DATA.X, cvc.Bernoulli(), EFFECTS), fit)


class Recording(Classifier):
    def on_fit_start(self):
        self.rows, self.losses = {True: set(), False: set()}, []

    def loss(self, batch):
        rows = torch.cdist(batch[0], DATA.X).argmin(1)
        assert torch.equal(batch[1], DATA.y[rows])
        self.rows[self.training].update(rows.tolist())
        return super().loss(batch)

    def on_validation_end(self):
        self.losses.append(self.trainer.callback_metrics["val_loss"].item())


def test_the_validation_loop_gets_whole_clusters_of_the_training_rows():
    rows = trained(Recording, validation=0.25).module.rows
    assert rows[True] | rows[False] == set(DATA.train)
    assert not set(DATA.groups[list(rows[True])]) & set(DATA.groups[list(rows[False])])
    assert abs(len(rows[False]) - 30) <= 4


@pytest.mark.parametrize("validation", [None, 0.1])
def test_early_stopping_follows_the_inner_loss(validation):
    options = {"callbacks": [EarlyStopping("val_loss", patience=2)]}
    losses = trained(Recording, 60, validation=validation, trainer=options).module.losses
    assert np.argmin(losses) == len(losses) - 3


def test_a_monitor_of_training_keeps_all_the_rows():
    module = trained(Recording, trainer={"callbacks": [EarlyStopping("train_loss")]}).module
    assert module.rows == {True: set(DATA.train), False: set()}


def test_a_plateau_schedule_lowers_the_rate():
    class Plateau(Classifier):
        def configure_optimizers(self):
            self.optimizer = super().configure_optimizers()
            options = {"patience": 0, "threshold": 0.99}
            plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(self.optimizer, **options)
            return {"optimizer": self.optimizer, "lr_scheduler": plateau, "monitor": "val_loss"}

    assert trained(Plateau, 3).module.optimizer.param_groups[0]["lr"] == pytest.approx(2e-4)
    with pytest.raises(Exception, match="conditioned on metric val_loss"):
        trained(Plateau, validation=0)


@pytest.mark.parametrize("in_module", [False, True])
def test_a_checkpoint_callback_chooses_the_epoch_that_is_scored(in_module, tmp_path):
    class Module(Recording):
        def configure_callbacks(self):
            return [ModelCheckpoint("kept", monitor="val_loss")] * in_module

    listed = [ModelCheckpoint("kept", monitor="val_loss")] * (not in_module)
    best = trained(Module, 12, trainer={"callbacks": listed})
    epochs = int(np.argmin(best.module.losses)) + 1
    assert epochs < 12 and not (tmp_path / "kept").exists()
    shorter = trained(Classifier, epochs, validation=0.1)
    np.testing.assert_array_equal(best.scores.values, shorter.scores.values)


def test_a_module_may_size_its_schedule_from_the_data_module():
    class Planning(Classifier):
        def configure_optimizers(self):
            loader = self.trainer.datamodule.train_dataloader()
            self.sizes = len(loader), len(loader.dataset), self.trainer.estimated_stepping_batches
            return super().configure_optimizers()

    assert trained(Planning, 2, batch_size=50).module.sizes == (3, 120, 6)


def test_a_compiled_module_gives_the_same_scores():
    compiled = trained(lambda: torch.compile(Classifier(), backend="eager"))
    np.testing.assert_array_equal(compiled.scores.values, trained(Classifier).scores.values)


@pytest.mark.parametrize("seed", range(10))
def test_the_inner_split_never_takes_a_giant_cluster(seed):
    groups = np.repeat(np.arange(21), [200] + [5] * 20)
    _, held = inner_split(np.arange(300), as_effects(cvc.Clusters(groups), 300), 0.1, seed)
    assert len(held) == 30 and len(set(groups[held])) == 6


def test_the_inner_split_needs_two_clusters():
    with pytest.raises(ValueError, match=r"validation=0\.1 needs a cluster to hold out"):
        inner_split(np.arange(8), EFFECTS, 0.1, 0)


def test_lazy_layers_get_their_weights_in_the_fit():
    class Lazy(Classifier):
        def __init__(self):
            super().__init__()
            self.net[1], self.net[4] = torch.nn.LazyBatchNorm1d(), torch.nn.LazyLinear(1)

    problem = cvc.Problem(DATA.X, cvc.Bernoulli())
    assert LightningLearner(Lazy).check(problem) == []
    assert LightningLearner(Lazy).check_last_layer(problem) == 16
    assert np.ptp(trained(Lazy).scores.values) > 0
