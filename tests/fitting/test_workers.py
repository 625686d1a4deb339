import os
import pickle
import signal
import tempfile
import threading
import time
import tracemalloc
from functools import partial
from unittest import mock

import joblib
import numpy as np
import pytest
import torch
from sklearn.preprocessing import FunctionTransformer
from torch import nn

import cvc_torch as cvc
from cvc_torch.fitting import parallel
from cvc_torch.fitting.cache.store import open_cache
from cvc_torch.fitting.device_turns import DeviceTurns
from cvc_torch.fitting.running import run_fits
from cvc_torch.fitting.shipping.packing import pack, unpack
from cvc_torch.learners.net import trainer
from cvc_torch.learners.net.stacking import substacks
from cvc_torch.lightning import LightningLearner
from tests.fitting.toys import IMAGES, X, Y, cnn, mlp
from tests.lightning.toys import Classifier

ROWS = np.arange(72)
FITS = [cvc.Fit(ROWS[k:], 1.0 * Y[k:], ROWS, k) for k in range(4)]


def scores(learner, inputs, **options):
    found = learner.fit_predict(cvc.Problem(inputs, cvc.Bernoulli(), **options), FITS)
    return np.array([own.values for own in found])


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_workers_give_the_local_scores_from_a_memmap(tmp_path, two_threads):
    np.save(tmp_path / "images.npy", IMAGES)
    mapped = np.load(tmp_path / "images.npy", mmap_mode="r")

    def make_net():
        (tmp_path / f"{os.getpid()}.pid").touch()
        return cnn()

    learner = partial(cvc.NetLearner, make_net, epochs=2, batch_size=16)
    expected = scores(learner(), IMAGES)
    np.testing.assert_array_equal(scores(learner(device=["cpu", "cpu"]), mapped), expected)
    assert len(list(tmp_path.glob("*.pid"))) > 1
    wrapped = cvc.Preprocessed(FunctionTransformer(), learner())
    np.testing.assert_array_equal(scores(wrapped, IMAGES, n_jobs=2), expected)
    torch.set_default_dtype(torch.float64)
    try:
        np.testing.assert_array_equal(
            scores(learner(), IMAGES, n_jobs=2), scores(learner(), IMAGES)
        )
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("fault", ["lock", "deleted file"])
def test_what_cannot_travel_trains_here_with_a_warning(tmp_path, fault):
    np.save(tmp_path / "x.npy", X)
    mapped, held = np.load(tmp_path / "x.npy", "r"), threading.Lock() if fault == "lock" else 1
    learner = cvc.NetLearner(lambda: held and mlp(), epochs=1, batched=False)
    if fault == "deleted file":
        (tmp_path / "x.npy").unlink()
    with pytest.warns(cvc.CorrectionWarning, match="in this process alone.*(lock|x.npy)"):
        found = scores(learner, mapped, n_jobs=2)
    np.testing.assert_array_equal(found, scores(learner, X))


