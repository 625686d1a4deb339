"""Small studies drawn at random: the interval's coverage and the estimate's error, by slice."""

import argparse
from functools import partial
from pathlib import Path

from experiments import runner
from experiments.small_studies.fitting import run_study
from experiments.small_studies.report import by_estimate, report

# The library's constants were chosen on the studies before number 1,000.
FIRST, SAMPLES = 10_000, 1000


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.small_studies", description=__doc__)
    parser.add_argument("--first", type=int, default=FIRST, help="the number of the first study")
    parser.add_argument("--max-fits", type=int, help="a budget, of at least 2")
    runner.add_options(parser)
    options = parser.parse_args(argv)
    folder = options.out or Path("runs", "small_studies")
    try:
        samples = runner.run(
            partial(_sample, options.first, options.max_fits),
            options.samples or SAMPLES,
            folder,
            settings={"first": options.first, "max_fits": options.max_fits},
            jobs=options.jobs,
            dask=options.dask,
        )
    except KeyboardInterrupt:
        parser.exit(130, "Stopped. The same command resumes the run.\n")
    estimates = by_estimate(samples.set_axis(samples.index + options.first))
    estimates.to_csv(folder / "estimates.csv", index=False)
    print(report(estimates))


def _sample(first: int, max_fits: int | None, index: int) -> dict[str, float]:
    return run_study(first + index, max_fits)
