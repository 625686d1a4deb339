"""From held-out scores and bootstrap replicates to corrected estimates."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from cvc_torch.correction.bootstrap import Averaging, Replicate
from cvc_torch.correction.roc import Curve, auc_slope, corrected_curve, roc_curve, weight_above
from cvc_torch.effects.folds import Fold
from cvc_torch.families import Family
from cvc_torch.inputs import Floats, Rows, read_only
from cvc_torch.learners.protocol import Scores
from cvc_torch.losses import AUC, Metrics, RowLoss


@dataclass(frozen=True)
class Estimate:
    """One metric, as ordinary CV sees it and as future data will.

    Attributes:
        cv: The ordinary cross-validated value.
        correction: w_cv, to be added to `cv`. For the AUC it is usually negative.
        mc_error: The standard error of `correction` from simulation alone. More pairs shrink it.
            It is not a confidence interval for the error on future data.
        blocked: The value from folds that hold whole clusters or regions out; NaN if none could.
        replicates: Each bootstrap pair's own estimate of the correction; NaN if its fits failed.

    Example:
        >>> Estimate(cv=0.5, correction=0.25, mc_error=0.01, blocked=0.7).corrected
        0.75
    """

    cv: float
    correction: float
    mc_error: float
    blocked: float
    replicates: tuple[float, ...] = field(default=(), repr=False, compare=False)

    @property
    def corrected(self) -> float:
        """CV_c, the estimate for future data."""
        return self.cv + self.correction


@dataclass(frozen=True, eq=False)
class Roc:
    """The ROC curve of the out-of-fold scores, raw and corrected; all arrays have shape (t,).

    Point j calls a row positive if its score is above `thresholds[j]`, which fall from +inf to
    -inf.
    """

    thresholds: Floats
    fpr: Floats
    tpr: Floats
    fpr_corrected: Floats
    tpr_corrected: Floats

    def __post_init__(self) -> None:
        for name, values in vars(self).items():
            object.__setattr__(self, name, read_only(values))

    @property
    def raw(self) -> Curve:
        """The ordinary curve."""
        return Curve(self.thresholds, self.fpr, self.tpr)

    @property
    def corrected(self) -> Curve:
        """The curve to expect on future data."""
        return Curve(self.thresholds, self.fpr_corrected, self.tpr_corrected)


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The test rows of some folds end to end, with their scores."""

    rows: Rows
    scores: Floats

    @classmethod
    def of(cls, folds: Sequence[Fold], scores: Sequence[Scores]) -> "HeldOut":
        """Join each fold's scores."""
        return cls(
            np.concatenate([fold.test for fold in folds]),
            np.concatenate([s.values for s in scores]),
        )

    def by_row(self, n_rows: int) -> Floats:
        """The mean score of each row; NaN for a row that no fold tests."""
        counts = np.bincount(self.rows, minlength=n_rows)
        return np.bincount(self.rows, self.scores, n_rows) / np.where(counts, counts, np.nan)


def estimate_metrics(
    metrics: Metrics,
    family: Family,
    y: Floats,
    ordinary: HeldOut,
    replicates: Sequence[Replicate],
    *,
    blocked: HeldOut | None = None,
    exact: Mapping[RowLoss, float] | None = None,
) -> tuple[dict[str, Estimate], Roc | None]:
    """Every metric from the same fits; `exact` holds corrections that are known in closed form.

    The ROC is None, and the AUC NaN, unless the test rows hold two classes.
    """
    estimates = {
        loss.name: estimate_loss(loss, family, y, ordinary, replicates, blocked, exact or {})
        for loss in metrics.losses
    }
    roc, estimates[AUC] = None, Estimate(math.nan, math.nan, math.nan, math.nan)
    if family.binary and np.ptp(y[ordinary.rows]) > 0:
        roc, estimates[AUC] = _estimate_roc(y, ordinary, blocked, replicates)
    return {name: estimates[name] for name in metrics.names}, roc


def estimate_loss(
    loss: RowLoss,
    family: Family,
    y: Floats,
    ordinary: HeldOut,
    replicates: Sequence[Replicate],
    blocked: HeldOut | None,
    exact: Mapping[RowLoss, float],
) -> Estimate:
    """One loss; the arguments are those of `estimate_metrics`."""
    cv, blocked_cv = (
        float(loss.values(y[held.rows], held.scores, family).mean()) if held else math.nan
        for held in (ordinary, blocked)
    )
    if loss in exact:
        return Estimate(cv, exact[loss], 0.0, blocked_cv)
    values = [replicate.covariance(partial(loss.slope, family=family)) for replicate in replicates]
    correction, error = Averaging.of(replicates).mean_and_error(np.array(values))
    return Estimate(cv, correction, error, blocked_cv, tuple(values))


def _estimate_roc(
    y: Floats,
    ordinary: HeldOut,
    blocked: HeldOut | None,
    replicates: Sequence[Replicate],
) -> tuple[Roc, Estimate]:
    # The rates divide by the sample's own class counts, which move with the effects' common level.
    replicates = [replicate.centred() for replicate in replicates]
    labels, averaging = y[ordinary.rows], Averaging.of(replicates)
    raw, prevalence = roc_curve(labels, ordinary.scores), float(labels.mean())
    corrected = corrected_curve(raw, _bias(raw, replicates, averaging), prevalence)
    slope = auc_slope(raw, prevalence)
    values = [replicate.covariance(slope) for replicate in replicates]
    estimate = Estimate(
        raw.auc,
        corrected.auc - raw.auc,
        averaging.mean_and_error(np.array(values))[1],
        roc_curve(y[blocked.rows], blocked.scores).auc if blocked else math.nan,
        tuple(values),
    )
    return Roc(raw.thresholds, raw.fpr, raw.tpr, corrected.fpr, corrected.tpr), estimate


def _bias(curve: Curve, replicates: Sequence[Replicate], averaging: Averaging) -> Floats:
    """w_cv of the indicator of a score above each threshold."""
    usable = np.array([replicate.usable for replicate in replicates], bool)
    if not usable.any():
        return np.zeros(len(curve.thresholds))
    kept = [(r, w) for r, w in zip(replicates, averaging.weights(usable), strict=True) if r.usable]
    gaps = np.concatenate([weight * r.half_gap / len(r.half_gap) for r, weight in kept])
    first = np.concatenate([r.first.values for r, _ in kept])
    second = np.concatenate([r.second.values for r, _ in kept])
    return weight_above(curve.thresholds, first, gaps) - weight_above(
        curve.thresholds, second, gaps
    )
