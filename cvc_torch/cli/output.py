"""Where the result of a command goes: stdout, a file and plots."""

import argparse
import html
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cvc_torch.cli.messages import say
from cvc_torch.cli.target import Target
from cvc_torch.files import check_destination, replacing
from cvc_torch.results import storage
from cvc_torch.results.tables import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from cvc_torch.results.comparison import Comparison
    from cvc_torch.results.result import Result

    Reported = Result | Comparison

_PAGE = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<title>{title}</title>
<style>
body {{ font-family: sans-serif; max-width: 50em; margin: 2em auto }}
th, td {{ padding: 0.2em 0.8em; text-align: right }}
</style>
<h1>{title}</h1>
{table}
</html>
"""


def _json(result: "Reported", title: str) -> str:
    return storage.dumps(type(result).__name__.lower(), result._to_json())


def _csv(result: "Reported", title: str) -> str:
    # A model's name comes from the user's file, and a spreadsheet must not run it as a formula.
    frame = result.to_frame().rename(index=lambda name: re.sub(r"^(?=[=+\-@])", "'", name))
    return frame.to_csv(lineterminator="\n")


def _html(result: "Reported", title: str) -> str:
    return _PAGE.format(title=html.escape(printable(title)), table=result._repr_html_())


_FORMATS: dict[str, Callable[["Reported", str], str]] = {
    ".json": _json,
    ".csv": _csv,
    ".html": _html,
}
_PLOT_FORMATS = (".png", ".svg", ".pdf")


def add_arguments(parser: argparse.ArgumentParser, command: str) -> None:
    """Declare the options."""
    group = parser.add_argument_group("output")
    group.add_argument("--json", action="store_true", help="print JSON instead of a table")
    group.add_argument(
        "--output",
        type=Path,
        metavar="FILE",
        help=f"save the result as {_joined_by_or([*_FORMATS])}",
    )
    group.add_argument(
        "--plot",
        type=Path,
        nargs="?",
        const=Path(f"cvc-torch-{command}.png"),
        metavar="FILE",
        help=f"save a plot as {_joined_by_or(_PLOT_FORMATS)} (without FILE: %(const)s)",
    )
    group.add_argument(
        "--plot-map", type=Path, metavar="FILE", help="save a map of the regions and --targets"
    )


def check_destinations(args: argparse.Namespace) -> None:
    """Raise, before any work is done, if a file could not or must not be written."""
    if args.plot and args.plot_map and args.plot.resolve() == args.plot_map.resolve():
        raise ValueError(f"--plot and --plot-map both name {str(args.plot)!r}; give each its own")
    for flag, path, suffixes in (
        ("--output", args.output, [*_FORMATS]),
        ("--plot", args.plot, _PLOT_FORMATS),
        ("--plot-map", args.plot_map, _PLOT_FORMATS),
    ):
        if path is None:
            continue
        target = check_destination(flag, path)
        if path.suffix.lower() not in suffixes:
            raise ValueError(f"{flag} must end in {_joined_by_or(suffixes)}, got {str(path)!r}")
        for table in filter(None, (args.table, args.targets)):
            if target.exists() and table.exists() and target.samefile(table):
                raise ValueError(f"{flag} {str(path)!r} is the table itself; name another file")


def with_class_names(result: "Reported", target: Target) -> "Reported":
    """The result with the file's own names for two classes, which were passed as 0 and 1."""

    def named(own: "Result") -> "Result":
        confusion = replace(own.confusion, classes=target.classes) if own.confusion else None
        return replace(own, positive=target.positive, classes=target.classes, confusion=confusion)

    return result if target.positive is None else _with_each(result, named)


def report(result: "Reported", title: str, notes: Sequence[str], args: argparse.Namespace) -> None:
    """Write the files and print the result. `notes` were shown already, and go into records."""
    first = (f"Column {title}.", *notes)
    record = _with_each(result, lambda own: replace(own, notes=(*first, *own.notes)))
    try:
        _write_files(record, title, args)
    finally:
        # A full disk must not cost the user the numbers.
        if args.json:
            for name, own in _results(result).items():
                for warning in own.warnings:
                    say(f"warning: {name}: {warning}" if name else f"warning: {warning}")
        print(_json(record, title) if args.json else f"{result}\n", end="")


def _results(result: "Reported") -> Mapping[str, "Result"]:
    """A comparison's results, or the one result without a name."""
    return getattr(result, "results", {"": result})


def _with_each(result: Any, change: Callable[["Result"], "Result"]) -> "Reported":
    changed = {name: change(own) for name, own in _results(result).items()}
    return replace(result, results=changed) if hasattr(result, "results") else changed[""]


def _write_files(result: "Reported", title: str, args: argparse.Namespace) -> None:
    # No file is replaced until all are whole.
    with ExitStack() as files:
        if args.output:
            text = _FORMATS[args.output.suffix.lower()](result, title)
            files.enter_context(replacing(args.output)).write_text(text, encoding="utf-8")
        plot_map = next(iter(_results(result).values())).plot_map
        for path, draw in ((args.plot, result.plot), (args.plot_map, plot_map)):
            if path:
                _save_plot(draw(), title, files.enter_context(replacing(path)), path.suffix)
    for path in filter(None, (args.output, args.plot, args.plot_map)):
        say(f"Saved {path}")


def _save_plot(figure: "Figure", title: str, path: Path, suffix: str) -> None:
    from matplotlib import pyplot

    try:
        figure.suptitle(printable(title), parse_math=False, usetex=False, fontsize="medium")
        figure.savefig(path, format=suffix[1:].lower(), dpi=150)
    finally:
        pyplot.close(figure)


def _joined_by_or(options: Sequence[str]) -> str:
    return f"{', '.join(options[:-1])} or {options[-1]}"
