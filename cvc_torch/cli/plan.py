"""`cvc-torch plan`: `plan` on the columns of a table."""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np

from cvc_torch.cli import arguments
from cvc_torch.cli.messages import counted, say
from cvc_torch.cli.places import read_places
from cvc_torch.cli.roles import assign_roles
from cvc_torch.cli.sample import select_rows, target_of
from cvc_torch.exceptions import CorrectionWarning
from cvc_torch.files import file_checksum
from cvc_torch.tables import add_reading_options, read_table, reading_options

_FLAGS = {**arguments.FIT_FLAGS, "^folder": "--out", "open that plan with Plan.load": "collect it"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of the command."""
    parser.usage = f"%(prog)s TABLE --target COL --out FOLDER {arguments.LINKS_USAGE} [options]"
    parser.epilog = "example: %(prog)s scans.csv --target ill --groups patient --out study"
    parser.set_defaults(plot_map=None)
    arguments.add_table(parser)
    columns = parser.add_argument_group("what to predict")
    arguments.add_target(columns)
    arguments.add_exposure(columns)
    arguments.add_links(parser, trains=True)
    jobs = parser.add_argument_group("the jobs")
    jobs.add_argument("--out", required=True, type=Path, metavar="FOLDER", help="where they go")
    arguments.add_fits(jobs, pairs=0)
    arguments.add_estimate(parser)
    add_reading_options(parser)


def run(args: argparse.Namespace) -> None:
    """Write the plan unless it is there, and print the folder of each pending job."""
    arguments.settle_arguments(args)
    table = read_table(args.table, **reading_options(args))
    roles = assign_roles(table, args)
    target = target_of(table, roles, args)
    sample, is_kept = select_rows(table, args, roles, target, {})
    places, place_notes = read_places(args, roles.coords)

    # Imported late, so that a mistake above is reported without the wait for torch.
    from cvc_torch.cli.effects import build_effects, build_folds, naming_flags
    from cvc_torch.cli.models import choose_metrics
    from cvc_torch.families import Bernoulli
    from cvc_torch.plans.planning import write_plan

    effects, region_notes = build_effects(sample, places, args)
    notes = [*sample.notes, *place_notes, *region_notes]
    for note in (*table.notes, *notes):
        say(note)
    # The folder is to name the classes as the table does.
    y = np.array(target.classes, object)[sample.y.astype(int)] if target.classes else sample.y
    options = {
        "family": target.family if target.positive is None else Bernoulli(positive=target.positive),
        "offset": sample.offset,
        "cv": build_folds(sample, args),
        "metrics": choose_metrics(args.metrics, sample),
        **{name: getattr(args, name) for name in ("max_fits", "seed", "confidence")},
    }
    path, rows, lines = args.table.resolve(), np.flatnonzero(is_kept), np.array(table.lines)
    source = {
        "path": str(path),
        "relative_path": _relative(path, args.out.resolve()),
        "sha256": file_checksum(path),
        "target": target.name,
        "notes": notes,
    }
    # No result will show these until the jobs have run.
    warnings.simplefilter("default", CorrectionWarning)
    with naming_flags(_FLAGS):
        numbers = {"row": rows, "line": lines[rows]}
        plan = write_plan(args.out, None, y, effects, args.pairs, None, options, source, numbers)
    if plan.classes:
        say(f"Labels: {', '.join(f'{code} is {own!r}' for code, own in enumerate(plan.classes))}.")
    if not np.array_equal(lines, np.arange(len(lines)) + 2):
        say("Not every line after the first is one row, so find the jobs' rows by their 'line'.")
    pending, count = plan.pending, len(plan.jobs)
    later = f"; up to {plan.most_jobs - count} more may follow" if plan.most_jobs > count else ""
    say(f"{len(pending)} of {counted(count, 'job')} to run{later if pending else ''}.")
    for job in pending:
        print(job.folder)


def _relative(path: Path, folder: Path) -> str:
    # There is no way from one drive to another.
    return Path(os.path.relpath(path, folder) if path.drive == folder.drive else path).as_posix()
