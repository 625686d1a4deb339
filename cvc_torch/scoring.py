"""Metrics with intervals for predictions that were made elsewhere."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, overload

import numpy as np

from cvc_torch import tuning
from cvc_torch.design.arguments import check_confidence, check_ids, check_indexes, encoded
from cvc_torch.design.folds import are_labels, rereadable
from cvc_torch.design.given_folds import given_folds
from cvc_torch.design.given_scores import SCALES, as_name, as_scores, columns_of_classes
from cvc_torch.design.held_out import HeldOut
from cvc_torch.design.residuals import fold_residuals
from cvc_torch.design.study import Study
from cvc_torch.diagnostics.design import about_directions
from cvc_torch.diagnostics.trained_model import about_the_test_rows
from cvc_torch.effects.adapting import adapted
from cvc_torch.effects.base import Effect, as_effects
from cvc_torch.effects.blocking import fold_count, leaks
from cvc_torch.effects.fold import Fold, training_size
from cvc_torch.estimation.evidence import misfit
from cvc_torch.families import Categorical, Family, as_family, classes_of
from cvc_torch.fitting.protocol import Problem
from cvc_torch.inputs import Floats, Rows, as_numeric, as_pandas, check_choice
from cvc_torch.inputs.checks import check_finite
from cvc_torch.metrics.resolving import as_measures
from cvc_torch.pipeline.reporting import report_trained
from cvc_torch.results.comparison import Comparison
from cvc_torch.results.result import Result

_OR_SEVERAL = ", and for several models a dict"


@overload
def score(
    y: Any,
    predictions: Mapping[str, Any],
    *,
    effects: Effect | Sequence[Effect],
    folds: Any = ...,
    trained_on: Effect | Sequence[Effect] | None = ...,
    family: str | Family = ...,
    metrics: Any = ...,
    scale: str = ...,
    confidence: float = ...,
) -> Comparison: ...
@overload
def score(
    y: Any,
    predictions: Any,
    *,
    effects: Effect | Sequence[Effect],
    folds: Any = ...,
    trained_on: Effect | Sequence[Effect] | None = ...,
    family: str | Family = ...,
    metrics: Any = ...,
    scale: str = ...,
    confidence: float = ...,
) -> Result: ...
def score(
    y: Any,
    predictions: Any,
    *,
    effects: Effect | Sequence[Effect],
    folds: Any = None,
    trained_on: Effect | Sequence[Effect] | None = None,
    family: str | Family = "bernoulli",
    metrics: Any = None,
    scale: str = "mean",
    confidence: float = 0.95,
) -> Result | Comparison:
    """The metrics of existing predictions, with intervals that allow for the rows' links.

    Nothing is fitted, so nothing can be corrected: the test rows must be as new to the model as
    future rows will be. For out-of-fold predictions, pass `folds`. Without it they are taken to
    come from one model that trained on none of these rows, and the interval is too narrow.

    Args:
        y: The test labels, shape (n,).
        predictions: For two classes, the positive one's probability (n,) or both (n, 2); for more,
            shape (n, C), in the order of `result.classes`; for numbers, the predicted mean (n,).
            A DataFrame is one model, and is matched by name if its columns are the classes.
            A dict from names to such predictions is several models, and gives a `Comparison`.
        effects: What links the test rows, and whether future data will share it.
        folds: The label of the fold that tested each row, whose model trained on all the other
            rows; a row that none tested has -1 and a prediction of NaN. If the models trained on
            fewer rows, as with a gap in time, (train, test) pairs of positions. There is a
            warning if the folds leak.
        trained_on: In place of `folds`, the same effects on the training rows. There is a warning
            if the two sets of rows have a new unit in common.
        family, metrics, confidence: As in `cross_validate`.
        scale: "mean", or "score" for logits and log rates.

    Example:
        >>> from cvc_torch import Clusters
        >>> y, probability = [0, 1, 1, 0, 1, 0], [0.2, 0.7, 0.4, 0.1, 0.9, 0.3]
        >>> result = score(y, probability, effects=Clusters(list("aabbcc")), metrics="accuracy")
        >>> round(result["accuracy"].estimate, 2), list(result.by_unit()["accuracy"])
        (0.83, [1.0, 0.5, 1.0])
    """
    confidence, family = check_confidence(confidence), as_family(family)
    check_choice("scale", scale, SCALES)
    if folds is not None and trained_on is not None:
        raise ValueError(
            "folds and trained_on both say what was trained on; pass folds for out-of-fold "
            "predictions, or trained_on for a separate test set"
        )
    named = isinstance(family, Categorical) and family.classes is not None
    if isinstance(family, Categorical) and not named:
        # A class with one row is no fault here, as nothing is trained.
        family = replace(family, classes=classes_of(y))
    labels = encoded(y, family)
    family, n_rows = family.for_labels(labels), len(labels.values)
    several = isinstance(predictions, Mapping)
    models = _checked_models(predictions, labels.classes) if several else {"": predictions}
    arguments = {name: f"predictions[{name!r}]" if several else "predictions" for name in models}
    given = rereadable(folds)
    splits = [] if folds is None else given_folds(given, labels.values)
    tests = [fold.test for fold in splits] or [np.arange(n_rows)]
    rows, numbers = np.concatenate(tests), np.repeat(range(len(tests)), list(map(len, tests)))
    scored = {}
    for name, own in models.items():
        values = as_numeric(arguments[name], own, allow_nan=True)
        if order := columns_of_classes(as_pandas(own), labels.classes):
            values = values[:, order]
        elif values.shape[1:] >= (2,) and not named:
            _check_order(labels.classes)
        columns = _as_columns(arguments[name], values, family, n_rows)
        _check_gaps(arguments[name], values, rows, labelled=bool(splits) and are_labels(given))
        scores = as_scores(arguments[name], columns[rows], rows, family, scale, _OR_SEVERAL)
        scored[name] = HeldOut(labels.values[rows], scores, rows, numbers)
    effects = as_effects(effects, n_rows, rows_of="y")
    measures = as_measures(metrics, family, labels)
    if several and (unknown := next(about_directions(measures[:1]), None)):
        raise ValueError(f"{unknown} Otherwise models cannot be ranked.")
    effects = _laid_out(effects, list(scored.values()), labels.values, family, splits)

    indexed = {arguments[name]: own for name, own in models.items()}
    study = Study(
        Problem(np.empty((n_rows, 0)), family, effects),
        labels,
        measures,
        folds=splits,
        leaky=bool(splits) and leaks(splits, effects),
        random=False,
        confidence=confidence,
        progress=False,
        findings=check_indexes(effects, y=y, **indexed, folds=folds) + check_ids(effects),
    )
    comparison = report_trained(study, scored, list(about_the_test_rows(study, rows, trained_on)))
    return comparison if several else comparison[""]


def _checked_models(models: Mapping[Any, Any], classes: tuple[Any, ...]) -> Mapping[str, Any]:
    if classes and sorted(map(as_name, models)) == sorted(map(as_name, classes)):
        raise ValueError(
            f"predictions is a dict, which holds several models, but its keys {list(models)} are "
            "the classes; pass one model's columns as a DataFrame, or rename the models"
        )
    if not models or not all(isinstance(name, str) for name in models):
        raise ValueError(
            f"a dict of predictions needs the models' names as keys, got {list(models)}"
        )
    return models


def _laid_out(
    effects: Sequence[Effect],
    scored: Sequence[HeldOut],
    y: Floats,
    family: Family,
    folds: Sequence[Fold],
) -> tuple[Effect, ...]:
    """The effects with any units that they choose themselves, from the best model's residuals."""

    def residuals() -> Floats:
        # No forward folds report a trend here, so it stays in and widens the interval.
        return fold_residuals(min(scored, key=partial(misfit, family=family)), y, family, None)

    if not folds:
        return adapted(effects, residuals, tuning.FEWEST_SCORED_UNITS)
    laid_out = adapted(effects, residuals, fold_count(len(y), training_size(folds)))
    return tuple(effect.tested_by(folds, []) for effect in laid_out)


