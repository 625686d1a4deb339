"""Ways to fit a generator to a learner's scores or features.

A net that has memorised the clusters leaves nothing for their variance to explain, and ordinary
out-of-fold scores leak in the same way. So a flexible learner's scores come from blocked folds.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvc_torch.correction.adjustment import adjusted, needs_adjustment
from cvc_torch.correction.generator import Generator, fingerprint
from cvc_torch.effects.base import Effect
from cvc_torch.families import Family
from cvc_torch.inputs import Floats
from cvc_torch.learners.glmm.estimator import list_ranges, list_variances
from cvc_torch.learners.glmm.fit import MixedFit, fit_mixed

_CAUTION = " The correction is unreliable; prefer blocked CV."


@dataclass(frozen=True)
class Recipes:
    """Fits generators for one data set. Each recipe also returns its warnings."""

    y: Floats
    family: Family
    effects: Sequence[Effect]
    seed: int

    def from_blocked_scores(self, scores: Floats) -> tuple[Generator, list[str]]:
        """A GLMM of y on an intercept, the scores of blocked folds and the effects."""
        features = self._between_clusters(self._tamed(scores))[:, None]
        fit = fit_mixed(features, self.y, self.family, self.effects)
        if fit.coefficients[0] < 0:
            # Holding a cluster out moves its scores away from it. A negative slope would read that
            # artefact as signal, and explain the cluster effects away.
            features = features[:, :0]
            fit = fit_mixed(features, self.y, self.family, self.effects)
        return self._finish(fit, features, adjust=True)

    def from_features(self, features: Floats, *, adjust: bool) -> tuple[Generator, list[str]]:
        """A GLMM on all the rows, which is too rigid to memorise them."""
        fit = fit_mixed(features, self.y, self.family, self.effects)
        return self._finish(fit, features, adjust=adjust)

    def from_fitted_scores(self, scores: Floats) -> tuple[Generator, list[str]]:
        """The paper's recipe for a net: its scores on its own training rows, taken as the truth."""
        features = np.empty((len(scores), 0))
        fit = fit_mixed(features, self.y, self.family, self.effects, offset=scores)
        generator, warnings = self._finish(fit, features, adjust=False)
        return replace(generator, scores=generator.scores + scores), warnings

    def _finish(
        self, fit: MixedFit, features: Floats, *, adjust: bool
    ) -> tuple[Generator, list[str]]:
        if adjust and needs_adjustment(fit, self.family, self.effects):
            generator = adjusted(fit, features, self.family, self.effects, self.seed)
        else:
            variances = list_variances(fit.covariances, fit.dispersion, self.family)
            generator = Generator(
                fit.scores(features), variances, ranges=list_ranges(fit.covariances)
            )
        warnings = [f"The generator's fit {fit.trouble}.{_CAUTION}"] if fit.trouble else []
        tied = replace(generator, fingerprint=fingerprint(self.y, self.family, self.effects))
        return tied, warnings

    def _tamed(self, scores: Floats) -> Floats:
        """Probabilities of 0 and 1 become the most extreme other scores, not outliers."""
        low, high = self.family.score_limits()
        inside = scores[(scores > low) & (scores < high)]
        # With next to no other scores, as from one tree, the extremes are the information.
        if 2 * len(inside) < len(scores) or np.ptp(inside) == 0:
            return scores
        return scores.clip(inside.min(), inside.max())

    def _between_clusters(self, scores: Floats) -> Floats:
        """If a cluster has one label, such as a diagnosis, only its mean score can predict it."""
        for effect in self.effects:
            if effect.constant_in_blocks and effect.links_rows:
                blocks = effect.blocks
                firsts = np.unique(blocks, return_index=True)[1]
                if np.array_equal(self.y, self.y[firsts][blocks]):
                    scores = (np.bincount(blocks, scores) / np.bincount(blocks))[blocks]
        return scores
