"""Finding and reading CelebA's files, however they were downloaded and unpacked."""

import os
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, TypeAlias

from cvc_torch.tables import Table, TableError, read_table
from data_scripts.command import DataError

Opener: TypeAlias = Callable[[], IO[bytes]]

WHERE_TO_GET = (
    "download Anno/identity_CelebA.txt, Anno/list_attr_celeba.txt and Img/img_align_celeba.zip "
    "from https://mmlab.ie.cuhk.edu.hk/projects/CelebA.html into one folder"
)
READ_ERRORS = (OSError, EOFError, zipfile.BadZipFile, zlib.error)
_IMAGE_ZIP = "img_align_celeba.zip"
_IMAGE_NAME = re.compile(r"\S+\.(jpe?g|png)", re.IGNORECASE)
# The uncropped photographs have the same file names as the aligned ones.
_SKIPPED_FOLDERS = {"img_celeba", "__MACOSX"}


@contextmanager
def open_source(source: Path) -> Iterator[dict[str, Opener]]:
    """Yield the files in a folder or zip, and in its image zip, by lower-case file name."""
    if not source.exists():
        raise DataError(f"{str(source)!r} does not exist; {WHERE_TO_GET}")
    with ExitStack() as stack:
        if source.is_dir():
            files = dict(_folder_files(source))
        else:
            # The official image zip holds no tables, so those beside it count too.
            files = {path.name.lower(): _opener(path) for path in source.parent.glob("*_*.*")}
            files = {name: file for name, file in files.items() if name.endswith(("txt", "csv"))}
            files |= _zip_files(source.name, _opener(source), stack)
        if _IMAGE_ZIP in files:
            files = _zip_files(_IMAGE_ZIP, files[_IMAGE_ZIP], stack) | files
        yield files


def read_annotation(files: Mapping[str, Opener], stem: str, names: list[str] | None) -> Table:
    """Read the text or CSV edition of a table. Its first column names the image.

    `names` are the columns of a table that may come without a header.
    """
    name = next((stem + end for end in (".txt", ".csv") if (stem + end).lower() in files), None)
    if name is None:
        raise DataError(f"found no {stem}.txt or {stem}.csv; {WHERE_TO_GET}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, name)
        try:
            with files[name.lower()]() as file:
                path.write_bytes(file.read())
        except READ_ERRORS as error:
            raise DataError(f"cannot read {name!r}: {error}") from error
        try:
            return _read_either_edition(path, names)
        except TableError as error:
            raise DataError(str(error).replace(repr(str(path)), repr(name))) from error


def _read_either_edition(path: Path, names: list[str] | None) -> Table:
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        first, second = file.readline().strip(), file.readline().strip()
    delimiter = None if re.search("[,;\t]", first + second) else " "
    if _IMAGE_NAME.match(first.strip('"')):
        return read_table(path, delimiter=delimiter, names=names)
    if first.isdecimal() and delimiter:
        # The official attributes: a count of rows, then a header that omits the image column.
        return read_table(path, delimiter=delimiter, names=["image_id", *second.split()])
    return read_table(path, delimiter=delimiter)


def _opener(path: Path) -> Opener:
    return lambda: path.open("rb")


def _folder_files(folder: Path) -> Iterator[tuple[str, Opener]]:
    for parent, folders, names in os.walk(folder, followlinks=True):
        folders[:] = sorted(set(folders) - _SKIPPED_FOLDERS)
        for name in names:
            yield name.lower(), _opener(Path(parent, name))


def _zip_files(name: str, opener: Opener, stack: ExitStack) -> dict[str, Opener]:
    try:
        file = stack.enter_context(opener())
        if isinstance(file, zipfile.ZipExtFile):  # Seeking in a zip within a zip is very slow.
            packed, file = file, stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            shutil.copyfileobj(packed, file)
        archive = stack.enter_context(zipfile.ZipFile(file))
    except READ_ERRORS as error:
        raise DataError(f"{name!r} is not a complete zip ({error}); {WHERE_TO_GET}") from error
    return {
        path.name.lower(): partial(archive.open, member)
        for member in archive.infolist()
        if _SKIPPED_FOLDERS.isdisjoint((path := PurePosixPath(member.filename)).parts)
    }
