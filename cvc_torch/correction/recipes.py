"""Ways to fit a generator to a learner's scores or features.

A net that has memorised the clusters leaves nothing for their variance to explain, and ordinary
out-of-fold scores leak in the same way. So a flexible learner's scores come from blocked folds.
The generator is a GLMM where one can look like the data, and a copula where none can: for several
classes, one label per cluster, look-alikes, and counts that are not log-normal.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cvc_torch.correction.adjustment import adjusted, needs_adjustment
from cvc_torch.correction.copula_fit import Dependence, fit_effects, fit_look_alikes
from cvc_torch.correction.generator import Copula, Generator, fingerprint, simplest
from cvc_torch.correction.held_out import HeldOut
from cvc_torch.correction.look_alikes import as_points, open_to_look_alikes
from cvc_torch.correction.marginals import Counts, Marginal, marginal_kind, share_of_log_odds
from cvc_torch.effects.base import Effect, intersect
from cvc_torch.effects.clusters import Clusters
from cvc_torch.families import Family, on_arrays
from cvc_torch.inputs import Floats, Inputs, Rows
from cvc_torch.learners.glmm.estimator import list_ranges, list_variances
from cvc_torch.learners.glmm.fit import MixedFit, fit_mixed
from cvc_torch.nn.quadrature import normal_rule

Fitted = tuple[Generator, list[str]]
# A GLMM's counts must vary about as much as the data do, to within this factor.
_MOST_MISFIT = 2.0


@dataclass(frozen=True)
class Recipes:
    """Fits generators for one data set. Each recipe also returns its warnings."""

    y: Floats
    family: Family
    effects: Sequence[Effect]
    seed: int

    def from_blocked(self, blocked: HeldOut, X: Inputs) -> Fitted:
        """From a flexible learner's scores under blocked folds, and its inputs."""
        own = replace(self, family=simplest(self.family))
        scores = blocked.by_row(len(self.y))
        if own.family is not self.family:
            scores = scores[:, 1] - scores[:, 0]
        tested = np.unique(blocked.rows)
        if len(tested) == len(self.y):
            return self._tied(*own._from_scores(scores, self._spaces(blocked, X)))
        part = replace(own, y=self.y[tested], effects=[e.take(tested) for e in self.effects])
        generator, warnings = part._from_scores(scores[tested], iter(()))
        return self._tied(replace(generator, scores=self._filled(generator, tested)), warnings)

    def from_features(self, features: Floats, *, adjust: bool) -> Fitted:
        """A GLMM on all the rows, which is too rigid to memorise them."""
        fit = fit_mixed(features, self.y, self.family, self.effects)
        if not adjust:
            return self._tied(*self._glmm(fit, features, adjust=False))
        return self._tied(*self._glmm_or_copula(fit, features, fit.scores(features)))

    def from_fitted_scores(self, scores: Floats) -> Fitted:
        """The paper's recipe for a net: its scores on its own training rows, taken as the truth."""
        features = np.empty((len(scores), 0))
        fit = fit_mixed(features, self.y, self.family, self.effects, offset=scores)
        generator, warnings = self._glmm(fit, features, adjust=False)
        return self._tied(replace(generator, scores=generator.scores + scores), warnings)

    def _from_scores(self, scores: Floats, spaces: Iterator[tuple[int, Floats, Rows]]) -> Fitted:
        scores = self._without_extremes(scores)
        if (labelled := self._labelled_effect()) is not None:
            # Only a cluster's mean score can predict its one label.
            blocks = self.effects[labelled].blocks
            scores = HeldOut(blocks, scores, blocks).by_row(blocks.max() + 1)[blocks]
        if marginal := self._marginal(scores):
            if labelled is not None and not self._has_known_variance:
                return self._copula(marginal, self._one_label_each(marginal, labelled)), []
            if dependence := self._with_look_alikes(marginal, spaces):
                return self._copula(marginal, dependence), []
            if self.family.score_shape:
                return self._copula(marginal), []
        features = scores[:, None]
        fit = fit_mixed(features, self.y, self.family, self.effects)
        if fit.coefficients[0] < 0:
            # Holding a cluster out moves its scores away from it. A negative slope would read that
            # artefact as signal, and explain the cluster effects away.
            features = features[:, :0]
            fit = fit_mixed(features, self.y, self.family, self.effects)
        return self._glmm_or_copula(fit, features, scores)

    def _glmm_or_copula(self, fit: MixedFit, features: Floats, scores: Floats) -> Fitted:
        marginal = self._marginal(scores)
        if marginal is None:
            return self._glmm(fit, features, adjust=True)
        plain = self._glmm(fit, features, adjust=False)[0]
        if not fit.trouble and self._resembles(plain, marginal):
            generator, warnings = self._glmm(fit, features, adjust=True)
            return (generator if self._resembles(generator, marginal) else plain), warnings
        return self._copula(marginal), []

    def _glmm(self, fit: MixedFit, features: Floats, *, adjust: bool) -> Fitted:
        if adjust and needs_adjustment(fit, self.family, self.effects):
            return adjusted(fit, features, self.family, self.effects, self.seed), []
        variances = list_variances(fit.covariances, fit.dispersion, self.family)
        generator = Generator(fit.scores(features), variances, ranges=list_ranges(fit.covariances))
        caution = f"The generator's fit {fit.trouble}. Report the estimate, and not CV_c."
        return generator, [caution] if fit.trouble else []

    def _resembles(self, generator: Generator, marginal: Marginal) -> bool:
        """Only counts can fail: their variance grows as the exponential of the effects'."""
        if not isinstance(marginal, Counts):
            return True
        points, weights = normal_rule(40)
        shifts = np.sqrt(generator.variances.sum()) * points
        means = on_arrays(self.family.mean, generator.scores[:, None] + shifts).clip(max=1e100)
        drawn = (means + (means - marginal.means[:, None]) ** 2) @ weights
        return bool(abs(np.log(drawn.sum() / marginal.variances().sum())) < np.log(_MOST_MISFIT))

    def _marginal(self, scores: Floats) -> Marginal | None:
        """The calibrated marginals, or None if the generator has to be a GLMM."""
        kind = marginal_kind(self.family) if all(e.fits_by_moments for e in self.effects) else None
        if kind is None or (self._has_known_variance and not self.family.score_shape):
            return None
        calibrated = kind.calibrate(self.family, scores, self.y)
        dispersion = kind.dispersion_of(on_arrays(self.family.mean, calibrated), self.y)
        return kind(self.family, calibrated, dispersion)

    def _copula(self, marginal: Marginal, dependence: Dependence | None = None) -> Generator:
        known = np.array([effect.variance for effect in self.effects], float)
        given = ~np.isnan(known)
        if dependence is None:
            shares = np.where(given, share_of_log_odds(np.nan_to_num(known)), np.nan)
            dependence = fit_effects(marginal, self.y, self.effects, shares)
        shares, alike = dependence.shares, dependence.look_alikes
        # The look-alikes' variance counts towards that of their clusters.
        totals = (
            shares + (np.arange(len(shares)) == alike.effect) * alike.share if alike else shares
        )
        variances = marginal.link_variances(totals)
        variances[: len(known)][given] = known[given]
        return Generator(
            marginal.scores,
            variances,
            ranges=list_ranges(dependence.covariances),
            copula=Copula(shares, marginal.dispersion, alike),
        )

    def _one_label_each(self, marginal: Marginal, labelled: int) -> Dependence:
        """All that effects above the labelled clusters leave over belongs to those clusters."""
        blocks = self.effects[labelled].blocks
        above = [intersect(blocks, e.blocks).max() == blocks.max() for e in self.effects]
        dependence = fit_effects(marginal, self.y, self.effects, np.where(above, np.nan, 0))
        dependence.shares[labelled] += 1 - dependence.shares.sum()
        return dependence

    def _with_look_alikes(
        self, marginal: Marginal, spaces: Iterator[tuple[int, Floats, Rows]]
    ) -> Dependence | None:
        """The fit in the space that shows a kernel most clearly, if any shows one."""
        fits = [fit_look_alikes(marginal, self.y, self.effects, *space) for space in spaces]
        return max(filter(None, fits), key=lambda fit: fit[1], default=(None,))[0]

    def _spaces(self, blocked: HeldOut, X: Inputs) -> Iterator[tuple[int, Floats, Rows]]:
        """The effect that may have look-alikes, points, and which rows one model scored."""
        if (position := open_to_look_alikes(self.effects)) is None:
            return
        effect, folds = self.effects[position], np.zeros(len(self.y), np.intp)
        assert isinstance(effect, Clusters)
        folds[blocked.rows] = blocked.folds
        whole = intersect(effect.blocks, folds).max() + 1 == effect.n_blocks
        several = whole and 2 * (folds.max() + 1) <= effect.n_blocks
        given = effect.features is not True
        if (points := as_points(effect.features if given else X)) is not None:
            yield position, points, folds if several else np.zeros_like(folds)
        if whole and blocked.embeddings and not given:
            owns = [as_points(own, standardise=False) for own in blocked.embeddings]
            parts = [own for own in owns if own is not None]
            if len(parts) == len(owns):
                width = max(own.shape[1] for own in parts)
                points = np.zeros((len(folds), width))
                padded = [np.pad(own, [(0, 0), (0, width - own.shape[1])]) for own in parts]
                points[blocked.rows] = np.vstack(padded)
                yield position, points, folds

    @property
    def _has_known_variance(self) -> bool:
        return any(effect.variance is not None for effect in self.effects)

    def _labelled_effect(self) -> int | None:
        """The position of the coarsest clusters that each have one label, as with a diagnosis."""
        codes = np.unique(self.y, return_inverse=True)[1]
        found = [
            (effect.n_blocks, position)
            for position, effect in enumerate(self.effects)
            if effect.constant_in_blocks and effect.links_rows
            if intersect(effect.blocks, codes).max() + 1 == effect.n_blocks
        ]
        return min(found)[1] if found else None

    def _without_extremes(self, scores: Floats) -> Floats:
        """Probabilities of 0 and 1 become the most extreme other scores, not outliers."""
        if self.family.score_shape:
            return scores
        low, high = self.family.score_limits()
        inside = scores[(scores > low) & (scores < high)]
        # With next to no other scores, as from one tree, the extremes are the information.
        if 2 * len(inside) < len(scores) or np.ptp(inside) == 0:
            return scores
        return scores.clip(inside.min(), inside.max())

    def _filled(self, generator: Generator, tested: Rows) -> Floats:
        """Scores for all the rows: one that no fold tests gets the usual score of its label."""
        y = self.y
        design = np.column_stack([np.ones(len(y)), y.clip(y[tested].min(), y[tested].max())])
        if self.family.score_shape:
            design = 1.0 * (y[:, None] == np.unique(y))
        scores = design @ np.linalg.lstsq(design[tested], generator.scores, rcond=None)[0]
        scores[tested] = generator.scores
        return scores

    def _tied(self, generator: Generator, warnings: list[str]) -> Fitted:
        checksum = fingerprint(self.y, self.family, self.effects)
        return replace(generator, fingerprint=checksum), warnings
