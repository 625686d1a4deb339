"""The `cvc-torch` command. Its modules import torch only once a sub-command runs."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from cvc_torch import __version__
from cvc_torch.cli import collect, demo, evaluate, plan, score
from cvc_torch.cli.messages import say
from cvc_torch.exceptions import CorrectionWarning, FitError, RunWarning

__all__ = ["main"]

_COMMANDS = {
    "demo": (demo, "Show the estimate and its interval beside the truth, on simulated patients."),
    "evaluate": (evaluate, "Estimate a model's error on new groups, places or times."),
    "score": (score, "Give the metrics of saved predictions, with intervals."),
    "plan": (plan, "Write the fits of a study as jobs, for your own code to train."),
    "collect": (collect, "Give the result of a plan, or list its missing jobs."),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        say(f"error: {message}; see {self.prog} --help")
        self.exit(2)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments (by default the shell's), and return its exit status.

    Example:
        >>> main(["evaluate", "absent.csv", "--target", "ill", "--groups", "patient"])
        1
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A console's code page may lack a letter of a column's name.
        sys.stdout.reconfigure(errors="backslashreplace")
    args = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            # Results carry these themselves.
            warnings.simplefilter("ignore", CorrectionWarning)
            warnings.simplefilter("default", RunWarning)
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            _COMMANDS[args.command][0].run(args)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain again when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, FitError) as error:
        say(f"error: {error}")
        return 1
    except MemoryError:
        say("error: out of memory; use fewer rows or features")
        return 1
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="cvc-torch",
        description="The error to expect on future data, with a confidence interval, from "
        "bias-corrected cross-validation of rows linked in groups, space or time.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    for name, (module, summary) in _COMMANDS.items():
        module.add_arguments(
            commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        )
    return parser
