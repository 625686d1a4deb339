"""Counts whose rows have noise of their own, which the generator must not give to the effects."""

import numpy as np
import pytest
from scipy.signal import lfilter

import cvc_torch as cvc
from cvc_torch.design.held_out import HeldOut
from cvc_torch.generator.recipes import Recipes
from cvc_torch.generator.simulator import simulator_of
from tests.helpers import codes

N, LEVEL = 3000, 3.0
TRIPLE = np.arange(N) // 3


def generator_of(y, effects, flexible=False):
    recipes = Recipes(1.0 * y, cvc.Poisson(), effects, 0)
    if flexible:
        return recipes.from_blocked(HeldOut(y, np.zeros(N), np.arange(N), TRIPLE % 5), None)
    return recipes.from_features(np.empty((N, 0)), adjust=True)


def log_normal(effect, variance):
    return LEVEL * np.exp(np.sqrt(variance) * effect - variance / 2)


@pytest.mark.parametrize("flexible", [False, True])
@pytest.mark.parametrize("noise", ["gamma", "zeros"])
def test_rows_of_a_cluster_are_drawn_with_their_true_covariance(noise, flexible):
    rng, effects = np.random.default_rng(0), [cvc.Clusters(TRIPLE)]
    own = rng.exponential(size=N) if noise == "gamma" else 2 * rng.integers(2, size=N)
    y = rng.poisson(LEVEL * rng.gamma(3, 1 / 3, N // 3)[TRIPLE] * own)
    simulator = simulator_of(generator_of(y, effects, flexible)[0], cvc.Poisson(), effects)
    drawn = np.concatenate([simulator.draw(rng, TRIPLE[:1]).labels for _ in range(20)])
    covariance = np.cov(drawn[:, 0::3].ravel(), drawn[:, 1::3].ravel())
    # The data's own covariance has a standard error of about 15%.
    assert covariance[0, 1] == pytest.approx(LEVEL**2 / 3, rel=0.4)
    assert covariance[0, 0] == pytest.approx(y.var(), rel=0.15)


@pytest.mark.parametrize("kind", ["clusters", "crossed", "time"])
@pytest.mark.parametrize("noisy", [False, True])
def test_effects_keep_their_variance_and_plain_counts_their_glmm(kind, noisy):
    rng, day = np.random.default_rng(0), np.arange(N) % 500
    effect, effects = rng.normal(size=N)[TRIPLE], [cvc.Clusters(TRIPLE)]
    if kind == "crossed":
        effect = (effect + rng.normal(size=N)[day]) / np.sqrt(2)
        effects.append(cvc.Clusters(day))
    if kind == "time":
        effect = lfilter([0.6], [1, -0.8], rng.normal(size=N))
        effects = [cvc.Temporal(np.arange(N), block_size=100)]
    y = rng.poisson(log_normal(effect, 0.3) * (rng.gamma(2, 1 / 2, N) if noisy else 1))
    generator, warnings = generator_of(y, effects)
    assert generator.variances.sum() == pytest.approx(0.3, abs=0.1)
    assert ((generator.copula is not None), warnings) == (noisy, [])


@pytest.mark.parametrize("noisy", [False, True])
def test_a_generator_that_must_be_a_glmm_warns_of_row_noise(noisy):
    rng = np.random.default_rng(0)
    rates = log_normal(rng.normal(size=N)[TRIPLE], 0.3)
    y = rng.poisson(rates * (rng.gamma(2, 1 / 2, N) if noisy else 1))
    effects = [cvc.Clusters(TRIPLE), cvc.Clusters(np.arange(N) % 7, variance=0.01)]
    assert ("row_noise" in codes(generator_of(y, effects)[1])) == noisy
