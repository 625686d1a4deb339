"""The fits of a study: ordinary and blocked folds, the generator, and the twins."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from cvc_torch.correction.assessment import Evidence
from cvc_torch.correction.bias import closed_form_multiple
from cvc_torch.correction.bootstrap import Bootstrap, Twins
from cvc_torch.correction.generator import Generator
from cvc_torch.correction.held_out import HeldOut, reference_rows, scored_rows
from cvc_torch.correction.look_alikes import wants_embedding
from cvc_torch.correction.methods import Linear, choose_method
from cvc_torch.correction.methods.base import Candidate, Method
from cvc_torch.correction.recipes import Fitted, Recipes
from cvc_torch.correction.simulator import simulator_of
from cvc_torch.correction.stopping import first_pairs, pairs_wanted
from cvc_torch.correction.study import Study
from cvc_torch.effects.folds import Fold
from cvc_torch.exceptions import FitError
from cvc_torch.families import on_arrays
from cvc_torch.inputs import Rows, check_choice, check_integer
from cvc_torch.learners.cache.store import open_cache
from cvc_torch.learners.capabilities import NeuralLearner, offers
from cvc_torch.learners.glmm.fit import check_model
from cvc_torch.learners.progress import progress_bar
from cvc_torch.learners.protocol import Fit, Problem, Scores
from cvc_torch.learners.running import (
    NOT_FINITE,
    as_learner,
    check_learner,
    require_finite,
    run_fits,
)
from cvc_torch.learners.shipping.shipment import sending_once
from cvc_torch.metrics.base import RANK
from cvc_torch.metrics.resolving import own_loss
from cvc_torch.seeding import derive_seed

PAPER = "paper"
# The user's `generator`: one to draw from, a learner to fit one from, "paper", or the default.
Source = Generator | Candidate | str | None
# Metrics that are not linear in the labels are averaged over this many sets of test labels.
_REDRAWS = 8


@dataclass(frozen=True, eq=False)
class Outcome:
    """All that a study's fits show about one learner.

    Attributes:
        troubles: What went wrong with each fit, if anything, by the kind of fit.
        warnings: From the learner's own check, and from fitting the generator.
        prescribed: Whether the user set the generator, or a variance in it.
    """

    evidence: Evidence
    generator: Generator | None
    method: str
    troubles: Mapping[str, Sequence[str | None]] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    prescribed: bool = False
    # Whether the generator was fitted to the features, and not to what a learner made of them.
    from_features: bool = False


@sending_once()
def run_study(
    study: Study, learners: Mapping[str, Candidate], method: str, pairs: int | None, generator: Any
) -> dict[str, Outcome]:
    """Make every fit, for learners that share the folds, the generator and the twins."""
    source = check_source(study, generator, [own.learner for own in learners.values()])
    methods = {name: choose_method(method, own.learner) for name, own in learners.items()}
    for name, candidate in learners.items():
        methods[name].check(candidate, study.folds)
    if pairs is None:
        count = len(study.folds)
        each = min(methods[name].pairs_per_fold(own, count) for name, own in learners.items())
        most = max(2, count * each)
    elif (most := check_integer("pairs", pairs, minimum=0)) == 0:
        _check_without_twins(study, generator)

    validated = {name: _validate(study, own, source, most) for name, own in learners.items()}
    evidences = {name: evidence for name, (evidence, _) in validated.items()}
    fitted, cautions = None, list[str]()
    if most:
        held = {name: own.blocked or own.ordinary for name, own in evidences.items()}
        best = min(learners, key=lambda name: misfit(study, held[name]))
        fitted, cautions = choose_generator(study, source, learners[best], held[best])
    if twins := twins_of(study, fitted):
        ready = {
            name: methods[name](own, twins.simulator, study.folds) for name, own in learners.items()
        }
        drawn, wanted = 0, first_pairs(study, most) if pairs is None else most
        while wanted > drawn:
            evidences = {
                n: _with_pairs(study, e, ready[n], twins, wanted) for n, e in evidences.items()
            }
            drawn = wanted
            if drawn < most:
                wanted = pairs_wanted(study, list(evidences.values()), most)
        for evidence in evidences.values():
            _require_usable(evidence.bootstrap)
    return {
        name: Outcome(
            evidences[name],
            fitted,
            methods[name].name,
            validated[name][1],
            [*candidate.warnings, *cautions],
            is_prescribed(study, source),
            Linear.suits(candidate.learner),
        )
        for name, candidate in learners.items()
    }


def as_candidate(study: Study, learner: Any, name: str = "learner") -> Candidate:
    """The learner on this data, once it has accepted it."""
    learner = as_learner(learner, name)
    cautions = check_learner(learner, study.problem)
    cache = open_cache(study.cache, learner, study.problem, name)
    return Candidate(learner, study.problem, study.y, cautions, cache)


def check_source(study: Study, generator: Any, learners: Sequence[Any]) -> Source:
    """The `generator` argument, checked; by default one of `learners` will have to serve."""
    problem = study.problem
    check_model(problem.effects, problem.family, estimated=not isinstance(generator, Generator))
    if isinstance(generator, Generator):
        generator.check(study.y, problem.family, problem.effects)
        return generator
    others = [type(effect).__name__ for effect in problem.effects if not effect.fits_by_moments]
    if others and problem.family.score_shape > (2,):
        raise ValueError(
            f"effects: {others[0]} cannot be estimated for several classes; use Clusters or "
            "Spatial, or pass a Generator"
        )
    if isinstance(generator, str):
        check_choice("generator", generator, [PAPER])
        if problem.family.score_shape:
            raise ValueError(
                "generator='paper' has no form for the categorical family; leave it out"
            )
        return generator
    source = None if generator is None else as_candidate(study, generator, "generator")
    rigid = all(map(Linear.suits, [source.learner] if source else learners))
    if study.leaky and not study.blocked and not rigid:
        raise ValueError(
            "effects: no blocked folds exist, because holding out the clusters of some rows "
            "leaves nothing to train on; drop an effect with very few clusters, or pass "
            "generator=GLMM()"
        )
    return source


def is_prescribed(study: Study, source: Source) -> bool:
    """Whether the user has set the generator, or a variance in it."""
    return source is not None or any(e.variance is not None for e in study.problem.effects)


def choose_generator(
    study: Study, source: Source, own: Candidate, blocked: HeldOut | None
) -> tuple[Generator | None, list[str]]:
    """The generator to draw from, if one is needed, with any warnings about its fit.

    Args:
        own: The learner to fit it from, unless `source` names another.
        blocked: That learner's scores under the blocked folds.
    """
    if isinstance(source, Generator):
        return source, []
    if not study.leaky:
        return None, []
    problem = study.problem
    recipes = Recipes(study.y, problem.family, problem.effects, problem.seed)
    candidate = source if isinstance(source, Candidate) else own
    if Linear.suits(candidate.learner):
        return recipes.from_features(candidate.learner.design(problem), adjust=source != PAPER)
    if source == PAPER:
        return _papers_generator(study, candidate, recipes)
    if candidate is not own:
        fits = _fits(study, study.blocked, "blocked fit", embed=embeds(study))
        blocked = HeldOut.of(study.blocked, _run(study, candidate, "Generator", fits))
    assert blocked is not None
    return recipes.from_blocked(blocked, problem.X)


def twins_of(study: Study, generator: Generator | None) -> Twins | None:
    """The pairs to draw, or None if twins would be equal and the correction is 0."""
    if generator is None or not study.leaky:
        return None
    simulator = simulator_of(generator, study.problem.family, study.problem.effects)
    redraws = _REDRAWS * any(measure.needs_label_draws for measure in study.measures)
    twins = Twins(simulator, study.folds, study.problem.seed, redraws)
    return twins if simulator.twins_differ else None


def embeds(study: Study) -> bool:
    """Whether the blocked fits should give their embeddings, for the generator."""
    return wants_embedding(study.problem.X, study.problem.effects)


def misfit(study: Study, held: HeldOut) -> float:
    """The family's own loss, to choose among learners or epochs."""
    return on_arrays(study.problem.family.training_loss, study.y[held.rows], held.scores).mean()


