"""A fit goes on from a checkpoint that holds any layout of the callback's state.

The code of each version wrote its checkpoints after two epochs of `train`, and the values that it
logged in the next two.
"""

import json
import math
from pathlib import Path

import pytest
import torch
from sklearn.metrics import log_loss

import cvc_torch as cvc
from tests.lightning.toys import Classifier, clustered, fit

HERE = Path(__file__).parent
DATA = clustered()


def without_dropout():
    module = Classifier()
    module.net[3].p = 0
    # Before BatchNorm its gradient is only rounding noise, which Adam would blow up.
    module.net[0].bias.requires_grad_(False)
    return module


def train(method, slopes=None, **options):
    effects = cvc.Clusters(DATA.groups, slopes=slopes)
    callback = DATA.callback(method=method, effects=effects, generator=None, pairs=2)
    return fit(DATA, [callback], without_dropout, loader=DATA.loader(), **options)


@pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning")
@pytest.mark.parametrize("method", ["refit", "last_layer"])
def test_a_fit_goes_on_as_it_did_in_the_release(method, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    expected = json.loads((HERE / "callback_v1_logged.json").read_text("utf-8"))[method]
    logged = train(method, max_epochs=4, resume=HERE / f"callback_v1_{method}.ckpt").logger
    assert logged.epochs("cvc_log_loss") == [2, 3]
    for key, values in expected.items():
        assert logged[key] == pytest.approx(values, abs=2e-3), key


@pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning")
def test_version_2_goes_on_with_its_blocked_fits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    expected = json.loads((HERE / "callback_v2_logged.json").read_text("utf-8"))
    trainer = train("refit", max_epochs=4, resume=HERE / "callback_v2_refit.ckpt")
    for key, values in expected.items():
        assert trainer.logger[key] == pytest.approx(values, abs=2e-3), key
    assert math.isfinite(trainer.callbacks[0].estimates["log_loss"].blocked)


@pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning")
def test_version_3_goes_on_with_its_slopes_and_blocked_scores(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = HERE / "callback_v3_refit.ckpt"
    (state,) = torch.load(path, weights_only=True)["callbacks"].values()
    assert state["version"] == 3
    # The last of these epochs is the last that the stored blocked fits reached.
    trainer = train("refit", DATA.X[:, 1], max_epochs=4, resume=path)
    for key, values in json.loads((HERE / "callback_v3_logged.json").read_text("utf-8")).items():
        assert trainer.logger[key] == pytest.approx(values, abs=2e-3), key
    callback = trainer.callbacks[0]
    for name in ("scores", "variances", "slope_variances"):
        assert getattr(callback.generator, name).tolist() == state["generator"][name].tolist()
    blocked = log_loss(DATA.y[sorted(DATA.validation)], state["blocked"]["scores"][3].sigmoid())
    assert callback.estimates["log_loss"].blocked == pytest.approx(blocked)


class Line(Classifier):
    def __init__(self):
        super().__init__()
        self.net = torch.nn.Linear(6, 1)

    def loss(self, batch):
        return torch.nn.functional.mse_loss(self(batch[0]), batch[1])


def train_on_amounts(**options):
    data = clustered("gaussian")
    data.y = (data.y / 2).exp()
    generator = cvc.Generator([2.0] * len(data.y), [2.0, 2.0])
    callback = data.callback(family="gaussian", generator=generator, pairs=1)
    return fit(data, [callback], Line, loader=data.loader(), **options)


@pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning")
@pytest.mark.parametrize("version", [3, 4])
def test_twins_of_amounts_go_on_with_the_labels_that_they_began_with(version):
    logged = json.loads((HERE / "callback_amounts_logged.json").read_text("utf-8"))
    assert logged["3"] != pytest.approx(logged["4"], abs=0.01)
    trainer = train_on_amounts(max_epochs=4, resume=HERE / f"callback_v{version}_amounts.ckpt")
    assert trainer.logger["w_squared_error"] == pytest.approx(logged[str(version)], abs=2e-3)
    assert trainer.callbacks[0].state_dict()["keeps_sign"] == (version == 4)
