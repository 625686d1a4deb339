"""The frozen values that a result reports."""

import math
from dataclasses import KW_ONLY, astuple, dataclass, field

from cvc_torch.estimation.roc import Curve, with_area
from cvc_torch.inputs import Floats, read_only


@dataclass(frozen=True)
class Estimate:
    """One metric: the value to expect on future data, and the values that it was made from.

    Attributes:
        estimate: The number to report. It weighs `corrected` and `blocked` by their errors.
        interval: Its confidence interval (low, high), for the chance in which units were sampled.
        standard_error: The standard error behind that interval.
        higher_is_better: The metric's direction.
        cv: The ordinary cross-validated value.
        correction: w_cv, the bias of `cv` by the model; negative for a metric such as the AUC.
        mc_error: The standard error of `correction` from simulation alone. More pairs shrink it.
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
    _: KW_ONLY
    estimate: float = math.nan
    interval: tuple[float, float] = field(default=(math.nan, math.nan), compare=False)
    standard_error: float = field(default=math.nan, compare=False)
    higher_is_better: bool = field(default=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if math.isnan(self.estimate) and not math.isnan(self.corrected):
            object.__setattr__(self, "estimate", self.corrected)

    def __format__(self, spec: str) -> str:
        """With ".2f", as in "0.66 [0.58, 0.73]"."""
        if not spec:
            return str(self)
        if math.isnan(self.estimate):
            return "n/a"
        low, high = self.interval
        ends = "n/a" if math.isnan(low) else f"{low:{spec}}, {high:{spec}}"
        return f"{self.estimate:{spec}} [{ends}]"

    @property
    def corrected(self) -> float:
        """CV_c = CV + w_cv, the estimate of Yuval and Rosset."""
        return self.cv + self.correction


@dataclass(frozen=True, eq=False)
class Roc:
    """ROC curves. `expected` is the one to report; the arrays, shape (t,), are those of CV.

    Point j calls a row positive if its score is above `thresholds[j]`, which fall from +inf to
    -inf.

    Attributes:
        blocked: The curve under the blocked folds, with its own thresholds; None without them.
        auc: The estimate of the AUC. NaN, and `blocked` None, in results from before release 0.4.
    """

    thresholds: Floats
    fpr: Floats
    tpr: Floats
    fpr_corrected: Floats
    tpr_corrected: Floats
    _: KW_ONLY
    blocked: Curve | None = None
    auc: float = math.nan

    def __post_init__(self) -> None:
        for name in ("thresholds", "fpr", "tpr", "fpr_corrected", "tpr_corrected"):
            object.__setattr__(self, name, read_only(getattr(self, name)))
        if self.blocked is not None:
            object.__setattr__(self, "blocked", Curve(*map(read_only, astuple(self.blocked))))

    @property
    def expected(self) -> Curve | None:
        """The curve whose area is `auc`: the blocked one, mixed with CV_c's or CV's as needed."""
        if math.isnan(self.auc):
            return None
        curves = (self.blocked, self.corrected, self.raw)
        first, *others = (own for own in curves if own is not None and not math.isnan(own.auc))
        return with_area(first, self.auc, others)

    @property
    def raw(self) -> Curve:
        """The curve of ordinary CV, which is too good if the folds leak."""
        return Curve(self.thresholds, self.fpr, self.tpr)

    @property
    def corrected(self) -> Curve:
        """The curve of CV_c; its rates are NaN if no twins were drawn."""
        return Curve(self.thresholds, self.fpr_corrected, self.tpr_corrected)
