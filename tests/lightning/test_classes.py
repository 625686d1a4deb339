"""Several classes and metrics by name, on windows of six channels and with no adapter code."""

import lightning.pytorch as pl
import numpy as np
import pytest
import torch
from sklearn import metrics
from torch import nn
from torch.nn import functional

import cvc_torch as cvc
from cvc_torch.generator.copula import look_alikes
from cvc_torch.lightning import CorrectedCV, LightningLearner
from tests.lightning.toys import Classifier, Data, clustered, fit

NAMES = ["log_loss", "accuracy", "f1_macro"]


def windows(people=24, size=10):
    """Each person has a posture of their own, and their own favourite activities."""
    rng = np.random.default_rng(0)
    person = np.repeat(np.arange(people), size)
    logits = 2.5 * rng.normal(size=(people, 4))[person]
    y = (logits + rng.gumbel(size=logits.shape)).argmax(1)
    X = 2 * rng.normal(size=(people, 6, 1))[person] + rng.normal(size=(len(y), 6, 128))
    validation = np.sort(rng.permutation(len(y))[:60])
    return Data(torch.tensor(X).float(), torch.tensor(y), person, validation, None)


pytestmark = pytest.mark.usefixtures("few_refits")
DATA = windows()


class Activities(pl.LightningModule):
    def __init__(self, classes=4):
        super().__init__()
        self.net = nn.Sequential(
            nn.Conv1d(6, 16, 8, stride=8),
            nn.ReLU(),
            nn.AdaptiveAvgPool1d(1),
            nn.Flatten(),
            nn.Linear(16, classes),
        )

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch):
        return functional.cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch):
        self.log("val_loss", self.training_step(batch))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.03)


@pytest.mark.parametrize("method", ["refit", "hot_start"])
def test_the_callback_logs_scikit_learns_metrics_and_corrects_them(method):
    names = np.array(["lie", "run", "sit", "walk"])[DATA.y]
    options = {
        "family": "categorical",
        "metrics": NAMES,
        "method": method,
        "hot_start_epochs": 2,
        "pairs": 1,
    }
    effects = cvc.Clusters(DATA.groups)
    callback = CorrectedCV(DATA.X, names, effects=effects, validation=DATA.validation, **options)
    trainer = fit(DATA, [callback], Activities)
    history, truth = trainer.logger, DATA.y[DATA.validation]
    predicted = trainer.model.eval()(DATA.X[DATA.validation]).argmax(1)
    assert history["cv_log_loss"] == pytest.approx(history["val_loss"], rel=1e-5)
    assert history["cv_accuracy"][-1] == pytest.approx(metrics.accuracy_score(truth, predicted))
    assert history["cv_f1_macro"][-1] == pytest.approx(
        metrics.f1_score(truth, predicted, average="macro")
    )
    assert history["w_log_loss"][-1] > 0 > max(history[f"w_{name}"][-1] for name in NAMES[1:])


@pytest.mark.filterwarnings("ignore::cvc_torch.DisagreementWarning")
@pytest.mark.parametrize("method", ["refit", "hot_start"])
def test_the_learner(method):
    # On one batch of all the rows, both learners take the same steps from the same weights.
    recipe = {"epochs": 3, "batch_size": 240, "hot_start_epochs": 1}
    learners = {
        "module": LightningLearner(Activities, **recipe),
        "net": cvc.NetLearner(lambda: Activities().net, lr=0.03, **recipe),
    }
    options = {"family": "categorical", "method": method, "cv": 2, "pairs": 2}
    both = cvc.compare(learners, DATA.X, DATA.y, effects=cvc.Clusters(DATA.groups), **options)
    own, other = (both[name]["log_loss"] for name in learners)
    expected = functional.cross_entropy(torch.tensor(both["module"].predictions), DATA.y).item()
    assert own.cv == pytest.approx(expected)
    assert own.correction == pytest.approx(other.correction, rel=0.01) != 0


def test_what_cannot_work_with_classes_is_refused():
    with pytest.raises(ValueError, match=r"last_layer.*'refit'"):
        fit(DATA, [DATA.callback(family="categorical", method="last_layer")], Activities)
    with pytest.raises(ValueError, match="one logit for each of the 4 classes"):
        fit(DATA, [DATA.callback(family="categorical")], lambda: Activities(5))
    with pytest.raises(ValueError, match="family='categorical'"):
        fit(DATA, [DATA.callback()], Activities)


@pytest.mark.parametrize("method", ["refit", "hot_start", "last_layer"])
def test_two_logits_are_read_as_their_difference(method):
    class TwoLogits(Classifier):
        def __init__(self):
            super().__init__()
            self.net[4] = nn.Linear(16, 2)

        def loss(self, batch):
            return functional.cross_entropy(self(batch[0]), batch[1].long())

    data = clustered(clusters=10, pairs=1, metrics="log_loss")
    own, given = (
        fit(data, [data.callback(method=method, scores=scores)], TwoLogits, max_epochs=1).logger
        for scores in (None, lambda module, x: module(x).diff(dim=1))
    )
    assert own["cv_log_loss"] == pytest.approx(own["val_loss"], rel=1e-5)
    assert own["w_log_loss"] == pytest.approx(given["w_log_loss"], rel=1e-4) != [0]


def test_the_blocked_copies_give_the_generator_their_embedding(monkeypatch):
    received, as_points = [], look_alikes.as_points

    def recorded(features, **options):
        if features.ndim == 2:
            received.append(features.shape)
        return as_points(features, **options)

    monkeypatch.setattr(look_alikes, "as_points", recorded)
    fit(DATA, [DATA.callback(family="categorical", pairs=1)], Activities, max_epochs=1)
    assert {units for _, units in received} == {16}
    assert sum(rows for rows, _ in received) == len(DATA.y)
