"""Training with several cluster effects, crossed or nested, on a variational bound."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from cvc_torch.families import Family
from cvc_torch.learners.net.feeder import Feeder
from cvc_torch.learners.net.mixed.clusters import ClusterObjective
from cvc_torch.learners.net.mixed.objective import Batch, Member
from cvc_torch.nn.quadrature import cluster_sums, posterior_modes
from cvc_torch.seeding import stream

# The posteriors start at one Newton step per epoch, and are down to half after this many epochs.
_SETTLING_EPOCHS = 3


class CrossedObjective(ClusterObjective):
    """Integrates the first effect out exactly, given a draw of the others from their posteriors.

    Each cluster of the other effects has an independent normal posterior. That is close when those
    clusters are large, so the first effect should be the finest.
    """

    def __init__(
        self, members: Sequence[Member], family: Family, feeder: Feeder, epochs: int, width: int
    ) -> None:
        super().__init__(members, family, feeder, epochs, width)
        # One table holds the clusters of all members and effects, each from its own offset.
        sizes = [np.bincount(effect.blocks) for member in members for effect in member.effects[1:]]
        counts = np.array([len(own) for own in sizes])
        self._offsets = (counts.cumsum() - counts).reshape(len(members), 1, -1)
        self._counts = self._floats(counts)
        self._effect_of = self._indices(np.arange(len(counts)).repeat(counts))
        self._member_of = self._effect_of // (len(counts) // len(members))
        self._sizes = self._floats(np.concatenate(sizes))
        self._sigmas = self._present_sigmas()
        posteriors = [own for member in members for own in _rough_posteriors(member, family)]
        means, spreads = (torch.cat(part).to(self._sizes) for part in zip(*posteriors, strict=True))
        self._means, self._log_spreads = means.requires_grad_(), spreads.log().requires_grad_()
        self._epochs_per_step = self._floats(epochs / np.array(self.lengths))
        self._taken = 0

    @torch.no_grad()
    def update(self) -> None:
        super().update()
        means, log_spreads = self._means, self._log_spreads
        assert means.grad is not None and log_spreads.grad is not None
        rates = 1 / (1 + self._taken * self._epochs_per_step / _SETTLING_EPOCHS)
        rates = (rates * self._width / self._loss_scales)[self._member_of]
        self._taken += 1
        # The bound's curvature is 1/spread² in a mean, and 2 in a log spread, whose gradient is so
        # noisy that it takes half a step.
        means -= (rates * (2 * log_spreads).exp() * means.grad).clamp(-self._sigmas, self._sigmas)
        log_spreads -= (rates / 4 * log_spreads.grad).clamp(-0.5, 0.5)
        # At the optimum an effect's means sum to 0; left alone, they would take long to get there.
        centres = cluster_sums(means, self._effect_of, len(self._counts)) / self._counts
        means -= centres[self._effect_of]
        self._follow_variances()

    def _follow_variances(self) -> None:
        """Move each posterior as its prior has moved, as far as it rests on that prior.

        Posteriors that lag behind a weakly determined variance would hold it where it is.
        """
        sigmas = self._present_sigmas()
        reliance = (self._log_spreads.exp() / self._sigmas).square().clamp(max=1)
        growth = reliance * (sigmas / self._sigmas).log()
        self._means *= (2 * growth).exp()
        self._log_spreads += growth
        self._sigmas = sigmas

    def _present_sigmas(self) -> Tensor:
        *_, effects = self.components.values()
        return torch.cat(effects[1:], dim=1).detach().reshape(-1).sqrt()[self._effect_of]

    def _batches(self, member: Member) -> Iterator[Batch]:
        rng = stream(member.fit.seed, "posterior draws")
        codes = np.column_stack([effect.blocks for effect in member.effects[1:]])
        table = (codes.max() + 1, codes.shape[1])
        for positions, real in self._epochs(member):
            for *batch, own in zip(
                *self._describe(member, positions, real), codes[positions], strict=True
            ):
                yield *batch, own, np.take_along_axis(rng.standard_normal(table), own, axis=0)

    def _log_likelihoods(
        self, scores: Tensor, y: Tensor, layout: Batch, dispersion: Tensor, effects: list[Tensor]
    ) -> Tensor:
        real, opens, codes, noise = layout
        self._means.grad = self._log_spreads.grad = None
        clusters = self._indices(codes + self._offsets)
        means, spreads = self._means[clusters], self._log_spreads[clusters].exp()
        scores = scores + (means + spreads * self._floats(noise)).sum(2)
        given_draw = super()._log_likelihoods(scores, y, (real, opens), dispersion, effects)
        # Each row carries its share of its clusters' divergence from the prior.
        variances = torch.cat(effects[1:], dim=1)[:, None]
        divergences = ((means**2 + spreads**2) / variances - (spreads**2 / variances).log() - 1) / 2
        shares = self._floats(real)[..., None] / self._sizes[clusters]
        return given_draw - (shares * divergences).sum((1, 2))


def _rough_posteriors(member: Member, family: Family) -> Iterator[tuple[Tensor, Tensor]]:
    """Means and spreads for each effect after the first, as if it were the only one.

    These means tend to be too large. From means of 0, the variance would collapse and stay there.
    """
    start = member.start
    scores, y = torch.tensor(member.scores + start.intercept), torch.tensor(member.fit.labels)
    for effect, covariance in zip(member.effects[1:], start.covariances[1:], strict=True):
        sigma = scores.new_full((effect.n_blocks,), covariance.variance).sqrt()
        clusters = torch.tensor(effect.blocks)
        modes, spreads = posterior_modes(family, scores, y, clusters, sigma, start.dispersion)
        yield sigma * modes, sigma * spreads
