"""Checkpoints, and going on with a fit."""

import pickle

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

from tests.lightning.toys import LEAN, Classifier, clustered, fit

pytestmark = pytest.mark.usefixtures("few_refits")
DATA = clustered(**LEAN)


class Scheduled(Classifier):
    def on_train_epoch_start(self):
        self.net[0].weight.data.mul_(0.9)

    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.8)]


def without_dropout():
    module = Scheduled()
    module.net[3].p = 0
    return module


def run(callbacks, **options):
    """Checkpoints hold no random state, so the model itself draws nothing here."""
    return fit(DATA, callbacks, without_dropout, loader=DATA.loader(), **options)


@pytest.mark.parametrize("method", ["refit", "last_layer", "hot_start"])
def test_a_resumed_fit_logs_what_an_unbroken_one_does(method):
    saver = ModelCheckpoint("saved", "{epoch}", save_top_k=-1)
    first = DATA.callback(method=method, generator=None, metrics=["log_loss", "auc"])
    whole = run([first, saver], max_epochs=2, enable_checkpointing=True).logger
    assert torch.load("saved/epoch=0.ckpt", weights_only=True)["callbacks"][first.state_key]
    second = DATA.callback(method=method, generator=None, metrics=["log_loss", "auc"])
    rest = run([second], max_epochs=2, resume="saved/epoch=0.ckpt").logger
    assert rest.epochs("cvc_log_loss") == [1]
    assert all(rest[key] == whole[key][1:] for key in ("cvc_log_loss", "w_log_loss", "cvc_auc"))
    assert (second.generator.scores == first.generator.scores).all()


@pytest.mark.parametrize(
    ("saver", "names"),
    [
        ({"every_n_train_steps": 2}, ["step=6", "step=8"]),
        ({"save_on_train_epoch_end": False}, ["step=8"]),
    ],
    ids=["mid-epoch and last batch", "after validation"],
)
def test_twins_with_dropout_go_on_from_any_checkpoint(saver, names):
    saver = ModelCheckpoint("saved", "{step}", save_top_k=-1, **saver)
    whole = fit(DATA, [DATA.callback(), saver], enable_checkpointing=True).logger
    for name in names:
        stop = EarlyStopping("cvc_log_loss", patience=9)
        rest = fit(DATA, [DATA.callback(), stop], resume=f"saved/{name}.ckpt").logger
        assert rest["w_log_loss"][-1] == whole["w_log_loss"][-1]


class Stateless(Classifier):
    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.3)


def test_a_second_fit_goes_on_with_the_same_twins():
    callback = DATA.callback()
    trainer = fit(DATA, [callback], Stateless, max_epochs=2)
    assert pickle.loads(pickle.dumps(callback)).estimates.keys() == callback.estimates.keys()
    trainer.fit_loop.max_epochs = 4
    trainer.fit(trainer.lightning_module, DATA.loader(shuffle=True), DATA.loader(DATA.validation))
    whole = fit(DATA, [callback], Stateless, max_epochs=4)
    assert trainer.logger["w_log_loss"] == whole.logger["w_log_loss"]


def test_a_checkpoint_from_other_settings_is_refused():
    run([DATA.callback()], max_epochs=1).save_checkpoint("one.ckpt")
    for options, message in [
        ({"pairs": 3}, "other pairs: 1, not 3"),
        ({"seed": 1}, "other seed"),
        ({"method": "hot_start"}, "other method"),
    ]:
        with pytest.raises(ValueError, match=message):
            run([DATA.callback(**options)], resume="one.ckpt")


def test_only_a_method_without_history_can_join_late():
    run([], max_epochs=1).save_checkpoint("one.ckpt")
    with pytest.raises(ValueError, match="step 4, but CorrectedCV has no state"):
        run([DATA.callback()], resume="one.ckpt")
    late = run([DATA.callback(method="last_layer")], resume="one.ckpt").logger
    assert late["w_log_loss"] == run([DATA.callback(method="last_layer")]).logger["w_log_loss"][1:]
