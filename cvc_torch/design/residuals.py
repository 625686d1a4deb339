"""The labels' residuals, from which an effect in time learns how far its correlation reaches.

A straight trend in the `times` is taken out. It is drift, which forward-only folds report.
"""

import numpy as np

from cvc_torch import tuning
from cvc_torch.design.held_out import HeldOut
from cvc_torch.effects.partitions import group_means, within_clusters
from cvc_torch.families import Family, on_arrays
from cvc_torch.inputs import Floats, Inputs, Rows
from cvc_torch.inputs.points import as_points

_MOST_CLASSES = 10


def linear_residuals(
    X: Inputs, y: Floats, family: Family, offset: Floats | None, times: Floats | None
) -> Floats:
    """What least squares on the features leaves, shape (n, k). No learner is needed."""
    points = as_points(X)
    features = None if points is None else points[:, : len(y) // tuning.ROWS_PER_FEATURE]
    return _left_by([offset, times, features], _as_columns(y, y, family), np.zeros(len(y), np.intp))


def fold_residuals(held: HeldOut, y: Floats, family: Family, times: Floats | None) -> Floats:
    """What the fold models leave, shape (n, k); NaN for a row that none of them tests."""
    means = _as_columns(on_arrays(family.mean, held.scores), y, family)
    residuals = _as_columns(y, y, family)[held.rows] - means
    # Each fold's model is off by a level of its own, which would pass for a slow correlation.
    left = _left_by([None if times is None else times[held.rows]], residuals, held.folds)
    return group_means(left, held.rows, len(y))


def _left_by(features: list[Floats | None], values: Floats, groups: Rows) -> Floats:
    """The residuals of least squares on these features and a level for each group."""
    given = [np.empty((len(values), 0)), *(own for own in features if own is not None)]
    design, values = (within_clusters(own, groups) for own in (np.column_stack(given), values))
    design /= np.abs(design).max(axis=0, initial=1e-300)
    return values - design @ np.linalg.lstsq(design, values, rcond=None)[0]


def _as_columns(values: Floats, y: Floats, family: Family) -> Floats:
    """Labels or their means, with a column for each of the commonest classes."""
    if family.scores_each_class:
        commonest = np.argsort(-np.bincount(y.astype(np.intp)), kind="stable")[:_MOST_CLASSES]
        return values[:, commonest] if values.ndim == 2 else 1.0 * (values[:, None] == commonest)
    # On their own scale, the largest counts would drown the others.
    return np.log(values[:, None] + 0.5) if family.mean_limits == (0, np.inf) else values[:, None]
