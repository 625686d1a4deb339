import os
import sys
import types
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import FixedThresholdClassifier
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from torch import nn

import cvc_torch as cvc
from cvc_torch.cli import main
from cvc_torch.fitting.cache import entries, origins, store
from cvc_torch.fitting.cache.context import fingerprint_of
from cvc_torch.fitting.cache.fingerprint import Fingerprint, FingerprintError
from cvc_torch.fitting.cache.store import open_cache
from cvc_torch.fitting.progress import progress_bar, skip
from cvc_torch.fitting.running import run_fits
from cvc_torch.fitting.trouble import NOT_CONVERGED, describe_trouble
from cvc_torch.lightning import LightningLearner
from tests.fitting.toys import GROUP, X, Y, assert_same, mlp, trained_chunks, validate
from tests.helpers import codes
from tests.lightning.toys import Classifier

LOOP = cvc.NetLearner(mlp, epochs=1, batched=False)
FOREST = RandomForestClassifier(2, min_samples_leaf=8)


def fits_trained(learner, *data, **options):
    with trained_chunks() as sizes:
        result = validate(learner, *data, **options)
    return sum(sizes), result


def digest(value):
    return Fingerprint().add(value).digest()


def defined(source, name="f"):
    scope = {"__name__": "__main__"}
    exec(source, scope)
    return scope[name]


@pytest.mark.parametrize(
    ("learner", "options"),
    [
        (cvc.NetLearner(mlp, epochs=2, memory=10_000), {}),
        (LOOP, {"method": "hot_start"}),
        (cvc.NetLearner(mlp, epochs=2, mixed=True, batched=False), {}),
        (FOREST, {}),
        (cvc.Preprocessed(StandardScaler(), FOREST), {}),
        (cvc.GPBoostLearner(), {}),
        (LightningLearner(partial(Classifier, 4), epochs=1), {"cv": 2, "pairs": 1}),
    ],
    ids=["stack", "hot start", "mixed", "forest", "preprocessed", "gpboost", "lightning"],
)
def test_an_interrupted_run_goes_on_to_the_same_result(tmp_path, learner, options):
    total, expected = fits_trained(learner, **options)
    with trained_chunks(interrupt_after=2) as before, pytest.raises(KeyboardInterrupt):
        validate(learner, cache=tmp_path, **options)
    for left in (total - sum(before), 0):
        count, result = fits_trained(learner, cache=tmp_path, **options)
        # GPBoost has no chunks of its own, so the interrupt falls within a call of `fit_predict`.
        assert count == left + (left and isinstance(learner, cvc.GPBoostLearner))
        assert_same(result, expected)


def test_other_metrics_and_more_pairs_cost_only_the_new_fits(tmp_path):
    rule = FixedThresholdClassifier(LogisticRegression(), threshold=0.9)
    validate(rule, cache=tmp_path, metrics="log_loss")
    for options, new in [
        ({"metrics": ["auc", "accuracy"]}, 0),
        ({"metrics": "log_loss", "pairs": 5}, 6),
    ]:
        count, result = fits_trained(rule, cache=tmp_path, **options)
        assert count == new
        assert_same(result, expected := validate(rule, **options))
        assert result.warnings == expected.warnings
        assert ("own_rule" in codes(result)) == (new == 0)


def test_a_learner_that_reads_the_metrics_is_refitted_for_others():
    source = "class Own:\n def fit_predict(self, problem, fits): return problem.{}"
    for attribute, distinct in [("metrics", 2), ("family", 1)]:
        learner = defined(source.format(attribute), "Own")()
        problems = [cvc.Problem(X, cvc.Bernoulli(), metrics=(name,)) for name in ("auc", "f1")]
        assert len({fingerprint_of(learner, problem) for problem in problems}) == distinct


