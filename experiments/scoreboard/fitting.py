"""Making one sample's fits, and keeping all that any rule could need of them."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from sklearn.model_selection import GroupKFold, KFold

import cvc_torch as cvc
from cvc_torch import tuning
from cvc_torch.design.arguments import checked_study
from cvc_torch.design.study import Study
from cvc_torch.effects.base import new_effects
from cvc_torch.effects.blocking import hold_out, outermost, usable_size
from cvc_torch.effects.fold import Fold, training_size
from cvc_torch.effects.partitions import intersect
from cvc_torch.estimation.evidence import Outcome
from cvc_torch.fitting.running import run_fits
from cvc_torch.pipeline.candidates import as_candidate
from cvc_torch.pipeline.procedure import run_study
from cvc_torch.seeding import derive_seed, stream
from experiments.scoreboard.design import Design, Sample
from experiments.truth import Examined, measure

# Variants cost as much as the sample itself, so they run on the first few only.
_VARIANT_SAMPLES = 30


@dataclass(frozen=True, eq=False)
class Record:
    """A sample after its fits.

    Attributes:
        study: Without X.
        outcomes: By learner, for the defaults.
        variants: The first learner's outcomes under other arguments.
        references: Values of the first learner that need no rule, as "metric/name".
    """

    study: Study
    outcomes: dict[str, Outcome]
    variants: dict[str, Outcome]
    references: dict[str, float]


def fit_sample(design: Design, index: int, folder: Path) -> Record:
    """Everything that `compare` would fit, and the fits for the truth and the baseline."""
    sample = design.draw(index, folder)
    data, others = sample.data, [own for own in (sample.future, sample.fresh) if own]
    options = {"family": design.family, "cv": design.folds, "metrics": design.metrics}
    options["offset"] = data.offset
    study = checked_study(
        data.X, data.y, effects=data.effects, seed=index, progress=False, **options
    )
    X_new = np.concatenate([own.X for own in others])
    offset = None if data.offset is None else np.concatenate([d.offset for d in (data, *others)])
    learners = {
        name: Examined(
            learner, X_new, folds=design.folds, effects=sample.all_effects, offset=offset
        )
        for name, learner in sample.learners.items()
    }
    candidates = {name: as_candidate(study, learner) for name, learner in learners.items()}
    study, outcomes = run_study(study, candidates, "auto", design.pairs or design.folds, None)
    first, variants = next(iter(learners)), {}
    for name, own in design.variants.items() if index < _VARIANT_SAMPLES else ():
        method, generator = own.get("method", "auto"), own.get("generator")
        variants[name] = run_study(study, {first: candidates[first]}, method, None, generator)[1][
            first
        ]
    references = _references(study, sample, learners[first], outcomes[first])
    bare = replace(study, problem=replace(study.problem, X=None, advance=print))
    return Record(bare, outcomes, variants, references)


def plain_blocked_folds(study: Study) -> list[Fold]:
    """The baseline, as in release 0.1: GroupKFold with as many folds as CV, or a grid of cells.

    For a series it is KFold without shuffling.
    """
    new, size, seed = (
        new_effects(study.problem.effects),
        training_size(study.folds),
        study.problem.seed,
    )
    count = int(np.clip(round(len(study.y) / max(len(study.y) - size, 1)), 2, 20))
    if isinstance(new[0], cvc.Temporal):
        return [Fold(*fold) for fold in KFold(count).split(study.y)]

    def deal(effect, count):
        units = stream(seed, "blocked folds").permutation(effect.n_blocks)[effect.blocks]
        parts = np.empty(len(effect), np.intp)
        for part, (_, rows) in enumerate(
            GroupKFold(min(count, effect.n_blocks)).split(units, groups=units)
        ):
            parts[rows] = part
        return parts

    best = max((hold_out(deal(effect, count), new) for effect in new), key=usable_size)
    if len(crossed := outermost(new)) > 1 and usable_size(best) < tuning.COMPARABLE_SHARE * size:
        side = max(2, round((2.5 * count) ** (1 / len(crossed))))
        grid = hold_out(intersect(*(deal(effect, side) for effect in crossed)), new)
        best = max(best, grid, key=usable_size)
    return best


def _references(study: Study, sample: Sample, learner: Examined, outcome: Outcome) -> dict:
    """For each metric: the truth, its own error, the baseline, and a fresh test set's verdict."""
    folds, family, seed = plain_blocked_folds(study), study.problem.family, study.problem.seed
    fits = [
        cvc.Fit(fold.train, study.y[fold.train], fold.test, derive_seed(seed, "blocked fit", k))
        for k, fold in enumerate(folds)
    ]
    plain = np.concatenate([own.values for own in run_fits(learner, study.problem, fits)])
    plain_y = np.concatenate([study.y[fold.test] for fold in folds])

    scores, future = np.array(learner.new_scores), sample.future
    # As in CV, each new row meets one of the fold models.
    rows = np.arange(scores.shape[1])
    dealt, fresh = np.split(scores[rows % len(scores), rows], [len(future.y)])
    noise = cvc.score(
        future.y,
        dealt,
        effects=future.effects,
        family=family,
        metrics=study.problem.metrics,
        scale="score",
    )
    same_inputs = sample.same_inputs and sample.same_inputs(
        outcome.evidence.ordinary.by_row(len(study.y))
    )
    found, ordinary = {}, outcome.evidence.ordinary
    for metric in study.problem.metrics:
        truths = [measure(metric, future.y, own[: len(future.y)], family.name) for own in scores]
        values = {
            "truth": np.mean(truths),
            "full_cv": measure(metric, ordinary.labels, ordinary.scores, family.name),
            "truth_error": noise[metric].standard_error,
            "plain_blocked": measure(metric, plain_y, plain, family.name),
        }
        if sample.fresh:
            values["floor"] = measure(metric, sample.fresh.y, fresh, family.name)
        if same_inputs:
            values["same_inputs"] = same_inputs[metric]
        found |= {f"{metric}/{name}": float(value) for name, value in values.items()}
    counts = [min(effect.n_blocks for effect in own.effects) for own in (future, sample.data)]
    return found | {"new_units_per_old": counts[0] / counts[1]}
