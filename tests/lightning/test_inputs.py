"""The user's data as they are, through the learner and the callback, against a plain loop."""

import copy
from collections import UserDict
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn
from torch.nn import functional
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, Subset, TensorDataset
from torchvision.datasets import ImageFolder
from torchvision.transforms import v2

import cvc_torch as cvc
from cvc_torch.fitting.running import run_fits
from cvc_torch.lightning import CorrectedCV, LightningLearner
from cvc_torch.lightning.learner.fit_data import shuffled
from cvc_torch.seeding import derive_seed, seeded_globals
from tests.lightning.toys import LEAN, QUIET, Classifier, clustered, pl, same_weights

DATA = clustered(clusters=10)
X, Y = DATA.X, DATA.y.long()
pytestmark = pytest.mark.filterwarnings("error::cvc_torch.CorrectionWarning")


class Base(pl.LightningModule):
    """Two logits. A subclass says by `unpack` how its batches hold the logits and labels."""

    def training_step(self, batch):
        return functional.cross_entropy(*self.unpack(batch))

    def validation_step(self, batch):
        logits, labels = self.unpack(batch)
        self.log("val_loss", functional.cross_entropy(logits, labels), batch_size=len(labels))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.02)


@dataclass
class Case:
    """`items` and `collate` are what the user's own loader has."""

    module: Any
    X: Any
    items: Any
    collate: Any = torch.utils.data.default_collate
    augment: Any = None
    y: Any = Y

    @property
    def options(self):
        if self.augment is not None:
            return {"augment": self.augment}
        return {} if self.collate is Case.collate else {"collate_fn": self.collate}

    def training_batch(self, items):
        batch = self.collate(items)
        return batch if self.augment is None else [self.augment(batch[0]), batch[1]]


def images(folder):
    class Convolutional(Base):
        def __init__(self):
            super().__init__()
            self.net = nn.Sequential(
                v2.ToDtype(torch.float32, scale=True),
                # A bias here would have only rounding noise for a gradient.
                nn.Conv2d(3, 4, 2, bias=False),
                nn.BatchNorm2d(4),
                nn.Flatten(),
                nn.Linear(8, 2),
            )

        def forward(self, x):
            return self.net(x)

        def unpack(self, batch):
            return self(batch[0]), batch[1]

    for row, (x, label) in enumerate(zip(X, Y, strict=True)):
        (folder / "ab"[label]).mkdir(exist_ok=True)
        pixels = (128 + 30 * x).byte().view(2, 3).numpy()
        Image.fromarray(pixels).save(folder / "ab"[label] / f"{row:02}.png")
    data = ImageFolder(folder, v2.PILToTensor())
    return Case(Convolutional, data, data, augment=v2.RandomHorizontalFlip(), y=data.targets)


def text(folder):
    class Text(Base):
        def __init__(self):
            super().__init__()
            self.words, self.head = nn.Embedding(12, 4), nn.Linear(4, 2)

        def forward(self, input_ids, attention_mask, labels=None):
            summed = (self.words(input_ids) * attention_mask[..., None]).sum(1)
            return SimpleNamespace(logits=self.head(summed / attention_mask.sum(1, True)))

        def unpack(self, batch):
            return self(**batch).logits, batch["labels"]

    def pad(items):
        ids = pad_sequence([torch.tensor(item["input_ids"]) for item in items], True, 1)
        labels = torch.tensor([item["label"] for item in items])
        return UserDict(input_ids=ids, attention_mask=(ids != 1).long(), labels=labels)

    tokens = (X + 6).clamp(2, 11).long().tolist()
    items = [{"input_ids": t[: 3 + i % 4], "label": int(Y[i])} for i, t in enumerate(tokens)]
    return Case(Text, items, items, pad)


class TwoInputs(Base):
    def __init__(self):
        super().__init__()
        self.image, self.head = nn.Conv2d(1, 3, 2), nn.Linear(5, 2)

    def forward(self, image, table):
        return self.head(torch.cat([self.image(image).flatten(1).tanh(), table], 1))

    def unpack(self, batch):
        image, table, y = batch
        return self(image, table), y


