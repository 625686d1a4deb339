"""Finding a column by a name that someone typed."""

import difflib
import re
from collections.abc import Sequence

from cvc_torch.tables.cells import clean
from cvc_torch.tables.errors import TableError, quote, quote_some


def matching_names(wanted: str, names: Sequence[str]) -> list[str]:
    """Return the exact match, or else all that differ only in case, spaces or underscores."""
    if clean(wanted) in names:
        return [clean(wanted)]
    return [name for name in names if _key(name) == _key(wanted)]


def find_name(wanted: str, names: Sequence[str]) -> str:
    """Return the one name that `wanted` means, or raise an error with the near matches.

    Example:
        >>> find_name("host id", ["Host_ID", "price"])
        'Host_ID'
    """
    matches = matching_names(wanted, names)
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise TableError(f"column {quote(wanted)} could be {quote_some(matches)}; spell it exactly")
    key, by_key = _key(wanted), {_key(name): name for name in names}
    near = difflib.get_close_matches(key, by_key) + [k for k in by_key if key and key in k]
    garbled = not wanted.isascii() and not all(map(str.isascii, names))
    advice = "; if letters are garbled, give --encoding" if garbled else ""
    if near:
        suggestions = quote_some((by_key[k] for k in dict.fromkeys(near)), 5)
        raise TableError(f"no column {quote(wanted)}; near matches: {suggestions}{advice}")
    raise TableError(f"no column {quote(wanted)}; the columns are {quote_some(names, 15)}{advice}")


def _key(name: str) -> str:
    return re.sub(r"[\s_]+", " ", clean(name).casefold())
