"""The progress bar of a stage, with the time that its remaining fits will take."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from tqdm.auto import tqdm

_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {n:.0f}/{total} fits [{elapsed}, {remaining} left]"


@dataclass(frozen=True)
class _Advance:
    bar: Any

    def __call__(self, fits: float) -> None:
        self.bar.update(min(fits, self.bar.total - self.bar.n))


@contextmanager
def progress_bar(stage: str, fits: int, show: bool | None) -> Iterator[Callable[[float], object]]:
    """Yield a function that advances a bar on stderr; `show=None` means on a terminal only."""
    with tqdm(
        desc=stage,
        total=fits,
        disable=None if show is None else not show,
        delay=1 if show is None else 0,
        leave=False,
        # Workers finish in bursts, so the time left follows the average pace, not the latest.
        smoothing=0,
        miniters=0,
        bar_format=_FORMAT,
    ) as bar:
        yield _Advance(bar)


def skip(advance: Callable[[float], object], fits: int) -> None:
    """Count fits that took no time, without letting them shorten the time left."""
    if isinstance(advance, _Advance) and not advance.bar.disable:
        advance.bar.initial += fits
    advance(fits)
