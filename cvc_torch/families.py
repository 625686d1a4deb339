"""Distributions of a label given its score s, whose mean is g(s) for the inverse link g.

Bernoulli    P(y = 1) = 1 / (1 + exp(−s)), or Φ(s)
Categorical  P(y = k) = softmax(s)_k
Poisson      y ~ Poisson(exp(s))
Gaussian     y ~ N(s, dispersion)
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any, ClassVar, Self

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.nn import functional

from cvc_torch.inputs import Floats, check_choice
from cvc_torch.inputs.labels import (
    Labels,
    check_classes,
    classes_of,
    encode_classes,
    encode_counts,
    encode_numbers,
    encode_two_classes,
)
from cvc_torch.special import log_ndtr

__all__ = [
    "FAMILIES",
    "Bernoulli",
    "Categorical",
    "Family",
    "Gaussian",
    "LabelKind",
    "Labels",
    "Poisson",
    "as_family",
    "classes_of",
    "on_arrays",
]

_LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
# A predicted mean this close to the edge of its range counts as on it.
_EDGE = 1e-13


def on_arrays(function: Callable[..., Any], *arrays: Any) -> Any:
    """Call a function of tensors on float64 arrays, and return arrays."""
    result = function(*(torch.from_numpy(_as_writable(a)) for a in arrays))
    return result.numpy() if isinstance(result, Tensor) else tuple(r.numpy() for r in result)


def _as_writable(values: Any) -> Floats:
    array = np.asarray(values, np.float64, order="C")
    return array if array.flags.writeable else array.copy()


class LabelKind(Enum):
    """What a label is, whatever the shape of its score: two classes may have one logit or two."""

    NUMBER = "number"
    COUNT = "count"
    TWO_CLASSES = "two classes"
    SEVERAL_CLASSES = "three or more classes"


class Family(ABC):
    """A distribution with its link. Subclass it to add a family.

    Methods take tensors of any shapes that broadcast. `dispersion` is the residual variance of
    a family that has one, and is ignored by the others.

    Example:
        >>> Poisson().mean(torch.zeros(2))
        tensor([1., 1.])
    """

    default_metrics: ClassVar[tuple[str, ...]] = ("squared_error",)
    binary: ClassVar[bool] = False
    has_dispersion: ClassVar[bool] = False
    # True if log_prob is quadratic in the score, which makes Laplace's method exact.
    quadratic: ClassVar[bool] = False
    mean_limits: ClassVar[tuple[float, float]] = (-math.inf, math.inf)

    @property
    def name(self) -> str:
        """The name shown in results; for a built-in family, also the one `family=` takes."""
        return type(self).__name__.lower()

    @property
    def gpboost_likelihood(self) -> str | None:
        """GPBoost's name for the family. Without one, it takes a single `Clusters` effect only."""
        return None

    @property
    def score_shape(self) -> tuple[int, ...]:
        """The shape of one row's score: () for a number, and (C,) for a logit per class."""
        return ()

    @property
    def has_classes(self) -> bool:
        """Whether the labels are the codes 0, 1, ... of classes."""
        return self.binary or bool(self.score_shape)

    @property
    def label_kind(self) -> LabelKind:
        """What the labels are."""
        if self.has_classes:
            several = math.prod(self.score_shape) > 2
            return LabelKind.SEVERAL_CLASSES if several else LabelKind.TWO_CLASSES
        is_count = self.mean_limits == (0, math.inf) and not self.has_dispersion
        return LabelKind.COUNT if is_count else LabelKind.NUMBER

    @property
    def scores_each_class(self) -> bool:
        """Whether a row has a logit for each class, as for a softmax."""
        return self.has_classes and bool(self.score_shape)

    @property
    def widths(self) -> tuple[int, ...]:
        """The numbers of outputs per row that a model may give, the usual one first."""
        return (1,)

    def from_outputs(self, outputs: Tensor) -> Tensor:
        """Scores (..., *score_shape) from a model's outputs (..., width)."""
        return outputs[..., 0]

    def for_labels(self, labels: Labels) -> Self:
        """The family with whatever it has to know of the labels that it encoded."""
        return self

    @abstractmethod
    def mean(self, score: Tensor) -> Tensor:
        """E[y | score], the inverse link g."""

    @abstractmethod
    def score(self, mean: Tensor) -> Tensor:
        """The link: the score that has this mean."""

    @abstractmethod
    def log_prob(self, y: Tensor, score: Tensor, dispersion: Tensor | float = 1.0) -> Tensor:
        """log p(y | score), constants included."""

    @abstractmethod
    def derivatives(
        self, y: Tensor, score: Tensor, dispersion: Tensor | float = 1.0
    ) -> tuple[Tensor, Tensor]:
        """The slope of `log_prob` in the score, and minus its second derivative."""

    @abstractmethod
    def variance(self, mean: Tensor, dispersion: Tensor | float = 1.0) -> Tensor:
        """Var[y | mean]."""

    @abstractmethod
    def quantile(self, uniform: Floats, mean: Floats, dispersion: float = 1.0) -> Floats:
        """The inverse CDF, on arrays: it turns shared uniforms into coupled labels."""

    def encode(self, y: Any) -> Labels:
        """Check the user's labels, shape (n,), and copy them as floats."""
        return encode_numbers(y)

    def training_loss(self, y: Tensor, score: Tensor) -> Tensor:
        """The loss per row that an ordinary net minimises."""
        return -self.log_prob(y, score)

    def score_limits(self) -> Floats:
        """The two scores beyond which the mean is, in effect, at the edge of its range."""
        return on_arrays(self.score, np.add(self.mean_limits, [_EDGE, -_EDGE]))

    def clipped_score(self, mean: Floats) -> Floats:
        """The link on arrays, finite for a mean on or past the edge of its range."""
        low, high = self.mean_limits
        return on_arrays(self.score, np.clip(mean, low + _EDGE / 100, high - _EDGE / 100))

    def constant_score(self, y: Floats) -> Any:
        """The score of a model with no inputs; finite even if y holds one class."""
        low, high = self.mean_limits
        margin = 0.5 / (len(y) + 1)
        return float(on_arrays(self.score, [np.clip(y.mean(), low + margin, high - margin)])[0])


