"""The command-line flags that the reader's messages offer as the way out of an ambiguity."""

from argparse import ArgumentParser, Namespace
from typing import Any


def add_reading_options(parser: ArgumentParser) -> None:
    """Add --encoding, --delimiter, --decimal, --sheet and --header-line to `parser`.

    Example:
        >>> parser = ArgumentParser()
        >>> add_reading_options(parser)
        >>> parser.parse_args(["--sheet", "Data"]).sheet
        'Data'
    """
    group = parser.add_argument_group("reading the table (detected unless given)")
    group.add_argument("--encoding", metavar="NAME", help="such as utf-8, cp1250 or gbk")
    group.add_argument("--delimiter", metavar="CHAR", help="one character, tab or space")
    group.add_argument("--decimal", metavar="MARK", help="point or comma")
    group.add_argument("--sheet", metavar="NAME", help="the workbook's sheet, by name or number")
    group.add_argument("--header-line", metavar="N", type=int, help="the line of column names")


def reading_options(arguments: Namespace) -> dict[str, Any]:
    """Return the parsed flags as keyword arguments for `read_table`.

    Example:
        >>> parser = ArgumentParser()
        >>> add_reading_options(parser)
        >>> reading_options(parser.parse_args(["--decimal", "comma"]))["decimal"]
        'comma'
    """
    names = ("encoding", "delimiter", "decimal", "sheet", "header_line")
    return {name: getattr(arguments, name) for name in names}
