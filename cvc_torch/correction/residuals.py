"""The labels' residuals, from which an effect in time learns how far its correlation reaches."""

from dataclasses import replace

import numpy as np

from cvc_torch.correction.held_out import HeldOut
from cvc_torch.correction.look_alikes import as_points, within_clusters
from cvc_torch.families import Family, on_arrays
from cvc_torch.inputs import Floats, Inputs

# With more features than one to this many rows, a fit would explain the correlation away.
_ROWS_PER_FEATURE = 25
_MOST_CLASSES = 10


def linear_residuals(X: Inputs, y: Floats, family: Family, offset: Floats | None) -> Floats:
    """What least squares on the features leaves, shape (n, k). No learner is needed."""
    columns = [np.ones((len(y), 1))]
    if offset is not None:
        columns.append(offset[:, None])
    if (points := as_points(X)) is not None:
        columns.append(points[:, : len(y) // _ROWS_PER_FEATURE])
    design, labels = np.hstack(columns), _as_columns(y, y, family)
    return labels - design @ np.linalg.lstsq(design, labels, rcond=None)[0]


def fold_residuals(held: HeldOut, y: Floats, family: Family) -> Floats:
    """What the fold models leave, shape (n, k); NaN for a row that none of them tests."""
    means = _as_columns(on_arrays(family.mean, held.scores), y, family)
    residuals = _as_columns(y, y, family)[held.rows] - means
    # Each fold's model is off by a level of its own, which would pass for a slow correlation.
    return replace(held, scores=within_clusters(residuals, held.folds)).by_row(len(y))


def _as_columns(values: Floats, y: Floats, family: Family) -> Floats:
    """Labels or their means, with a column for each of the commonest classes."""
    if family.score_shape:
        commonest = np.argsort(-np.bincount(y.astype(np.intp)), kind="stable")[:_MOST_CLASSES]
        return values[:, commonest] if values.ndim == 2 else 1.0 * (values[:, None] == commonest)
    # On their own scale, the largest counts would drown the others.
    return np.log(values[:, None] + 0.5) if family.mean_limits == (0, np.inf) else values[:, None]
