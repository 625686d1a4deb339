"""Running the scoreboard: fits are made once and kept, and scored afresh on every run."""

import argparse
import pickle
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed

import cvc_torch as cvc
from cvc_torch.files import replacing
from cvc_torch.fitting.process_state import single_thread
from experiments import runner
from experiments.scoreboard import real, report, series, simulated
from experiments.scoreboard.design import Design
from experiments.scoreboard.fitting import fit_sample
from experiments.scoreboard.scoring import score_record

DESIGNS: Mapping[str, Design] = simulated.DESIGNS | series.SIMULATED | real.DESIGNS | series.REAL


def run_design(
    design: Design, data: Path, folder: Path, options: argparse.Namespace, /, **settings: object
) -> pd.DataFrame:
    """A row for each sample, after making the fits that `folder` lacks."""
    count = len(kept_references(design, data, folder, options, **settings))
    rows = Parallel(options.jobs)(delayed(_score)(_path(folder, i)) for i in range(count))
    return pd.DataFrame(rows).astype(float)


def kept_references(
    design: Design, data: Path, folder: Path, options: argparse.Namespace, /, **settings: object
) -> pd.DataFrame:
    """Each sample's truth and baseline, after making the fits that `folder` lacks."""
    (folder / "fits").mkdir(parents=True, exist_ok=True)
    fit, count = (
        partial(_fit, design, data.resolve(), folder.resolve()),
        options.samples or design.samples,
    )
    return runner.run(fit, count, folder, settings=settings, jobs=options.jobs, dask=options.dask)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.scoreboard", description=__doc__)
    parser.add_argument("designs", nargs="*", help=f"by default all of: {', '.join(DESIGNS)}")
    parser.add_argument("--data", type=Path, default=Path("data"), help="see docs/data.md")
    runner.add_options(parser)
    options = parser.parse_args(argv)
    if unknown := set(options.designs) - set(DESIGNS):
        parser.error(f"no design is called {sorted(unknown)}; there are {', '.join(DESIGNS)}")
    folder, samples = options.out or Path("runs", "scoreboard"), {}
    for name in options.designs or DESIGNS:
        design = DESIGNS[name]
        if design.needs and not (options.data / design.needs).exists():
            print(f"{name} is left out, as {options.data / design.needs} is missing.")
            continue
        try:
            samples[name] = run_design(design, options.data, folder / name, options, design=name)
        except KeyboardInterrupt:
            parser.exit(130, "Stopped. The same command resumes the run.\n")
    if samples:
        print(report.report(samples, DESIGNS, folder))


def _path(folder: Path, index: int) -> Path:
    return folder / "fits" / f"{index:05d}.pickle"


def _fit(design: Design, data: Path, folder: Path, index: int) -> dict[str, float]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cvc.CorrectionWarning)
        record = fit_sample(design, index, data)
    with replacing(_path(folder, index)) as temporary:
        temporary.write_bytes(pickle.dumps(record))
    return record.references


def _score(path: Path) -> dict[str, float]:
    with single_thread():
        return score_record(pickle.loads(path.read_bytes()))