def test_any_change_is_refitted(tmp_path, monkeypatch):
    total, _ = fits_trained(LOOP, cache=tmp_path)
    moved, flipped = X.copy(), ~Y
    moved[40, 2] += 1e-9
    for learner, data, options in [
        (LOOP, [moved], {}),
        (LOOP, [X, Y, GROUP[::-1] // 2], {}),
        (LOOP, [], {"seed": 1}),
        (cvc.NetLearner(mlp, epochs=1, batched=False, lr=0.1), [], {}),
        (cvc.NetLearner(lambda: mlp(9), epochs=1, batched=False), [], {}),
    ]:
        with trained_chunks() as sizes, mock.patch.object(store, "skip") as skipped:
            validate(learner, *data, cache=tmp_path, **options)
        assert sizes
        assert not any(call.args[1] for call in skipped.call_args_list)
    # The twins of a given generator do not depend on the labels.
    count, result = fits_trained(LOOP, X, flipped, cache=tmp_path)
    assert count == total - 4
    assert_same(result, validate(LOOP, X, flipped))
    monkeypatch.setattr(origins, "_SAME_FITS_AS", "99")
    assert fits_trained(LOOP, cache=tmp_path)[0] == total


@pytest.mark.parametrize(
    "source",
    [
        "def f(): return {}",
        "WIDTH = {}\ndef f(): return [WIDTH for _ in 'a']",
        "def g(x={}): return x\ndef f(): return g()",
        "def g(*, x={}): return x\nf = lambda: g()",
        "f = (lambda width: lambda: width)({})",
        "class A:\n def m(self): return {}\nclass B(A): pass\nf = B()",
        "class A:\n @property\n def m(self): return {}\nf = A",
        "class A:\n @staticmethod\n def m(): return {}\nf = A",
        "class A:\n __slots__ = ['x']\nf = A(); f.x = {}",
        "class A:\n def __getstate__(self): return 0\nf = A(); f.x = {}",
        "import dataclasses\n@dataclasses.dataclass\nclass f:\n x: int = {}",
        "import enum\nclass A(enum.Enum):\n x = {}\nf = A.x",
        "import functools\n@functools.cache\ndef f(): return {}",
        "import functools\nf = functools.partial(int, base={})",
        "import torch\n@torch.no_grad()\ndef f(): return {}",
        "import torch\nf = [torch.relu, torch.tanh, torch.sin][{}]",
        "import torch\nf = torch.nn.LazyLinear({})",
        "import torch\nf = torch.nn.Dropout({} / 9)",
        "import torch\nf = torch.full((3, 2), {}).bfloat16().T",
        "import torch\nf = torch.eye(3).to_sparse() * {}",
        "import torch\nf = torch.ones(1).requires_grad_(); f.register_hook(lambda g: g * {})",
        "import types\nm = types.ModuleType('m'); m.x = {}\ndef f(): return m.x",
        "import types\nm = types.ModuleType('m'); m.x, m.y = {}, 0\ng = lambda a: a.x\n"
        "def f(): return m.y + g(m)",
        "import numpy\nf = numpy.random.default_rng({})",
        "import numpy\nf = numpy.array(['a', {}], object)",
        "import pandas\nf = pandas.DataFrame(dict(a=pandas.Categorical([{}]), b=['x']))",
        "f = frozenset(['a', 'b', {}]); f = [f]; f.append(f)",
    ],
)
def test_a_fingerprint_follows_the_value_and_not_the_layout_of_the_source(source):
    first, again, other = (
        digest(defined(prefix + source.format(value)))
        for prefix, value in [("", 1), ("# A comment.\n\n", 1), ("", 2)]
    )
    assert first == again != other


def test_a_fingerprint_follows_imports_files_and_items(tmp_path, monkeypatch):
    module = types.ModuleType("own_models")
    monkeypatch.setitem(sys.modules, "own_models", module)
    importing = defined("def f():\n from own_models import make\n return make()")
    weights = tmp_path / "weights"
    loading = cvc.NetLearner(lambda: torch.load(weights, weights_only=False))

    class OnDisk(torch.utils.data.Dataset):
        def __len__(self):
            return 2

        def __getitem__(self, row):
            return torch.tensor(float((tmp_path / "item").read_text()))

    seen = set()
    for value in (1, 2, 1):
        module.make = partial(mlp, value)
        torch.save(nn.Dropout(value / 9), weights)
        for name in ("item", "settings.json"):
            (tmp_path / name).write_text(str(value))
        seen |= {digest(importing), digest(tmp_path / "settings.json")}
        seen.add(fingerprint_of(loading, cvc.Problem(X, cvc.Bernoulli())))
        seen.add(fingerprint_of(LOOP, cvc.Problem(OnDisk(), cvc.Bernoulli())))
        seen.add(digest(sparse.csr_matrix([[0, value]])))
    assert len(seen) == 10


def test_a_learner_without_a_fingerprint_says_so_and_stores_nothing(tmp_path):
    widths = (8 for _ in iter(int, 1))
    learner = cvc.NetLearner(lambda: mlp(next(widths)), epochs=1, batched=False)
    with pytest.warns(cvc.CorrectionWarning, match="cache is not used for learner.*generator"):
        assert_same(validate(learner, cache=tmp_path), validate(LOOP))
    assert not list(tmp_path.iterdir())
    with pytest.raises(FingerprintError, match=r"calls globals\(\)"):
        digest(defined("def f(): return globals()['Net']"))


def test_the_folder_holds_no_inputs_even_where_they_are_the_embedding(tmp_path):
    linear, inputs = cvc.NetLearner(lambda: nn.Linear(4, 1), epochs=1), X.astype(np.float32)
    problem, rows = cvc.Problem(inputs, cvc.Bernoulli()), np.arange(72)
    fit = cvc.Fit(rows, 1.0 * Y, rows, 0, embed=True)
    for _ in range(2):
        cache = open_cache(tmp_path, linear, problem, "learner")
        np.testing.assert_array_equal(run_fits(linear, problem, [fit], cache)[0].embedding, inputs)
    (entry,) = tmp_path.glob("*/*")
    assert not any(row.tobytes() in entry.read_bytes() for row in inputs)


def test_damaged_entries_are_refitted(tmp_path):
    expected = validate(LOOP, cache=tmp_path)
    cut, flipped, empty, foreign, other, *_ = sorted(tmp_path.glob("*/*"))
    cut.write_bytes(cut.read_bytes()[:-3])
    flipped.write_bytes(flipped.read_bytes()[:-1] + bytes([flipped.read_bytes()[-1] ^ 1]))
    empty.write_bytes(b"")
    foreign.write_bytes(other.read_bytes())
    for left in (4, 0):
        count, result = fits_trained(LOOP, cache=tmp_path)
        assert count == left
        assert_same(result, expected)


def test_a_full_disk_costs_only_the_storing(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(cvc.CorrectionWarning, match="could not store.*No space") as caught:
        assert_same(validate(LOOP, cache=tmp_path), validate(LOOP))
    assert len(caught) == 1
    assert not list(tmp_path.glob("*/*"))


def test_version_1_of_the_format_stays_readable():
    content = (Path(__file__).parent / "chunk_v1.fits").read_bytes()
    plain, full = entries.decode(content, b"secret").values()
    assert (plain.values.tolist(), plain.trouble, plain.embedding) == ([0.5, -1], None, None)
    assert (full.values.tolist(), full.trouble) == ([[1, 2, 3]], "did not converge")
    assert (full.embedding.tolist(), full.embedding.dtype) == ([[4, 5]], np.float32)
    assert entries.decode(content, b"another") == {}
    assert entries.decode(content.replace(b"fits 1", b"fits 2"), b"secret") == {}


@pytest.mark.parametrize(
    ("cache", "error"), [(True, TypeError), ("", ValueError), (__file__, NotADirectoryError)]
)
def test_a_bad_folder_is_refused(cache, error):
    with pytest.raises(error, match=r"cache .*folder"):
        validate(LOOP, cache=cache)


def test_stored_fits_do_not_shorten_the_time_left():
    with progress_bar("Stage", 10, True) as advance:
        advance.bar.start_t -= 60
        skip(advance, 6)
        advance(1)
        assert "7/10 fits [01:00, 03:0" in str(advance.bar)


def test_the_command_and_compare_use_the_cache(tmp_path):
    pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "g": GROUP}).to_csv(tmp_path / "t.csv", index=False)
    command = f"evaluate {tmp_path / 't.csv'} --target y --groups g --folds 2 --cache".split()
    learners = {"a": cvc.NetLearner(mlp, epochs=1), "b": cvc.NetLearner(mlp, epochs=2)}
    options = {"effects": cvc.Clusters(GROUP), "family": "gaussian", "cv": 2, "cache": tmp_path}
    counts = []
    for _ in range(2):
        with trained_chunks() as sizes, warnings.catch_warnings():
            warnings.simplefilter("ignore", cvc.CorrectionWarning)
            assert main([*command, str(tmp_path / "new" / "folder")]) == 0
            cvc.compare(learners, X, X[:, 0], **options)
        counts.append(sum(sizes))
    assert counts[0] > counts[1] == 0


def test_the_offset_is_part_of_the_fingerprint():
    offsets = (None, np.zeros(len(X)), np.arange(len(X)) / 100)
    problems = [cvc.Problem(X, cvc.Poisson(), offset=offset) for offset in offsets]
    assert len({fingerprint_of(LOOP, problem) for problem in problems}) == 3


def test_slopes_times_and_targets_are_part_of_the_fingerprint():
    def effects():
        for values in np.random.default_rng(0).random((2, len(X), 2)):
            yield cvc.Clusters(GROUP, slopes=values)
            yield cvc.Temporal(GROUP + values[:, 0] / 2, block_size=2)
            yield cvc.Spatial(X[:, :2], targets=values)

    first, again = (
        [fingerprint_of(LOOP, cvc.Problem(X, cvc.Bernoulli(), (own,))) for own in effects()]
        for _ in range(2)
    )
    assert first == again and len(set(first)) == 6


def test_a_stored_trouble_keeps_its_code():
    content = entries.encode({"key": cvc.Scores(np.zeros(2), NOT_CONVERGED)}, b"secret")
    (own,) = describe_trouble([entries.decode(content, b"secret")["key"].trouble], "blocked")
    assert own.code == "not_converged"


@pytest.mark.parametrize("name", ["keep.tsv", "keep.txt", "keep.csv.gz", "keep.CSV", "keep"])
def test_an_edit_of_any_named_file_is_refitted(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    select = FunctionTransformer(lambda rows: rows[:, np.loadtxt(name, int)])
    learner, results = cvc.Preprocessed(select, LogisticRegression()), []
    for columns in ([1, 2], [0, 2]):
        np.savetxt(name, columns, "%d")
        results.append(validate(learner, cache="fits"))
    assert_same(results[1], validate(learner))
    assert results[0]["log_loss"].cv != results[1]["log_loss"].cv


def test_a_log_may_grow_and_any_text_is_harmless(tmp_path):
    values = [log := tmp_path / "train.log", "a\0b", "~\0", "x" * 5000, "", str(tmp_path)]
    before = digest(values)
    log.write_text("epoch 1")
    assert digest(values) == before


def test_hot_twins_are_refitted_for_other_real_labels(tmp_path):
    old = validate(LOOP, method="hot_start", cache=tmp_path)
    new = validate(LOOP, X, ~Y, method="hot_start", cache=tmp_path)
    assert_same(new, validate(LOOP, X, ~Y, method="hot_start"))
    assert new["log_loss"].correction != old["log_loss"].correction


def test_a_read_only_folder_serves_what_it_has(tmp_path, monkeypatch):
    def refuse(path):
        raise PermissionError("Read-only file system")

    expected = validate(LOOP, cache=tmp_path)
    # Permission bits do not hold back a superuser.
    monkeypatch.setattr(store, "_is_writable", lambda folder: False)
    monkeypatch.setattr(store, "replacing", refuse)
    count, result = fits_trained(LOOP, cache=tmp_path)
    assert count == 0
    assert_same(result, expected)
    with pytest.warns(cvc.CorrectionWarning, match="could not store.*Read-only"):
        assert fits_trained(LOOP, cache=tmp_path, pairs=3)[0] == 2
    for learner, folder in [(FOREST, tmp_path), (LOOP, tmp_path / "new")]:
        with trained_chunks() as sizes, pytest.raises(PermissionError, match="cannot be written"):
            validate(learner, cache=folder)
        assert not sizes