IMAGE, TABLE = X[:, :4].reshape(-1, 1, 2, 2), X[:, 4:]


def image_and_table(folder):
    return Case(TwoInputs, (IMAGE, TABLE), TensorDataset(IMAGE, TABLE, Y))


def labelled_tensors(folder):
    return Case(TwoInputs, *[TensorDataset(IMAGE, TABLE, Y)] * 2)


def nested(folder):
    class Nested(TwoInputs):
        def unpack(self, batch):
            (image, table), y = batch
            return self(image, table), y

    return Case(Nested, (IMAGE, TABLE), list(zip(zip(IMAGE, TABLE, strict=True), Y, strict=True)))


def mapping(folder):
    class Named(TwoInputs):
        def unpack(self, batch):
            return self(batch["image"], batch["table"]), batch["outcome"]

    items = torch.utils.data.StackDataset(image=IMAGE, table=TABLE, outcome=Y)
    return Case(Named, {"image": IMAGE, "table": TABLE}, items)


class Graph(SimpleNamespace):
    def to(self, *args, **kwargs):
        moved = {k: v if v is None else v.to(*args, **kwargs) for k, v in vars(self).items()}
        return Graph(**moved)


def graphs(folder):
    class Passing(Base):
        def __init__(self):
            super().__init__()
            self.node, self.head = nn.Linear(1, 4), nn.Linear(4, 2)

        def forward(self, graph):
            nodes = torch.tanh(graph.links @ self.node(graph.x))
            return self.head(graph.members @ nodes)

        def unpack(self, batch):
            return self(batch), batch.y

    def join(items):
        return Graph(
            x=torch.cat([item.x for item in items]),
            links=torch.block_diag(*(item.links for item in items)),
            members=torch.block_diag(*(torch.ones(1, len(item.x)) for item in items)),
            y=torch.stack([item.y for item in items]),
        )

    nodes = [x[: 3 + row % 4, None] for row, x in enumerate(X)]
    items = [Graph(x=x, links=(x * x.T > 0).float(), y=y) for x, y in zip(nodes, Y, strict=True)]
    return Case(Passing, items, items, join)


def sequences(folder):
    class Summing(Base):
        def __init__(self):
            super().__init__()
            self.head = nn.Linear(1, 2)

        def forward(self, x):
            return self.head(x.sum(1))

        def unpack(self, batch):
            return self(batch[0]), (batch[1] + 1) // 2

    def pad(items):
        return pad_sequence([x for x, _ in items], True), torch.stack([y for _, y in items])

    items = [(x[: 3 + row % 4, None], 2 * Y[row] - 1) for row, x in enumerate(X)]
    return Case(Summing, items, items, pad, y=2 * Y - 1)


CASES = [images, text, image_and_table, labelled_tensors, nested, mapping, graphs, sequences]


def plain_loop(case, train, test, seed):
    with seeded_globals(seed):
        module = case.module()
    optimizer = module.configure_optimizers()
    with seeded_globals(derive_seed(seed, "training")):
        for epoch in range(2):
            for positions in shuffled(len(train), 20, seed, epoch):
                optimizer.zero_grad()
                batch = case.training_batch([case.items[row] for row in train[positions]])
                module.training_step(batch).backward()
                optimizer.step()
    logits = module.eval().unpack(case.collate([case.items[row] for row in test]))[0]
    return logits.diff()[:, 0].detach()


@pytest.mark.parametrize("make", CASES)
def test_the_learner_scores_as_a_plain_loop(make, tmp_path):
    case = make(tmp_path)
    labels = cvc.Bernoulli().encode(case.y)
    problem = cvc.Problem(case.X, cvc.Bernoulli(), classes=labels.classes)
    learner = LightningLearner(case.module, epochs=2, batch_size=20, **case.options)
    assert learner.check(problem) == []
    train, test = DATA.train, DATA.validation
    own = labels.values[train]
    real, flipped = run_fits(learner, problem, [cvc.Fit(train, y, test, 3) for y in (own, 1 - own)])
    np.testing.assert_allclose(real.values, plain_loop(case, train, test, 3), atol=1e-5)
    assert np.abs(real.values - flipped.values).mean() > 0.01


