"""A plan and its jobs, as the user sees them."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cvc_torch.design.arguments import check_confidence
from cvc_torch.exceptions import FitError
from cvc_torch.findings.finding import found, issue
from cvc_torch.inputs import Rows, check_flag
from cvc_torch.pipeline.reporting import report
from cvc_torch.plans import submissions
from cvc_torch.plans.doubts import about_the_jobs, named, resubmitted, twins_saw_real_labels
from cvc_torch.plans.folder import Folder
from cvc_torch.plans.replay import Finished, advance, replay
from cvc_torch.plans.state import with_metrics
from cvc_torch.plans.tasks import StoredTask, all_tasks, is_of_twins
from cvc_torch.results.result import Result


class Job:
    """One model to train from scratch, on `train` with `labels`, and to apply to `test`."""

    def __init__(self, task: StoredTask) -> None:
        self._task = task

    def __repr__(self) -> str:
        return f"<Job {self.number} in {str(self.folder)!r}>"

    @property
    def number(self) -> int:
        """Its position in `Plan.jobs`, which never changes."""
        return self._task.number

    @property
    def folder(self) -> Path:
        """Holds job.json, train.csv and test.csv."""
        return self._task.path

    @property
    def train(self) -> Rows:
        """The positions of the rows to train on, from 0."""
        return self._task.fit.train.copy()

    @property
    def labels(self) -> np.ndarray:
        """Their labels, to use in place of y: floats, or integers that index `Plan.classes`."""
        return self._task.fit.labels.astype(np.int64 if self._task.plan.classes else np.float64)

    @property
    def test(self) -> Rows:
        """The positions of the rows to predict, in the order that `submit` takes."""
        return self._task.fit.test.copy()

    @property
    def seed(self) -> int:
        """For all the randomness of the training."""
        return self._task.details["seed"]

    @property
    def twin(self) -> bool:
        """Whether the labels are simulated."""
        return self._task.details["twin"]

    def submit(self, predictions: Any, *, scale: str = "mean", replace: bool = False) -> None:
        """Store the predictions for `test`. Those that are refused are kept too.

        Args:
            predictions: As `score` takes them, with any columns in the order of `Plan.classes`.
            scale: "mean", or "score" for logits and log rates.
            replace: Whether these are to count even if the job has others. Both are kept.
        """
        folder, known = self._task.plan, len(self._task.plan.rounds())
        if not submissions.submit(self._task, predictions, scale, replace):
            issue([resubmitted([self.number])], stacklevel=2)
        # A loop or a job array would otherwise end as if there were no more to do.
        advance(folder)
        if added := all_tasks(folder, folder.rounds()[known:]):
            text = f"These predictions end a round, and add {named(own.number for own in added)}."
            issue([found("more_jobs", text)], stacklevel=2)


class Plan:
    """A study whose fits are jobs in a folder. `plan` makes one, and `load` opens it anywhere.

    It reads the folder at each use, so it sees what other processes have submitted.

    Example:
        >>> import tempfile
        >>> from cvc_torch import Clusters, plan
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = plan([0, 1] * 40, effects=Clusters(np.arange(80) // 4), folder=folder, cv=2)
        ...     [job.number for job in Plan.load(folder).pending][:3]
        [0, 1, 2]
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._folder = Folder.open(folder)

    def __repr__(self) -> str:
        tasks = all_tasks(self._folder, self._folder.rounds())
        done = sum(map(submissions.is_done, tasks))
        return (
            f"<Plan in {str(self._folder.path)!r}: {done} of {len(tasks)} jobs done, "
            f"at most {self.most_jobs} in all>"
        )

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Plan":
        """The plan in this folder."""
        return cls(folder)

    @property
    def classes(self) -> tuple[Any, ...]:
        """Your label for each of the codes 0, 1, ... in `job.labels`; empty for numbers."""
        return self._folder.classes

    @property
    def most_jobs(self) -> int:
        """The most jobs that all the rounds together can have."""
        return self._folder.header["most_jobs"]

    @property
    def jobs(self) -> tuple[Job, ...]:
        """All the jobs so far. Once they are done, those of the next round follow."""
        advance(self._folder)
        return tuple(map(Job, all_tasks(self._folder, self._folder.rounds())))

    @property
    def pending(self) -> tuple[Job, ...]:
        """The jobs without predictions, running or not. There are none only at the study's end."""
        missing = self._missing(twins=True)[0]
        for task, why in missing.items():
            if why:
                issue([found("refused_file", f"For job {task.number}, {why}.")], stacklevel=2)
        return tuple(map(Job, missing))

    def result(
        self, *, metrics: Any = None, confidence: float | None = None, twins: bool = True
    ) -> Result:
        """What `cross_validate` gives for the same training. Missing jobs raise a `FitError`.

        Args:
            metrics, confidence: As in `cross_validate`; by default those of the plan.
            twins: False to do without any twins that were planned, finished or not.
        """
        confidence = None if confidence is None else check_confidence(confidence)
        self._folder.check_table()
        finished, findings = self._finished(check_flag("twins", twins)), []
        if twins_saw_real_labels(finished):
            text = "The twins seem to have trained on y, not on their own labels, and are left out."
            finished, findings = self._finished(False), [found("twins_on_real_labels", text)]
        study = finished.study if metrics is None else with_metrics(finished.study, metrics)
        findings = [*study.findings, *findings, *about_the_jobs(finished)]
        study = replace(study, findings=findings, confidence=confidence or study.confidence)
        return report(study, {"": finished.outcome})[""]

    def _missing(self, *, twins: bool) -> tuple[dict[StoredTask, str], Finished | None]:
        """The jobs that are not done, with any refusal of their files; or else the study's end."""
        folder = self._folder
        # A new round is looked at too, as other processes may have done its jobs meanwhile.
        while True:
            rounds = folder.rounds()
            if not twins:
                rounds = [own for own in rounds if not is_of_twins(folder, own)]
            reasons = {task: submissions.lacks(task) for task in all_tasks(folder, rounds)}
            if missing := {task: why for task, why in reasons.items() if why is not None}:
                return missing, None
            if finished := replay(folder, rounds, twins=twins):
                return {}, finished

    def _finished(self, twins: bool) -> Finished:
        missing, finished = self._missing(twins=twins)
        if finished:
            return finished
        text = f"the plan lacks the predictions of {named(task.number for task in missing)}"
        if (last := list(missing)[-1]).path.parent != self._folder.round(1):
            text += f"; {last.path.parent.name} was added when the jobs before it were done"
        if all(task.details["twin"] for task in missing):
            text += ". These are twins, which twins=False does without"
        refusals = [f"For job {task.number}, {why}" for task, why in missing.items() if why]
        raise FitError(". ".join([text, *refusals]))