def _validate(
    study: Study, candidate: Candidate, source: Source, pairs: int
) -> tuple[Evidence, dict[str, Sequence[str | None]]]:
    """Fit the ordinary and the blocked folds, as one list."""
    reference, unleaky = None, study.blocked if study.leaky else study.folds
    # The fits are the same for any metrics, so that stored ones serve a later call.
    if unleaky and study.problem.family.has_classes:
        reference = reference_rows(unleaky, study.y, study.problem.seed)
    own_reference, count = None if study.leaky else reference, len(study.folds)
    fits = _fits(study, study.folds, "fit", own_reference)
    may_draw = (source is None and pairs > 0) or candidate.cache is not None
    embed = may_draw and embeds(study)
    fits += _fits(study, study.blocked, "blocked fit", reference, embed)
    with _stage(study, "Cross-validation", len(fits)) as problem:
        scores = run_fits(candidate.learner, problem, fits, candidate.cache)
    if RANK not in study.problem.reads:
        reference = own_reference = None
    troubles: dict[str, Sequence[str | None]] = {}
    for kind, part in (("cross-validation", scores[:count]), ("blocked", scores[count:])):
        require_finite(part, kind)
        troubles[kind] = [own.trouble for own in part]
    ordinary = HeldOut.of(study.folds, scores[:count], own_reference)
    # Folds that do not leak are blocked already.
    blocked = None if study.leaky else ordinary
    if study.blocked:
        blocked = HeldOut.of(study.blocked, scores[count:], reference)
    return Evidence(ordinary, blocked, Bootstrap(skipped=study.leaky and not pairs)), troubles


