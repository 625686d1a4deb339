"""The progress bar of a run, with the time that its remaining fits will take."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from tqdm.auto import tqdm

_FORMAT = "{desc}: {percentage:3.0f}%%|{bar}| {n:.0f}/{total} fits%s [{elapsed}, {remaining} left]"


@dataclass(frozen=True)
class _Advance:
    bar: Any

    def __call__(self, fits: float) -> None:
        self.bar.update(min(fits, self.bar.total - self.bar.n))


@contextmanager
def progress_bar(
    stage: str, fits: int, show: bool | None, *, at_most: bool = False
) -> Iterator[Callable[[float], object]]:
    """Yield a function that advances a bar on stderr; `show=None` means on a terminal only.

    With `at_most`, fewer fits may do, and the bar shows at once to say how many could come.
    """
    with tqdm(
        desc=stage,
        total=fits,
        disable=None if show is None else not show,
        delay=1 if show is None and not at_most else 0,
        leave=False,
        # Workers finish in bursts, so the time left follows the average pace, not the latest.
        smoothing=0,
        miniters=0,
        bar_format=_FORMAT % (" at most" if at_most else ""),
    ) as bar:
        yield _Advance(bar)


def retitle(advance: Callable[[float], object], stage: str) -> None:
    """Name the stage that a bar has reached."""
    if isinstance(advance, _Advance):
        advance.bar.set_description_str(stage)


def skip(advance: Callable[[float], object], fits: int) -> None:
    """Count fits that took no time, without letting them shorten the time left."""
    if isinstance(advance, _Advance) and not advance.bar.disable:
        advance.bar.initial += fits
    advance(fits)
