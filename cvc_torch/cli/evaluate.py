"""`cvc-torch evaluate`: `cross_validate` on the columns of a table."""

import argparse
import math
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from cvc_torch.cli import output
from cvc_torch.cli.messages import counted, say
from cvc_torch.cli.sample import Sample, select
from cvc_torch.cli.target import Target
from cvc_torch.tables import add_reading_options, read_table, reading_options
from cvc_torch.tables.errors import quote

if TYPE_CHECKING:
    from cvc_torch.results.result import Result

_KERNELS = ("gaussian", "exponential", "matern32", "matern52")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of the command."""
    parser.usage = (
        "%(prog)s TABLE --target COL [--groups COL] [--shared COL] [--coords LON LAT] [options]"
    )
    parser.epilog = "example: %(prog)s visits.csv --target ill --groups patient"
    parser.add_argument(
        "table",
        type=Path,
        metavar="TABLE",
        help="a CSV, TSV, xlsx or Parquet file, gzipped or not, of up to 200 MB, 1,000,000 rows "
        "and 20,000,000 cells",
    )
    _add_columns(parser.add_argument_group("what to predict, and from what"))
    _add_effects(parser.add_argument_group("what links the rows (give at least one)"))
    _add_model(parser.add_argument_group("the model"))
    _add_estimate(parser.add_argument_group("what to estimate"))
    output.add_arguments(parser.add_argument_group("output"))
    add_reading_options(parser)


def run(args: argparse.Namespace) -> None:
    """Print the result, and write the files that were asked for."""
    _check_effects(args)
    output.check_destinations(args)
    table = read_table(args.table, **reading_options(args))
    sample = select(table, args)
    _check_size(sample, args.folds)
    _check_model(sample, args.model)

    # Only now, so that a mistake above is reported without the wait for torch.
    from cvc_torch.cli.models import build_effects, build_learner, choose_metrics
    from cvc_torch.validation import cross_validate

    metrics = choose_metrics(args.metrics, sample)
    effects, region_notes = build_effects(sample, args)
    learner = build_learner(args.model, sample, effects)
    notes = [*sample.notes, *region_notes]
    for note in (*table.notes, *notes):
        say(note)
    say(f"Cross-validating the {args.model} model on {counted(len(sample.y), 'row')}.")
    with redirect_stdout(sys.stderr):
        result = cross_validate(
            learner,
            sample.X,
            sample.labels,
            effects=effects,
            family=sample.target.family,
            cv=args.folds,
            pairs=args.pairs,
            metrics=metrics,
            confidence=args.confidence,
            seed=args.seed,
            n_jobs=args.jobs,
            cache=args.cache,
        )
    title = f"{sample.target.name}, predicted by the {args.model} model"
    output.deliver(_with_names(result, sample.target), title, notes, args)


def _with_names(result: "Result", target: Target) -> "Result":
    """The result with the file's own names for two classes, which were passed as 0 and 1."""
    if target.positive is None:
        return result
    confusion = result.confusion and replace(result.confusion, classes=target.classes)
    return replace(result, positive=target.positive, classes=target.classes, confusion=confusion)


def _add_columns(group: argparse._ArgumentGroup) -> None:
    group.add_argument("--target", required=True, metavar="COL", help="the column to predict")
    group.add_argument(
        "--family",
        type=str.lower,
        choices=("bernoulli", "categorical", "gaussian", "poisson"),
        metavar="NAME",
        help="bernoulli for two classes, categorical for more (say so if they are written as "
        "numbers), gaussian for measurements or poisson for counts (default: inferred)",
    )
    group.add_argument("--positive", metavar="LABEL", help="the class that counts as 1")
    either = group.add_mutually_exclusive_group()
    for flag, meaning in (("--features", "use only these"), ("--drop", "use all but these")):
        either.add_argument(
            flag, action="extend", nargs="+", default=[], metavar="COL", help=f"{meaning} columns"
        )


