"""Newton's method, θ ← θ + I⁻¹ ∇ℓ with I the information, halving each step that lowers ℓ.

Several likelihoods are maximised at once, and each takes the steps that it would alone.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cvc_torch.inputs import Floats, Rows
from cvc_torch.learners.glmm.solution import HUGE_VARIANCE

MAX_SIGMA = 2 * math.sqrt(HUGE_VARIANCE)
_MAX_HALVINGS = 12
# Newton's error squares at each step, so a last step that is this small leaves next to none.
_LAST_STEP = 3e-3
# A σ near 0 where ℓ is convex is moved up by this much.
_STEP_FROM_ZERO = 0.1
# With more than this to gain, a step says little about the curvature at the maximum.
_LARGEST_SECANT_GAIN = 3.0


@dataclass(frozen=True, eq=False)
class Point:
    """Log-likelihoods (b,), with their gradients (b, k) and information (b, k, k)."""

    value: Floats
    gradient: Floats
    information: Floats

    @classmethod
    def sums(cls, points: Sequence["Point"], firsts: Rows) -> "Point":
        """With the points end to end, the sum from each of these positions to the next."""
        parts = zip(*((own.value, own.gradient, own.information) for own in points), strict=True)
        return cls(*(np.add.reduceat(np.concatenate(part), firsts) for part in parts))


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """What the parameters are. Each array has shape (k,).

    Attributes:
        free: Which are estimated.
        is_sigma: Which are standard deviations, whose sign has no effect.
    """

    free: np.ndarray
    is_sigma: np.ndarray
    lower: Floats
    upper: Floats


@dataclass(frozen=True, eq=False)
class Maximum:
    """Where each member stopped. `correction` is what its information was found to lack."""

    parameters: Floats
    value: Floats
    converged: np.ndarray
    correction: Floats


# It maps the positions of some members, and their parameters, to their point.
Likelihood = Callable[[Rows, Floats], Point]


def maximise(
    likelihood: Likelihood,
    start: Floats,
    space: ParameterSpace,
    last_gain: Floats | float,
    *,
    max_steps: int = 100,
    correction: Floats | None = None,
) -> Maximum:
    """Step from `start`, shape (b, k), until less than `last_gain` is left to gain.

    Pass a `correction`, which may be 0, if the information is only approximate. It is added to
    the information, and improved from the change in the gradient over each step.
    """
    count, parameters, exact = len(start), start.copy(), correction is None
    first = likelihood(np.arange(count), parameters)
    value, gradient, information = first.value, first.gradient, first.information
    extra = np.zeros_like(information) + (0 if correction is None else correction)
    step, gain = np.zeros_like(start), np.zeros(count)
    steps, halvings = np.zeros(count, int), np.zeros(count, int)
    running, converged = np.isfinite(value), np.zeros(count, bool)
    tolerance = np.broadcast_to(last_gain, count)

    def moved(members: Rows) -> Floats:
        target = parameters[members] + step[members]
        target = np.where(space.is_sigma, np.abs(target), target)
        return np.where(space.free, target.clip(space.lower, space.upper), target)

    while True:
        new = np.flatnonzero(running & (halvings == 0))
        at, slope = parameters[new], gradient[new]
        pinned = ((slope > 0) & (at >= space.upper)) | ((slope < 0) & (at <= space.lower))
        free = space.free & ~pinned
        step[new], gain[new] = _step(at, slope, information[new] + extra[new], free)
        # At σ = 0 the slope vanishes whatever the data, so only the curvature tells a maximum.
        convex = information[new].diagonal(axis1=1, axis2=2) < 0
        leaving_zero = free & space.is_sigma & (at < _STEP_FROM_ZERO) & convex
        step[new] = np.where(leaving_zero, _STEP_FROM_ZERO, step[new])
        short = exact & (gain[new] < 1) & (np.abs(step[new]).max(axis=1) < _LAST_STEP)
        done = new[~leaving_zero.any(axis=1) & (short | (gain[new] < tolerance[new]))]
        parameters[done], value[done] = moved(done), value[done] + gain[done]
        converged[done], running[done] = True, False
        members = np.flatnonzero(running)
        if not len(members):
            return Maximum(parameters, value, converged, extra)

        trial = moved(members)
        reached = likelihood(members, trial)
        higher = reached.value > value[members]
        up, down = members[higher], members[~higher]
        if not exact:
            mean = (information[up] + reached.information[higher]) / 2 + extra[up]
            fall = (gradient[up] - reached.gradient[higher]) * space.free
            update = _secant_update(mean, trial[higher] - parameters[up], fall)
            extra[up] += update * (gain[up] < _LARGEST_SECANT_GAIN)[:, None, None]
            extra[down] /= 2
        parameters[up], value[up] = trial[higher], reached.value[higher]
        gradient[up], information[up] = reached.gradient[higher], reached.information[higher]
        steps[up] += 1
        halvings[up] = 0
        halvings[down] += 1
        step[down] /= 2
        # What is left to gain after so many halvings is within the likelihood's own error.
        converged |= (halvings == _MAX_HALVINGS) & (gain < 0.05)
        if not exact:
            # Laplace's method has no maximum worth finding once a σ would pass its upper bound.
            at_bound = space.free & space.is_sigma & (parameters >= space.upper) & (gradient > 0)
            running &= ~at_bound.any(axis=1)
        running &= (steps < max_steps) & (halvings < _MAX_HALVINGS)


def _step(
    parameters: Floats, gradient: Floats, information: Floats, free: np.ndarray
) -> tuple[Floats, Floats]:
    """Newton's step in the free parameters, kept to a sane length, and the gain it promises."""
    gradient = gradient * free
    both = free[:, :, None] & free[:, None]
    values, vectors = np.linalg.eigh(np.where(both, information, np.eye(free.shape[1])))
    # Absolute eigenvalues keep the step uphill where the likelihood is not concave.
    along = (gradient[:, None] @ vectors)[:, 0] / np.abs(values).clip(min=1e-10)
    step = (vectors @ along[..., None])[..., 0] * free
    longest = np.abs(parameters).max(axis=1, initial=3)
    shrinkage = longest / np.maximum(np.abs(step).max(axis=1), longest)
    return step * shrinkage[:, None], (step * gradient).sum(axis=1) / 2


def _secant_update(information: Floats, step: Floats, fall: Floats) -> Floats:
    """The symmetric change of rank two after which information · step is the gradient's fall."""
    miss = fall - (information @ step[..., None])[..., 0]
    curvature = (fall * step).sum(axis=1, keepdims=True)
    unit = np.divide(fall, curvature, out=np.zeros_like(fall), where=curvature > 0)
    half = miss - unit * (miss * step).sum(axis=1, keepdims=True) / 2
    product = half[:, :, None] * unit[:, None]
    return product + product.swapaxes(1, 2)
