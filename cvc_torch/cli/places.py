"""The second table of `cvc-torch evaluate`: the places where the model will predict."""

from argparse import Namespace
from collections.abc import Sequence

from cvc_torch.cli.features import Columns
from cvc_torch.cli.messages import counted
from cvc_torch.cli.sample import complete_rows
from cvc_torch.tables import Table, TableError, read_table, reading_options
from cvc_torch.tables.errors import quote
from cvc_torch.tables.times import span


def read_places(args: Namespace, names: Sequence[str]) -> tuple[Columns | None, list[str]]:
    """The coordinates in the table of --targets, found by name, and notes on their reading."""
    if args.targets is None:
        return None, []
    if args.targets.is_file() and args.targets.samefile(args.table) and not args.targets_sheet:
        raise ValueError(
            "--targets is the table itself; give --targets-sheet for another sheet of it, or "
            f"--shared {quote(names[0])} if future rows lie among the present places"
        )
    try:
        table = _read(args)
        columns = {name: table.numbers(name) for name in names}
        rows, notes = complete_rows(table, columns)
    except TableError as error:
        raise TableError(f"--targets: {error}".replace("--sheet", "--targets-sheet")) from None
    places = {name: values[rows] for name, values in columns.items()}
    extent = " and ".join(f"{quote(name)} from {span(values)}" for name, values in places.items())
    notes = [*table.notes, *notes, f"{counted(int(rows.sum()), 'place')}, with {extent}."]
    return places, [f"Targets: {note}" for note in notes]


def _read(args: Namespace) -> Table:
    """The layout of the main table need not be this one's, so its options are a second resort."""
    options = reading_options(args) | {"sheet": args.targets_sheet}
    try:
        return read_table(args.targets, **options | {"delimiter": None, "header_line": None})
    except TableError:
        return read_table(args.targets, **options)
