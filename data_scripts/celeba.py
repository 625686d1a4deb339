"""Prepare CelebA: identities, attributes, and resized images that can be memory-mapped."""

import argparse
import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps
from tqdm import tqdm

from cvc_torch.tables import Table
from data_scripts.celeba_source import (
    READ_ERRORS,
    WHERE_TO_GET,
    Opener,
    open_source,
    read_annotation,
)
from data_scripts.command import DataError, run
from data_scripts.output import replacing_folder

_LABELS, _IMAGES = "labels.npz", "images.npy"


@dataclass(frozen=True)
class CelebA:
    """n rows of CelebA, in the order of their file names.

    Attributes:
        files: The official file names, shape (n,).
        identities: The official identity numbers, shape (n,).
        attributes: 0 or 1, shape (n, 40).
        attribute_names: One for each column of `attributes`.
        images: Read-only, memory-mapped RGB bytes, shape (n, 3, height, width); or None.
    """

    files: NDArray[np.str_]
    identities: NDArray[np.int64]
    attributes: NDArray[np.uint8]
    attribute_names: tuple[str, ...]
    images: NDArray[np.uint8] | None

    def attribute(self, name: str) -> NDArray[np.uint8]:
        """Return one attribute, such as "Smiling", shape (n,)."""
        names = [known.lower() for known in self.attribute_names]
        if name.lower() not in names:
            raise DataError(f"name must be one of {', '.join(self.attribute_names)}, got {name!r}")
        return self.attributes[:, names.index(name.lower())]


def load(folder: str | Path, *, images: bool = True) -> CelebA:
    """Load a prepared folder: the rows that have an image, or with `images=False` every row."""
    folder = Path(folder)
    for name in (_LABELS, _IMAGES) if images else (_LABELS,):
        if not (folder / name).is_file():
            raise DataError(
                f"{str(folder)!r} has no {name}; make it with python -m data_scripts.celeba"
            )
    with np.load(folder / _LABELS) as saved:
        rows = saved["has_image"] if images else slice(None)
        return CelebA(
            files=saved["files"][rows],
            identities=saved["identities"][rows],
            attributes=saved["attributes"][rows],
            attribute_names=tuple(saved["attribute_names"].tolist()),
            images=np.load(folder / _IMAGES, mmap_mode="r") if images else None,
        )


def prepare(source: Path, output: Path, *, size: tuple[int, int] | None) -> list[str]:
    """Write the folder `output` and return a report. `size` is (height, width) or None."""
    _check_replaceable(output)
    with open_source(source) as files, replacing_folder(output) as folder:
        identities = read_annotation(files, "identity_CelebA", ["image_id", "identity"])
        attributes = read_annotation(files, "list_attr_celeba", None)
        identity_rows, attribute_rows = _rows_by_file(identities), _rows_by_file(attributes)
        names = sorted(identity_rows.keys() & attribute_rows.keys())
        if not names:
            raise DataError("the identity and attribute tables have no image name in common")
        found = [name for name in names if size and name.lower() in files]
        if size and not found:
            raise DataError(f"found none of the images; give --no-images, or {WHERE_TO_GET}")

        people = _identities(identities)[[identity_rows[name] for name in names]]
        has_image = np.isin(names, found)
        folder.mkdir()
        np.savez(
            folder / _LABELS,
            files=names,
            identities=people,
            attributes=_attributes(attributes)[[attribute_rows[name] for name in names]],
            attribute_names=attributes.columns[1:],
            has_image=has_image,
        )
        if size:
            _write_images(folder / _IMAGES, files, found, size)

    report = [f"Wrote {len(names):,} rows of {len(set(people)):,} identities to {output}."]
    if size:
        report.append(
            f"{len(found):,} rows of {len(set(people[has_image])):,} identities have an image, "
            f"at {size[0]}x{size[1]} pixels."
        )
    if unmatched := len(identity_rows.keys() ^ attribute_rows.keys()):
        report.append(f"Left out {unmatched:,} rows that only one of the two tables has.")
    return report


def _check_replaceable(output: Path) -> None:
    ours = {_LABELS, _IMAGES, ".DS_Store"}
    if output.exists() and not (output.is_dir() and {p.name for p in output.iterdir()} <= ours):
        raise DataError(f"{str(output)!r} holds other data, which would be lost; name a new folder")


def _rows_by_file(table: Table) -> dict[str, int]:
    rows: dict[str, int] = {}
    for row, name in enumerate(table.text(table.columns[0])):
        if rows.setdefault(name, row) != row:
            raise DataError(f"image {name!r} is listed a second time on line {table.lines[row]}")
    return rows


def _identities(table: Table) -> NDArray[np.int64]:
    values = table.numbers(table.columns[1])
    if (bad := np.flatnonzero(values != np.round(values))).size:
        raise DataError(f"the identity on line {table.lines[bad[0]]} is not a whole number")
    return values.astype(np.int64)


def _attributes(table: Table) -> NDArray[np.uint8]:
    values = np.column_stack([table.labels(name) for name in table.columns[1:]])
    if (bad := np.flatnonzero(np.isnan(values).any(axis=1))).size:
        raise DataError(f"an attribute is missing on line {table.lines[bad[0]]}")
    return values.astype(np.uint8)


def _write_images(
    path: Path, files: Mapping[str, Opener], names: Sequence[str], size: tuple[int, int]
) -> None:
    height, width = size
    header = {"descr": "|u1", "fortran_order": False, "shape": (len(names), 3, height, width)}
    # Written in sequence, not mapped, so that a full disk is an error and not a crash.
    with path.open("wb") as array:
        np.lib.format.write_array_header_1_0(array, header)
        for name in tqdm(names, unit="image", disable=None, leave=False):
            try:
                with files[name.lower()]() as file, Image.open(file) as image:
                    fitted = ImageOps.fit(image.convert("RGB"), (width, height))
            except READ_ERRORS as error:
                raise DataError(f"image {name!r} is damaged; download it again") from error
            array.write(np.asarray(fitted).transpose(2, 0, 1).tobytes())


def _size(text: str) -> tuple[int, int]:
    if not (found := re.fullmatch(r"([1-9]\d{0,2})(?:x([1-9]\d{0,2}))?", text)):
        raise argparse.ArgumentTypeError(f"must be like 64 or 218x178, under 1000, got {text!r}")
    return int(found[1]), int(found[2] or found[1])


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    parser = argparse.ArgumentParser(
        prog="python -m data_scripts.celeba", description=__doc__, epilog=f"First {WHERE_TO_GET}."
    )
    parser.add_argument("source", type=Path, help="a folder or zip with the downloaded files")
    parser.add_argument("output", type=Path, help="the folder to write")
    images = parser.add_mutually_exclusive_group()
    images.add_argument(
        "--size", type=_size, default="64", help="a square's side, or HEIGHTxWIDTH (default: 64)"
    )
    images.add_argument("--no-images", action="store_true", help="prepare the tables only")
    arguments = parser.parse_args(argv)
    size = None if arguments.no_images else arguments.size
    return run(lambda: prepare(arguments.source, arguments.output, size=size))


if __name__ == "__main__":
    sys.exit(main())
