"""The options that the commands share, those of `evaluate`, and the checks that need no table."""

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path

from cvc_torch.cli import output
from cvc_torch.tables import add_reading_options
from cvc_torch.tables.times import FORMATS

LINKS_USAGE = "[--groups COL] [--shared COL] [--coords LON LAT] [--time COL]"
FOLDS = 10
FIT_FLAGS = {
    r"\bmax_fits=": "--max-fits ",
    r"\bcv=(?=\d)": "--folds ",
    "leave cv out": "leave --folds out",
}
_KERNELS = ("gaussian", "exponential", "matern32", "matern52")
_DEPENDENT_OPTIONS = {
    "coords": ("planar", "regions", "block_size", "kernel", "targets"),
    "targets": ("targets_sheet", "plot_map"),
    "time": ("time_block", "forward"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of `evaluate`."""
    parser.usage = f"%(prog)s TABLE --target COL {LINKS_USAGE} [options]"
    parser.epilog = "example: %(prog)s visits.csv --target ill --groups patient"
    add_table(parser)
    columns = parser.add_argument_group("what to predict, and from what")
    add_target(columns)
    _add_features(columns)
    add_exposure(columns)
    add_links(parser, trains=True)
    model = parser.add_argument_group("the model")
    _add_model(model)
    add_fits(model)
    _add_running(model)
    add_estimate(parser)
    output.add_arguments(parser, "evaluate")
    add_reading_options(parser)


def add_table(parser: argparse.ArgumentParser) -> None:
    """Declare the table. Until their options are declared, no column has any further role."""
    parser.set_defaults(features=[], drop=[], slopes=[], forward=False)
    parser.set_defaults(exposure=None, log_exposure=None, offset=None)
    parser.add_argument(
        "table",
        type=Path,
        metavar="TABLE",
        help="a CSV, TSV, xlsx or Parquet file, gzipped or not, of up to 200 MB, 1,000,000 rows "
        "and 20,000,000 cells",
    )


def add_links(parser: argparse.ArgumentParser, *, trains: bool) -> None:
    """Declare what links the rows; with `trains`, also what matters only to new fits."""
    groups = parser.add_argument_group("rows that are linked in groups")
    _add_groups(groups)
    _add_places(parser.add_argument_group("rows that are linked in space"))
    time = parser.add_argument_group("rows that are linked in time")
    _add_time(time)
    if trains:
        _add_slopes(groups)
        time.add_argument(
            "--forward", action="store_true", help="train each fold only on the times before it"
        )


def settle_arguments(args: argparse.Namespace) -> None:
    """Refuse options that do not go together. Without --coords, --block-size is for the time."""
    if args.block_size and args.time and not (args.coords or args.time_block):
        args.time_block, args.block_size = args.block_size, None
    for needed, options in _DEPENDENT_OPTIONS.items():
        for option in options:
            if getattr(args, option) and not getattr(args, needed):
                raise ValueError(f"--{option.replace('_', '-')} needs --{needed}")
    if isinstance(args.block_size, str):
        raise ValueError(
            f"--block-size must be a number above 0 with --coords, got {args.block_size!r}; "
            "--time-block sets the periods of --time"
        )
    if not (args.groups or args.shared or args.coords or args.time):
        raise ValueError("say what links the rows: give --groups, --shared, --coords or --time")


def add_target(group: argparse._ArgumentGroup) -> None:
    """Declare the target and how to read it."""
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


def _add_features(group: argparse._ArgumentGroup) -> None:
    either = group.add_mutually_exclusive_group()
    for flag, meaning in (("--features", "use only these"), ("--drop", "use all but these")):
        either.add_argument(
            flag, action="extend", nargs="+", default=[], metavar="COL", help=f"{meaning} columns"
        )


def add_exposure(group: argparse._ArgumentGroup) -> None:
    """Declare the three ways to give the exposure of counts."""
    either = group.add_mutually_exclusive_group()
    for flag, meaning in (
        ("--exposure", "what each count is proportional to, such as years at risk"),
        ("--log-exposure", "the natural logarithm of the exposure"),
        ("--offset", "the same logarithm, but refused if the column may be a plain exposure"),
    ):
        either.add_argument(flag, metavar="COL", help=meaning)


def _add_groups(group: argparse._ArgumentGroup) -> None:
    for flag, which in (("--groups", "new"), ("--shared", "the same")):
        meaning = f"future rows come from {which} groups of this column; repeatable"
        group.add_argument(flag, action="append", default=[], metavar="COL", help=meaning)


def _add_slopes(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--slopes",
        action="extend",
        nargs="+",
        default=[],
        metavar="COL",
        help="the effect of these columns differs between the groups; with several grouping "
        "columns, write COL:GROUP",
    )


def _add_places(group: argparse._ArgumentGroup) -> None:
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
        type=_size,
        metavar="KM",
        help="regions are squares this wide (default: the widest in which none holds over 5%% "
        "of the places); without --coords, the same as --time-block",
    )
    either.add_argument(
        "--targets",
        type=Path,
        metavar="TABLE",
        help="the places to be predicted, under the same two column names; they set the regions",
    )
    group.add_argument("--targets-sheet", metavar="NAME", help="their sheet in a workbook")
    group.add_argument(
        "--kernel",
        type=str.lower,
        choices=_KERNELS,
        metavar="NAME",
        help=f"how likeness fades with distance: {', '.join(_KERNELS)} (default: gaussian)",
    )


def _add_time(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--time",
        metavar="COL",
        help="dates, or numbers such as years; future rows come from later periods, unless "
        "--shared names this column too",
    )
    group.add_argument(
        "--time-block",
        type=_size,
        metavar="SIZE",
        help="the length of a period, such as 12h, 7D or 3M, or a number if the times are numbers "
        "(default: from how long errors stay correlated)",
    )
    group.add_argument(
        "--date-format",
        type=_date_format,
        metavar="FORMAT",
        help=f"where the dates leave a doubt: {', '.join(FORMATS)}, or a pattern such as %%Y/%%j",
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


def add_fits(group: argparse._ArgumentGroup, pairs: int | None = None) -> None:
    """Declare which fits a study makes, with this default for --pairs."""
    usual = "as needed" if pairs is None else pairs
    for flag, least, default, meaning in (
        ("--folds", 2, None, f"the number of folds (default: {FOLDS}, or as --max-fits allows)"),
        ("--max-fits", 1, None, "the most models to train (default: no limit)"),
        ("--pairs", 0, pairs, f"bootstrap pairs; 0 leaves blocked CV alone (default: {usual})"),
        ("--seed", 0, 0, "fixes the folds, the fits and the draws (default: 0)"),
    ):
        group.add_argument(
            flag, type=_whole_number(least), default=default, metavar="N", help=meaning
        )


def _add_running(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--jobs",
        type=_whole_number(1),
        metavar="N",
        help="worker processes; the result is the same (default: 1)",
    )
    group.add_argument(
        "--cache",
        metavar="DIR",
        help="keep finished fits in this folder, so that a run that was stopped, or one with "
        "other metrics or more pairs, does not repeat them",
    )


def add_estimate(parser: argparse.ArgumentParser) -> None:
    """Declare the metrics and the level of their intervals."""
    group = parser.add_argument_group("what to estimate")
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
        type=_confidence_level,
        default=0.95,
        metavar="LEVEL",
        help="the level of the intervals (default: 0.95)",
    )


def _whole_number(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) < 2**32):
            raise argparse.ArgumentTypeError(
                f"must be a whole number from {least} and below 2**32, got {text!r}"
            )
        return int(text)

    return parse


def _size(text: str) -> float | str:
    """A number, or a duration as it was typed."""
    if 0 < _number(text) < math.inf:
        return float(text)
    if not re.fullmatch(r"[\d.]* ?[A-Za-z]+", text) or text.lower() in ("nan", "inf"):
        raise argparse.ArgumentTypeError(
            f"must be a number above 0, or for dates a duration such as 7D; got {text!r}"
        )
    return text


def _date_format(text: str) -> str:
    if "%" not in text and text.lower() not in FORMATS:
        raise argparse.ArgumentTypeError(
            f"must be one of {', '.join(FORMATS)}, or a pattern with %; got {text!r}"
        )
    return text if "%" in text else text.lower()


def _confidence_level(text: str) -> float:
    if not 0 < _number(text) < 1:
        raise argparse.ArgumentTypeError(f"must lie between 0 and 1, such as 0.95; got {text!r}")
    return float(text)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
