"""Losses in the form L(y, ŷ) = L1(ŷ) − L2(ŷ)·y + L3(y); only L2 bears on the bias of CV."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln

from cvc_torch.families import Bernoulli, Family, Gaussian, Poisson, on_arrays
from cvc_torch.inputs import Floats, check_choice, to_numpy

AUC = "auc"


class RowLoss(ABC):
    """A loss of each row's label and score."""

    name: str

    @abstractmethod
    def values(self, y: Floats, scores: Floats, family: Family) -> Floats:
        """The loss of each row."""

    def slope(self, scores: Floats, family: Family) -> Floats:
        """L2 of each row's prediction."""
        zeros = np.zeros_like(scores)
        return self.values(zeros, scores, family) - self.values(zeros + 1, scores, family)

    def suits(self, family: Family) -> bool:
        """Whether the loss is defined, and has the form above, for this family."""
        return family.binary

    def score_multiple(self, family: Family) -> float | None:
        """c if L2 is c times the score, which allows a closed form; else None."""
        return None


class _LogLoss(RowLoss):
    name = "log_loss"

    def values(self, y: Floats, scores: Floats, family: Family) -> Floats:
        return -on_arrays(family.log_prob, y, scores)

    def score_multiple(self, family: Family) -> float | None:
        return 1.0 if type(family) is Bernoulli and family.link == "logit" else None


class _ZeroOne(RowLoss):
    name = "zero_one"

    def values(self, y: Floats, scores: Floats, family: Family) -> Floats:
        return np.abs(y - (scores > on_arrays(family.score, [0.5])))


class _Hinge(RowLoss):
    name = "hinge"

    def values(self, y: Floats, scores: Floats, family: Family) -> Floats:
        return np.maximum(0, 1 - (2 * y - 1) * scores)


class _SquaredError(RowLoss):
    name = "squared_error"

    def values(self, y: Floats, scores: Floats, family: Family) -> Floats:
        return (y - on_arrays(family.mean, scores)) ** 2

    def slope(self, scores: Floats, family: Family) -> Floats:
        return 2 * on_arrays(family.mean, scores)

    def suits(self, family: Family) -> bool:
        return True

    def score_multiple(self, family: Family) -> float | None:
        return 2.0 if type(family) is Gaussian else None


class _PoissonNLL(RowLoss):
    name = "poisson_nll"

    def values(self, y: Floats, scores: Floats, family: Family) -> Floats:
        return on_arrays(family.mean, scores) - self.slope(scores, family) * y + gammaln(y + 1)

    def slope(self, scores: Floats, family: Family) -> Floats:
        return scores if type(family) is Poisson else np.log(on_arrays(family.mean, scores))

    def suits(self, family: Family) -> bool:
        return family.mean_limits == Poisson.mean_limits

    def score_multiple(self, family: Family) -> float | None:
        return 1.0 if type(family) is Poisson else None


@dataclass(frozen=True, eq=False)
class Loss(RowLoss):
    """The user's own loss for any family: l1(ŷ) − l2(ŷ)·y + l3(y).

    Each part maps an array of shape (n,) to one of that shape; ŷ is the predicted mean. For
    binary labels, any function `loss(y, probability)` can be passed in `metrics` as it is.

    Example:
        >>> squared = Loss("squared", l1=np.square, l2=lambda mean: 2 * mean, l3=np.square)
        >>> squared.values(np.array([3.0]), np.array([1.0]), Gaussian())
        array([4.])
    """

    name: str
    _: KW_ONLY
    l1: Callable[[Floats], Any]
    l2: Callable[[Floats], Any]
    l3: Callable[[Floats], Any] = np.zeros_like

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise TypeError(f"name must be a string, got {self.name!r}")
        for part in ("l1", "l2", "l3"):
            if not callable(getattr(self, part)):
                raise TypeError(f"{part} must be a function, got {getattr(self, part)!r}")

    def values(self, y: Floats, scores: Floats, family: Family) -> Floats:
        first = _per_row(self.name, self.l1, on_arrays(family.mean, scores))
        return first - self.slope(scores, family) * y + _per_row(self.name, self.l3, y)

    def slope(self, scores: Floats, family: Family) -> Floats:
        return _per_row(self.name, self.l2, on_arrays(family.mean, scores))

    def suits(self, family: Family) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class _BinaryFunction(RowLoss):
    name: str
    function: Callable[[Floats, Floats], Any]

    def values(self, y: Floats, scores: Floats, family: Family) -> Floats:
        return _per_row(self.name, self.function, y, on_arrays(family.mean, scores))


