"""A CNN's run on Dask with a worker killed, and a cached run killed three times.

python -m experiments.benchmarks.long_runs
"""

import argparse
import multiprocessing
import os
import signal
import tempfile
import threading
import time
import warnings
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

import joblib
import numpy as np
import torch
from distributed import Client, LocalCluster
from distributed.comm.tcp import TCP

import cvc_torch as cvc
from experiments.benchmarks.nets import simulate_images, small_cnn

WORKERS = 2


def logged_adam(log, weights, lr):
    """Each fit builds one optimiser, so the log has a line for each fit that was begun."""
    with Path(log).open("a") as file:
        print(os.getpid(), file=file)
    return torch.optim.Adam(weights, lr)


def begun(log):
    return Path(log).read_text().split() if Path(log).exists() else []


def wait_for(log, fits, running):
    while len(begun(log)) < fits:
        if not running():
            raise RuntimeError(f"the run ended before fit {fits}")
        time.sleep(0.005)


def run(rows, log, **options):
    X, y, group = simulate_images(rows)
    learner = cvc.NetLearner(small_cnn, epochs=1, optimizer=partial(logged_adam, str(log)))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?!cache|The fits run)", cvc.CorrectionWarning)
        return cvc.cross_validate(
            learner, X, y, effects=cvc.Clusters(group), cv=4, pairs=2, progress=False, **options
        )


def same(first, second):
    return first.to_frame().equals(second.to_frame()) and np.array_equal(
        first.predictions, second.predictions
    )


@contextmanager
def traffic(client):
    """The bytes that the client and scheduler, both in this process, and the workers send."""
    sent, write = [], TCP.write

    async def counting(*arguments, **options):
        sent.append(await write(*arguments, **options))
        return sent[-1]

    with mock.patch.object(TCP, "write", counting):
        yield sent
    sent += client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values()


def on_dask(rows, folder, expected, fits):
    size = simulate_images(rows)[0].nbytes
    options = {"n_workers": WORKERS, "threads_per_worker": 1, "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        for name in ("undisturbed", "one worker killed"):
            log, ended = folder / f"{name}.log", threading.Event()
            workers = set(client.run(os.getpid).values())

            def kill(log=log, ended=ended, workers=workers):
                wait_for(log, fits // 2, lambda: not ended.is_set())
                (busy,) = workers & {int(begun(log)[-1])}
                os.kill(busy, signal.SIGKILL)

            if name != "undisturbed":
                threading.Thread(target=kill).start()
            try:
                with traffic(client) as sent, joblib.parallel_config("dask"):
                    result = run(rows, log)
            finally:
                ended.set()
            print(
                f"Dask, {name}: equal to the local result: {same(result, expected)}; "
                f"{len(begun(log))} fits begun for {fits}, "
                f"{begun(log).count(str(os.getpid()))} of them here; "
                f"traffic {sum(sent) / size / WORKERS:.2f} times X ({size / 1e6:.0f} MB) a worker",
                flush=True,
            )


def killed_and_resumed(rows, folder, expected, fits):
    log, cache, kills = folder / "resumed.log", folder / "cache", [2, fits // 2 + 1, fits + 1]
    for point in kills:
        child = multiprocessing.get_context("spawn").Process(
            target=run, args=(rows, log), kwargs={"cache": cache}
        )
        child.start()
        try:
            wait_for(log, point, child.is_alive)
        finally:
            child.kill()
            child.join()
        print(f"SIGKILL with {len(begun(log))} fits begun, {len([*cache.glob('*/*.fits')])} stored")
    result = run(rows, log, cache=cache)
    print(
        f"Resumed: equal to an undisturbed run: {same(result, expected)}; "
        f"{len(begun(log)) - fits} of {fits} fits repeated after {len(kills)} kills"
    )


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--images", type=int, default=600)
    rows = parser.parse_args(argv).images
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        expected = run(rows, folder / "local.log")
        fits = len(begun(folder / "local.log"))
        on_dask(rows, folder, expected, fits)
        killed_and_resumed(rows, folder, expected, fits)


if __name__ == "__main__":
    main()
