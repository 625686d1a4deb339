"""Lines on stderr, which is where everything but the result goes."""

import sys

from cvc_torch.results.tables import printable


def say(message: str) -> None:
    """Print one line, in which text from the user's file cannot drive the terminal."""
    print(printable(" ".join(message.splitlines())), file=sys.stderr)


def counted(count: int, noun: str) -> str:
    """Such as "1 row" or "1,200 rows"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
