"""Lines on stderr, which is where everything but the result goes."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from cvc_torch.results.tables import printable


def say(message: str) -> None:
    """Print one line, in which text from the user's file cannot drive the terminal."""
    print(printable(" ".join(message.splitlines())), file=sys.stderr)


@contextmanager
def showing_the_log() -> Iterator[None]:
    """Print what the library logs, such as the number of fits to come."""
    logger, handler = logging.getLogger("cvc_torch"), logging.StreamHandler(sys.stderr)
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def counted(count: int, noun: str) -> str:
    """Such as "1 row" or "1,200 rows"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
