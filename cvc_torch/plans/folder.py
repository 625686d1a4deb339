"""The layout of a plan's folder.

Each part is built under a hidden name and then renamed. A folder cannot be renamed onto one that
has files, so of several processes the first wins, with no lock that a killed one could leave.
"""

import json
import os
import secrets
import shutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import count, takewhile
from pathlib import Path
from typing import Any

from cvc_torch.families import Family
from cvc_torch.files import file_checksum, replacing
from cvc_torch.plans.encoding import decode

FORMAT, VERSION = "cvc_torch.plan", 1


@dataclass(frozen=True)
class Folder:
    """A plan on disk.

    Attributes:
        header: The content of plan/plan.json.
    """

    path: Path
    header: dict[str, Any]

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "Folder":
        """Read the header, and check its format and version."""
        file = Path(path).resolve() / "plan" / "plan.json"
        if not file.is_file():
            raise FileNotFoundError(f"folder {str(path)!r} holds no plan: it lacks plan/plan.json")
        header = read_json(file)
        if header.get("format") != FORMAT or header.get("version") not in range(1, VERSION + 1):
            raise ValueError(
                f"folder {str(path)!r} has format {header.get('format')!r}, version "
                f"{header.get('version')!r}, but this release reads {FORMAT!r} up to version "
                f"{VERSION}; upgrade cvc_torch"
            )
        return cls(file.parents[1], header)

    @cached_property
    def family(self) -> Family:
        """The family, which knows its classes."""
        return decode(self.header["family"])

    @cached_property
    def classes(self) -> tuple[Any, ...]:
        """The user's label for each code."""
        return tuple(decode(self.header["classes"]))

    def round(self, number: int) -> Path:
        """The folder of a round, counted from 1."""
        return self.path / f"round-{number}"

    def rounds(self) -> list[Path]:
        """The folders of the rounds so far."""
        return list(takewhile(Path.is_dir, map(self.round, count(1))))

    def find_table(self) -> Path | None:
        """The file that the plan was made from, if there was one and it can be found."""
        if not (table := self.header["table"]):
            return None
        # The two may have been moved together, or the folder alone.
        places = (self.path / table["relative_path"], Path(table["path"]))
        # Unlike Path.is_file, this does not raise for another user's folder.
        return next((own.resolve() for own in places if os.path.isfile(own)), None)  # noqa: PTH113

    def check_table(self) -> None:
        """Raise if that file has changed."""
        if (file := self.find_table()) and file_checksum(file) != self.header["table"]["sha256"]:
            raise ValueError(
                f"the table {str(file)!r} has changed since the plan was made, so its rows may not "
                "be those of the jobs; restore it, or plan in a new folder"
            )


def read_json(path: Path) -> dict[str, Any]:
    """The content of one of the folder's own files."""
    try:
        return json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{str(path)!r} is damaged: {error}") from error


def as_json(content: Mapping[str, Any], indent: int | None = None) -> bytes:
    """The bytes of such a file."""
    return (json.dumps(content, allow_nan=False, indent=indent) + "\n").encode()


def write(path: Path, content: bytes) -> None:
    """Write a file whole or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def publish(path: Path, fill: Callable[[Path], object]) -> None:
    """Make the folder `path` with all its files at once, unless it exists."""
    temporary = path.with_name(f".{secrets.token_hex(8)}.partial")
    temporary.mkdir(parents=True)
    try:
        fill(temporary)
        try:
            temporary.rename(path)
        except OSError:
            if not path.is_dir():
                raise
    finally:
        shutil.rmtree(temporary, ignore_errors=True)
