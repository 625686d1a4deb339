"""Whether a Poisson GLMM can stand in for the counts that it was fitted to.

With effects δ, its counts have the variance E μ + Var μ for μ = exp(score + δ). That grows as the
exponential of the effects' variance, so a fit can be far from counts that are not log-normal.
"""

from collections.abc import Sequence

import numpy as np

from cvc_torch.correction.generator import Generator
from cvc_torch.correction.marginals import Counts
from cvc_torch.effects.base import Effect, terms_of
from cvc_torch.families import on_arrays
from cvc_torch.inputs import Floats
from cvc_torch.learners.glmm.modes import fitted_scores
from cvc_torch.nn.quadrature import normal_rule

# The drawn counts must vary as much as the data do, to within this factor.
_MOST_MISFIT = 2.0
# Around each cluster's own line, the data may have up to this many times a Poisson's variance.
_MOST_OVERDISPERSION = 1.5


def matches_variance(generator: Generator, effects: Sequence[Effect], counts: Counts) -> bool:
    """Whether the generator's counts vary about as much around the marginal means as the data."""
    points, weights = normal_rule(40)
    terms = zip(terms_of(effects), generator.covariances(effects), strict=True)
    shifts = np.outer(np.sqrt(sum(term.row_variances(own) for term, own in terms)), points)
    means = on_arrays(counts.family.mean, generator.scores[:, None] + shifts).clip(max=1e100)
    drawn = (means + (means - counts.means[:, None]) ** 2) @ weights
    ratio = (counts.weights**2 @ drawn) / (counts.weights**2 @ counts.variances())
    return bool(abs(np.log(ratio)) < np.log(_MOST_MISFIT))


def slopes_fit_noise(
    generator: Generator, effects: Sequence[Effect], counts: Counts, y: Floats
) -> bool:
    """Whether there are slopes, and overdispersion that inflates the variance of each."""
    if generator.slope_variances is None:
        return False
    covariances = generator.covariances(effects)
    scores = fitted_scores(terms_of(effects), covariances, counts.family, y, generator.scores)
    means = on_arrays(counts.family.mean, scores)
    return bool(np.sum((y - means) ** 2) > _MOST_OVERDISPERSION * means.sum())