def _check_order(classes: tuple[Any, ...]) -> None:
    """Raise where the columns could be in the library's order or in scikit-learn's."""
    if list(classes) != sorted(classes):
        raise ValueError(
            f"predictions has a column for each class, but their order could be {list(classes)} or "
            f"{sorted(classes)}; pass family=Categorical(classes=...) with the model's order, or "
            "for two classes the positive one's column alone"
        )


def _as_columns(name: str, values: np.ndarray, family: Family, n_rows: int) -> Floats:
    columns = values[:, None] if values.ndim == 1 else values
    if columns.shape not in [(n_rows, width) for width in family.widths]:
        advice = "; for several models, pass a dict" if values.shape[1:] >= (2,) else ""
        if family.scores_each_class:
            advice = "; if y lacks some classes, pass Categorical(classes=...)"
        raise ValueError(
            f"{name} must have shape {(n_rows, *family.score_shape)} for these labels and the "
            f"{family.name} family, got {values.shape}{advice}"
        )
    return columns.astype(np.float64)


def _check_gaps(name: str, values: np.ndarray, rows: Rows, *, labelled: bool) -> None:
    """Raise if a tested row lacks a prediction, or if -1 may be a fold like any other."""
    tested = np.isin(np.arange(len(values)), rows)
    check_finite(name, np.where(tested, values.T, 0).T)
    unused = ~tested & ~np.isnan(values).reshape(len(values), -1).all(axis=1)
    if labelled and unused.any():
        raise ValueError(
            f"folds is -1 at row {unused.argmax()}, which marks a row that no fold tested, but "
            f"{name} is {values[unused.argmax()]} there; make it NaN, or rename the fold"
        )