@dataclass(frozen=True)
class Bernoulli(Family):
    """Two classes.

    Args:
        link: "logit" or "probit".
        positive: The label that counts as 1. By default it is True, 1 (against 0 or -1), the
            later category, or the later string in alphabetical order.

    Example:
        >>> Bernoulli(link="probit").encode(["no", "yes", "no"]).positive
        'yes'
    """

    link: str = "logit"
    positive: Any = field(default=None, kw_only=True)

    default_metrics = ("log_loss", "zero_one", "auc")
    binary = True
    mean_limits = (0.0, 1.0)

    def __post_init__(self) -> None:
        check_choice("link", self.link, ("logit", "probit"))

    @property
    def name(self) -> str:
        return "bernoulli" if self.link == "logit" else "bernoulli_probit"

    @property
    def gpboost_likelihood(self) -> str:
        return f"bernoulli_{self.link}"

    @property
    def widths(self) -> tuple[int, ...]:
        return (1, 2)

    def from_outputs(self, outputs: Tensor) -> Tensor:
        """Two outputs are the logits of the classes 0 and 1, as for a softmax."""
        return outputs[..., 0] if outputs.shape[-1] == 1 else outputs[..., 1] - outputs[..., 0]

    def mean(self, score: Tensor) -> Tensor:
        if self.link == "logit":
            return torch.sigmoid(score)
        return 0.5 * torch.erfc(-score / math.sqrt(2))

    def score(self, mean: Tensor) -> Tensor:
        return torch.logit(mean) if self.link == "logit" else torch.special.ndtri(mean)

    def log_prob(self, y: Tensor, score: Tensor, dispersion: Tensor | float = 1.0) -> Tensor:
        margin = (2 * y - 1) * score
        if self.link == "logit":
            return functional.logsigmoid(margin)
        return log_ndtr(margin)

    def derivatives(
        self, y: Tensor, score: Tensor, dispersion: Tensor | float = 1.0
    ) -> tuple[Tensor, Tensor]:
        sign = 2 * y - 1
        margin = sign * score
        if self.link == "logit":
            miss = torch.sigmoid(-margin)
            return sign * miss, miss * torch.sigmoid(margin)
        hazard = torch.exp(-0.5 * margin**2 - _LOG_SQRT_2PI - log_ndtr(margin))
        return sign * hazard, (hazard * (hazard + margin)).clamp(0, 1)

    def variance(self, mean: Tensor, dispersion: Tensor | float = 1.0) -> Tensor:
        return mean * (1 - mean)

    def quantile(self, uniform: Floats, mean: Floats, dispersion: float = 1.0) -> Floats:
        return (uniform > 1 - mean).astype(np.float64)

    def encode(self, y: Any) -> Labels:
        return encode_two_classes(y, self.positive)


