"""The reader's one error, and how its messages quote the user's text."""

from collections.abc import Iterable


class TableError(ValueError):
    """A table cannot be read, or not without guessing. The message is one line for the user.

    Example:
        >>> issubclass(TableError, ValueError)
        True
    """


def quote(text: str) -> str:
    """Quote text from a file: short, on one line, and with control characters escaped."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def quote_some(texts: Iterable[str], most: int = 8) -> str:
    """Quote the first few texts and count the rest."""
    texts = list(texts)
    shown = ", ".join(map(quote, texts[:most]))
    return shown if len(texts) <= most else f"{shown} and {len(texts) - most} more"


def one_line(error: Exception) -> str:
    """Return another library's message in a form that fits into ours."""
    return " ".join(str(error).split())[:120] or type(error).__name__
