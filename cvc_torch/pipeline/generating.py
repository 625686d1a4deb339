"""Where a study's generator comes from, and the rounds that fitting it may take."""

from collections.abc import Sequence
from typing import Any

from cvc_torch.design.held_out import HeldOut
from cvc_torch.design.study import Study
from cvc_torch.effects.base import terms_of
from cvc_torch.families import LabelKind
from cvc_torch.fitting.rounds import GENERATOR, Candidate, Rounds
from cvc_torch.generator.copula.look_alikes import wants_embedding
from cvc_torch.generator.model import Generator
from cvc_torch.generator.recipes import Recipes
from cvc_torch.inputs import Floats, check_choice
from cvc_torch.learners.glmm.fit import check_model
from cvc_torch.pipeline.candidates import as_candidate
from cvc_torch.pipeline.fold_fits import FoldFits, all_data_fit, all_data_net

PAPER = "paper"
# The user's `generator`: one to draw from, a learner to fit one from, "paper", or the default.
Source = Generator | Candidate | str | None


def check_source(study: Study, generator: Any, candidates: Sequence[Candidate]) -> Source:
    """The `generator` argument, checked; by default a candidate serves, or a callback's net."""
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
    serving = [source] if source else candidates
    rigid = bool(serving) and all(own.capabilities.is_linear for own in serving)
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


def fitted_generator(
    study: Study, source: Source, own: Candidate | None, blocked: HeldOut | None
) -> Rounds[tuple[Generator | None, list[str]]]:
    """The generator to draw from, if one is needed, with any warnings about its fit.

    Args:
        own: The learner to fit it from, unless `source` names another; None for a callback's net.
        blocked: Its scores under the blocked folds.
    """
    problem = study.problem
    if isinstance(source, Generator):
        return source, source.cautions(study.y, problem.family, problem.offset)
    if not study.leaky:
        return None, []
    recipes = Recipes(study.y, problem.family, problem.effects, problem.seed, problem.offset)
    candidate = source if isinstance(source, Candidate) else own
    if candidate and candidate.capabilities.is_linear:
        return recipes.from_features(candidate.learner.design(problem), adjust=source != PAPER)
    if candidate and source == PAPER:
        return recipes.from_fitted_scores((yield from _all_data_scores(study, candidate)))
    if isinstance(source, Candidate):
        blocked = yield from FoldFits(source, embed=embeds(study)).for_generator(study)
    assert blocked is not None
    return recipes.from_blocked(blocked, problem.X)


def embeds(study: Study) -> bool:
    """Whether the blocked fits should give their embeddings, for the generator."""
    return wants_embedding(study.problem.X, study.problem.effects)


def _all_data_scores(study: Study, candidate: Candidate) -> Rounds[Floats]:
    if candidate.capabilities.is_net:
        return (yield from all_data_net(study, candidate)).scores.values
    fits = FoldFits(candidate, embed=False)
    return (yield from fits.held_out(study, "Generator", [all_data_fit(study)]))[GENERATOR].scores