def _papers_generator(study: Study, candidate: Candidate, recipes: Recipes) -> Fitted:
    if offers(candidate.learner, NeuralLearner):
        return recipes.from_fitted_scores(candidate.net.scores.values)
    (scores,) = _run(study, candidate, "Generator", [candidate.full_fit])
    return recipes.from_fitted_scores(scores.values)


def _with_pairs(
    study: Study, evidence: Evidence, method: Method, twins: Twins, pairs: int
) -> Evidence:
    """The evidence with its twins made up to `pairs`, unless every metric has a closed form."""
    family, replicates = study.problem.family, list(evidence.bootstrap.replicates)
    closed = all(map(closed_form_multiple, [own_loss(family), *study.measures]))
    # Classes always need draws, for the ROC and the confusion matrix.
    if family.has_classes or not (closed and method.has_closed_form):
        more = range(len(replicates), pairs)
        with _stage(study, "Bootstrap", 2 * len(more)) as problem:
            replicates += twins.replicates(lambda batch: method.twin_scores(problem, batch), more)
    covariance = method.score_covariance() if method.has_closed_form else None
    return replace(evidence, bootstrap=Bootstrap(replicates, covariance, method.partial))


def _require_usable(bootstrap: Bootstrap) -> None:
    if bootstrap.failed:
        usable = [replicate.usable for replicate in bootstrap.replicates]
        raise FitError(
            f"{usable.count(False)} of {len(usable)} bootstrap pairs diverged: they {NOT_FINITE}. "
            "Lower the learning rate, or scale the inputs and labels."
        )


def _check_without_twins(study: Study, generator: Any) -> None:
    if generator is not None:
        raise ValueError(f"pairs=0 draws no twins, so it needs no generator; got {generator!r}")
    if study.leaky and not study.blocked:
        raise ValueError("pairs=0 relies on blocked folds, but none exist for these effects")


def _fits(
    study: Study,
    folds: Sequence[Fold],
    purpose: str,
    reference: Rows | None = None,
    embed: bool = False,
) -> list[Fit]:
    seeds = (derive_seed(study.problem.seed, purpose, index) for index in range(len(folds)))
    return [
        Fit(fold.train, study.y[fold.train], scored_rows(fold, reference), seed, embed=embed)
        for fold, seed in zip(folds, seeds, strict=True)
    ]


def _run(study: Study, candidate: Candidate, stage: str, fits: Sequence[Fit]) -> list[Scores]:
    with _stage(study, stage, len(fits)) as problem:
        scores = run_fits(candidate.learner, problem, fits, candidate.cache)
    require_finite(scores, stage.lower())
    return scores


@contextmanager
def _stage(study: Study, name: str, fits: int) -> Iterator[Problem]:
    with progress_bar(name, fits, study.progress) as advance:
        yield replace(study.problem, advance=advance)
