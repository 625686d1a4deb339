"""Split planning when the predictor is the sample mean (Afendras and Markatou, section 4.1).

With n1 training rows, n2 test rows and the `LossMoments` α, β, γ and δ:

    Var(test error) = α/n1 + β/n2 + (γ + δ)/(n1·n2)
    Cov(two splits) = (α + β + crossover)/n + γ/n² + δ/(n·n1)
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cvc_torch.families import Gaussian
from cvc_torch.iid.split_plan import SplitPlan, by_folds, candidate_train_sizes
from cvc_torch.inputs import Floats, check_finite

Loss = Callable[[Tensor, Tensor], Tensor]
_MIN_ROWS = 4


class LossMoments(NamedTuple):
    """Moments of the loss L and its derivatives in the prediction, at the mean of y."""

    alpha: float  # σ² (E L′)²
    beta: float  # Var L
    gamma: float  # σ² Var L′
    delta: float  # σ² Cov(L, L″)
    # 2 E L′ Cov(L, y), from rows that train in one split and test in another. The paper lacks it.
    crossover: float = 0.0
    mean_loss: float = 0.0  # E L
    excess_loss: float = 0.0  # σ² E L″ / 2


def plan_mean_split(y: Any, *, loss: Loss | None = None) -> SplitPlan:
    """The best training size and number of folds when the training mean predicts every row.

    Args:
        y: Independent observations, shape (n,).
        loss: `loss(prediction, y)`, which maps two float64 tensors of shape (n,) to the n losses.
            Autograd must be able to differentiate it twice in the prediction. By default the
            squared error.

    Example:
        >>> y = np.linspace(0, 1, 301)
        >>> plan_mean_split(y).n_train
        151
        >>> plan_mean_split(y, loss=lambda mean, y: (y - mean) ** 2 + mean**2).n_train
        239
    """
    values = Gaussian().encode(y).values
    if len(values) < _MIN_ROWS:
        raise ValueError(f"y must have at least {_MIN_ROWS} rows, got {len(values)}")
    if loss is not None and not callable(loss):
        raise TypeError(f"loss must be a function of (prediction, y), got {loss!r}")
    moments = estimate_moments(values, _squared_error if loss is None else loss)
    return plan_from_moments(len(values), moments)


def estimate_moments(y: Floats, loss: Loss) -> LossMoments:
    """The sample moments of `loss` and its derivatives at the mean of y."""
    value, slope, curvature = _derivatives(loss, y.mean(), y)
    for name, values in (("loss", value), ("its slope", slope), ("its curvature", curvature)):
        check_finite(f"at the mean of y, {name}", values)
    if not curvature.any():
        low_slope, high_slope = (_derivatives(loss, end, y)[1] for end in (y.min(), y.max()))
        if not np.array_equal(low_slope, high_slope):
            raise ValueError(
                "loss must be smooth, but its slope jumps, as that of the absolute error does; "
                "round the corner, for example with torch.sqrt((y - prediction) ** 2 + 0.01)"
            )
    variance = y.var(ddof=1)
    return LossMoments(
        alpha=variance * slope.mean() ** 2,
        beta=value.var(ddof=1),
        gamma=variance * slope.var(ddof=1),
        delta=variance * np.cov(value, curvature)[0, 1],
        crossover=2 * slope.mean() * np.cov(value, y)[0, 1],
        mean_loss=value.mean(),
        excess_loss=variance * curvature.mean() / 2,
    )


def plan_from_moments(n: int, moments: LossMoments) -> SplitPlan:
    """Scan every training size; rounding the continuous optimum can miss by one."""
    alpha, beta, gamma, delta, crossover, mean_loss, excess_loss = moments
    n_train, folds = candidate_train_sizes(n), np.arange(2, n + 1)
    n_test = n - n_train
    variances = alpha / n_train + beta / n_test + (gamma + delta) / (n_train * n_test)
    leading = (alpha + beta + crossover) / n
    covariances = leading + gamma / n**2 + delta / (n * n_train)
    fold_variances = leading + folds / (folds - 1) * (gamma + delta) / n**2
    lowest = np.min([variances.min(), covariances.min(), fold_variances.min()])
    if not lowest > 0:
        raise ValueError(
            f"The large-sample formulas give a variance of {lowest:.3g} for this loss: "
            f"either it does not vary, or the {n} rows of y are too few"
        )
    return SplitPlan(
        model="sample mean",
        train_sizes=n_train,
        expected_losses=mean_loss + excess_loss / n_train,
        variances=variances,
        # Two errors of equal variance cannot covary by more, whatever the dropped terms are.
        covariances=np.minimum(covariances, variances),
        folds=n if gamma + delta > 0 else _least_divisor(n),
        fold_variances=by_folds(fold_variances),
    )


def _derivatives(loss: Loss, at: float, y: Floats) -> tuple[Floats, Floats, Floats]:
    """Each row's loss, slope and curvature. Rows get their own copy of the prediction."""
    with torch.inference_mode(False), torch.enable_grad():
        prediction = torch.full((len(y),), at, dtype=torch.float64, requires_grad=True)
        value = loss(prediction, torch.tensor(y))
        if not isinstance(value, Tensor) or value.shape != prediction.shape:
            got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value)
            raise ValueError(
                f"loss must return a tensor with one value per row, shape ({len(y)},), got {got}; "
                "for a torch loss, set reduction='none'"
            )
        if not value.requires_grad:
            raise ValueError("loss must be differentiable in the prediction, but has no gradient")
        slope = _gradient(value, prediction)
        curvature = _gradient(slope, prediction)
    return _as_array(value), _as_array(slope), _as_array(curvature)


def _gradient(values: Tensor, prediction: Tensor) -> Tensor:
    if not values.requires_grad:
        return torch.zeros_like(prediction)
    (slope,) = torch.autograd.grad(
        values.sum(), prediction, create_graph=True, materialize_grads=True
    )
    return slope


def _as_array(values: Tensor) -> Floats:
    return values.detach().double().numpy(force=True)


def _squared_error(prediction: Tensor, y: Tensor) -> Tensor:
    return (y - prediction) ** 2


def _least_divisor(n: int) -> int:
    return next((k for k in range(2, math.isqrt(n) + 1) if n % k == 0), n)