@pytest.mark.parametrize("order", "CF")
def test_any_view_of_a_memmap_travels_as_its_files_name(tmp_path, order):
    path = tmp_path / "x.npy"
    np.save(path, np.arange(10**6, dtype=np.int32).reshape(1000, -1, order=order))
    mapped = np.load(path, mmap_mode="c")
    for view in (mapped, np.asarray(mapped)[900:7:-3, 5:], mapped.T, mapped[3]):
        pieces = pack({"inside": view})
        assert sum(map(len, pieces)) < 2000
        np.testing.assert_array_equal(unpack(pieces)["inside"], view)
    mapped[500, 501] = -1
    with pytest.raises(pickle.PicklingError, match="changes that its file lacks"):
        pack(mapped)
    pieces = pack(np.load(path, mmap_mode="r"))
    np.lib.format.open_memmap(path, "r+")[:] = 0
    with pytest.raises(ValueError, match="sees other values"):
        unpack(pieces)


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
def test_a_memmap_is_never_copied_whole(tmp_path, dtype):
    rows = 2**25 // 1024 // np.dtype(dtype).itemsize
    mapped = np.lib.format.open_memmap(tmp_path / "x.npy", "w+", dtype, (rows, 1024))
    learner = cvc.NetLearner(lambda: nn.Linear(1024, 1), epochs=1)
    problem = cvc.Problem(mapped, cvc.Bernoulli())
    learner.fit_predict(problem, FITS[:1])
    tracemalloc.start()
    learner.check(problem)
    run_fits(learner, problem, FITS, open_cache(tmp_path, learner, problem, "learner"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < mapped.nbytes / 3


def test_large_arrays_and_tensors_are_pieces_of_their_own():
    tensor = torch.from_numpy(IMAGES)
    first, *rest = pack([lambda: tensor[:70], tensor[:70], IMAGES], omitted=IMAGES)
    assert len(first) < 2000
    assert all(np.shares_memory(piece, IMAGES) for piece in rest)
    function, part, left_out = unpack([first, *rest], "X")
    assert left_out == "X"
    assert torch.equal(function(), part)


def test_a_free_device_takes_the_next_chunk_while_another_is_busy(tmp_path):
    def train(device, fit):
        (busy := tmp_path / f"device {device}").touch(exist_ok=False)
        (tmp_path / f"began {fit.seed}").touch()
        # The first fit keeps its device until the last has begun, and the others run meanwhile.
        deadline = time.monotonic() + 60
        while not (tmp_path / ("began 0" if fit.seed else "began 3")).exists():
            assert time.monotonic() < deadline
            time.sleep(0.01)
        busy.unlink()
        return cvc.Scores(np.array([device]))

    class Spread(parallel.ChunkedLearner):
        _devices = (5, 7)

        def _fitter(self, problem, device):
            return parallel.OneByOne(partial(train, device))

    assert set(scores(Spread(), X).ravel()) == {5, 7}


def test_devices_are_dealt_out_again_and_leave_no_files(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    turns = DeviceTurns([5, 7])
    with turns.taken() as first, turns.taken() as second:
        with turns.taken() as third:
            assert (first, second, third) == (5, 7, 5)
        assert len(list(tmp_path.iterdir())) == 2
        turns.close()
        assert not list(tmp_path.iterdir())


def test_lists_of_devices():
    spread = LightningLearner(Classifier, trainer={"accelerator": "cuda", "devices": [2, 3]})
    assert [spread._on_device(own).trainer["devices"] for own in spread._devices] == [[2], [3]]
    for device in ([], ["cpu", "meta"], ["cpu", "nowhere"]):
        with pytest.raises(ValueError, match="device"):
            cvc.NetLearner(mlp, device=device)


def test_a_stack_in_parts_is_the_same_on_any_threads(monkeypatch, two_threads):
    def make_net():
        return nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 1))

    learner, threads = cvc.NetLearner(make_net, epochs=3, batch_size=16), set()
    whole = scores(learner, X)
    monkeypatch.setattr(substacks, "_PART_PRODUCTS", 1)
    on_two = scores(learner, X, advance=lambda fits: threads.add(threading.get_ident()))
    assert threads - {threading.get_ident()}
    with pytest.raises(ZeroDivisionError):
        scores(learner, X, advance=lambda fits: 1 / 0)
    torch.set_num_threads(1)
    np.testing.assert_array_equal(scores(learner, X), on_two)
    np.testing.assert_allclose(on_two, whole, atol=1e-6)


@pytest.mark.parametrize("writes_through_view", [False, True])
def test_channels_go_last_only_where_that_changes_nothing(writes_through_view):
    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.convolution, self.head = nn.Conv2d(3, 4, 3, 3), nn.Linear(64, 1)

        def forward(self, x):
            features = self.convolution(x)
            layouts.append(features.is_contiguous())
            flat = features.view(len(x), -1)
            if writes_through_view:
                flat[:, :9] = 0
            return self.head((features.flatten(1) + flat).tanh())

    layouts, learner = [], cvc.NetLearner(Net, epochs=2, batch_size=24, batched=False)
    found = scores(learner, IMAGES)
    assert layouts[-1] == writes_through_view
    with mock.patch.object(trainer, "may_gain", return_value=False):
        np.testing.assert_allclose(found, scores(learner, IMAGES), atol=1e-5)


def test_ctrl_c_in_a_trainer_is_a_keyboard_interrupt():
    class Interrupted(Classifier):
        def on_train_epoch_end(self):
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            scores(LightningLearner(partial(Interrupted, 4)), X)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)


def test_callers_on_two_threads_get_what_they_would_alone():
    learner = cvc.NetLearner(mlp, epochs=5, batch_size=8, batched=False)
    found = joblib.Parallel(2, "threading")(joblib.delayed(scores)(learner, X) for _ in range(2))
    np.testing.assert_array_equal(found, [scores(learner, X)] * 2)