def fitted(case, *, watched=True, validation=DATA.validation):
    options = {"validation": validation, "generator": DATA.generator, **LEAN, **case.options}
    callback = CorrectedCV(case.X, case.y, effects=cvc.Clusters(DATA.groups), **options)
    training = DataLoader(Subset(case.items, DATA.train), 20, True, collate_fn=case.training_batch)
    held = DataLoader(Subset(case.items, DATA.validation), 16, collate_fn=case.collate)
    with seeded_globals(0):
        trainer = pl.Trainer(callbacks=[callback] * watched, max_epochs=1, **QUIET)
        trainer.fit(case.module(), training, held)
    return trainer


@pytest.mark.parametrize("make", CASES)
def test_the_callback_scores_as_the_validation_loop(make, tmp_path):
    case = make(tmp_path)
    trainer = fitted(case)
    logged = trainer.callback_metrics
    assert logged["cv_log_loss"] == pytest.approx(logged["val_loss"].item(), rel=1e-5)
    assert logged["w_log_loss"] != 0
    assert same_weights(trainer.model, fitted(case, watched=False).model)


@pytest.mark.parametrize("make", [text, graphs])
def test_a_wrong_split_of_ragged_items(make, tmp_path):
    with pytest.raises(ValueError, match="validation loader yields row"):
        fitted(make(tmp_path), validation=DATA.train[::3])


def test_the_embedding_is_what_the_last_layer_receives():
    fit = cvc.Fit(DATA.train, DATA.y[DATA.train].double().numpy(), np.arange(80), 0, embed=True)
    trained = LightningLearner(Classifier, epochs=1).train_one(cvc.Problem(X, cvc.Bernoulli()), fit)
    expected = trained.module.eval().net[:4](X).detach()
    np.testing.assert_allclose(trained.scores.embedding, expected, atol=1e-6)


def test_a_dataset_that_augments_is_pointed_out():
    class Random(TensorDataset):
        def __getitem__(self, row):
            return X[row] + torch.randn(6)

    (warning,) = LightningLearner(Classifier).check(cvc.Problem(Random(X), cvc.Bernoulli()))
    assert warning.code == "random_items"


@pytest.mark.parametrize(
    "batch",
    [
        lambda x, y, rows: TensorDataset(X, DATA.y)[rows],
        lambda x, y, rows: Graph(x=x + torch.randn(6), y=DATA.y[rows].tolist()),
    ],
)
def test_a_batch_that_ignores_its_labels_is_refused(batch):
    with pytest.raises(ValueError, match="batch= gives the same batch whatever its argument y"):
        LightningLearner(Classifier, batch=batch).check(cvc.Problem(X, cvc.Bernoulli()))


def test_a_batch_may_hold_its_labels_in_any_form():
    learner = LightningLearner(Classifier, batch=lambda x, y, rows: Graph(x=x, y=y.tolist()))
    assert learner.check(cvc.Problem(X, cvc.Bernoulli())) == []


def test_copies_of_a_trained_module_are_pointed_out():
    rows, problem = np.arange(80), cvc.Problem(X, cvc.Bernoulli())
    fit = cvc.Fit(rows, DATA.y.double().numpy(), rows, 0)
    with seeded_globals(0):
        untrained = Classifier()
    trained = LightningLearner(Classifier, epochs=40).train_one(problem, fit).module
    first, second = (
        run_fits(LightningLearner(lambda m=m: copy.deepcopy(m), epochs=1), problem, [fit])[0]
        for m in (untrained, trained)
    )
    assert first.trouble is None and "already predict the labels" in second.trouble
