"""Twins for amounts, such as prices: where no real label is negative, no twin's is.

A learner of amounts may take their logarithm, or have a gamma loss. Where normal labels would often
be negative, the twins' are log-normal instead, with the generator's means μ. With M the mean of μ²,
a normal part of variance v becomes one of variance log(1 + v / M) on the log scale. That keeps, on
average over the rows, both the labels' variance and the covariance that w rests on.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from cvc_torch import tuning
from cvc_torch.effects.base import Effect
from cvc_torch.families import Family
from cvc_torch.generator.copula.marginals import Amounts, Reals, marginal_kind
from cvc_torch.generator.model import Copula, Generator
from cvc_torch.generator.simulator import CopulaSimulator, Simulator, simulator_of
from cvc_torch.inputs import Floats


def simulator_for_amounts(
    generator: Generator, family: Family, effects: Sequence[Effect], y: Floats
) -> Simulator:
    """The generator's simulator, kept from drawing negative labels if `y` has none."""
    simulator = simulator_of(generator, family, effects)
    if family.mean_limits[0] >= 0 or y.min() < 0 or not y.any():
        return simulator
    if marginal_kind(family) is Reals:
        normal = generator.copula or _as_copula(simulator)
        negative = special.ndtr(-generator.scores / math.sqrt(normal.dispersion or 1e-300))
        if negative.mean() > tuning.MOST_NEGATIVE_SHARE:
            means = generator.scores.clip(min=tuning.LEAST_MEAN_AMOUNT * y.mean())
            logged = replace(generator, scores=means, copula=_on_log_scale(normal, means))
            return CopulaSimulator(logged, family, effects, Amounts)
    simulator.least_label = y.min() / 2
    return simulator


def _as_copula(simulator: Simulator) -> Copula:
    """A Gaussian mixed model is also a copula with normal marginals."""
    terms = zip(simulator.terms, simulator.covariances, strict=True)
    variances = np.array([own.variance * term.variance_scale for term, own in terms])
    total = variances.sum() + simulator.dispersion
    return Copula(variances / (total or 1), total)


def _on_log_scale(normal: Copula, means: Floats) -> Copula:
    relative, alike = normal.dispersion / np.mean(means**2), normal.look_alikes
    linked = normal.shares.sum() + (alike.share if alike else 0.0)
    dispersion = math.log1p(relative)
    factor = math.log1p(linked * relative) / (linked * dispersion) if linked * relative else 1.0
    if alike is not None:
        alike = replace(alike, share=factor * alike.share)
    return Copula(factor * normal.shares, dispersion, alike)
