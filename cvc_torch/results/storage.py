"""The file format: strict JSON that names its kind and version. NaN is stored as null."""

import json
import math
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from cvc_torch.files import replacing

VERSION = 5
Stored = TypeVar("Stored")


def dumps(kind: str, content: dict[str, Any]) -> str:
    """The text of a file that holds `content`."""
    header = {"format": f"cvc_torch.{kind}", "version": VERSION}
    return json.dumps(header | _plain(content), allow_nan=False) + "\n"


def save(path: str | PathLike[str], kind: str, content: dict[str, Any]) -> None:
    """Write `content` atomically."""
    text = dumps(kind, content)
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def load(path: str | PathLike[str], kind: str, build: Callable[[dict[str, Any]], Stored]) -> Stored:
    """Check the file's kind and version, and pass its content to `build`.

    Each version has only added keys, so `build` gives a default to those that may be missing.
    """
    try:
        content = json.loads(Path(path).read_bytes())
    except ValueError as error:
        raise ValueError(f"path {str(path)!r} is not a whole JSON file: {error}") from error
    found = content.pop("format", None) if isinstance(content, dict) else None
    if found != f"cvc_torch.{kind}":
        raise ValueError(f"path {str(path)!r} has format {found!r}, not 'cvc_torch.{kind}'")
    if (version := content.pop("version", None)) not in range(1, VERSION + 1):
        raise ValueError(
            f"path {str(path)!r} has format version {version!r}, but this release reads up to "
            f"{VERSION}; upgrade cvc_torch"
        )
    try:
        return build(content)
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(f"path {str(path)!r} is damaged: {error!r}") from error


def label(stored: Any) -> Any:
    """A class's or unit's label from its stored form, in which a tuple is a list."""
    return tuple(map(label, stored)) if isinstance(stored, list) else stored


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    # The user's labels may be of any type, such as dates.
    return value if isinstance(value, int | str | None) else str(value)
