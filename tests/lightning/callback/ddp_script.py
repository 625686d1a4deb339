"""Two processes on the CPU. Each saves what it saw in the folder."""

import os

import lightning.pytorch as pl
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

from tests.lightning.copies.test_module_copy import Shadow
from tests.lightning.toys import LEAN, clustered, fit, same_weights


class Watching(pl.Callback):
    def __init__(self):
        self.values = []

    def on_validation_end(self, trainer, pl_module):
        if not trainer.sanity_checking:
            self.values.append([trainer.callback_metrics[key].item() for key in KEYS])


KEYS = ("cvc_log_loss", "w_log_loss", "cvc_auc")


def main(rank, port, folder):
    os.chdir(folder)
    os.environ.update(
        MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port), WORLD_SIZE="2", LOCAL_RANK=str(rank)
    )
    data = clustered(**LEAN | {"metrics": ["log_loss", "auc"]})
    ddp = {"strategy": "ddp", "devices": 2, "logger": False}

    def run(*callbacks, **options):
        return fit(data, list(callbacks), loader=data.loader(batch_size=16), **ddp | options)

    shadow, watching, resumed = Shadow(follow=False), Watching(), Watching()
    plain = run(shadow, max_epochs=3, accumulate_grad_batches=2).lightning_module
    saver = ModelCheckpoint("saved", "{epoch}", monitor="cvc_log_loss", save_top_k=-1)
    options = {"max_epochs": 3, "accumulate_grad_batches": 2}
    callback = data.callback(generator=None)
    trainer = run(callback, watching, saver, enable_checkpointing=True, **options)
    run(data.callback(generator=None), resumed, resume="saved/epoch=1.ckpt", **options)
    stop, cheap = EarlyStopping("cvc_log_loss", patience=1), {}
    run(data.callback(), stop, max_epochs=40)
    for method in ("last_layer", "hot_start"):
        run(own := data.callback(method=method), max_epochs=2)
        cheap[method] = own.estimates["log_loss"].correction
    seen = {
        "untouched": same_weights(plain, trainer.lightning_module),
        "model": [weight.detach() for weight in plain.net[2:].parameters()],
        "copy": [weight.detach() for weight in shadow.copy.module.net[2:].parameters()],
        "values": watching.values,
        "resumed": resumed.values,
        "stopped": stop.stopped_epoch,
        "cheap": cheap,
    }
    torch.save(seen, f"process{trainer.global_rank}.pt")
