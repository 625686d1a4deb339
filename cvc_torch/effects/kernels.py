"""Stationary covariance functions, with a trainable variance and range."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from cvc_torch.inputs import check_positive


class Kernel(nn.Module, ABC):
    """k(d) = variance · correlation(d / range), with both parameters kept on the log scale.

    Called on distances of any shape, it returns covariances of that shape.

    Args:
        variance: The starting variance of the field.
        range: The starting range, in the units of the distances.

    Example:
        >>> kernel = ExponentialKernel(variance=2.0, range=1.0)
        >>> kernel(torch.tensor([0.0, 1.0])).detach()
        tensor([2.0000, 0.7358])
    """

    # The same correlation in the terms of gpboost.GPModel.
    gpboost_arguments: ClassVar[dict[str, Any]]

    def __init__(self, *, variance: float = 1.0, range: float = 1.0) -> None:
        super().__init__()
        self.log_variance = log_parameter("variance", variance)
        self.log_range = log_parameter("range", range)

    @property
    def variance(self) -> Tensor:
        """The variance of the field at any one place."""
        return self.log_variance.exp()

    @property
    def range(self) -> Tensor:
        """The distance by which all others are divided."""
        return self.log_range.exp()

    @staticmethod
    @abstractmethod
    def correlation(scaled: Tensor) -> Tensor:
        """The correlation at a distance of `scaled` ranges."""

    def forward(self, distance: Tensor) -> Tensor:
        return self.variance * self.correlation(distance / self.range)


class GaussianKernel(Kernel):
    """Correlation exp(−r²) at r = distance / range; arguments and shapes as for `Kernel`.

    Example:
        >>> GaussianKernel(range=2.0)(torch.tensor([2.0])).detach()
        tensor([0.3679])
    """

    gpboost_arguments: ClassVar[dict[str, Any]] = {"cov_function": "gaussian"}

    @staticmethod
    def correlation(scaled: Tensor) -> Tensor:
        return torch.exp(-(scaled**2))


class ExponentialKernel(Kernel):
    """Correlation exp(−r) at r = distance / range; arguments and shapes as for `Kernel`.

    Example:
        >>> ExponentialKernel(range=2.0)(torch.tensor([4.0])).detach()
        tensor([0.1353])
    """

    gpboost_arguments: ClassVar[dict[str, Any]] = {"cov_function": "exponential"}

    @staticmethod
    def correlation(scaled: Tensor) -> Tensor:
        return torch.exp(-scaled)


class Matern32Kernel(Kernel):
    """Correlation (1 + s) exp(−s) at s = √3 · distance / range; otherwise as `Kernel`.

    Example:
        >>> Matern32Kernel()(torch.tensor([1.0])).detach()
        tensor([0.4834])
    """

    gpboost_arguments: ClassVar[dict[str, Any]] = {"cov_function": "matern", "cov_fct_shape": 1.5}

    @staticmethod
    def correlation(scaled: Tensor) -> Tensor:
        s = math.sqrt(3) * scaled
        return (1 + s) * torch.exp(-s)


class Matern52Kernel(Kernel):
    """Correlation (1 + s + s²/3) exp(−s) at s = √5 · distance / range; otherwise as `Kernel`.

    Example:
        >>> Matern52Kernel()(torch.tensor([1.0])).detach()
        tensor([0.5240])
    """

    gpboost_arguments: ClassVar[dict[str, Any]] = {"cov_function": "matern", "cov_fct_shape": 2.5}

    @staticmethod
    def correlation(scaled: Tensor) -> Tensor:
        s = math.sqrt(5) * scaled
        return (1 + s + s**2 / 3) * torch.exp(-s)


KERNELS: dict[str, type[Kernel]] = {
    "gaussian": GaussianKernel,
    "exponential": ExponentialKernel,
    "matern32": Matern32Kernel,
    "matern52": Matern52Kernel,
}


def log_parameter(name: str, value: float) -> nn.Parameter:
    """A trainable logarithm, starting from the positive option `name`."""
    return nn.Parameter(torch.tensor(math.log(check_positive(name, value))))
