"""Males or CelebA's attributes on the scoreboard, with each estimator's bias and RMSE in full.

python -m experiments.real_clusters males
python -m experiments.real_clusters celeba --data data/celeba
"""

import argparse
from functools import partial
from pathlib import Path

from experiments import runner
from experiments.scoreboard import real
from experiments.scoreboard.command import run_design
from experiments.scoreboard.report import in_full

TABLES = {"males": (real.males, 250), "celeba": (real.celeba_attributes, 100)}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", choices=TABLES)
    parser.add_argument("--data", type=Path, help="the folder from data_scripts.celeba")
    parser.add_argument("--epochs", type=int, default=real.EPOCHS)
    runner.add_options(parser)
    args = parser.parse_args(argv)
    if args.table == "celeba" and args.data is None:
        parser.error("celeba needs --data")
    read, count = TABLES[args.table]
    learner = partial(real.perceptron, epochs=args.epochs)
    design = real.clustered(
        ".", count, False, "bernoulli", read=read, learner=learner, **real.ALL_ROWS
    )
    folder = args.out or Path("runs", "scoreboard", f"{args.table}_{args.epochs}_epochs")
    samples = run_design(
        design, args.data or Path(), folder, args, table=args.table, epochs=args.epochs
    )
    print(in_full(samples))


if __name__ == "__main__":
    main()
