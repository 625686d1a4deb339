"""Writing a folder so that a failed run leaves the previous one as it was."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing_folder(output: Path) -> Iterator[Path]:
    """Yield a path to make a folder at, and move that to `output` if all goes well."""
    output = output.resolve()
    output.parent.mkdir(parents=True, exist_ok=True)
    # Beside the output, because a rename is atomic only within one file system.
    with tempfile.TemporaryDirectory(prefix=f".{output.name}.", dir=output.parent) as scratch:
        new, old = Path(scratch, "new"), Path(scratch, "old")
        yield new
        try:
            if output.is_dir():  # A rename cannot replace a folder with content.
                output.rename(old)
            new.replace(output)
        finally:
            if old.exists() and not output.exists():
                old.rename(output)
