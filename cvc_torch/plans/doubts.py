"""What can go wrong only where the library does not see the training."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import groupby

import numpy as np

from cvc_torch.families import on_arrays
from cvc_torch.findings.finding import Finding, found
from cvc_torch.metrics.base import indicators
from cvc_torch.plans.replay import Finished

# Predictions with fewer distinct values may be equal by chance.
_FEWEST_VALUES = 5
# The two signs of twins that trained on y, as shares of what the real fits show.
_NEARER, _LESS_LEAK, _FEWEST_ROWS = 0.9, 0.1, 10


def about_the_jobs(finished: Finished) -> Iterator[Finding]:
    """Warnings about what was submitted."""
    if finished.repeated:
        yield resubmitted(finished.repeated)
    if finished.outdated:
        text = f"Predictions were replaced after {named(finished.outdated)} had been planned."
        yield found("planned_from_replaced", text)
    alike = defaultdict(list)
    for own in finished.predictions:
        if len(np.unique(own.columns, axis=0)) >= _FEWEST_VALUES:
            alike[own.checksum].append(own.task)
    for tasks in alike.values():
        if len({task.fit.test.tobytes() for task in tasks}) > 1:
            jobs = named(task.number for task in tasks)
            yield found("copied_predictions", f"The same values serve for other rows in {jobs}.")


def resubmitted(numbers: Iterable[int]) -> Finding:
    """The warning for jobs that were given other predictions than those that count."""
    return found(
        "resubmitted",
        f"Predictions that differ were submitted for {named(numbers)}. Those accepted first count, "
        "and the others are in the job's folder 'kept'.",
    )


def twins_saw_real_labels(finished: Finished) -> bool:
    """Whether the twins seem to have trained on y.

    Each pair then agrees, if training repeats itself. If it does not, they show two other signs.
    They lie nearer to the ordinary fits than the blocked ones do, though they should know less of
    y. And they follow their own labels far less than the ordinary fits follow y.
    """
    study, evidence = finished.study, finished.outcome.evidence
    if (twins := evidence.bootstrap.pooled) is None:
        return False
    if evidence.ignores_labels or evidence.blocked is None:
        return evidence.ignores_labels
    family, n = study.problem.family, len(study.y)
    rows = np.concatenate([own.rows for own, _ in evidence.bootstrap.weighted()])
    real = (own.by_row(n)[rows] for own in (evidence.ordinary, evidence.blocked))
    ordinary, blocked, first, second = (
        on_arrays(family.mean, own) for own in (*real, twins.first, twins.second)
    )
    known = np.isfinite(ordinary + blocked).reshape(len(rows), -1).all(axis=1)
    if known.sum() < _FEWEST_ROWS:
        return False
    to_twins, to_blocked = (
        np.abs(own - ordinary)[known].mean() for own in ((first + second) / 2, blocked)
    )
    simulated = np.mean((first - second) * (twins.means[0] - twins.means[1])) / 2
    leak = np.mean(((ordinary - blocked) * (indicators(study.y, family)[rows] - blocked))[known])
    return bool(to_twins < _NEARER * to_blocked and simulated < _LESS_LEAK * leak)


def named(numbers: Iterable[int]) -> str:
    """Such as "jobs 0-3, 7"."""
    numbers = list(numbers)
    runs = ([n for _, n in run] for _, run in groupby(enumerate(numbers), lambda p: p[1] - p[0]))
    listed = ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)
    return f"job {listed}" if len(numbers) == 1 else f"jobs {listed}"