LOSSES: dict[str, RowLoss] = {
    loss.name: loss for loss in (_LogLoss(), _ZeroOne(), _Hinge(), _SquaredError(), _PoissonNLL())
}


@dataclass(frozen=True)
class Metrics:
    """The metrics asked for, in order, and the losses among them: all but the AUC."""

    names: tuple[str, ...]
    losses: tuple[RowLoss, ...]


def own_loss(family: Family) -> RowLoss:
    """The family's first default metric, by which a result is checked."""
    return LOSSES[family.default_metrics[0]]


def as_metrics(metrics: Any, family: Family, y: Floats) -> Metrics:
    """Resolve names, functions and `Loss` objects, and try each on a few rows."""
    if metrics is None:
        metrics = family.default_metrics
    listed = (
        metrics if isinstance(metrics, Sequence) and not isinstance(metrics, str) else [metrics]
    )
    losses = [_as_loss(metric) for metric in listed]
    names = tuple(AUC if loss is None else loss.name for loss in losses)
    if not names or len(set(names)) < len(names):
        raise ValueError(f"metrics must hold one or more distinct names, got {list(names)}")
    for name, loss in zip(names, losses, strict=True):
        if loss is not None and name == AUC:
            raise ValueError(f"metrics: the name {AUC!r} is taken; give the loss another")
        if not (family.binary if loss is None else loss.suits(family)):
            fitting = [key for key, known in LOSSES.items() if known.suits(family)]
            raise ValueError(
                f"metrics: {name!r} does not suit the {family.name} family; use {fitting} "
                "or give the parts of your own as Loss(name, l1=, l2=, l3=)"
            )
        if loss is not None:
            _check_row_by_row(loss, family, y)
    return Metrics(names, tuple(loss for loss in losses if loss is not None))


def _check_row_by_row(loss: RowLoss, family: Family, y: Floats) -> None:
    """Raise if a row's loss depends on other rows, as with class weights computed from y."""
    labels = np.array([y.min(), y.max()])[[0, 1, 1, 0, 1, 1, 1]]
    scores = family.constant_score(y) + np.linspace(-1.5, 1.5, len(labels))
    together = loss.values(labels, scores, family)
    fewer = loss.values(labels[:4], scores[:4], family)
    if not np.allclose(together[:4], fewer):
        raise ValueError(
            f"metrics: {loss.name!r} must give each row a loss from its own label and prediction "
            "alone; fix any class weights or thresholds outside the function"
        )


def _as_loss(metric: Any) -> RowLoss | None:
    if isinstance(metric, RowLoss):
        return metric
    if callable(metric):
        return _BinaryFunction(getattr(metric, "__name__", type(metric).__name__), metric)
    return LOSSES.get(check_choice("metrics", metric, [*LOSSES, AUC]))


def _per_row(name: str, function: Callable[..., Any], *columns: Floats) -> Floats:
    # Copies, because the user's function may work in place.
    values = to_numpy(function(*(column.copy() for column in columns))).astype(np.float64)
    if values.shape != columns[0].shape:
        raise ValueError(
            f"metrics: {name!r} must return one value per row, shape {columns[0].shape}, "
            f"got shape {values.shape}"
        )
    if not np.isfinite(values).all():
        inputs = ", ".join(f"{column[np.isfinite(values).argmin()]:g}" for column in columns)
        raise ValueError(f"metrics: {name!r} returned NaN or infinity at ({inputs})")
    return values
