"""Runs a study's samples through joblib, keeps each as it finishes, and summarises them.

A sample is a function from its index to a flat dict of numbers, and must take all its randomness
from that index. `summarise` expects names such as "log_loss/truth" and "log_loss/cv".
"""

import argparse
import json
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed, parallel_config
from joblib.parallel import get_active_backend
from tqdm.auto import tqdm

import cvc_torch as cvc
from cvc_torch.files import replacing
from cvc_torch.fitting.process_state import single_thread
from cvc_torch.seeding import seeded_globals

Sample = Callable[[int], Mapping[str, float]]
LOCAL = "local"
# A Dask worker may have several threads, which would race for the global random state.
_ONE_AT_A_TIME = threading.Lock()


class SettingsError(ValueError):
    """The folder holds samples that were drawn under other settings."""


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add --samples, --out, --jobs and --dask, whose values go to `run`."""
    parser.add_argument("--samples", type=_positive, help="how many to run, if not the default")
    parser.add_argument("--out", type=Path, help="the run's folder; by default under runs/")
    parser.add_argument("--jobs", type=_positive, default=1, help="local worker processes")
    parser.add_argument(
        "--dask",
        metavar="ADDRESS",
        help=f"a Dask scheduler to send samples to, or {LOCAL!r} to start one with --jobs workers",
    )


def run(
    sample: Sample,
    count: int,
    folder: str | Path,
    *,
    settings: Mapping[str, Any],
    jobs: int = 1,
    dask: str | None = None,
) -> pd.DataFrame:
    """Samples 0 to `count` − 1, a row each. Those already in `folder` are not run again.

    Args:
        sample: Computes one sample, on one thread. Use `functools.partial` for its other inputs.
        count: The number of samples. A later run may ask for more, or fewer.
        folder: Where the samples are kept.
        settings: Everything else that the samples depend on, as JSON values.
        jobs: The number of local worker processes. It does not change the result.
        dask: The address of a Dask scheduler, or "local" to start one on this machine.

    Raises:
        SettingsError: If `folder` was started with other settings.
    """
    folder = Path(folder)
    claim(folder, settings)
    missing = [index for index in range(count) if not _path(folder, index).exists()]
    if missing:
        with _backend(jobs, dask):
            parallel = Parallel(return_as="generator_unordered", batch_size=1)
            finished = parallel(delayed(_compute)(sample, index) for index in missing)
            # Saved here and not in the workers, which need not share this file system.
            for index, values in tqdm(
                finished, folder.name, count, initial=count - len(missing), disable=None
            ):
                _write(_path(folder, index), values)
    return pd.DataFrame([json.loads(_path(folder, index).read_text()) for index in range(count)])


def claim(folder: Path, settings: Mapping[str, Any]) -> None:
    """Record a run's settings, or raise `SettingsError` if `folder` has samples from others."""
    wanted = json.loads(json.dumps({**settings, "cvc_torch": cvc.__version__}))
    record = folder / "settings.json"
    (folder / "samples").mkdir(parents=True, exist_ok=True)
    if not any((folder / "samples").glob("[0-9]*.json")):
        _write(record, wanted)
    found = json.loads(record.read_text()) if record.exists() else {}
    changes = [
        f"{name} was {found.get(name)!r} and is now {wanted.get(name)!r}"
        for name in sorted({*found, *wanted})
        if json.dumps(found.get(name), sort_keys=True)
        != json.dumps(wanted.get(name), sort_keys=True)
    ]
    if changes:
        raise SettingsError(
            f"{folder} holds samples from other settings: {'; '.join(changes)}. "
            "Choose another folder with --out, or delete this one."
        )


def summarise(samples: pd.DataFrame, metric: str) -> pd.DataFrame:
    """A row for each column "`metric`/name", judged against "`metric`/truth".

    The columns are mean, bias, rmse and removed (the share of the bias of "`metric`/cv" that the
    estimator removes); a standard error for each of the last three, as in bias_se; and the number
    of samples in which the estimator has a value.
    """
    prefix = f"{metric}/"
    names = [column.removeprefix(prefix) for column in samples if column.startswith(prefix)]
    rows = {}
    for name in names:
        kept = samples[[prefix + name, prefix + "cv", prefix + "truth"]].dropna()
        estimate, cv, truth = (kept.iloc[:, column] for column in range(3))
        errors, gap = estimate - truth, (truth - cv).mean()
        rmse = np.sqrt((errors**2).mean())
        removed = (estimate - cv).mean() / gap if gap else np.nan
        rows[name] = {
            "mean": estimate.mean(),
            "bias": errors.mean(),
            "bias_se": errors.sem(),
            "rmse": rmse,
            # Both by the delta method.
            "rmse_se": (errors**2).sem() / (2 * rmse) if rmse else 0.0,
            "removed": removed,
            "removed_se": ((estimate - cv) - removed * (truth - cv)).sem() / abs(gap or np.nan),
            "samples": len(kept),
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, got {text!r}")
    return int(text)


def _path(folder: Path, index: int) -> Path:
    return folder / "samples" / f"{index:05d}.json"


def _write(path: Path, content: Mapping[str, Any]) -> None:
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(content, indent=1))


@contextmanager
def _backend(jobs: int, dask: str | None) -> Iterator[None]:
    if dask is None:
        with parallel_config("loky", n_jobs=jobs):
            yield
        return
    from distributed import Client

    own = {"n_workers": jobs, "threads_per_worker": 1, "host": "127.0.0.1"}
    client = Client(**own, dashboard_address=None) if dask == LOCAL else Client(dask)
    with client, parallel_config("dask", n_jobs=-1):
        # If the cluster reported one thread, joblib would run the samples here.
        backend, _ = get_active_backend()
        threads = backend.effective_n_jobs
        backend.effective_n_jobs = lambda n_jobs: max(2, threads(n_jobs))
        yield


def _compute(sample: Sample, index: int) -> tuple[int, dict[str, float]]:
    with _ONE_AT_A_TIME, single_thread(), seeded_globals(index), parallel_config("sequential"):
        try:
            return index, {name: float(value) for name, value in sample(index).items()}
        except Exception as error:
            error.add_note(f"This was sample {index}. The samples that finished are saved.")
            raise
