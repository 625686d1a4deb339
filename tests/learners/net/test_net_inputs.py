import tracemalloc
import warnings
from collections import UserDict
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import Dataset, StackDataset, Subset, TensorDataset, default_collate

import cvc_torch as cvc
from cvc_torch.inputs import Fields, as_numeric, check_inputs, count_rows, take_rows
from cvc_torch.learners.net.feeding.feeder import Feeder
from tests.helpers import clustered, global_random_state
from tests.learners.net.plain_loop import SETTINGS, plain_loop

DATA = clustered(clusters=12)
X, Y, GROUP = torch.tensor(DATA.X).float(), torch.tensor(DATA.bernoulli), torch.tensor(DATA.group)
A, B = X[:, :2], X[:, 2:]
SEQUENCES = [row.repeat(1 + i % 4, 1) for i, row in enumerate(X)]
# Labels other than Y, as a twin's are.
FITS = [cvc.Fit(np.arange(n), 1.0 * (DATA.X[:n, 1] > 0), np.arange(60, 72), n) for n in (40, 59)]


def scores(make_net, inputs, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        problem = cvc.Problem(check_inputs(inputs, Y), cvc.Bernoulli())
        learner = cvc.NetLearner(make_net, **SETTINGS | options)
        assert learner.check(problem) == []
    return [s.values for s in learner.fit_predict(problem, FITS)]


def linear_on(inputs):
    return [plain_loop(One, fit, lambda net, rows: net(inputs[rows])) for fit in FITS]


class One(nn.Module):
    def __init__(self):
        super().__init__()
        self.head = nn.Linear(4, 1)

    def forward(self, x, labels=None):
        assert labels is None
        return self.head(x)


class Two(One):
    def forward(self, a, b):
        return self.head(torch.cat([a, b.reshape(len(b), -1)], 1))


class Masked(One):
    def forward(self, x, mask=None):
        return self.head(x if mask is None else x * mask)


class Keywords(One):
    def forward(self, **inputs):
        assert set(inputs) == {"a", "b"}
        return self.head(torch.cat([inputs["a"], inputs["b"]], 1))


class Whole(One):
    def forward(self, batch):
        assert len(batch) == 2
        return self.head(torch.cat(list(batch.values()) if isinstance(batch, dict) else batch, 1))


class Items(Dataset):
    def __init__(self, item):
        self.item = item

    def __len__(self):
        return len(X)

    def __getitem__(self, row):
        return self.item(row)


FORMS = {
    "tuple of one shape": (Two, (A, B)),
    "tuple of frame and array": (Two, (pd.DataFrame(DATA.X[:, :3]), DATA.X[:, 3])),
    "tuple as one argument": (Whole, (A, B)),
    "mapping": (Two, UserDict(b=B, a=A, unused=GROUP)),
    "mapping as one argument": (Whole, {"a": A, "b": B, "labels": Y}),
    "mapping with labels": (Keywords, {"a": A, "b": B, "labels": Y}),
    "tuple of rows": (One, tuple(X)),
    "list of rows": (One, X.tolist()),
    "items that are lists": (
        lambda: nn.Sequential(nn.Flatten(), One()),
        Items(lambda i: [A[i], B[i]]),
    ),
    "items that are series": (One, Items(lambda i: pd.Series(DATA.X[i], list("wxyz")))),
    "labelled": (One, TensorDataset(X, Y)),
    "labelled subset": (One, Subset(TensorDataset(X.flip(0), Y.flip(0)), range(71, -1, -1))),
    "label first": (One, TensorDataset(Y, X)),
    "label and id": (One, TensorDataset(X, Y, GROUP)),
    "one-hot": (One, TensorDataset(X, torch.eye(2)[Y])),
    "dummy labels": (One, TensorDataset(X, -torch.ones(72))),
    "labels of another task": (Masked, TensorDataset(X, GROUP)),
    "finer labels": (One, TensorDataset(X, Y + 2 * (GROUP % 2))),
    "named labels and paths": (One, Items(lambda i: (X[i], "ab"[Y[i]], f"{i}.png"))),
    "two inputs": (Two, TensorDataset(A, B)),
    "a number as input": (Two, TensorDataset(X[:, :3], X[:, 3])),
    "a number after the label": (Two, TensorDataset(X[:, :3], Y, X[:, 3])),
    "nested": (Two, Items(lambda i: ((A[i], B[i].numpy()), int(Y[i])))),
    "dict items": (One, StackDataset(image=X, label=Y)),
    "label under any name": (Keywords, StackDataset(a=A, b=B, diagnosis=Y)),
    "list of pairs": (One, list(zip(X, Y.tolist(), strict=True))),
    "list of dicts": (
        Keywords,
        [{"a": a, "b": b, "ill": y} for a, b, y in zip(A, B, Y, strict=True)],
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_x_trains_stacked_on_the_fits_labels(form):
    make_net, inputs = FORMS[form]
    np.testing.assert_allclose(scores(make_net, inputs, batched=True), linear_on(X), atol=1e-5)
    rows = take_rows(check_inputs(inputs, Y), np.array([5, 2]))
    assert count_rows(rows) == 2


class Pooled(One):
    def forward(self, x, lengths=None):
        lengths = (x != 0).any(2).sum(1) if lengths is None else lengths
        return self.head(x.sum(1) / lengths[:, None])


class Listed(One):
    def forward(self, sequences):
        return self.head(torch.stack([s.mean(0) for s in sequences]))


def labels_in_the_middle(items):
    sequences, labels = zip(*items, strict=True)
    codes = torch.tensor([{"no": 0, "yes": 1}[label] for label in labels])
    return [pad_sequence(sequences, True), codes, torch.tensor([len(s) for s in sequences])]


@pytest.mark.parametrize(
    ("make_net", "inputs", "collate_fn"),
    [
        (Pooled, SEQUENCES, lambda items: pad_sequence(items, True)),
        (Pooled, pd.Series(SEQUENCES, range(72, 0, -1)), lambda items: pad_sequence(items, True)),
        (Listed, SEQUENCES, list),
        (Pooled, Items(lambda i: (SEQUENCES[i], ("no", "yes")[Y[i]])), labels_in_the_middle),
        (One, [str(i) for i in range(72)], lambda texts: X[list(map(int, texts))]),
        (One, TensorDataset(X, Y), default_collate),
    ],
)
def test_ragged_items_go_through_the_collate_function(make_net, inputs, collate_fn):
    found = scores(make_net, inputs, collate_fn=collate_fn)
    np.testing.assert_allclose(found, linear_on(X), atol=1e-5)


def test_ragged_items_need_a_collate_function():
    with pytest.raises(
        ValueError, match=r"item 0 has \(1, 4\) and item 1 has \(2, 4\).*collate_fn"
    ):
        scores(Pooled, SEQUENCES)
    with pytest.raises(ValueError, match="rows of one shape"):
        as_numeric("X", check_inputs(SEQUENCES))


def test_a_labelled_batch_has_the_given_labels_in_the_loaders_form():
    rows, labels = np.array([3, 1]), [1.0, 0.0]
    _, y = Feeder(TensorDataset(X, Y[:, None]), One(), 8).labelled(rows, labels)
    torch.testing.assert_close(y, torch.tensor([[1], [0]]))
    batch = Feeder(Items(lambda i: {"x": X[i], "label": 7}), One(), 8).labelled(rows, labels)
    torch.testing.assert_close(batch, {"x": X[rows], "label": torch.tensor([1, 0])})
    feeder = Feeder(TensorDataset(A, B, Y), Two(), 8)
    batch = feeder.labelled(rows, labels, lambda x: (-x[0], 2 * x[1]))
    torch.testing.assert_close(batch, (-A[rows], 2 * B[rows], torch.tensor([1, 0])))


@pytest.mark.parametrize(
    "inputs",
    [
        TensorDataset(X, Y.flip(0)),
        Fields({"x": X, "labels": Y.flip(0)}),
        TensorDataset(X, torch.cat([1 - Y[:1], Y[1:]])),
        Items(lambda i: {"x": X[i], "labels": "ab"[Y[i - 1]]}),
    ],
)
def test_a_y_that_contradicts_the_datasets_labels_gets_a_warning(inputs):
    with pytest.warns(cvc.CorrectionWarning, match="y contradicts the labels inside X"):
        checked = check_inputs(inputs, Y)
    assert checked is inputs
    np.testing.assert_array_equal(as_numeric("X", checked), X)


def test_records_of_plain_values_stay_an_array():
    records = [
        {f"word{i % 5}": 1, "size": "ab"[y] if i % 2 else y} for i, y in enumerate(Y.tolist())
    ]
    assert check_inputs(records, Y).tolist() == records


def test_a_net_that_writes_to_its_inputs_leaves_the_items_alone():
    sequences = [s.clone() for s in SEQUENCES]
    scores(Listed, sequences, collate_fn=list, augment=lambda batch: [s.zero_() for s in batch])
    torch.testing.assert_close(sequences, SEQUENCES)


def test_parts_of_unequal_lengths_are_refused():
    with pytest.raises(ValueError, match=r"same number of rows, got \{0: 72, 1: 71\}"):
        check_inputs((A, B[1:]), Y)


@pytest.mark.parametrize("item", [lambda x: x, lambda x: {"x": x.numpy(), "label": 0}])
def test_a_dataset_that_augments_gets_a_warning(item):
    inputs = Items(lambda i: item(X[i].flip(0) if torch.rand(()) < 0.3 else X[i]))
    state = global_random_state()
    (warning,) = cvc.NetLearner(One).check(cvc.Problem(check_inputs(inputs, Y), cvc.Bernoulli()))
    assert warning.code == "random_items" and "augment=" in warning.advice
    assert global_random_state() == state


class Prepared(One):
    def __init__(self, prepare):
        super().__init__()
        self.prepare = prepare

    def forward(self, x):
        return self.head(self.prepare(x, self.training))


BYTES = (40 * X + 128).clamp(0, 255).byte()


@pytest.mark.parametrize(
    ("inputs", "prepare", "expected"),
    [
        (BYTES, lambda x, _: x if x.is_floating_point() else x / 255, BYTES / 255),
        (BYTES, lambda x, _: (x - 128) / 64, (BYTES.float() - 128) / 64),
        (BYTES.long(), lambda x, _: x / torch.tensor([99.5]).type_as(x), BYTES / 99.5),
        (BYTES.long(), lambda x, _: x / x.new_tensor([99.5]), BYTES / 99.5),
        (BYTES // 64, lambda x, _: x, (BYTES // 64).float()),
        (BYTES, lambda x, on: (x + 0 * torch.randn_like(x) if on else x) / 255, BYTES / 255),
        (X > 0, lambda x, _: torch.where(x, 1.0, -1.0), X.sign()),
        (DATA.X + 1e9, lambda x, _: (x - 1e9).float(), X),
    ],
    ids=[
        "own scaling",
        "overflow",
        "type_as",
        "new_tensor",
        "cast",
        "cast for training",
        "mask",
        "float64",
    ],
)
def test_a_dtype_is_left_alone_unless_the_net_needs_a_cast(inputs, prepare, expected):
    found = scores(lambda: Prepared(prepare), inputs)
    np.testing.assert_allclose(found, linear_on(expected), atol=1e-5)


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
def test_a_memmap_is_never_allocated_whole(dtype, tmp_path):
    images = np.memmap(tmp_path / "images", dtype, "w+", shape=(2**11, 2**13))
    learner = cvc.NetLearner(lambda: nn.Linear(2**13, 1))
    tracemalloc.start()
    try:
        learner.check(cvc.Problem(check_inputs(images), cvc.Bernoulli()))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < images.size / 4


def test_the_first_bad_cell_of_a_large_array_is_named():
    values = np.zeros((3000, 1000), np.float32)
    values[[1500, 2999], [7, 0]] = np.nan
    with pytest.raises(ValueError, match=r"has 2 NaN.*row 1500, column 7"):
        as_numeric("X", values)


def out_of_fold(make_net, inputs, forward, **options):
    """The predictions of cross_validate, and those of a plain loop on the same fits."""
    fits = []

    @dataclass(frozen=True)
    class Recording(cvc.NetLearner):
        def fit_predict(self, problem, own):
            fits.extend(own)
            return super().fit_predict(problem, own)

    # Whole batches, so that none is filled up.
    settings = SETTINGS | {"epochs": 2, "batch_size": 18, "lr": 0.02}
    result = cvc.cross_validate(
        Recording(make_net, **settings, **options),
        inputs,
        Y,
        effects=cvc.Clusters(DATA.group, shared=True),
        cv=np.arange(72) % 2,
        metrics="log_loss",
    )
    expected = np.full(72, np.nan)
    for fit in fits[:2]:
        held_out = ~np.isin(fit.test, fit.train)
        outputs = plain_loop(make_net, fit, forward, **settings)[held_out]
        expected[fit.test[held_out]] = outputs if outputs.ndim == 1 else np.diff(outputs)[:, 0]
    assert np.ptp(expected) > 0.01
    return result.predictions, expected


def test_a_residual_net_on_an_image_folder_with_augmentation(tmp_path):
    from PIL import Image
    from torchvision import datasets, models
    from torchvision.transforms import v2

    pixels = np.random.default_rng(0).integers(256, size=(72, 6, 6, 3), dtype=np.uint8)
    for row, label in enumerate(Y.tolist()):
        (tmp_path / str(label)).mkdir(exist_ok=True)
        Image.fromarray(pixels[row]).save(tmp_path / str(label) / f"{row:02}.png")
    folder = datasets.ImageFolder(tmp_path, v2.PILToTensor())
    folder = Subset(folder, np.argsort([path[-6:] for path, _ in folder.samples]).tolist())
    images = torch.tensor(pixels).permute(0, 3, 1, 2)

    def make_net():
        block = models.resnet.BasicBlock(3, 3)
        return nn.Sequential(
            v2.ToDtype(torch.float32, True), block, nn.Flatten(), nn.Linear(108, 2)
        )

    def forward(net, rows):
        return net(images[rows].flip(-1) if net.training else images[rows])

    found, expected = out_of_fold(make_net, folder, forward, augment=v2.RandomHorizontalFlip(1.0))
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_text_classifier_with_dynamic_padding():
    tokens = [[1 + (row * k) % 9 for k in range(2 + row % 5)] for row in range(72)]

    class Classifier(nn.Module):
        def __init__(self):
            super().__init__()
            self.embedding, self.head = nn.Embedding(10, 4), nn.Linear(4, 2)

        def forward(self, input_ids=None, attention_mask=None, labels=None, **kwargs):
            assert labels is None
            pooled = (self.embedding(input_ids) * attention_mask[..., None]).mean(1)
            return SimpleNamespace(logits=self.head(pooled))

    def pad(items):
        ids = pad_sequence([torch.tensor(item["input_ids"]) for item in items], True)
        labels = torch.tensor([item["label"] for item in items])
        return UserDict(input_ids=ids, attention_mask=(ids > 0).long(), labels=labels)

    items = [{"input_ids": ids, "label": y} for ids, y in zip(tokens, Y.tolist(), strict=True)]

    def forward(net, rows):
        return net(**{**pad([items[row] for row in rows]), "labels": None}).logits

    np.testing.assert_allclose(*out_of_fold(Classifier, items, forward, collate_fn=pad), atol=1e-5)


def test_an_image_and_table_net():
    images = BYTES.reshape(-1, 1, 2, 2)

    class Both(Two):
        def __init__(self):
            super().__init__()
            self.convolution = nn.Conv2d(1, 2, 2)

        def forward(self, image, table):
            assert image.dtype == torch.uint8
            return super().forward(self.convolution(image / 255).flatten(1), table)

    found, expected = out_of_fold(Both, (images, B.double()), lambda net, r: net(images[r], B[r]))
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("by_name", [False, True])
def test_a_graph_net_with_its_own_collate_function(by_name):
    class Graph(SimpleNamespace):
        def to(self, device):
            return self

    def join(graphs):
        sizes = torch.tensor([len(graph.x) for graph in graphs])
        return Graph(
            x=torch.cat([graph.x for graph in graphs]),
            adjacency=torch.block_diag(*(graph.adjacency for graph in graphs)),
            owner=torch.repeat_interleave(sizes),
            y=torch.stack([graph.y for graph in graphs]),
        )

    class GraphNet(One):
        def forward(self, batch):
            assert batch.y is None
            nodes = self.head(batch.adjacency @ batch.x)
            return torch.zeros(batch.owner.max() + 1, 1).index_add(0, batch.owner, nodes)

    class ByName(GraphNet):
        def forward(self, x, adjacency, owner, y=None):
            return super().forward(Graph(x=x, adjacency=adjacency, owner=owner, y=y))

    graphs = [
        Graph(x=x, adjacency=torch.ones(len(x), len(x)).tril(), y=y)
        for x, y in zip(SEQUENCES, Y, strict=True)
    ]

    def forward(net, rows):
        batch = Graph(**vars(join([graphs[row] for row in rows])) | {"y": None})
        return GraphNet.forward(net, batch)

    found, expected = out_of_fold(ByName if by_name else GraphNet, graphs, forward, collate_fn=join)
    np.testing.assert_allclose(found, expected, atol=1e-5)
    assert [graph.y for graph in graphs] == Y.tolist()
