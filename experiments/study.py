"""What the four studies of Yuval and Rosset share: their command line and their columns.

A sample's columns are named "scenario/metric/estimator". Beside the metrics, "warned" and "trouble"
say whether a call gave a `DisagreementWarning` or a `FitWarning`, and "variance 0", "range 0" and
so on describe its generator.
"""

import argparse
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

import cvc_torch as cvc
from experiments import runner

CLASSIFICATION = ("log_loss", "zero_one", "auc")


def best_device() -> str:
    """A GPU, where there is one."""
    if torch.cuda.is_available():
        return "cuda"
    return "mps" if torch.backends.mps.is_available() else "cpu"


@contextmanager
def quietly() -> Iterator[None]:
    """Silence the library's warnings, which `columns` counts."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cvc.CorrectionWarning)
        yield


def columns(
    scenario: str, truth: Mapping[str, float], results: Mapping[str, cvc.Result]
) -> dict[str, float]:
    """One scenario's part of a sample. The `results` are of one learner on the same folds."""
    first, found = next(iter(results.values())), {}
    for metric, value in truth.items():
        estimate = first[metric]
        found[metric] = {
            "truth": value,
            "cv": estimate.cv,
            **{name: result[metric].corrected for name, result in results.items()},
            "blocked": estimate.blocked,
        }
        if "default" in results:
            found[metric]["estimate"] = results["default"][metric].estimate
    for name, result in results.items():
        disagrees = [
            own.category is cvc.DisagreementWarning for own in result.findings if own.category
        ]
        facts = {"warned": any(disagrees), "trouble": not all(disagrees)}
        facts |= {f"variance {i}": variance for i, variance in enumerate(result.variances)}
        facts |= {f"range {i}": km for i, km in enumerate(result.ranges) if np.isfinite(km)}
        facts["mc_error"] = result[next(iter(truth))].mc_error
        for fact, value in facts.items():
            found.setdefault(fact, {})[name] = value
    return {
        f"{scenario}/{kind}/{name}": value
        for kind, values in found.items()
        for name, value in values.items()
    }


def checksum(*arrays: Any) -> str:
    """Tells one data set from another in a run's settings."""
    total = 0
    for array in arrays:
        total = zlib.crc32(np.ascontiguousarray(array).tobytes(), total)
    return f"{total:08x}"


def main(
    name: str,
    description: str | None,
    presets: Mapping[str, Any],
    sample: Callable[..., Mapping[str, float]],
    report: Callable[[pd.DataFrame, Path], str],
    *,
    describe_data: Callable[[Any, Path], str] | None = None,
    arguments: list[str] | None = None,
) -> None:
    """Run a study from the command line, and print its tables.

    Args:
        name: The study's module.
        description: For --help.
        presets: Dataclasses of settings by name, each with a field `samples`.
        sample: Called as `sample(preset, index)`, or with data as `sample(preset, path, index)`.
        report: Draws the figures into a folder, and returns the tables.
        describe_data: For a study of real data: checks that it suits a preset, and returns its
            checksum.
        arguments: In place of the command line.
    """
    parser = argparse.ArgumentParser(f"python -m experiments.{name}", description=description)
    if describe_data:
        parser.add_argument("data", type=Path, help=f"the output of python -m data_scripts.{name}")
    parser.add_argument("--preset", choices=list(presets), default="cpu")
    runner.add_options(parser)
    options = parser.parse_args(arguments)
    preset = presets[options.preset]
    folder = options.out or Path("runs") / f"{name}-{options.preset}"
    # The number of samples is left out, so that a run can be extended.
    settings = {"study": name, **asdict(replace(preset, samples=None))}
    sample = partial(sample, preset)
    try:
        if describe_data:
            settings["data"] = describe_data(preset, options.data)
            sample = partial(sample, options.data.resolve())
        runner.claim(folder, settings)
    except (ValueError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
    count = options.samples or preset.samples
    try:
        samples = runner.run(
            sample, count, folder, settings=settings, jobs=options.jobs, dask=options.dask
        )
    except KeyboardInterrupt:
        parser.exit(130, "Stopped. The same command resumes the run.\n")
    print(report(samples, folder))
    print(f"\nThe samples and figures are in {folder}.")