@dataclass(frozen=True)
class Categorical(Family):
    """Any number of classes, with a logit for each: P(y = k) = softmax(score)_k.

    Scores and means have a last axis of length C, and labels are the codes 0 to C − 1.

    Args:
        classes: The label of each output in order, which may include some that y lacks. By default
            they are those of y, sorted as by scikit-learn, or in the order of its categories.

    Example:
        >>> Categorical().encode(["walk", "sit", "run", "run", "sit", "walk"]).classes
        ('run', 'sit', 'walk')
    """

    classes: Sequence[Any] | None = field(default=None, kw_only=True)

    default_metrics = ("log_loss", "accuracy", "f1_macro")
    mean_limits = (0.0, 1.0)

    def __post_init__(self) -> None:
        if self.classes is not None:
            object.__setattr__(self, "classes", check_classes(self.classes))

    @property
    def score_shape(self) -> tuple[int, ...]:
        if self.classes is None:
            raise ValueError("Categorical has seen no labels yet; pass Categorical(classes=...)")
        return (len(self.classes),)

    @property
    def has_classes(self) -> bool:
        return True

    @property
    def widths(self) -> tuple[int, ...]:
        return self.score_shape

    def from_outputs(self, outputs: Tensor) -> Tensor:
        return outputs

    def for_labels(self, labels: Labels) -> Self:
        return replace(self, classes=labels.classes)

    def mean(self, score: Tensor) -> Tensor:
        return torch.softmax(score, -1)

    def score(self, mean: Tensor) -> Tensor:
        return torch.log(mean)

    def log_prob(self, y: Tensor, score: Tensor, dispersion: Tensor | float = 1.0) -> Tensor:
        log_means = torch.log_softmax(score, -1)
        shape = torch.broadcast_shapes(y.shape, log_means.shape[:-1])
        return log_means.expand(*shape, -1).gather(-1, y.long().expand(shape)[..., None])[..., 0]

    def derivatives(
        self, y: Tensor, score: Tensor, dispersion: Tensor | float = 1.0
    ) -> tuple[Tensor, Tensor]:
        """The gradient, and the diagonal of minus the Hessian."""
        mean = self.mean(score)
        observed = y[..., None] == torch.arange(score.shape[-1], device=score.device)
        return observed.to(mean.dtype) - mean, self.variance(mean)

    def variance(self, mean: Tensor, dispersion: Tensor | float = 1.0) -> Tensor:
        return mean * (1 - mean)

    def quantile(self, uniform: Floats, mean: Floats, dispersion: float = 1.0) -> Floats:
        return np.sum(uniform[..., None] > mean.cumsum(-1)[..., :-1], -1, np.float64)

    def constant_score(self, y: Floats) -> Floats:
        counts = np.bincount(y.astype(np.intp), minlength=self.score_shape[0]).clip(min=0.5)
        return np.log(counts / counts.sum())

    def encode(self, y: Any) -> Labels:
        return encode_classes(y, self.classes)


