"""Driving a study from its folder.

Nothing runs between calls. So the study starts anew each time, is sent the predictions of the
rounds that are in, and either ends or asks for another round, which is then written as jobs.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cvc_torch.design.study import Study
from cvc_torch.estimation.evidence import Outcome
from cvc_torch.fitting.mistaken_means import look_like_means
from cvc_torch.fitting.protocol import Scores
from cvc_torch.fitting.rounds import TWIN, Round
from cvc_torch.fitting.screening import screen
from cvc_torch.fitting.trouble import MEANS
from cvc_torch.inputs import Rows
from cvc_torch.plans.encoding import checksum, decode, encode
from cvc_torch.plans.folder import Folder, as_json, publish, read_json, write
from cvc_torch.plans.predictions import Predictions
from cvc_torch.plans.state import StoredChoices, procedure_of, study_of
from cvc_torch.plans.submissions import counted, is_done
from cvc_torch.plans.tasks import StoredTask, all_tasks, is_of_twins, tasks_of, write_task


@dataclass(frozen=True, eq=False)
class Finished:
    """A study that has had all its rounds.

    Attributes:
        predictions: Those of each job that it has used.
        repeated: The jobs that have been given others since.
        outdated: The jobs that were planned from predictions which have since been replaced.
    """

    study: Study
    outcome: Outcome
    predictions: list[Predictions]
    repeated: list[int]
    outdated: list[int]


def advance(folder: Folder) -> Finished | None:
    """If every job is done, write the next round or end the study."""
    rounds = folder.rounds()
    if all(map(is_done, reversed(all_tasks(folder, rounds)))):
        return replay(folder, rounds, twins=True)
    return None


def replay(folder: Folder, rounds: Sequence[Path], *, twins: bool) -> Finished | None:
    """The study after these finished rounds; None if it has asked for another."""
    state = decode(read_json(folder.path / "plan" / "state.json"))
    study, listed = study_of(state["problem"], state["design"], state["metrics"]), state["numbers"]
    choices, given = StoredChoices(study, {}), list[list[Predictions]]()
    repeated, outdated = list[int](), list[int]()
    for path in (written := folder.rounds()):
        choices.written |= decode(read_json(path / "state.json"))
    for path in rounds:
        tasks = tasks_of(folder, path)
        if read_json(path / "round.json")["after"] != _checksum(given):
            outdated += [task.number for task in tasks]
        submitted = list(map(counted, tasks))
        given.append([own for own, _ in submitted])
        repeated += [own.task.number for own, has_others in submitted if has_others]
    # The choice to plan nothing more is kept too, for as long as the predictions stay.
    end, after = folder.path / "end.json", _checksum(given)
    has_ended = end.is_file() and (ending := read_json(end))["after"] == after
    if has_ended:
        choices.new |= decode(ending["state"])

    options = (state["pairs"], state["generator"]) if twins else (0, None)
    course, scores = procedure_of(study, *options).rounds(choices), None
    for position in range(len(rounds) + 1):
        try:
            planned = next(course) if scores is None else course.send(scores)
        except StopIteration as stop:
            if position < len(rounds):
                raise _mismatch(given[position][0].task) from None
            study, outcomes = stop.value
            break
        if position == len(rounds):
            if not twins and written[position:] and is_of_twins(folder, written[position]):
                raise _mismatch(tasks_of(folder, written[position])[0])
            first = sum(map(len, given))
            fill = partial(_write_round, folder, planned, first, listed, after, choices.new)
            publish(folder.round(position + 1), fill)
            return None
        scores = _scores(planned, given[position], listed["row"])
    if twins and not has_ended and os.access(folder.path, os.W_OK):
        write(end, as_json({"after": after, "state": encode(choices.new)}))
    return Finished(study, outcomes[""], [p for own in given for p in own], repeated, outdated)


def _checksum(given: Sequence[Sequence[Predictions]]) -> str:
    return checksum([own.checksum for predictions in given for own in predictions])


def _write_round(
    folder: Folder,
    planned: Round,
    first: int,
    listed: dict[str, Rows],
    after: str,
    choices: dict[str, Any],
    path: Path,
) -> None:
    numbers = list(range(first, first + len(planned.fits)))
    for number, own in zip(numbers, planned.fits, strict=True):
        task = StoredTask(folder, path / f"job-{number}", number)
        write_task(task, own.fit, listed, planned.candidate.problem.offset, twin=TWIN in own.tests)
    write(path / "round.json", as_json({"jobs": numbers, "after": after}))
    write(path / "state.json", as_json(encode(choices)))


def _scores(planned: Round, given: Sequence[Predictions], rows: Rows) -> list[Scores]:
    """The round's scores, screened as a learner's are, if the jobs are exactly its fits."""
    fits, family = [own.fit for own in planned.fits], planned.candidate.problem.family
    if len(fits) != len(given):
        raise _mismatch(given[0].task)
    for fit, own in zip(fits, given, strict=True):
        wanted, job = (rows[fit.train], fit.labels, rows[fit.test]), own.task.fit
        if not all(map(np.array_equal, wanted, (job.train, job.labels, job.test))):
            raise _mismatch(own.task)
    # Jobs may be too small to show a wrong scale one by one.
    are_means = all(own.scale == "score" for own in given) and look_like_means(
        np.concatenate([own.scores for own in given]), fits, family
    )
    scores = (Scores(own.scores, MEANS if are_means else None) for own in given)
    return [screen(own, family, fit.labels) for own, fit in zip(scores, fits, strict=True)]


def _mismatch(task: StoredTask) -> ValueError:
    return ValueError(
        f"{str(task.path)!r} is not the job that its plan asks for. Restore the folder, or if it "
        f"is as it was written, open it with cvc_torch {task.plan.header['release']}"
    )
