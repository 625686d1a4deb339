"""Looking fits up in a folder, and training and storing those that are not there."""

import hashlib
import os
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from cvc_torch.exceptions import RunWarning
from cvc_torch.files import replacing
from cvc_torch.fitting.cache.context import fingerprint_of
from cvc_torch.fitting.cache.entries import decode, encode
from cvc_torch.fitting.cache.fingerprint import Fingerprint, FingerprintError
from cvc_torch.fitting.chunks import Finished
from cvc_torch.fitting.progress import skip
from cvc_torch.fitting.protocol import Fit, Learner, Problem, Scores
from cvc_torch.fitting.trouble import OWN_RULE, RAISED
from cvc_torch.metrics.base import CLASS

# Trains some fits, and reports each chunk as it is finished.
Train = Callable[[Problem, Sequence[Fit], Finished], object]
_SUFFIX = ".fits"


def check_folder(cache: Any) -> Path | None:
    """The folder that `cache` names, if one is or could be made there."""
    if cache is None:
        return None
    if not isinstance(cache, str | os.PathLike):
        raise TypeError(f"cache must be the path of a folder, got {cache!r}")
    if not os.fspath(cache):
        raise ValueError("cache must be the path of a folder, got ''")
    folder = Path(cache).expanduser().resolve()
    nearest = next(path for path in (folder, *folder.parents) if path.exists())
    if not nearest.is_dir():
        raise NotADirectoryError(f"cache {str(cache)!r} must be a folder, but {nearest} is a file")
    # A folder that exists may have every fit already.
    if nearest != folder and not _is_writable(nearest):
        raise PermissionError(f"cache {str(cache)!r} cannot be written to")
    return folder


def open_cache(
    folder: Path | None, learner: Learner, problem: Problem, name: str
) -> "FitCache | None":
    """The learner's part of the folder; None, with a warning, if a change could go unseen."""
    if folder is None:
        return None
    try:
        secret, sees_metrics = fingerprint_of(learner, problem)
    except FingerprintError as error:
        warnings.warn(
            f"cache is not used for {name}, which cannot be fingerprinted on this X: {error}. Its "
            "fits are neither stored nor looked up. Let it refer to values that can be pickled, "
            "or leave cache out.",
            RunWarning,
            stacklevel=2,
        )
        return None
    cache = FitCache(folder, secret, sees_metrics=sees_metrics)
    if folder.exists() and not _is_writable(folder) and cache.is_empty:
        raise PermissionError(
            f"cache {str(folder)!r} cannot be written to, and has no fits of {name} on these data"
        )
    return cache


def _is_writable(folder: Path) -> bool:
    return os.access(folder, os.W_OK | os.X_OK)


class FitCache:
    """The stored fits of one learner on one problem, in a subfolder with a file for each chunk."""

    def __init__(self, root: Path, secret: bytes, *, sees_metrics: bool = False) -> None:
        self._root, self._secret, self._sees_metrics = root, secret, sees_metrics
        self._folder = root / hashlib.sha256(secret).hexdigest()[:32]
        self._stored: dict[str, Scores] | None = None
        self._has_warned = False

    def starting_from(self, start: Fit) -> "FitCache":
        """The cache of fits that go on from the net of this one, and so depend on its labels."""
        secret = Fingerprint().add(self._secret, self._key(start)).digest()
        return FitCache(self._root, secret, sees_metrics=self._sees_metrics)

    @property
    def is_empty(self) -> bool:
        """Whether no fit is stored."""
        return not self._read()

    def holds(self, fits: Sequence[Fit]) -> bool:
        """Whether all these fits are stored."""
        return all(self._key(fit) in self._read() for fit in fits)

    def scores(self, problem: Problem, fits: Sequence[Fit], train: Train) -> list[Scores]:
        """The scores of all the fits, of which `train` gets those that are not stored."""
        keys, stored = [self._key(fit) for fit in fits], self._read()
        found = {position: stored[key] for position, key in enumerate(keys) if key in stored}
        missing = [position for position in range(len(fits)) if position not in found]
        skip(problem.advance, len(found))

        def finished(chunk: list[int], scores: Sequence[Scores]) -> None:
            own = {missing[index]: one for index, one in zip(chunk, scores, strict=True)}
            # An error, such as a lack of memory, may not come again.
            kept = {
                keys[i]: one for i, one in own.items() if not (one.trouble or "").startswith(RAISED)
            }
            if kept:
                self._write(kept)
            found.update(own)

        # An estimator's own rule for classes is always looked for, in case a later metric cares.
        reads = problem.reads if self._sees_metrics else problem.reads | {CLASS}
        if missing:
            train(replace(problem, reads=reads), [fits[position] for position in missing], finished)
        results = [found[position] for position in range(len(fits))]
        if CLASS in problem.reads:
            return results
        return [replace(own, trouble=None) if own.trouble == OWN_RULE else own for own in results]

    def _key(self, fit: Fit) -> str:
        parts = Fingerprint().add(self._secret, int(fit.seed), bool(fit.embed))
        for array in (fit.train, fit.labels, fit.test):
            parts.add_alone(array)
        return parts.digest().hex()

    def _read(self) -> dict[str, Scores]:
        if self._stored is None:
            self._stored = {}
            # A name with a dot in front is a file that is still being written, or never was whole.
            for path in sorted(self._folder.glob(f"[!.]*{_SUFFIX}")):
                with suppress(OSError):
                    self._stored |= decode(path.read_bytes(), self._secret)
        return self._stored

    def _write(self, scores: dict[str, Scores]) -> None:
        name = hashlib.sha256("".join(scores).encode()).hexdigest()[:32] + _SUFFIX
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            with replacing(self._folder / name) as temporary:
                temporary.write_bytes(encode(scores, self._secret))
        except (OSError, ValueError) as error:
            if not self._has_warned:
                self._has_warned = True
                warnings.warn(
                    f"cache could not store a fit ({error}). The run goes on, but could not be "
                    f"resumed from here; make room in {self._root}, or let it be written to.",
                    RunWarning,
                    stacklevel=2,
                )
