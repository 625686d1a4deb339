"""What a learner's scores show beside its estimates: by class, by threshold, by unit and by row."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cvc_torch.design.held_out import HeldOut
from cvc_torch.effects.base import Effect
from cvc_torch.estimation.bias import confusion_counts, corrected_confusion, corrected_roc
from cvc_torch.estimation.estimates import Roc
from cvc_torch.estimation.evidence import Evidence
from cvc_torch.estimation.roc import roc_curve
from cvc_torch.families import Family, LabelKind
from cvc_torch.inputs import Floats, Rows
from cvc_torch.metrics.base import AreaUnderRoc, Measure


def confusion_matrices(
    evidence: Evidence, family: Family
) -> tuple[Floats, Floats | None, Floats | None]:
    """The raw, the corrected and the blocked counts, each None if it is unknown."""
    raw, bootstrap = confusion_counts(evidence.ordinary, family), evidence.bootstrap
    corrected = None if bootstrap.skipped else corrected_confusion(raw, family, bootstrap)
    return raw, corrected, confusion_counts(evidence.blocked, family) if evidence.blocked else None


def has_roc(evidence: Evidence, family: Family) -> bool:
    """Whether the labels are two classes, and the test rows have both."""
    return family.label_kind is LabelKind.TWO_CLASSES and bool(np.ptp(evidence.ordinary.labels))


def roc_curves(evidence: Evidence, family: Family, auc: float | None) -> Roc:
    """The curves, given the estimate of their area; by default that of the held-out scores."""
    area, held = AreaUnderRoc(name="auc", family=family), evidence.blocked
    raw, moved, _ = corrected_roc(area, 1, evidence.ordinary, evidence.bootstrap)
    rates = np.where(evidence.bootstrap.skipped, np.nan, [moved.fpr, moved.tpr])
    blocked = None
    if held and np.ptp(held.labels) > 0:
        blocked = roc_curve(held.labels, area.ranked(held.scores)[:, 1])
    auc = (blocked or raw).auc if auc is None else auc
    return Roc(raw.thresholds, raw.fpr, raw.tpr, *rates, blocked=blocked, auc=auc)


def by_unit(
    effect: Effect, measures: Sequence[Measure], held: HeldOut
) -> tuple[tuple[Any, ...], Floats, dict[str, Floats]]:
    """The label, the number of rows and each metric's value for the effect's tested units."""
    units, parts = np.unique(effect.blocks[held.rows], return_inverse=True)
    sizes = np.bincount(effect.blocks[np.unique(held.rows)])[units].astype(np.float64)
    values = {measure.name: measure.by_part(held, parts) for measure in measures}
    return tuple(effect.unit_labels[units].tolist()), sizes, values


def first_tests(held: HeldOut, n_rows: int) -> tuple[Floats, Rows]:
    """Each row's first score and its fold. A mean of several would beat any one model."""
    rows, first = np.unique(held.rows, return_index=True)
    scores, folds = np.full((n_rows, *held.scores.shape[1:]), np.nan), np.full(n_rows, -1)
    scores[rows], folds[rows] = held.scores[first], held.folds[first]
    return scores, folds
