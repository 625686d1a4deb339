"""Writing a file so that it is either whole or as it was, and telling if one has changed."""

import hashlib
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def check_destination(name: str, path: str | os.PathLike[str]) -> Path:
    """The file that `path` leads to, if one could be written there."""
    target = Path(path).resolve()
    if target.is_dir():
        raise IsADirectoryError(f"{name} {str(path)!r} is a folder, not a file")
    if target.exists() and not target.is_file():
        raise ValueError(f"{name} {str(path)!r} is not a regular file")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"{name} {str(path)!r} is in a folder that does not exist")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"{name} {str(path)!r} is in a folder that cannot be written to")
    return target


def file_checksum(path: Path) -> str:
    """What `sha256sum` prints."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` if the block succeeds."""
    target = check_destination("path", path)
    temporary = target.with_name(f".{secrets.token_hex(8)}.partial{target.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
