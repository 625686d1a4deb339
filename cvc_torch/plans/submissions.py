"""Which of a job's predictions count. The first do, and all others are kept beside them.

predictions.csv            where other programs submit; never changed here
accepted/predictions.csv   those that count
kept/                      refused-*, repeat-* and replaced-*, named after their content
"""

import hashlib
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cvc_torch.design.given_scores import SCALES
from cvc_torch.inputs import as_pandas, check_choice, check_flag, to_numpy
from cvc_torch.plans.folder import publish, write
from cvc_torch.plans.predictions import Predictions, from_file, from_values, with_checked_scale
from cvc_torch.plans.tasks import StoredTask

_FILE = "predictions.csv"


def submit(task: StoredTask, values: Any, scale: str, replace: bool) -> bool:
    """Store the values, and say whether they are the ones that count."""
    try:
        check_flag("replace", replace)
        task.plan.check_table()
        given = with_checked_scale(from_values(task, values, check_choice("scale", scale, SCALES)))
    except (ValueError, TypeError) as error:
        kept = ""
        # What is not even an array cannot be written.
        with suppress(ValueError, TypeError):
            kept = f". They are kept in {str(_keep_refused(task, _as_it_came(values)))!r}"
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"job {task.number} refuses its predictions: {error}{kept}") from error
    # A file that another program has left came first.
    with suppress(ValueError):
        _read_inbox(task)
    first = _accept(given)
    if first.checksum == given.checksum:
        return True
    _keep("repeat", given)
    if replace:
        _keep("replaced", first)
        write(task.path / "accepted" / _FILE, given.as_csv())
    return replace


def is_done(task: StoredTask) -> bool:
    """Whether the job has predictions that count. An outside file is accepted if it can be."""
    return lacks(task) is None


def lacks(task: StoredTask) -> str | None:
    """Why the job is not done: "" if nothing was submitted, and None if it is done."""
    try:
        return None if _is_accepted(task) or _read_inbox(task) else ""
    except ValueError as error:
        return str(error)


def counted(task: StoredTask) -> tuple[Predictions, bool]:
    """The predictions of a finished job, and whether others have come since."""
    try:
        inbox, is_refused = _read_inbox(task), False
    except ValueError:
        inbox, is_refused = None, True
    first = _accepted(task) if _is_accepted(task) or inbox is None else inbox
    repeats, replaced = (
        {file.stem.split("-")[1] for file in task.path.glob(f"kept/{kind}-*.csv")}
        for kind in ("repeat", "replaced")
    )
    repeats |= {inbox.checksum} if inbox else set()
    return first, is_refused or bool(repeats - replaced - {first.checksum})


def _read_inbox(task: StoredTask) -> Predictions | None:
    """Take in the outside file, if there is one. It is copied, as a repeat would overwrite it."""
    file, is_writable = task.path / _FILE, os.access(task.path, os.W_OK)
    try:
        content = file.read_bytes()
    except FileNotFoundError:
        return None
    try:
        given = with_checked_scale(from_file(task, content))
    except (ValueError, TypeError) as error:
        if is_writable and content:
            _keep_refused(task, content)
        raise ValueError(f"{str(file)!r} is refused: {error}") from error
    if is_writable and _accept(given).checksum != given.checksum:
        _keep("repeat", given)
    return given


def _is_accepted(task: StoredTask) -> bool:
    return (task.path / "accepted" / _FILE).is_file()


def _accepted(task: StoredTask) -> Predictions:
    file = task.path / "accepted" / _FILE
    try:
        return from_file(task, file.read_bytes())
    except ValueError as error:
        raise ValueError(f"{str(file)!r} cannot be used: {error}") from error


def _accept(given: Predictions) -> Predictions:
    """Those that count, which are these unless others came first."""
    if not _is_accepted(given.task):
        publish(given.task.path / "accepted", lambda new: write(new / _FILE, given.as_csv()))
    return _accepted(given.task)


def _keep(kind: str, given: Predictions) -> None:
    write(given.task.path / "kept" / f"{kind}-{given.checksum}.csv", given.as_csv())


def _keep_refused(task: StoredTask, content: bytes) -> Path:
    file = task.path / "kept" / f"refused-{hashlib.sha256(content).hexdigest()[:16]}.csv"
    write(file, content)
    return file


def _as_it_came(values: Any) -> bytes:
    if not isinstance(table := as_pandas(values), pd.DataFrame | pd.Series):
        array = np.atleast_1d(to_numpy(values))
        table = pd.DataFrame(array.reshape(len(array), -1))
    return table.to_csv(lineterminator="\n").encode()
