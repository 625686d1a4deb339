"""What a folder keeps of a study, so that no fold or twin ever depends on where it is opened."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from cvc_torch import tuning
from cvc_torch.design.study import Study
from cvc_torch.effects.base import Effect
from cvc_torch.effects.clusters.effect import Clusters
from cvc_torch.fitting.protocol import Fit, Problem, Scores
from cvc_torch.fitting.rounds import Candidate, Found, Rounds
from cvc_torch.inputs import Inputs, count_rows
from cvc_torch.inputs.points import Points, as_points
from cvc_torch.metrics.resolving import as_measures
from cvc_torch.pipeline.choices import Choices
from cvc_torch.pipeline.procedure import Procedure
from cvc_torch.twins.bootstrap import Pair, Twins

_NOT_STORED = ("problem", "measures", "progress", "cache")


class Elsewhere:
    """Stands for the user's training, which the library never calls."""

    def fit_predict(self, problem: Problem, fits: Sequence[Fit]) -> list[Scores]:
        raise NotImplementedError


def design_of(study: Study) -> dict[str, Any]:
    """The study's labels, folds and effects."""
    names = (own.name for own in fields(study) if own.name not in _NOT_STORED)
    return {name: getattr(study, name) for name in names} | {"effects": study.problem.effects}


def study_of(problem: dict[str, Any], design: dict[str, Any], metrics: Any) -> Study:
    """A study from the fields of its `Problem` and from `design_of`."""
    design = dict(design)
    own = Problem(**problem, effects=design.pop("effects"), classes=design["labels"].classes)
    return with_metrics(Study(own, measures=(), progress=False, **design), metrics)


def with_metrics(study: Study, metrics: Any) -> Study:
    """The same folds, to be judged by these metrics."""
    measures = as_measures(metrics, study.problem.family, study.labels)
    problem = replace(study.problem, metrics=tuple(own.name for own in measures))
    return replace(study, problem=problem, measures=measures)


def procedure_of(study: Study, pairs: int | None, generator: Any) -> Procedure:
    """That of `cross_validate` on a learner of the user's own."""
    return Procedure(study, {"": Candidate(Elsewhere(), study.problem)}, "auto", pairs, generator)


def reduced(X: Inputs, *, is_needed: bool = True) -> Points:
    """All that the generator reads of inputs or features."""
    points = as_points(X) if is_needed else None
    return (np.empty((count_rows(X), 0)) if points is None else points).view(Points)


def with_reduced_features(effect: Effect, *, is_needed: bool = True) -> Effect:
    """The effect without its raw features, which may be as large and as private as X."""
    if isinstance(effect, Clusters) and isinstance(features := effect.features, np.ndarray):
        effect = copy.copy(effect)
        effect.features = reduced(features, is_needed=is_needed)
    return effect


@dataclass
class StoredChoices(Choices):
    """Repeats the choices that were written, and collects the others.

    It touches no file, as the study would take an error for a failure of the twins.
    """

    study: Study
    written: dict[str, Any]
    new: dict[str, Any] = field(default_factory=dict)

    def made(self, name: str, choose: Callable[[], Found]) -> Any:
        if name not in self.written and name not in self.new:
            value: Any = choose()
            if isinstance(value, Study):
                value = None if value is self.study else design_of(value)
            self.new[name] = value
        value = (self.new | self.written)[name]
        if name != "revised":
            return value
        if value is None:
            return self.study
        design = dict(value)
        problem = replace(self.study.problem, effects=design.pop("effects"))
        return replace(self.study, problem=problem, **design)

    def fitted(self, name: str, rounds: Rounds[Found]) -> Rounds[Found]:
        if name not in self.written and name not in self.new:
            self.new[name] = yield from rounds
        return (self.new | self.written)[name]

    def drawn(self, twins: Twins) -> Twins:
        # Some metrics need redrawn labels, and any may be asked for later.
        return _StoredTwins(twins.simulator, twins.folds, twins.seed, tuning.LABEL_REDRAWS, self)


@dataclass(frozen=True, eq=False)
class _StoredTwins(Twins):
    choices: Choices = field(default_factory=Choices)

    def pairs(self, indices: Sequence[int]) -> list[Pair]:
        draw = super().pairs
        return self.choices.made(f"pairs {list(indices)}", lambda: draw(indices))
