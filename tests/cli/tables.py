"""A small table of visits, and ways to put it through `cvc-torch evaluate`."""

import numpy as np
import pandas as pd

from cvc_torch.cli import _parser, main
from cvc_torch.cli.arguments import settle_arguments
from cvc_torch.cli.sample import select
from cvc_torch.tables import read_table, reading_options

QUICK = ("--model", "glmm", "--folds", "2", "--pairs", "2")


def visits():
    rng = np.random.default_rng(0)
    patient = np.repeat(np.arange(20), 6)
    dose = rng.normal(size=120).round(2)
    level = (dose + rng.normal(size=20)[patient] + rng.normal(size=120)).round(2)
    return pd.DataFrame(
        {
            "patient": np.array(["007", "7", "NA", *(f"p{i}" for i in range(17))])[patient],
            "ill": np.where(level + rng.normal(size=120) > 0, "yes", "no"),
            "level": level,
            "dose": np.where(np.arange(120) % 11 == 5, np.nan, dose),
            "ward": rng.choice(["Genève", "Köln", "Zürich"], 120),
        }
    )


def save(frame, folder):
    frame.to_csv(folder / "table.csv", index=False)
    return folder / "table.csv"


def evaluate(path, *options):
    """The exit status."""
    try:
        return main(["evaluate", *map(str, (path, *options))])
    except SystemExit as stop:
        return stop.code


def sample_of(path, *options):
    """What the command would hand to `cross_validate`."""
    args = _parser().parse_args(["evaluate", str(path), *options])
    settle_arguments(args)
    return select(read_table(path, **reading_options(args)), args)
