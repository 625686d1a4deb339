"""Ways to fit a generator to a learner's scores or features.

A net that has memorised the clusters leaves nothing for their variance to explain, and ordinary
out-of-fold scores leak in the same way. So a flexible learner's scores come from blocked folds.
The generator is a GLMM where one can look like the data, and a copula where none can: for several
classes, one label per cluster, look-alikes, and counts that are not log-normal or whose rows have
noise of their own.

Random slopes have mean 0, so their columns join the fixed part. A slope that all clusters have in
common, and that the learner has missed, would otherwise count as a leak.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvc_torch import tuning
from cvc_torch.design.held_out import HeldOut
from cvc_torch.effects.base import Effect, slope_covariates, terms_of
from cvc_torch.effects.partitions import group_means, intersect
from cvc_torch.families import Family, LabelKind
from cvc_torch.findings.finding import found
from cvc_torch.generator.adjustment import adjusted, needs_adjustment
from cvc_torch.generator.copula.fit import Dependence, fit_effects, fit_look_alikes
from cvc_torch.generator.copula.look_alikes import FeatureSpace, candidate_spaces
from cvc_torch.generator.copula.marginals import Counts, Marginal, marginal_kind, share_of_log_odds
from cvc_torch.generator.count_checks import has_row_noise, matches_variance
from cvc_torch.generator.model import (
    Copula,
    Generator,
    fingerprint,
    from_terms,
    generating_family,
)
from cvc_torch.inputs import Floats, Inputs, Rows
from cvc_torch.learners.glmm.estimator import list_variances
from cvc_torch.learners.glmm.fit import MixedFit, fit_mixed
from cvc_torch.learners.offsets import without_offset

Fitted = tuple[Generator, list[str]]

_ROW_NOISE = found(
    "row_noise",
    "The counts vary more within units than the generator's, which takes that for variance of the "
    "effects, so CV_c overshoots.",
)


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
        own = replace(self, family=generating_family(self.family))
        scores = blocked.by_row(len(self.y))
        if own.family is not self.family:
            scores = scores[:, 1] - scores[:, 0]
        tested = np.unique(blocked.rows)
        if len(tested) == len(self.y):
            return self._fingerprinted(
                *own._from_scores(scores, candidate_spaces(self.effects, blocked, X))
            )
        effects = [effect.take(tested) for effect in self.effects]
        offset = None if self.offset is None else self.offset[tested]
        part = replace(own, y=self.y[tested], effects=effects, offset=offset)
        generator, warnings = part._from_scores(scores[tested], ())
        return self._fingerprinted(
            replace(generator, scores=self._scores_of_all_rows(generator, tested)), warnings
        )

    def from_features(self, features: Floats, *, adjust: bool) -> Fitted:
        """A GLMM on all the rows, which is too rigid to memorise them."""
        if not adjust:
            return self._fingerprinted(*self._glmm(self._fit(features), features, adjust=False))
        if covariates := slope_covariates(self.effects):
            features = np.column_stack([features, *covariates])
        fit = self._fit(features)
        marginal = self._marginal(fit.scores(features, self.offset))
        return self._fingerprinted(*self._glmm_or_copula(fit, features, marginal))

    def from_fitted_scores(self, scores: Floats) -> Fitted:
        """The paper's recipe for a net: its scores on its own training rows, taken as the truth."""
        shifted, features = replace(self, offset=scores), np.empty((len(scores), 0))
        return self._fingerprinted(*shifted._glmm(shifted._fit(features), features, adjust=False))

    def _fit(self, features: Floats) -> MixedFit:
        return fit_mixed(features, self.y, self.family, self.effects, offset=self.offset)

    def _from_scores(self, scores: Floats, spaces: Iterable[FeatureSpace]) -> Fitted:
        # Only the part that the learner has learnt is calibrated, and not the offset.
        known = 0.0 if self.offset is None else self.offset
        learnt = self._without_extremes(scores, without_offset(scores, self.offset))
        if (labelled := self._effect_with_one_label_each()) is not None:
            # Only a cluster's mean score can predict its one label.
            blocks = self.effects[labelled].blocks
            learnt = group_means(learnt, blocks)[blocks]
        scores = learnt + known
        if marginal := self._marginal(scores):
            if labelled is not None and not self._has_known_variance:
                return self._copula(marginal, self._one_label_each(marginal, labelled)), []
            if dependence := self._with_look_alikes(marginal, spaces):
                return self._copula(marginal, dependence), []
            if self.family.scores_each_class:
                return self._copula(marginal), []
        return self._calibrated_glmm(learnt[:, None], marginal)

    def _calibrated_glmm(self, features: Floats, marginal: Marginal | None) -> Fitted:
        """A GLMM whose one feature is the learner's held-out score."""
        fit = self._fit(features)
        if fit.coefficients[0] < 0:
            # Holding a cluster out moves its scores away from it. A negative coefficient would read
            # that artefact as signal, and explain the cluster effects away.
            features = features[:, :0]
            fit = self._fit(features)
        if not (covariates := slope_covariates(self.effects)):
            return self._glmm_or_copula(fit, features, marginal)
        # If the slopes' columns explain the signal in the scores, a joint fit would again give them
        # a negative coefficient. So they keep the one that they have just been given.
        fixed, columns = fit.scores(features, self.offset), np.column_stack(covariates)
        fit = replace(self, offset=fixed)._fit(columns)
        # Held-out scores have not absorbed the clusters' own slopes, so the adjustment must not
        # make up for having fitted the common ones.
        settled = replace(self, offset=fixed + columns @ fit.coefficients)
        return settled._glmm_or_copula(
            replace(fit, coefficients=np.empty(0)), columns[:, :0], marginal
        )

    def _glmm_or_copula(self, fit: MixedFit, features: Floats, marginal: Marginal | None) -> Fitted:
        if marginal is not None and fit.trouble:
            return self._copula(marginal), []
        if fit.trouble or self.family.label_kind is not LabelKind.COUNT:
            return self._glmm(fit, features, adjust=True)
        plain, effects = self._glmm(fit, features, adjust=False)[0], self.effects
        if not isinstance(marginal, Counts):
            generator, cautions = self._glmm(fit, features, adjust=True)
            estimated = any(term.variance is None for term in self.terms)
            return generator, [_ROW_NOISE] if estimated and self._has_row_noise(plain) else cautions
        if not matches_variance(plain, effects, marginal) or self._has_row_noise(plain):
            return self._copula(marginal), []
        if any(term.has_range for term in self.terms):
            # By a short range a field can follow the noise of each row, and leave none to be seen.
            copula = self._copula(marginal)
            if copula.copula and copula.copula.shares.sum() < tuning.LEAST_SHARE_OF_FIELDS:
                return copula, []
        generator = self._glmm(fit, features, adjust=True)[0]
        return (generator if matches_variance(generator, effects, marginal) else plain), []

    def _has_row_noise(self, generator: Generator) -> bool:
        return has_row_noise(generator, self.effects, self.family, self.y, self.seed)

    def _glmm(self, fit: MixedFit, features: Floats, *, adjust: bool) -> Fitted:
        if adjust and needs_adjustment(fit, self.family, self.effects):
            return adjusted(fit, features, self.family, self.effects, self.seed, self.offset), []
        variances = list_variances(fit.covariances, fit.dispersion, self.family)
        generator = from_terms(
            fit.scores(features, self.offset), self.effects, variances, fit.covariances
        )
        caution = found("generator_trouble", f"The generator's fit {fit.trouble}.")
        return generator, [caution] if fit.trouble else []

    def _marginal(self, scores: Floats) -> Marginal | None:
        """The calibrated marginals, or None if the generator has to be a GLMM."""
        kind = marginal_kind(self.family) if all(t.fits_by_moments for t in self.terms) else None
        if kind is None or (self._has_known_variance and not self.family.scores_each_class):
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
        """The labelled clusters get all the variance that the effects above them leave."""
        blocks = self.effects[labelled].blocks
        above = [intersect(blocks, e.blocks).max() == blocks.max() for e in self.effects]
        above += [False] * (len(self.terms) - len(above))
        dependence = fit_effects(marginal, self.y, self.terms, np.where(above, np.nan, 0))
        dependence.shares[labelled] += 1 - dependence.shares.sum()
        return dependence

    def _with_look_alikes(
        self, marginal: Marginal, spaces: Iterable[FeatureSpace]
    ) -> Dependence | None:
        """The fit in the space that shows a kernel most clearly, if any shows one."""
        fits = [fit_look_alikes(marginal, self.y, self.terms, space) for space in spaces]
        return max(filter(None, fits), key=lambda fit: fit[1], default=(None,))[0]

    @property
    def _has_known_variance(self) -> bool:
        return any(term.variance is not None for term in self.terms)

    def _effect_with_one_label_each(self) -> int | None:
        """The position of the coarsest clusters that each have one label, as with a diagnosis."""
        codes = np.unique(self.y, return_inverse=True)[1]
        labelled = [
            (term.n_blocks, position)
            for position, term in enumerate(self.terms)
            if term.is_random_intercept and term.links_rows
            if intersect(term.blocks, codes).max() + 1 == term.n_blocks
        ]
        return min(labelled)[1] if labelled else None

    def _without_extremes(self, scores: Floats, learnt: Floats) -> Floats:
        """Probabilities of 0 and 1 become the most extreme other scores, not outliers."""
        if self.family.scores_each_class:
            return learnt
        low, high = self.family.score_limits()
        inside = learnt[(scores > low) & (scores < high)]
        # With next to no other scores, as from one tree, the extremes are the information.
        if 2 * len(inside) < len(scores) or np.ptp(inside) == 0:
            return learnt
        return learnt.clip(inside.min(), inside.max())

    def _scores_of_all_rows(self, generator: Generator, tested: Rows) -> Floats:
        """Scores for all the rows: one that no fold tests gets the usual score of its label."""
        y, fitted = self.y, generator.scores
        if self.offset is not None:
            y, fitted = y / np.exp(self.offset - self.offset.mean()), fitted - self.offset[tested]
        design = np.column_stack([np.ones(len(y)), y.clip(y[tested].min(), y[tested].max())])
        if self.family.scores_each_class:
            design = 1.0 * (y[:, None] == np.unique(y))
        scores = design @ np.linalg.lstsq(design[tested], fitted, rcond=None)[0]
        if self.offset is not None:
            scores += self.offset
        scores[tested] = generator.scores
        return scores

    def _fingerprinted(self, generator: Generator, warnings: list[str]) -> Fitted:
        checksum = fingerprint(self.y, self.family, self.effects, self.offset)
        return replace(generator, fingerprint=checksum), warnings
