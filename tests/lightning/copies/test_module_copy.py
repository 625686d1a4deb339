"""A copy that is given the model's own batches must end with the model's own weights."""

import lightning.pytorch as pl
import pytest
import torch
import torchmetrics
from torch import optim
from torch.optim import lr_scheduler

from cvc_torch.lightning.copies.copying import copy_module
from cvc_torch.lightning.copies.module_copy import ModuleCopy
from tests.lightning.toys import Classifier, LeastSquares, clustered, fit, same_weights

DATA = clustered()


class Shadow(pl.Callback):
    def __init__(self, follow):
        self.follow = follow

    def on_train_start(self, trainer, pl_module):
        self.start = copy_module(pl_module)
        self.copy = ModuleCopy(self.start, trainer, seed=0)

    def on_train_epoch_start(self, trainer, pl_module):
        self.copy.start_epoch(trainer.current_epoch)

    def on_train_batch_start(self, trainer, pl_module, batch, batch_idx):
        if self.follow:
            self.copy.sync_schedule()
        with torch.random.fork_rng([]):
            self.copy.train_on(batch, batch_idx, last=trainer.is_last_batch)

    def on_train_epoch_end(self, trainer, pl_module):
        self.copy.end_epoch()


class OneCycle(Classifier):
    def configure_optimizers(self):
        optimizer = optim.SGD(self.parameters(), 0.1, momentum=0.9)
        cycle = lr_scheduler.OneCycleLR(optimizer, 0.3, self.trainer.estimated_stepping_batches)
        return [optimizer], [{"scheduler": cycle, "interval": "step"}]


class Decaying(Classifier):
    def configure_optimizers(self):
        optimizer = optim.AdamW(self.parameters(), 0.05)
        decay = {"scheduler": lr_scheduler.ExponentialLR(optimizer, 0.5), "frequency": 2}
        return {"optimizer": optimizer, "lr_scheduler": decay}


class Plateau(Classifier):
    def configure_optimizers(self):
        optimizer = optim.Adam(self.parameters(), 0.05)
        plateau = lr_scheduler.ReduceLROnPlateau(optimizer, patience=0, threshold=0.9)
        return {"optimizer": optimizer, "lr_scheduler": plateau, "monitor": "val_loss"}


class Hooked(Classifier):
    def on_train_epoch_start(self):
        self.net[0].requires_grad_(self.current_epoch != 1)

    def training_step(self, batch, batch_idx):
        return None if batch_idx == 2 else {"loss": self.loss(batch) * (1 + self.global_step)}

    def on_after_backward(self):
        self.net[-1].bias.grad.zero_()

    def on_before_optimizer_step(self, optimizer):
        if self.net[-1].weight.grad is not None:
            self.net[-1].weight.grad.clamp_(min=0)

    def on_train_batch_end(self, outputs, batch, batch_idx):
        self.net[0].weight.data.clamp_(-0.3, 0.3)

    def on_train_epoch_end(self):
        self.net[-1].weight.data.mul_(0.9)


class Manual(Classifier):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def training_step(self, batch):
        for optimizer in self.optimizers():
            self.toggle_optimizer(optimizer)
            optimizer.zero_grad()
            self.manual_backward(self.loss(batch) / (1 + self.global_step))
            self.clip_gradients(optimizer, 0.01, "norm")
            optimizer.step()
            self.untoggle_optimizer(optimizer)

    def on_train_epoch_end(self):
        self.lr_schedulers().step()

    def configure_optimizers(self):
        body, head = optim.Adam(self.net[:2].parameters()), optim.SGD(self.net[2:].parameters(), 1)
        return [body, head], [lr_scheduler.ExponentialLR(head, 0.5)]


CASES = {
    "plain": (Classifier, {}),
    "accumulation": (Classifier, {"accumulate_grad_batches": 3}),
    "clip norm": (Classifier, {"gradient_clip_val": 0.01}),
    "clip value": (OneCycle, {"gradient_clip_val": 0.01, "gradient_clip_algorithm": "value"}),
    "step scheduler": (OneCycle, {"accumulate_grad_batches": 2}),
    "epoch scheduler": (Decaying, {}),
    "hooks": (Hooked, {}),
    "manual": (Manual, {}),
    "closure": (LeastSquares, {"max_epochs": 1}),
    "bf16": (Classifier, {"precision": "bf16-mixed"}),
    "double": (Classifier, {"precision": "64-true"}),
}


@pytest.mark.parametrize(("make", "options"), CASES.values(), ids=CASES)
def test_trains_exactly_as_the_trainer_does(make, options):
    shadows = [Shadow(follow=False), Shadow(follow=True)]
    module = fit(DATA, list(shadows), make, validate=False, **options).lightning_module
    for shadow in shadows:
        assert not same_weights(module, shadow.start)
        assert same_weights(module, shadow.copy.module)


def test_a_plateau_scheduler_reaches_only_a_copy_that_follows():
    shadows = [Shadow(follow=False), Shadow(follow=True)]
    module = fit(DATA, list(shadows), Plateau).lightning_module
    assert [same_weights(module, shadow.copy.module) for shadow in shadows] == [False, True]


def test_follows_a_schedule_of_accumulation():
    shadow, schedule = Shadow(True), pl.callbacks.GradientAccumulationScheduler({1: 2, 2: 4})
    assert same_weights(fit(DATA, [shadow, schedule]).lightning_module, shadow.copy.module)


def test_logs_prints_and_saves_nothing(capsys, tmp_path):
    class Talkative(Classifier):
        def __init__(self):
            super().__init__()
            self.auc = torchmetrics.AUROC("binary")

        def training_step(self, batch, batch_idx):
            self.auc.update(self(batch[0]), batch[1].long())
            self.log_dict({"auc": self.auc}, on_step=False, on_epoch=True)
            self.log("rows", float(len(batch[1])), on_step=False, on_epoch=True, reduce_fx="sum")
            return self.loss(batch)

        def on_train_epoch_end(self):
            self.print("epoch over")
            self.logger.log_metrics({"direct": 1, "epoch": self.current_epoch})
            self.trainer.save_checkpoint(f"{id(self)}.ckpt")

    shadow = Shadow(True)
    history = fit(DATA, [shadow], Talkative, max_epochs=2).logger
    assert history["rows"] == [len(DATA.train)] * 2
    assert history["direct"] == [1, 1]
    assert capsys.readouterr().out.count("epoch over") == 2
    assert len(list(tmp_path.glob("*.ckpt"))) == 1
    assert shadow.copy.module.auc.preds == []
