"""Two-process DDP on the CPU, started once for all these tests."""

import multiprocessing
import socket
import sys

import pytest
import torch

from tests.lightning.callback.ddp_script import main


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ddp")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    # A forked process need not import Lightning again.
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    processes = [context.Process(target=main, args=(rank, port, folder)) for rank in range(2)]
    try:
        for process in processes:
            process.start()
        for process in processes:
            process.join(300)
        assert [process.exitcode for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"process{rank}.pt") for rank in range(2)]


def test_training_is_bit_identical(seen):
    assert [process["untouched"] for process in seen] == [True, True]


def test_a_copy_averages_its_gradients_as_the_model_does(seen):
    for process in seen:
        torch.testing.assert_close(process["copy"], process["model"])


def test_both_processes_log_the_same_and_stop_together(seen):
    for key in ("values", "stopped", "cheap"):
        assert seen[0][key] == seen[1][key]
    assert len(seen[0]["values"]) == 3 and seen[0]["values"][-1][1] > 0
    assert 0 < seen[0]["stopped"] < 39
    assert min(seen[0]["cheap"].values()) > 0


def test_resuming_gives_the_same_correction(seen):
    for process in seen:
        assert [w for _, w, _ in process["resumed"]] == [w for _, w, _ in process["values"][2:]]
