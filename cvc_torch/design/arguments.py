"""Checking the arguments of a call, as far as they do not depend on the learner."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from cvc_torch import tuning
from cvc_torch.design.blocked import with_blocked_folds
from cvc_torch.design.budget import DEFAULT_FOLDS, Budget
from cvc_torch.design.fold_checks import are_random
from cvc_torch.design.folds import are_labels, ordinary_folds, rereadable
from cvc_torch.design.forward import row_times
from cvc_torch.design.overlap import members_of_one_set
from cvc_torch.design.residuals import linear_residuals
from cvc_torch.design.study import Study
from cvc_torch.design.time_order import training_on_the_future
from cvc_torch.effects.adapting import adapted
from cvc_torch.effects.base import Effect, as_effects, check_estimable, effect_names, index_of
from cvc_torch.effects.blocking import fold_count, leaks
from cvc_torch.effects.fold import training_size
from cvc_torch.families import Family, as_family
from cvc_torch.findings.finding import Finding, found
from cvc_torch.fitting.cache.store import check_folder
from cvc_torch.fitting.protocol import Problem
from cvc_torch.fitting.running import check_run_options
from cvc_torch.inputs import Inputs, check_inputs, check_length, check_positive, count_rows
from cvc_torch.inputs.ids import factorized, untidy_ids
from cvc_torch.inputs.labels import Labels
from cvc_torch.learners.offsets import check_offset
from cvc_torch.metrics.resolving import as_measures


def checked_study(
    X: Inputs,
    y: Any,
    *,
    effects: Any,
    family: Any,
    cv: Any = DEFAULT_FOLDS,
    metrics: Any,
    seed: int,
    confidence: float = 0.95,
    n_jobs: int | None = None,
    progress: bool | None = None,
    cache: Any = None,
    offset: Any = None,
    max_fits: int | None = None,
    reserved: int = 0,
) -> Study:
    """Check everything that does not depend on the learner, and cut the folds.

    Of `max_fits`, `reserved` are kept for twins.
    """
    check_run_options(seed, n_jobs, progress)
    confidence, folder = check_confidence(confidence), check_folder(cache)
    # Frames that were not in pandas have no index to compare, so these stay as they came.
    indexed = {"X": X, "y": y, "cv": cv, "offset": offset}
    X, family, cv = check_inputs(X, y), as_family(family), rereadable(cv)
    labels = encoded(y, family)
    family = family.for_labels(labels)
    check_length("y", len(labels.values), count_rows(X))
    effects = as_effects(effects, count_rows(X))
    check_estimable(effects)
    measures = as_measures(metrics, family, labels)
    budget = Budget.checked(max_fits, reserved, cv)
    if budget and budget.sets_folds:
        count = budget.fold_count(cv, len(labels.values))
        # A single fit is one fold of several.
        parts = count if count > 1 else min(tuning.USUAL_FOLDS, len(labels.values))
        folds = ordinary_folds(parts, labels.values, effects, seed)[:count]
    else:
        folds = ordinary_folds(cv, labels.values, effects, seed, X)
    known = check_offset(offset, family, len(labels.values))
    residuals = partial(linear_residuals, X, labels.values, family, known, row_times(effects))
    count = fold_count(len(labels.values), training_size(folds))
    effects = adapted(effects, residuals, count)
    leaky = leaks(folds, effects)
    random = leaky and are_random(cv, folds, X, labels.values, effects)
    problem = Problem(
        X,
        family,
        effects,
        int(seed),
        n_jobs,
        tuple(measure.name for measure in measures),
        classes=labels.classes,
        reads=frozenset(measure.reads for measure in measures),
        offset=known,
    )
    findings = check_indexes(effects, **indexed) + check_ids(effects)
    findings += training_on_the_future(cv, folds, effects)
    if are_labels(cv):
        findings += untidy_ids("cv", factorized("cv", cv)[1])
    study = Study(
        problem,
        labels,
        measures,
        folds,
        leaky,
        random,
        confidence,
        progress,
        findings,
        folder,
        budget,
    )
    study = with_blocked_folds(study)
    if budget and not budget.sets_folds:
        purpose = "the folds of cv and blocked ones" if study.blocked else "the folds of cv"
        budget.require(len(folds) + len(study.blocked), purpose, "give cv as a number")
    return study


def encoded(y: Any, family: Family) -> Labels:
    """The labels, with their classes also where a binary family of the user's names none."""
    labels = family.encode(y)
    if labels.classes or not family.binary:
        return labels
    positive = 1 if labels.positive is None else labels.positive
    return replace(labels, classes=(0, 1) if positive == 1 else (f"not {positive}", positive))


def check_confidence(confidence: Any) -> float:
    """Return `confidence` if it is a level such as 0.95."""
    if check_positive("confidence", confidence) >= 1:
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95; got {confidence}")
    return float(confidence)


def check_ids(effects: Sequence[Effect]) -> list[Finding]:
    """Warnings if the effects' labels seem to split one unit, within an effect or between two."""
    findings = []
    for name, effect in zip(effect_names(effects), effects, strict=True):
        findings += untidy_ids(f"effects ({name})", effect.unit_labels)
    return [*findings, *members_of_one_set(effects)]


def check_indexes(effects: Sequence[Effect], **arguments: Any) -> list[Finding]:
    """A warning if pandas indexes show that the arguments' rows are in different orders."""
    indexes = {name: index_of(values) for name, values in arguments.items()}
    indexes |= {
        f"effects ({name})": effect.pandas_index
        for name, effect in zip(effect_names(effects), effects, strict=True)
    }
    known = [(name, index) for name, index in indexes.items() if index is not None]
    for (first, one), (second, other) in combinations(known, 2):
        if _conflict(one, other):
            return [
                found(
                    "index_mismatch",
                    f"{first} and {second} have different pandas indexes, but rows are matched by "
                    "position.",
                )
            ]
    return []


def _conflict(first: pd.Index, second: pd.Index) -> bool:
    """An index that merely counts the rows conflicts only with a shuffle of itself."""
    if first.equals(second):
        return False
    counting = pd.Index(np.arange(len(first)))
    if first.equals(counting) or second.equals(counting):
        return bool(first.isin(second).all())
    return True
