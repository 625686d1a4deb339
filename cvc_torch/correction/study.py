"""One data set with its folds, and the stages that a learner goes through on it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from cvc_torch.correction.bootstrap import Replicate, paired_bootstrap
from cvc_torch.correction.estimates import HeldOut
from cvc_torch.correction.generator import Generator
from cvc_torch.correction.methods import Linear
from cvc_torch.correction.methods.base import Method, Subject
from cvc_torch.correction.recipes import Recipes
from cvc_torch.correction.simulator import Simulator
from cvc_torch.effects.base import as_effects, check_estimable
from cvc_torch.effects.folds import (
    Fold,
    blocked_folds,
    leaks,
    new_effects,
    ordinary_folds,
    training_size,
)
from cvc_torch.families import Labels, as_family, on_arrays
from cvc_torch.inputs import (
    Floats,
    Inputs,
    check_choice,
    check_inputs,
    check_length,
    count_rows,
)
from cvc_torch.learners.capabilities import NeuralLearner, offers
from cvc_torch.learners.glmm.fit import check_model
from cvc_torch.learners.protocol import Fit, Problem
from cvc_torch.learners.running import (
    as_learner,
    check_learner,
    check_run_options,
    describe_trouble,
    progress_bar,
    require_finite,
    run_fits,
)
from cvc_torch.losses import LOSSES, Metrics, RowLoss, as_metrics, own_loss
from cvc_torch.seeding import derive_seed

PAPER = "paper"


@dataclass(frozen=True, eq=False)
class Validation:
    """A learner's scores under ordinary and blocked folds, and any trouble with those fits."""

    ordinary: HeldOut
    blocked: HeldOut | None
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """A learner's replicates, its corrections in closed form, and any trouble with its twins."""

    replicates: list[Replicate]
    exact: dict[RowLoss, float]
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class Study:
    """The checked arguments of a call. `blocked` is empty if no blocked fits are to be made."""

    problem: Problem
    labels: Labels
    metrics: Metrics
    folds: list[Fold]
    blocked: list[Fold]
    leaky: bool
    progress: bool | None

    @classmethod
    def checked(
        cls,
        X: Inputs,
        y: Any,
        *,
        effects: Any,
        family: Any,
        cv: Any,
        metrics: Any,
        seed: int,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> "Study":
        """Check everything that does not depend on the learner, and cut the folds."""
        check_run_options(seed, n_jobs, progress)
        X, family = check_inputs(X, y), as_family(family)
        labels = family.encode(y)
        family = family.for_labels(labels)
        check_length("y", len(labels.values), count_rows(X))
        effects = as_effects(effects, count_rows(X))
        check_estimable(effects)
        check_model(effects, family)
        metrics = as_metrics(metrics, family, labels.values)
        folds = ordinary_folds(cv, labels.values, effects, seed)
        leaky = any(leaks(fold, effects) for fold in folds)
        return cls(
            Problem(X, family, effects, int(seed), n_jobs, metrics.names, classes=labels.classes),
            labels,
            metrics,
            folds,
            blocked_folds(effects, training_size(folds), seed) if leaky else [],
            leaky,
            progress,
        )

    @property
    def y(self) -> Floats:
        """The labels as floats."""
        return self.labels.values

    def subject(self, learner: Any, name: str = "learner") -> Subject:
        """The learner on this data, once it has accepted it."""
        learner = as_learner(learner, name)
        return Subject(learner, self.problem, self.y, check_learner(learner, self.problem))

    def source(self, generator: Any) -> Generator | Subject | str | None:
        """The `generator` argument, checked."""
        if isinstance(generator, Generator):
            generator.check(self.y, self.problem.family, self.problem.effects)
            return generator
        if isinstance(generator, str):
            return check_choice("generator", generator, [PAPER])
        return None if generator is None else self.subject(generator, "generator")

    def check_blockable(self, subjects: Sequence[Subject]) -> None:
        """Raise if a generator would need blocked fits of these learners, and there are none."""
        if self.leaky and not self.blocked and not all(Linear.suits(s.learner) for s in subjects):
            raise ValueError(
                "effects: no blocked folds exist, because holding out the clusters of some rows "
                "leaves nothing to train on; drop an effect with very few clusters, or pass "
                "generator=GLMM()"
            )

    def validate(self, subject: Subject) -> Validation:
        """Fit the ordinary and the blocked folds, as one list."""
        count = len(self.folds)
        fits = self._fits(self.folds, "fit") + self._fits(self.blocked, "blocked fit")
        with self._stage("Cross-validation", len(fits)) as problem:
            scores = run_fits(subject.learner, problem, fits)
        warnings = list(subject.warnings)
        for kind, part in (("cross-validation", scores[:count]), ("blocked", scores[count:])):
            require_finite(part, kind)
            warnings += describe_trouble([s.trouble for s in part], kind)
        ordinary = HeldOut.of(self.folds, scores[:count])
        if self.blocked:
            return Validation(ordinary, HeldOut.of(self.blocked, scores[count:]), warnings)
        # Folds that do not leak are blocked already.
        return Validation(ordinary, None if self.leaky else ordinary, warnings)

    def fit_generator(
        self, subject: Subject, blocked: HeldOut | None = None, *, paper: bool = False
    ) -> tuple[Generator, list[str]]:
        """A generator from this learner, whose blocked scores are reused if given."""
        recipes = Recipes(self.y, self.problem.family, self.problem.effects, self.problem.seed)
        if Linear.suits(subject.learner):
            return recipes.from_features(subject.learner.design(self.problem), adjust=not paper)
        if paper and offers(subject.learner, NeuralLearner):
            return recipes.from_fitted_scores(subject.net.scores.values)
        trouble = []
        if paper or blocked is None:
            fits = [subject.full_fit] if paper else self._fits(self.blocked, "blocked fit")
            with self._stage("Generator", len(fits)) as problem:
                scores = run_fits(subject.learner, problem, fits)
            require_finite(scores, "generator")
            if paper:
                return recipes.from_fitted_scores(scores[0].values)
            blocked = HeldOut.of(self.blocked, scores)
            trouble = describe_trouble([s.trouble for s in scores], "generator")
        generator, warnings = recipes.from_blocked_scores(blocked.by_row(len(self.y)))
        return generator, trouble + warnings

    def misfit(self, validation: Validation) -> float:
        """The family's own loss on the least leaky scores, to choose among learners."""
        held = validation.blocked or validation.ordinary
        return on_arrays(self.problem.family.training_loss, self.y[held.rows], held.scores).mean()

    def simulator(self, generator: Generator | None) -> Simulator | None:
        """What to draw twins from, or None if they would be equal and the correction is 0."""
        if generator is None or not self.leaky:
            return None
        effects = self.problem.effects
        new = new_effects(effects)
        if not any(v for e, v in zip(effects, generator.variances, strict=False) if e in new):
            return None
        return Simulator(generator, self.problem.family, effects)

    def bootstrap(
        self, subject: Subject, kind: type[Method], simulator: Simulator | None, pairs: int
    ) -> Bootstrap:
        """Fit the twins, unless every metric has a closed form."""
        if simulator is None:
            return Bootstrap([], {}, [])
        method, family = kind(subject, simulator, self.folds), self.problem.family
        multiples = {
            loss: multiple
            for loss in LOSSES.values()
            if method.has_closed_form and (multiple := loss.score_multiple(family)) is not None
        }
        replicates = []
        # Binary labels always need draws, for the ROC.
        if family.binary or not {own_loss(family), *self.metrics.losses} <= set(multiples):
            with self._stage("Bootstrap", 2 * pairs) as problem:
                replicates = paired_bootstrap(
                    lambda batch: method.refit(problem, batch),
                    simulator,
                    self.folds,
                    pairs,
                    problem.seed,
                )
        exact = {loss: multiple * method.score_covariance() for loss, multiple in multiples.items()}
        troubles = [fit.trouble for r in replicates for fit in (r.first, r.second)]
        return Bootstrap(replicates, exact, describe_trouble(troubles, "bootstrap"))

    def _fits(self, folds: Sequence[Fold], purpose: str) -> list[Fit]:
        seed = self.problem.seed
        return [
            Fit(fold.train, self.y[fold.train], fold.test, derive_seed(seed, purpose, index))
            for index, fold in enumerate(folds)
        ]

    @contextmanager
    def _stage(self, name: str, fits: int) -> Iterator[Problem]:
        with progress_bar(name, fits, self.progress) as advance:
            yield replace(self.problem, advance=advance)
