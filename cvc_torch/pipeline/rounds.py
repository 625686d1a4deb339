"""The fits of a study: ordinary and blocked folds, the generator, and the twins."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from cvc_torch import tuning
from cvc_torch.design.forward import row_times
from cvc_torch.design.held_out import HeldOut
from cvc_torch.design.lean import needs_balancing
from cvc_torch.design.residuals import fold_residuals
from cvc_torch.design.study import Study
from cvc_torch.effects.base import terms_of
from cvc_torch.estimation.bias import closed_form_multiple
from cvc_torch.estimation.evidence import Evidence, Outcome
from cvc_torch.families import LabelKind, on_arrays
from cvc_torch.fitting.cache.store import open_cache
from cvc_torch.fitting.capabilities import NeuralLearner, offers
from cvc_torch.fitting.running import check_learner
from cvc_torch.fitting.shipping.shipment import sending_once
from cvc_torch.fitting.trouble import divergence
from cvc_torch.generator.copula.look_alikes import wants_embedding
from cvc_torch.generator.model import Generator
from cvc_torch.generator.recipes import Fitted, Recipes
from cvc_torch.generator.simulator import simulator_of
from cvc_torch.inputs import check_choice, check_integer, to_numpy
from cvc_torch.inputs.frames import is_instance
from cvc_torch.learners.glmm.fit import check_model
from cvc_torch.learners.resolving import as_learner
from cvc_torch.metrics.resolving import own_loss
from cvc_torch.pipeline.fold_fits import FoldFits, with_progress
from cvc_torch.pipeline.stopping import with_enough_pairs
from cvc_torch.twins.bootstrap import Bootstrap, Twins
from cvc_torch.twins.methods import Linear, choose_method
from cvc_torch.twins.methods.base import Candidate, Method

PAPER = "paper"
# The user's `generator`: one to draw from, a learner to fit one from, "paper", or the default.
Source = Generator | Candidate | str | None


@sending_once()
def run_study(
    study: Study, learners: Mapping[str, Candidate], method: str, pairs: int | None, generator: Any
) -> tuple[Study, dict[str, Outcome]]:
    """Make every fit, for learners that share the folds, the generator and the twins.

    The study comes back too, as the first fits may show that an effect needs other blocked folds.
    """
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

    may_draw = source is None and most > 0
    fitters = {
        name: FoldFits(own, embed=(may_draw or own.cache is not None) and embeds(study))
        for name, own in learners.items()
    }
    study, evidences = _validate(study, fitters, skip_twins=not most)
    fitted, cautions = None, list[str]()
    if most:
        best, held = _best(study, evidences)
        fitted, cautions = choose_generator(study, source, learners[best], held)
    if twins := twins_of(study, fitted):
        ready = {
            name: methods[name](own, twins.simulator, study.folds) for name, own in learners.items()
        }

        def with_pairs(count: int) -> dict[str, Evidence]:
            for name, own in evidences.items():
                evidences[name] = _with_pairs(study, learners[name], own, ready[name], twins, count)
            return evidences

        evidences = (
            with_enough_pairs(study, most, with_pairs) if pairs is None else with_pairs(most)
        )
        for evidence in evidences.values():
            _require_usable(evidence.bootstrap)
    return study, {
        name: Outcome(
            evidences[name],
            fitted,
            methods[name].name,
            fitters[name].troubles,
            [*candidate.warnings, *cautions],
            is_prescribed(study, source),
            Linear.suits(candidate.learner),
        )
        for name, candidate in learners.items()
    }


def as_candidate(study: Study, learner: Any, name: str = "learner") -> Candidate:
    """The learner on this data, once it has accepted it."""
    learner = as_learner(learner, name)
    problem, built_in = study.problem, type(learner).__module__.startswith("cvc_torch.")
    if is_instance(problem.X, "polars", "DataFrame") and not built_in:
        # A user's own learner may rely on getting a polars frame as an array.
        problem = replace(problem, X=to_numpy(problem.X))
    cautions = check_learner(learner, problem)
    cache = open_cache(study.cache, learner, problem, name)
    return Candidate(learner, problem, study.y, cautions, cache)


def check_source(study: Study, generator: Any, learners: Sequence[Any]) -> Source:
    """The `generator` argument, checked; by default one of `learners` will have to serve."""
    problem = study.problem
    check_model(problem.effects, problem.family, estimated=not isinstance(generator, Generator))
    if isinstance(generator, Generator):
        generator.check(study.y, problem.family, problem.effects, problem.offset)
        return generator
    others = [type(effect).__name__ for effect in problem.effects if not effect.fits_by_moments]
    if others and problem.family.label_kind is LabelKind.SEVERAL_CLASSES:
        raise ValueError(
            f"effects: {others[0]} cannot be estimated for several classes; use Clusters, "
            "Spatial or Temporal, or pass a Generator"
        )
    if isinstance(generator, str):
        check_choice("generator", generator, [PAPER])
        if problem.family.scores_each_class:
            raise ValueError(
                "generator='paper' has no form for the categorical family; leave it out"
            )
        return generator
    source = None if generator is None else as_candidate(study, generator, "generator")
    rigid = all(map(Linear.suits, [source.learner] if source else learners))
    if study.leaky and not study.blocked and not rigid:
        raise ValueError(
            "effects: no blocked folds exist, because holding out the units of some rows "
            "leaves nothing to train on; drop an effect with very few units, or pass "
            "generator=GLMM()"
        )
    return source


def is_prescribed(study: Study, source: Source) -> bool:
    """Whether the user has set the generator, or a variance in it."""
    terms = terms_of(study.problem.effects)
    return source is not None or any(e.variance is not None for e in terms)


def choose_generator(
    study: Study, source: Source, own: Candidate, blocked: HeldOut | None
) -> tuple[Generator | None, list[str]]:
    """The generator to draw from, if one is needed, with any warnings about its fit.

    Args:
        own: The learner to fit it from, unless `source` names another.
        blocked: That learner's scores under the blocked folds.
    """
    problem = study.problem
    if isinstance(source, Generator):
        return source, source.cautions(study.y, problem.family, problem.offset)
    if not study.leaky:
        return None, []
    recipes = Recipes(study.y, problem.family, problem.effects, problem.seed, problem.offset)
    candidate = source if isinstance(source, Candidate) else own
    if Linear.suits(candidate.learner):
        return recipes.from_features(candidate.learner.design(problem), adjust=source != PAPER)
    if source == PAPER:
        return _papers_generator(study, candidate, recipes)
    if candidate is not own:
        blocked = FoldFits(candidate, embed=embeds(study)).blocked(study)
    assert blocked is not None
    return recipes.from_blocked(blocked, problem.X)


def twins_of(study: Study, generator: Generator | None) -> Twins | None:
    """The pairs to draw, or None if twins would be equal and the correction is 0."""
    if generator is None or not study.leaky:
        return None
    simulator = simulator_of(generator, study.problem.family, study.problem.effects)
    redraws = tuning.LABEL_REDRAWS * any(measure.needs_label_draws for measure in study.measures)
    twins = Twins(simulator, study.folds, study.problem.seed, redraws)
    return twins if simulator.twins_differ else None


def embeds(study: Study) -> bool:
    """Whether the blocked fits should give their embeddings, for the generator."""
    return wants_embedding(study.problem.X, study.problem.effects)


def misfit(study: Study, held: HeldOut) -> float:
    """The family's own loss, to choose among learners or epochs."""
    return on_arrays(study.problem.family.training_loss, held.labels, held.scores).mean()


