"""The callback on a simulated accelerator that has no float64."""

import lightning.pytorch as pl
import pytest
from torch import nn

from cvc_torch import seeding
from cvc_torch.lightning import batches
from cvc_torch.lightning.checks import steps as step_check
from cvc_torch.lightning.copies import isolation, module_copy
from tests.lightning.toys import Classifier, clustered, fit
from tests.nn.accelerator import DEVICE, accelerator

DATA = clustered(clusters=10)


class Simulated(pl.accelerators.CPUAccelerator):
    def setup_device(self, device):
        pass


def test_the_correction_is_the_cpus_and_a_hook_gets_batches_before_they_move(monkeypatch):
    # The simulated device has no generator of its own.
    for module in (batches, isolation, module_copy, step_check):
        monkeypatch.setattr(module, "seeded_globals", lambda s, _=None: seeding.seeded_globals(s))
    seen = set()

    class Hooked(Classifier):
        def __init__(self):
            super().__init__()
            self.net = nn.Sequential(nn.Linear(6, 4), nn.ReLU(), nn.Linear(4, 1))

        def training_step(self, batch):
            seen.add(("step", batch[0].device.type))
            return self.loss(batch)

        def on_before_batch_transfer(self, batch, dataloader_idx):
            seen.add(("hook", batch[0].device.type))
            return batch

    def correction(**options):
        callback = DATA.callback(batch=lambda x, y, rows: [x, y], scores=lambda m, x: m(x), pairs=1)
        fit(DATA, [callback], Hooked, validate=False, max_epochs=1, logger=False, **options)
        return callback.estimates["log_loss"].correction

    with accelerator():
        strategy = pl.strategies.SingleDeviceStrategy(DEVICE)
        remote = correction(accelerator=Simulated(), strategy=strategy)
    assert seen == {("hook", "cpu"), ("step", DEVICE.type)}
    assert remote == pytest.approx(correction(), rel=1e-4)
