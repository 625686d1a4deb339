"""Ways to fit a generator to a learner's scores or features.

A net that has memorised the clusters leaves nothing for their variance to explain, and ordinary
out-of-fold scores leak in the same way. So a flexible learner's scores come from blocked folds.
The generator is a GLMM where one can look like the data, and a copula where none can: for several
classes, one label per cluster, look-alikes, and counts that are not log-normal.

Random slopes have mean 0, so their columns join the fixed part. A slope that all clusters have in
common, and that the learner has missed, would otherwise count as a leak.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvc_torch.correction.adjustment import adjusted, needs_adjustment
from cvc_torch.correction.copula_fit import Dependence, fit_effects, fit_look_alikes
from cvc_torch.correction.generator import Copula, Generator, fingerprint, from_terms, simplest
from cvc_torch.correction.held_out import HeldOut
from cvc_torch.correction.look_alikes import as_points, open_to_look_alikes
from cvc_torch.correction.marginals import Counts, Marginal, marginal_kind, share_of_log_odds
from cvc_torch.effects.base import Effect, intersect, slope_covariates, terms_of
from cvc_torch.effects.clusters import Clusters
from cvc_torch.families import Family, on_arrays
from cvc_torch.inputs import Floats, Inputs, Rows
from cvc_torch.learners.glmm.estimator import list_variances
from cvc_torch.learners.glmm.fit import MixedFit, fit_mixed
from cvc_torch.learners.glmm.modes import fitted_scores
from cvc_torch.nn.quadrature import normal_rule

Fitted = tuple[Generator, list[str]]
# A GLMM's counts must vary about as much as the data do, to within this factor.
_MOST_MISFIT = 2.0
# With slopes, they must also vary about as a Poisson's do around each cluster's own line.
_MOST_OVERDISPERSION = 1.5


@dataclass(frozen=True)
class Recipes:
    """Fits generators for one data set. Each recipe also returns its warnings."""

    y: Floats
    family: Family
    effects: Sequence[Effect]
    seed: int
    offset: Floats | None = None

    @cached_property
    def terms(self) -> list[Effect]:
        """The terms of the effects."""
        return terms_of(self.effects)

    def from_blocked(self, blocked: HeldOut, X: Inputs) -> Fitted:
        """From a flexible learner's scores under blocked folds, and its inputs."""
        own = replace(self, family=simplest(self.family))
        scores = blocked.by_row(len(self.y))
        if own.family is not self.family:
            scores = scores[:, 1] - scores[:, 0]
        tested = np.unique(blocked.rows)
        if len(tested) == len(self.y):
            return self._tied(*own._from_scores(scores, self._spaces(blocked, X)))
        effects = [effect.take(tested) for effect in self.effects]
        offset = None if self.offset is None else self.offset[tested]
        part = replace(own, y=self.y[tested], effects=effects, offset=offset)
        generator, warnings = part._from_scores(scores[tested], iter(()))
        return self._tied(replace(generator, scores=self._filled(generator, tested)), warnings)

    def from_features(self, features: Floats, *, adjust: bool) -> Fitted:
        """A GLMM on all the rows, which is too rigid to memorise them."""
        if not adjust:
            return self._tied(*self._glmm(self._fit(features), features, adjust=False))
        if covariates := slope_covariates(self.effects):
            features = np.column_stack([features, *covariates])
        fit = self._fit(features)
        marginal = self._marginal(fit.scores(features, self.offset))
        return self._tied(*self._glmm_or_copula(fit, features, marginal))

    def from_fitted_scores(self, scores: Floats) -> Fitted:
        """The paper's recipe for a net: its scores on its own training rows, taken as the truth."""
        features = np.empty((len(scores), 0))
        fit = fit_mixed(features, self.y, self.family, self.effects, offset=scores)
        return self._tied(*replace(self, offset=scores)._glmm(fit, features, adjust=False))

    def _fit(self, features: Floats) -> MixedFit:
        return fit_mixed(features, self.y, self.family, self.effects, offset=self.offset)

    def _from_scores(self, scores: Floats, spaces: Iterator[tuple[int, Floats, Rows]]) -> Fitted:
        # Only the part that the learner has learnt is calibrated, and not the offset.
        known = 0.0 if self.offset is None else self.offset
        learnt = self._without_extremes(
            scores, scores if self.offset is None else np.round(scores - known, 12)
        )
        if (labelled := self._labelled_effect()) is not None:
            # Only a cluster's mean score can predict its one label.
            blocks = self.effects[labelled].blocks
            learnt = HeldOut(blocks, learnt, blocks).by_row(blocks.max() + 1)[blocks]
        scores = learnt + known
        if marginal := self._marginal(scores):
            if labelled is not None and not self._has_known_variance:
                return self._copula(marginal, self._one_label_each(marginal, labelled)), []
            if dependence := self._with_look_alikes(marginal, spaces):
                return self._copula(marginal, dependence), []
            if self.family.score_shape:
                return self._copula(marginal), []
        features = learnt[:, None]
        fit = self._fit(features)
        if fit.coefficients[0] < 0:
            # Holding a cluster out moves its scores away from it. A negative slope would read that
            # artefact as signal, and explain the cluster effects away.
            features = features[:, :0]
            fit = self._fit(features)
        if not (covariates := slope_covariates(self.effects)):
            return self._glmm_or_copula(fit, features, marginal)
        # Beside these columns, that artefact may be all that is left of the scores. So the scores
        # keep the coefficient that they have just been given.
        fixed, columns = fit.scores(features, self.offset), np.column_stack(covariates)
        fit = replace(self, offset=fixed)._fit(columns)
        # Held-out scores have not absorbed the clusters' own slopes, so the adjustment must not
        # make up for having fitted the common ones.
        settled = replace(self, offset=fixed + columns @ fit.coefficients)
        return settled._glmm_or_copula(
            replace(fit, coefficients=np.empty(0)), columns[:, :0], marginal
        )

    def _glmm_or_copula(self, fit: MixedFit, features: Floats, marginal: Marginal | None) -> Fitted:
        if marginal is None:
            return self._glmm(fit, features, adjust=True)
        plain = self._glmm(fit, features, adjust=False)[0]
        if (
            not fit.trouble
            and self._resembles(plain, marginal)
            and not self._slopes_fit_noise(plain, marginal)
        ):
            generator, warnings = self._glmm(fit, features, adjust=True)
            return (generator if self._resembles(generator, marginal) else plain), warnings
        return self._copula(marginal), []

    def _glmm(self, fit: MixedFit, features: Floats, *, adjust: bool) -> Fitted:
        if adjust and needs_adjustment(fit, self.family, self.effects):
            return adjusted(fit, features, self.family, self.effects, self.seed, self.offset), []
        variances = list_variances(fit.covariances, fit.dispersion, self.family)
        generator = from_terms(
            fit.scores(features, self.offset), self.effects, variances, fit.covariances
        )
        caution = f"The generator's fit {fit.trouble}. Report the estimate, and not CV_c."
        return generator, [caution] if fit.trouble else []

    def _resembles(self, generator: Generator, marginal: Marginal) -> bool:
        """Only counts can fail: their variance grows as the exponential of the effects'."""
        if not isinstance(marginal, Counts):
            return True
        points, weights = normal_rule(40)
        terms = zip(self.terms, generator.covariances(self.effects), strict=True)
        shifts = np.outer(np.sqrt(sum(term.row_variances(own) for term, own in terms)), points)
        means = on_arrays(self.family.mean, generator.scores[:, None] + shifts).clip(max=1e100)
        drawn = (means + (means - marginal.means[:, None]) ** 2) @ weights
        ratio = (marginal.weights**2 @ drawn) / (marginal.weights**2 @ marginal.variances())
        return bool(abs(np.log(ratio)) < np.log(_MOST_MISFIT))

    def _slopes_fit_noise(self, generator: Generator, marginal: Marginal) -> bool:
        """Whether counts are overdispersed even given the effects, which inflates each slope."""
        if not isinstance(marginal, Counts) or generator.slope_variances is None:
            return False
        covariances = generator.covariances(self.effects)
        scores = fitted_scores(self.terms, covariances, self.family, self.y, generator.scores)
        means = on_arrays(self.family.mean, scores)
        return bool(np.sum((self.y - means) ** 2) > _MOST_OVERDISPERSION * means.sum())

    def _marginal(self, scores: Floats) -> Marginal | None:
        """The calibrated marginals, or None if the generator has to be a GLMM."""
        kind = marginal_kind(self.family) if all(t.fits_by_moments for t in self.terms) else None
        if kind is None or (self._has_known_variance and not self.family.score_shape):
            return None
        return kind.fitted(self.family, scores, self.y, self.offset)

    def _copula(self, marginal: Marginal, dependence: Dependence | None = None) -> Generator:
        known = np.array([term.variance for term in self.terms], float)
        scales = np.array([term.variance_scale for term in self.terms])
        given = ~np.isnan(known)
        if dependence is None:
            shares = np.where(given, share_of_log_odds(np.nan_to_num(known * scales)), np.nan)
            dependence = fit_effects(marginal, self.y, self.terms, shares)
        shares, alike = dependence.shares, dependence.look_alikes
        # The look-alikes' variance counts towards that of their clusters.
        totals = (
            shares + (np.arange(len(shares)) == alike.effect) * alike.share if alike else shares
        )
        variances = marginal.link_variances(totals)
        variances[: len(known)] = np.where(given, known, variances[: len(known)] / scales)
        copula = Copula(shares, marginal.dispersion, alike)
        return from_terms(marginal.scores, self.effects, variances, dependence.covariances, copula)

    def _one_label_each(self, marginal: Marginal, labelled: int) -> Dependence:
        """All that effects above the labelled clusters leave over belongs to those clusters."""
        blocks = self.effects[labelled].blocks
        above = [intersect(blocks, e.blocks).max() == blocks.max() for e in self.effects]
        above += [False] * (len(self.terms) - len(above))
        dependence = fit_effects(marginal, self.y, self.terms, np.where(above, np.nan, 0))
        dependence.shares[labelled] += 1 - dependence.shares.sum()
        return dependence

    def _with_look_alikes(
        self, marginal: Marginal, spaces: Iterator[tuple[int, Floats, Rows]]
    ) -> Dependence | None:
        """The fit in the space that shows a kernel most clearly, if any shows one."""
        fits = [fit_look_alikes(marginal, self.y, self.terms, *space) for space in spaces]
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
        return any(term.variance is not None for term in self.terms)

    def _labelled_effect(self) -> int | None:
        """The position of the coarsest clusters that each have one label, as with a diagnosis."""
        codes = np.unique(self.y, return_inverse=True)[1]
        found = [
            (term.n_blocks, position)
            for position, term in enumerate(self.terms)
            if term.is_random_intercept and term.links_rows
            if intersect(term.blocks, codes).max() + 1 == term.n_blocks
        ]
        return min(found)[1] if found else None

    def _without_extremes(self, scores: Floats, learnt: Floats) -> Floats:
        """Probabilities of 0 and 1 become the most extreme other scores, not outliers."""
        if self.family.score_shape:
            return learnt
        low, high = self.family.score_limits()
        inside = learnt[(scores > low) & (scores < high)]
        # With next to no other scores, as from one tree, the extremes are the information.
        if 2 * len(inside) < len(scores) or np.ptp(inside) == 0:
            return learnt
        return learnt.clip(inside.min(), inside.max())

    def _filled(self, generator: Generator, tested: Rows) -> Floats:
        """Scores for all the rows: one that no fold tests gets the usual score of its label."""
        y, fitted = self.y, generator.scores
        if self.offset is not None:
            y, fitted = y / np.exp(self.offset - self.offset.mean()), fitted - self.offset[tested]
        design = np.column_stack([np.ones(len(y)), y.clip(y[tested].min(), y[tested].max())])
        if self.family.score_shape:
            design = 1.0 * (y[:, None] == np.unique(y))
        scores = design @ np.linalg.lstsq(design[tested], fitted, rcond=None)[0]
        if self.offset is not None:
            scores += self.offset
        scores[tested] = generator.scores
        return scores

    def _tied(self, generator: Generator, warnings: list[str]) -> Fitted:
        checksum = fingerprint(self.y, self.family, self.effects, self.offset)
        return replace(generator, fingerprint=checksum), warnings