def _validate(
    study: Study, fitters: Mapping[str, FoldFits], *, skip_twins: bool
) -> tuple[Study, dict[str, Evidence]]:
    """Fit the folds, and then any blocked ones that their scores turn out to call for."""
    first = {name: own.evidence(study) for name, own in fitters.items()}
    family, y, times = study.problem.family, study.y, row_times(study.problem.effects)
    revised = study.adapted_to(lambda: fold_residuals(_best(study, first)[1], y, family, times))
    if any(needs_balancing(revised, own.ordinary) for own in first.values()):
        revised = revised.with_balanced_folds()
    return revised, {
        name: replace(
            first[name] if revised is study else own.evidence(revised),
            forward=own.forward(revised),
            bootstrap=Bootstrap(skipped=revised.leaky and skip_twins),
        )
        for name, own in fitters.items()
    }


def _best(study: Study, evidences: Mapping[str, Evidence]) -> tuple[str, HeldOut]:
    """The learner that does best on blocked folds, and its scores there."""
    held = {name: own.least_leaky for name, own in evidences.items()}
    return min(held.items(), key=lambda item: misfit(study, item[1]))


def _papers_generator(study: Study, candidate: Candidate, recipes: Recipes) -> Fitted:
    if offers(candidate.learner, NeuralLearner):
        return recipes.from_fitted_scores(candidate.net.scores.values)
    fits = {"generator": [candidate.full_fit]}
    (scores,) = FoldFits(candidate, embed=False).run(study, "Generator", fits)["generator"]
    return recipes.from_fitted_scores(scores.values)


def _with_pairs(
    study: Study, candidate: Candidate, evidence: Evidence, method: Method, twins: Twins, pairs: int
) -> Evidence:
    """The evidence with its twins made up to `pairs`, unless every metric has a closed form."""
    family, replicates = study.problem.family, list(evidence.bootstrap.replicates)
    closed = all(map(closed_form_multiple, [own_loss(family), *study.measures]))
    # Classes always need draws, for the ROC and the confusion matrix.
    if family.has_classes or not (closed and method.has_closed_form):
        more = range(len(replicates), pairs)
        with with_progress(study, candidate, "Bootstrap", 2 * len(more)) as problem:
            replicates += twins.replicates(lambda batch: method.twin_scores(problem, batch), more)
    covariance = method.score_covariance() if method.has_closed_form else None
    return replace(evidence, bootstrap=Bootstrap(replicates, covariance, method.partial))


def _require_usable(bootstrap: Bootstrap) -> None:
    if bootstrap.failed:
        usable = [replicate.usable for replicate in bootstrap.replicates]
        raise divergence(f"{usable.count(False)} of {len(usable)} bootstrap pairs")


def _check_without_twins(study: Study, generator: Any) -> None:
    if generator is not None:
        raise ValueError(f"pairs=0 draws no twins, so it needs no generator; got {generator!r}")
    if study.leaky and not study.blocked:
        raise ValueError("pairs=0 relies on blocked folds, but none exist for these effects")
