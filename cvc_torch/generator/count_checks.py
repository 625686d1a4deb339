"""Whether a Poisson GLMM can stand in for the counts that it was fitted to.

With effects δ, its counts have the variance E μ + Var μ for μ = exp(score + δ). That grows as the
exponential of the effects' variance, so a fit can be far from counts that are not log-normal.
Given δ its counts are Poisson, so it takes any further noise of the rows for variance of δ.
"""

from collections.abc import Sequence

import numpy as np

from cvc_torch import tuning
from cvc_torch.effects.base import Effect, side_by_side, terms_of
from cvc_torch.families import Family, on_arrays
from cvc_torch.generator.copula.marginals import Counts
from cvc_torch.generator.model import Generator
from cvc_torch.inputs import Floats
from cvc_torch.learners.glmm.modes import posterior_mode
from cvc_torch.nn.quadrature import normal_rule
from cvc_torch.seeding import stream

_DRAWS = 16


def matches_variance(generator: Generator, effects: Sequence[Effect], counts: Counts) -> bool:
    """Whether the generator's counts vary about as much around the marginal means as the data."""
    points, weights = normal_rule(40)
    terms = zip(terms_of(effects), generator.covariances(effects), strict=True)
    shifts = np.outer(np.sqrt(sum(term.row_variances(own) for term, own in terms)), points)
    means = on_arrays(counts.family.mean, generator.scores[:, None] + shifts).clip(max=1e100)
    drawn = (means + (means - counts.means[:, None]) ** 2) @ weights
    ratio = (counts.weights**2 @ drawn) / (counts.weights**2 @ counts.variances())
    return bool(abs(np.log(ratio)) < np.log(tuning.MOST_VARIANCE_MISFIT))


def has_row_noise(
    generator: Generator, effects: Sequence[Effect], family: Family, y: Floats, seed: int
) -> bool:
    """Whether the counts vary more around their fitted effects than the generator's own do."""
    terms = zip(terms_of(effects), generator.covariances(effects), strict=True)
    root = side_by_side([term.root(own) for term, own in terms], len(y))
    scores, rng = generator.scores, stream(seed, "row noise")

    def dispersion(counts: Floats) -> tuple[float, float]:
        """Their variance over a Poisson's, and the rate at which that is measured."""
        mode = posterior_mode(root, family, counts, scores, 1.0)
        means = on_arrays(family.mean, scores + root @ mode)
        # Neither the largest rates nor the smallest should decide.
        weights = 1 / (1 + means)
        total = weights @ means
        return weights @ (counts - means) ** 2 / total, weights @ means**2 / total

    def draw() -> Floats:
        means = on_arrays(family.mean, scores + root @ rng.standard_normal(root.shape[1]))
        return family.quantile(rng.random(len(y)).clip(min=2**-53), means, 1.0)

    observed, rate = dispersion(y)
    drawn = np.array([dispersion(draw())[0] for _ in range(_DRAWS)])
    excess = observed - drawn.mean()
    # Noise of variance α in the rates multiplies the counts' variance by 1 + α · rate.
    least = tuning.LEAST_ROW_NOISE * root.power(2).sum() / len(y) * rate * drawn.mean()
    return bool(excess > max(least, tuning.ROW_NOISE_EVIDENCE * drawn.std(ddof=1)))
