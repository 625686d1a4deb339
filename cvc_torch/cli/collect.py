"""`cvc-torch collect`: the result of a plan."""

import argparse
from pathlib import Path

from cvc_torch.cli import arguments, output
from cvc_torch.cli.messages import say
from cvc_torch.exceptions import FitError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of the command."""
    parser.usage = "%(prog)s FOLDER [options]"
    parser.epilog = "--metrics and --confidence are by default those of the plan"
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="the --out of a plan")
    parser.add_argument("--no-twins", action="store_true", help="do without any --pairs")
    arguments.add_estimate(parser)
    output.add_arguments(parser, "collect")
    parser.set_defaults(confidence=None, targets=None)


def run(args: argparse.Namespace) -> None:
    """Print the result and write the files; or print the folder of each missing job, and fail."""
    from cvc_torch.cli.effects import naming_flags
    from cvc_torch.cli.models import METRIC_FLAGS, metric_names
    from cvc_torch.plans.folder import Folder
    from cvc_torch.plans.jobs import Plan

    folder, plan = Folder.open(args.folder), Plan.load(args.folder)
    args.table, source = folder.find_table(), folder.header["table"] or {}
    output.check_destinations(args)
    if source and not args.table:
        say(f"The table {source['path']!r} is not here, so it cannot be checked for changes.")
    try:
        with naming_flags(METRIC_FLAGS):
            result = plan.result(
                metrics=metric_names(args.metrics),
                confidence=args.confidence,
                twins=not args.no_twins,
            )
    except FitError as error:
        for job in plan.pending:
            print(job.folder)
        raise FitError(str(error).replace("twins=False", "--no-twins")) from None
    title = f"{source.get('target', 'y')}, predicted by the jobs of {folder.path.name}"
    output.report(result, title, source.get("notes", []), args)