def _add_effects(group: argparse._ArgumentGroup) -> None:
    for flag, which in (("--groups", "new"), ("--shared", "the same")):
        meaning = f"future rows come from {which} groups of this column; repeatable"
        group.add_argument(flag, action="append", default=[], metavar="COL", help=meaning)
    group.add_argument(
        "--coords",
        nargs=2,
        metavar=("LON", "LAT"),
        help="nearby rows are alike, and future rows come from new regions, unless --shared "
        "names one of these columns too",
    )
    group.add_argument("--planar", action="store_true", help="--coords are x and y, not degrees")
    either = group.add_mutually_exclusive_group()
    either.add_argument("--regions", metavar="COL", help="the region of each row")
    either.add_argument(
        "--block-size",
        type=_width,
        metavar="KM",
        help="regions are squares this wide (default: the widest in which none holds over 5%% "
        "of the places)",
    )
    group.add_argument(
        "--kernel",
        type=str.lower,
        choices=_KERNELS,
        metavar="NAME",
        help=f"how likeness fades with distance: {', '.join(_KERNELS)} (default: gaussian)",
    )


def _add_model(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--model",
        type=str.lower,
        choices=("mlp", "glmm", "boost"),
        default="mlp",
        help="a small net, a linear mixed model or boosted trees; only the net takes the "
        "categorical family (default: mlp)",
    )
    for flag, least, default, meaning in (
        ("--folds", 2, 10, "random folds (default: 10)"),
        ("--pairs", 0, None, "bootstrap pairs; 0 leaves blocked CV alone (default: as needed)"),
        ("--seed", 0, 0, "fixes the folds, the fits and the draws (default: 0)"),
        ("--jobs", 1, None, "worker processes; the result is the same (default: 1)"),
    ):
        group.add_argument(flag, type=_whole(least), default=default, metavar="N", help=meaning)
    group.add_argument(
        "--cache",
        metavar="DIR",
        help="keep finished fits in this folder, so that a run that was stopped, or one with "
        "other metrics or more pairs, does not repeat them",
    )


def _add_estimate(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--metrics",
        action="extend",
        nargs="+",
        default=[],
        metavar="NAME",
        help="such as accuracy, balanced_accuracy, f1, f1_macro, auc, log_loss, rmse, mae or r2, "
        "or any of scikit-learn's scorer names (default: the family's own)",
    )
    group.add_argument(
        "--confidence",
        type=_level,
        default=0.95,
        metavar="LEVEL",
        help="the level of the intervals (default: 0.95)",
    )


def _whole(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) < 2**32):
            raise argparse.ArgumentTypeError(
                f"must be a whole number from {least} and below 2**32, got {text!r}"
            )
        return int(text)

    return parse


def _width(text: str) -> float:
    if not 0 < _number(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be a number above 0, got {text!r}")
    return float(text)


def _level(text: str) -> float:
    if not 0 < _number(text) < 1:
        raise argparse.ArgumentTypeError(f"must lie between 0 and 1, such as 0.95; got {text!r}")
    return float(text)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _check_effects(args: argparse.Namespace) -> None:
    for option in ("planar", "regions", "block_size", "kernel"):
        if getattr(args, option) and not args.coords:
            raise ValueError(f"--{option.replace('_', '-')} needs --coords LON LAT")
    if not (args.groups or args.shared or args.coords):
        raise ValueError("say what links the rows: give --groups, --shared or --coords")


def _check_model(sample: Sample, model: str) -> None:
    if sample.target.is_categorical and model != "mlp":
        raise ValueError(
            f"--model {model} gives one score per row, but {quote(sample.target.name)} is "
            f"categorical, with {len(sample.target.classes)} classes; use --model mlp"
            + ", or --family bernoulli"
            * (len(sample.target.classes) == 2)
        )


def _check_size(sample: Sample, folds: int) -> None:
    if len(sample.y) < max(folds, 4):
        raise ValueError(f"{counted(len(sample.y), 'usable row')} will not fill --folds {folds}")
