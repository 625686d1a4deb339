"""How the data scripts report to the user."""

import sys
from collections.abc import Callable, Iterable

from cvc_torch.tables import TableError


class DataError(ValueError):
    """The source or the output is not what the script needs. The message is one line."""


def run(prepare: Callable[[], Iterable[str]]) -> int:
    """Print what `prepare` reports, or one line if it fails, and return the exit status."""
    try:
        print(*prepare(), sep="\n")
    except (DataError, TableError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0
