"""Losses in the form L(y, ŷ) = L1(ŷ) − L2(ŷ)·y + L3(y); only L2 bears on the bias of CV."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln

from cvc_torch.families import Bernoulli, Family, Gaussian, Poisson, on_arrays
from cvc_torch.inputs import Floats, to_numpy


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
class BinaryFunction(RowLoss):
    """`function(y, probability)` of each row; with two labels, any such loss has the form."""

    name: str
    function: Callable[[Floats, Floats], Any]

    def values(self, y: Floats, scores: Floats, family: Family) -> Floats:
        return _per_row(self.name, self.function, y, on_arrays(family.mean, scores))


LOSSES: dict[str, RowLoss] = {
    loss.name: loss for loss in (_LogLoss(), _ZeroOne(), _Hinge(), _SquaredError(), _PoissonNLL())
}


def _per_row(name: str, function: Callable[..., Any], *columns: Floats) -> Floats:
    # The user's function gets copies, because it may work in place.
    values = to_numpy(function(*(column.copy() for column in columns))).astype(np.float64)
    if values.shape != columns[0].shape:
        raise ValueError(
            f"metrics: {name!r} must return one value per row, shape {columns[0].shape}, "
            f"got shape {values.shape}; for a function of all the rows, pass Metric(name, function)"
        )
    if not np.isfinite(values).all():
        inputs = ", ".join(f"{column[np.isfinite(values).argmin()]:g}" for column in columns)
        raise ValueError(f"metrics: {name!r} returned NaN or infinity at ({inputs})")
    return values
