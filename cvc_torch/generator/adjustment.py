"""Removing the bias of maximum likelihood from a generator, by an iterated bootstrap.

On few clusters the fitted coefficients absorb part of the effects, so the variances come out too
small and the fixed scores too spread; Laplace's method shrinks variances further. So the generator
takes the θ that solves E_θ[θ̂(y*)] = θ̂(y), where y* is drawn from θ and θ̂ is the fit (Kuk, 1995).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cvc_torch import tuning
from cvc_torch.effects.base import Effect, side_by_side, terms_of
from cvc_torch.families import Family, on_arrays
from cvc_torch.generator.model import Generator, from_terms
from cvc_torch.inputs import Floats
from cvc_torch.learners.glmm.engines import uses_quadrature
from cvc_torch.learners.glmm.estimator import list_variances, with_residual
from cvc_torch.learners.glmm.fit import MixedFit, TrainingSet, fit_samples, is_active
from cvc_torch.seeding import stream

# The rows to simulate per round; small samples need, and can afford, more refits.
_ROWS_PER_ROUND, _FEWEST_REFITS, _MOST_REFITS = 8000, 2, 16
# The last round sets the noise of the result, so it gets more refits.
_ROUNDS = (1, 1, 2)
# The mean of 32 refits is itself uncertain by a sixth of a standard error. A last step that gains
# this little leaves each within 2% of one, and their mean within 0.5%.
_LAST_GAIN = 1e-2


def needs_adjustment(fit: MixedFit, family: Family, effects: Sequence[Effect]) -> bool:
    """Whether the bias could be large enough to be worth some refits."""
    terms = terms_of(effects)
    estimated = [
        term
        for term, covariance in zip(terms, fit.covariances, strict=True)
        if term.variance is None and covariance.variance > 0
    ]
    if fit.trouble or not estimated:
        return False
    exact = family.quadratic or uses_quadrature([t for t in terms if is_active(t, family)], family)
    fewest = min(term.n_blocks for term in estimated)
    return not exact or fewest < tuning.AMPLE_CLUSTERS * (len(fit.coefficients) + 1)


def adjusted(
    fit: MixedFit,
    features: Floats,
    family: Family,
    effects: Sequence[Effect],
    seed: int,
    offset: Floats | None,
) -> Generator:
    """The generator with the level and spread of its scores, and its variances, unbiased."""
    scores, terms = fit.scores(features), terms_of(effects)
    level, observed = _summary(fit, features, family)
    # The scores' spread comes first. It is never known, and nor is the residual variance.
    free = np.array([True, *with_residual([t.variance is None for t in terms], True, family)])
    # Ranges stay as they are, so the roots are found once and rescaled.
    roots = [t.root(replace(c, variance=1.0)) for t, c in zip(terms, fit.covariances, strict=True)]
    root, widths = side_by_side(roots, len(scores)), [r.shape[1] for r in roots]
    refits = int(np.clip(_ROWS_PER_ROUND // len(scores), _FEWEST_REFITS, _MOST_REFITS))
    rng = stream(seed, "adjustment")
    # Averages are taken on the scale on which w_cv is about linear, so that it is w_cv that comes
    # out unbiased: variances, but standard deviations where a bounded mean saturates.
    power = 0.5 if np.isfinite(family.mean_limits).all() else 1.0

    def stretched(shift: float, factors: Floats) -> Floats:
        fixed = level + shift + np.sqrt(factors[0]) * (scores - level)
        return fixed if offset is None else fixed + offset

    def draw(fixed: Floats, variances: Floats) -> TrainingSet:
        scales = np.repeat(np.sqrt(variances[: len(terms)]), widths)
        means = on_arrays(family.mean, fixed + root @ rng.normal(0, scales))
        dispersion = float(variances[-1]) if family.has_dispersion else 1.0
        y = family.quantile(rng.random(len(means)).clip(min=2**-53), means, dispersion)
        return TrainingSet(features, y, terms, offset)

    shift, factors = 0.0, np.ones(len(observed))
    for multiple in _ROUNDS:
        fixed, variances = stretched(shift, factors), (factors * observed)[1:]
        samples = [draw(fixed, variances) for _ in range(multiple * refits)]
        trials = fit_samples(samples, family, start=fit.covariances, last_gain=_LAST_GAIN)
        healthy = [_summary(trial, features, family) for trial in trials if not trial.trouble]
        if 2 * len(healthy) <= len(trials):
            break
        levels, spreads = map(np.array, zip(*healthy, strict=True))
        shift += level - float(levels.mean())
        simulated = np.mean(spreads**power, axis=0) ** (1 / power)
        ratio = np.divide(observed, simulated, out=np.ones_like(observed), where=simulated > 0)
        factors = np.where(free, factors * ratio, 1).clip(
            1 / tuning.MOST_ADJUSTMENT, tuning.MOST_ADJUSTMENT
        )
    return from_terms(stretched(shift, factors), effects, (factors * observed)[1:], fit.covariances)


def _summary(fit: MixedFit, features: Floats, family: Family) -> tuple[float, Floats]:
    """The mean of the fixed scores; and their variance, followed by the model's variances."""
    scores = fit.scores(features)
    variances = list_variances(fit.covariances, fit.dispersion, family)
    return float(scores.mean()), np.append(scores.var(), variances)
