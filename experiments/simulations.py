"""One simulated design of the scoreboard, with each estimator's bias and RMSE in full.

python -m experiments.simulations clusters
"""

import argparse
from pathlib import Path

from experiments import runner
from experiments.scoreboard.command import run_design
from experiments.scoreboard.report import in_full
from experiments.scoreboard.simulated import DESIGNS


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("design", choices=DESIGNS)
    runner.add_options(parser)
    args = parser.parse_args(argv)
    folder = args.out or Path("runs", "scoreboard", args.design)
    print(in_full(run_design(DESIGNS[args.design], Path(), folder, args, design=args.design)))


if __name__ == "__main__":
    main()