@dataclass(frozen=True)
class Poisson(Family):
    """Counts, with the log link.

    Example:
        >>> Poisson().encode([0, 3, 1]).values
        array([0., 3., 1.])
    """

    default_metrics = ("poisson_nll", "squared_error")
    mean_limits = (0.0, math.inf)
    gpboost_likelihood = "poisson"

    def mean(self, score: Tensor) -> Tensor:
        return torch.exp(score)

    def score(self, mean: Tensor) -> Tensor:
        return torch.log(mean)

    def log_prob(self, y: Tensor, score: Tensor, dispersion: Tensor | float = 1.0) -> Tensor:
        return y * score - torch.exp(score) - torch.lgamma(y + 1)

    def derivatives(
        self, y: Tensor, score: Tensor, dispersion: Tensor | float = 1.0
    ) -> tuple[Tensor, Tensor]:
        mean = torch.exp(score)
        return y - mean, mean

    def variance(self, mean: Tensor, dispersion: Tensor | float = 1.0) -> Tensor:
        return mean

    def quantile(self, uniform: Floats, mean: Floats, dispersion: float = 1.0) -> Floats:
        # Steps along the CDF from a Cornish–Fisher guess are far faster than SciPy's search.
        uniform, mean = np.broadcast_arrays(uniform, mean)
        z = special.ndtri(uniform)
        counts = np.round(mean + np.sqrt(mean) * z + (z**2 - 1) / 6).clip(min=0)
        # For huge means the guess is as exact as the CDF.
        rising = mean < 1e9
        falling = rising & (counts > 0)
        while rising.any():
            rising[rising] = special.pdtr(counts[rising], mean[rising]) < uniform[rising]
            counts += rising
        while falling.any():
            falling[falling] = special.pdtr(counts[falling] - 1, mean[falling]) >= uniform[falling]
            counts -= falling
        return counts

    def encode(self, y: Any) -> Labels:
        return encode_counts(y)


@dataclass(frozen=True)
class Gaussian(Family):
    """Real labels, with the identity link and a residual variance.

    Example:
        >>> Gaussian().variance(torch.zeros(2), 4.0)
        tensor([4., 4.])
    """

    has_dispersion = True
    quadratic = True
    gpboost_likelihood = "gaussian"

    def mean(self, score: Tensor) -> Tensor:
        return score

    def score(self, mean: Tensor) -> Tensor:
        return mean

    def log_prob(self, y: Tensor, score: Tensor, dispersion: Tensor | float = 1.0) -> Tensor:
        log_dispersion = torch.as_tensor(dispersion, dtype=score.dtype, device=score.device).log()
        return -0.5 * ((y - score) ** 2 / dispersion + log_dispersion) - _LOG_SQRT_2PI

    def derivatives(
        self, y: Tensor, score: Tensor, dispersion: Tensor | float = 1.0
    ) -> tuple[Tensor, Tensor]:
        slope = (y - score) / dispersion
        return slope, torch.ones_like(slope) / dispersion

    def variance(self, mean: Tensor, dispersion: Tensor | float = 1.0) -> Tensor:
        return torch.ones_like(mean) * dispersion

    def quantile(self, uniform: Floats, mean: Floats, dispersion: float = 1.0) -> Floats:
        return mean + math.sqrt(dispersion) * special.ndtri(uniform)

    def training_loss(self, y: Tensor, score: Tensor) -> Tensor:
        # This is MSELoss, so that a learning rate means what it does in the user's loop.
        return (y - score) ** 2


FAMILIES = {
    family.name: family
    for family in (Bernoulli(), Bernoulli("probit"), Categorical(), Poisson(), Gaussian())
}


def as_family(family: str | Family) -> Family:
    """Look up a family by name, or pass one through."""
    if isinstance(family, Family):
        return family
    return FAMILIES[check_choice("family", family, FAMILIES)]
