"""Fetching a source that is given as a URL."""

import string
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from http.client import HTTPException
from pathlib import Path
from urllib.parse import quote
from urllib.request import Request, urlopen

from data_scripts.command import DataError

_TIMEOUT_SECONDS = 60


@contextmanager
def local_copy(source: str, *, max_bytes: int) -> Iterator[Path]:
    """Yield `source` as a path; an http(s) URL is downloaded to a temporary file first."""
    if not source.lower().startswith(("http://", "https://")):
        yield Path(source)
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "download")
        try:
            _download(source, path, max_bytes)
        except (OSError, HTTPException, ValueError) as error:
            raise DataError(
                f"cannot download {source!r} ({error}); save it with a browser and give its path"
            ) from error
        yield path


def _download(url: str, path: Path, max_bytes: int) -> None:
    # A link may spell a city with accents, which HTTP wants escaped.
    request = Request(quote(url, safe=string.punctuation), headers={"User-Agent": "cvc-torch"})
    with urlopen(request, timeout=_TIMEOUT_SECONDS) as response, path.open("wb") as file:
        while chunk := response.read(1 << 20):
            file.write(chunk)
            if file.tell() > max_bytes:
                raise ValueError(f"it is over {max_bytes:,} bytes")
        promised = int(response.headers.get("Content-Length", file.tell()))
        if file.tell() != promised:
            raise ValueError(f"only {file.tell():,} of {promised:,} bytes arrived")
