"""The files that say what a job is to do: job.json, train.csv and test.csv."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from cvc_torch.fitting.protocol import Fit
from cvc_torch.inputs import Floats, Rows
from cvc_torch.plans.encoding import checksum
from cvc_torch.plans.folder import Folder, as_json, read_json, write

Columns = dict[str, Sequence[str]]


@dataclass(frozen=True, eq=False)
class StoredTask:
    """One job's folder. Its files are read when they are first needed."""

    plan: Folder
    path: Path
    number: int

    @cached_property
    def details(self) -> dict[str, Any]:
        """The content of job.json."""
        return read_json(self.path / "job.json")

    @cached_property
    def tables(self) -> tuple[Columns, Columns]:
        """The training and the test rows."""
        return self._table("train.csv"), self._table("test.csv")

    @cached_property
    def fit(self) -> Fit:
        """The fit, with the row numbers of the files."""
        train, test = (numbers(table["row"]).astype(np.intp) for table in self.tables)
        return Fit(train, numbers(self.tables[0]["label"]), test, self.details["seed"])

    def _table(self, name: str) -> Columns:
        content = (self.path / name).read_bytes()
        if _text_checksum(content) != self.details["checksums"][name]:
            raise ValueError(f"{str(self.path / name)!r} has been changed or damaged; restore it")
        return parse_csv(content)


def tasks_of(plan: Folder, round_folder: Path) -> list[StoredTask]:
    """The jobs of a round, in order."""
    listed = read_json(round_folder / "round.json")["jobs"]
    return [StoredTask(plan, round_folder / f"job-{number}", number) for number in listed]


def all_tasks(plan: Folder, rounds: Sequence[Path]) -> list[StoredTask]:
    """The jobs of these rounds."""
    return [task for own in rounds for task in tasks_of(plan, own)]


def is_of_twins(plan: Folder, round_folder: Path) -> bool:
    """Whether the round's labels are simulated."""
    return tasks_of(plan, round_folder)[0].details["twin"]


def write_task(
    task: StoredTask, fit: Fit, listed: Mapping[str, Rows], offset: Floats | None, *, twin: bool
) -> None:
    """Write a job's files. `listed` has each row's numbers, by the name of their column."""
    labels = fit.labels.astype(np.int64) if task.plan.classes else fit.labels
    train = {**{key: own[fit.train] for key, own in listed.items()}, "label": labels}
    # Twins test the same rows, so only a name can tell their predictions apart.
    content = [task.plan.header["arguments"], fit.train, labels, fit.test, fit.seed]
    name = f"job-{task.number}-{checksum(content)}"
    test = {"job": name, **{key: own[fit.test] for key, own in listed.items()}}
    if offset is not None:
        train["offset"], test["offset"] = offset[fit.train], offset[fit.test]
    files = {"train.csv": as_csv(train), "test.csv": as_csv(test)}
    checksums = {file: _text_checksum(own) for file, own in files.items()}
    details = {"job": name, "seed": fit.seed, "twin": twin, "checksums": checksums}
    for file, own in {**files, "job.json": as_json(details, indent=2)}.items():
        write(task.path / file, own)


def as_csv(columns: dict[str, Any]) -> bytes:
    """A table whose numbers have all their digits."""
    cells = (own.tolist() for own in np.broadcast_arrays(*columns.values()))
    rows = [columns, *zip(*cells, strict=True)]
    return "".join(",".join(map(str, row)) + "\n" for row in rows).encode()


def parse_csv(content: bytes) -> Columns:
    """The cells by column. Unlike the reader of users' tables, this guesses nothing."""
    text = io.StringIO(content.decode("utf-8-sig", "replace"), newline="")
    try:
        rows = list(filter(None, csv.reader(text, skipinitialspace=True)))
        return {own[0]: own[1:] for own in zip(*rows, strict=True)}
    except (csv.Error, ValueError):
        raise ValueError("it is not a CSV file with as many cells on every line") from None


def numbers(cells: Sequence[str]) -> Floats:
    """Exactly the numbers that were written. An empty cell is NaN, and so is R's NA."""
    return np.array([float("nan" if own in ("", "NA") else own) for own in cells])


def _text_checksum(content: bytes) -> str:
    # Git and other tools may change the ends of lines.
    return checksum(content.decode("latin-1").splitlines())
