"""Training with several cluster effects, crossed or nested, on a variational bound.

With b the terms of the finest clusters and c all the others, training maximises

    E_q log ∫ p(y | score + b + c) p(b) db − Σ_j KL(q_j ‖ N(0, σ_j²))  ≤  log p(y)

where each intercept or slope j in c has an independent posterior q_j = N(m_j, s_j²), and

    KL = ((m_j² + s_j²) / σ_j² − log(s_j² / σ_j²) − 1) / 2

A step estimates E_q from one draw of c. For C classes, a cluster has such a posterior for each of
C − 1 orthogonal contrasts between its intercepts.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from cvc_torch.families import Family
from cvc_torch.inputs import Floats
from cvc_torch.learners.net.feeding.feeder import Feeder
from cvc_torch.learners.net.mixed.clusters import ClusterObjective
from cvc_torch.learners.net.mixed.objective import Batch, Member, covariates
from cvc_torch.nn.coefficients import RandomCoefficients
from cvc_torch.nn.quadrature import cluster_sums
from cvc_torch.nn.softmax import is_softmax, softmax_modes
from cvc_torch.seeding import stream

# The posteriors start at one Newton step per epoch, and are down to half after this many epochs.
_SETTLING_EPOCHS = 3


class CrossedObjective(ClusterObjective):
    """Integrates the finest clusters out, given a draw of the other terms from their posteriors.

    The bound is close when the other terms' clusters are large.
    """

    def __init__(
        self, members: Sequence[Member], family: Family, feeder: Feeder, epochs: int, width: int
    ) -> None:
        super().__init__(members, family, feeder, epochs, width)
        self._contrasts, self._others = (
            self._floats(_contrasts(family)),
            slice(members[0].n_finest, None),
        )
        # One table holds the clusters of all members and terms, each from its own offset. It has a
        # column per contrast.
        terms = [term for member in members for term in member.terms[self._others]]
        sizes = [np.bincount(term.blocks) for term in terms]
        self._is_intercept = self._floats(np.array([[term.is_random_intercept] for term in terms]))
        counts = np.array([len(own) for own in sizes])
        self._offsets = (counts.cumsum() - counts).reshape(len(members), 1, -1)
        self._counts = self._floats(counts[:, None])
        (self._term_of,) = self._indices(np.arange(len(counts)).repeat(counts))
        self._member_of = self._term_of // (len(counts) // len(members))
        self._sizes = self._floats(np.concatenate(sizes)[:, None])
        self._sigmas = self._present_sigmas()
        posteriors = [own for member in members for own in _initial_posteriors(member, family)]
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
        rates = (rates * self._width / self._loss_scales)[self._member_of, None]
        self._taken += 1
        # The bound's curvature is 1/spread² in a mean, and 2 in a log spread, whose gradient is so
        # noisy that it takes half a step.
        means -= (rates * (2 * log_spreads).exp() * means.grad).clamp(-self._sigmas, self._sigmas)
        log_spreads -= (rates / 4 * log_spreads.grad).clamp(-0.5, 0.5)
        # At the optimum intercepts sum to 0; left alone, they would take long to get there.
        centres = cluster_sums(means, self._term_of, len(self._counts)) / self._counts
        means -= (self._is_intercept * centres)[self._term_of]
        self._rescale_posteriors()

    def _rescale_posteriors(self) -> None:
        """Scale each posterior with its prior, to the extent that the prior determines it.

        Posteriors that lag behind a weakly determined variance would hold it where it is.
        """
        sigmas = self._present_sigmas()
        reliance = (self._log_spreads.exp() / self._sigmas).square().clamp(max=1)
        growth = reliance * (sigmas / self._sigmas).log()
        self._means *= (2 * growth).exp()
        self._log_spreads += growth
        self._sigmas = sigmas

    def _present_sigmas(self) -> Tensor:
        *_, parameters = self.components.values()
        variances = torch.cat(parameters[self._others], dim=1).detach()
        return variances.reshape(-1).sqrt()[self._term_of, None]

    def _batches(self, member: Member) -> Iterator[Batch]:
        rng = stream(member.fit.seed, "posterior draws")
        terms = member.terms[self._others]
        codes, values = np.column_stack([term.blocks for term in terms]), covariates(terms)
        table = (codes.max() + 1, codes.shape[1], len(self._contrasts))
        for positions, real in self._epochs(member):
            batches = *self._describe(member, positions, real), values[positions], codes[positions]
            for *batch, own in zip(*batches, strict=True):
                yield *batch, own, rng.standard_normal(table)[own, np.arange(codes.shape[1])]

    def _log_likelihoods(
        self, scores: Tensor, y: Tensor, layout: Batch, dispersion: Tensor, parameters: list[Tensor]
    ) -> Tensor:
        real, *_, values, codes, noise = layout
        self._means.grad = self._log_spreads.grad = None
        clusters, counted = self._indices(codes + self._offsets, real)
        means, spreads = self._means[clusters], self._log_spreads[clusters].exp()
        factors = self._floats(np.stack(np.broadcast_arrays(values[..., None], noise)))
        draws = (factors[0] * (means + spreads * factors[1])).sum(2)
        scores = scores + (draws @ self._contrasts).view_as(scores)
        given_draw = super()._log_likelihoods(scores, y, layout[:3], dispersion, parameters)
        # Each row carries its share of its clusters' divergence from the prior.
        variances = torch.cat(parameters[self._others], dim=1)[:, None, :, None]
        divergences = ((means**2 + spreads**2) / variances - (spreads**2 / variances).log() - 1) / 2
        shares = counted[..., None, None] / self._sizes[clusters]
        return given_draw - (shares * divergences).sum((1, 2, 3))


def _contrasts(family: Family) -> Floats:
    """Rows that turn independent values of variance σ² into one cluster's intercepts."""
    if is_softmax(family):
        return linalg.helmert(*family.score_shape) / np.sqrt(2)
    return np.ones((1, 1))


def _initial_posteriors(member: Member, family: Family) -> Iterator[tuple[Tensor, Tensor]]:
    """Means and spreads for each term after the finest clusters', as if it were the only one.

    These means tend to be too large. From means of 0, the variance would collapse and stay there.
    """
    start = member.start
    scores, y = torch.tensor(member.scores + start.intercept), torch.tensor(member.fit.labels)
    others = slice(member.n_finest, None)
    for term, covariance in zip(member.terms[others], start.covariances[others], strict=True):
        sigma = scores.new_full((term.n_blocks,), covariance.variance).sqrt()
        clusters = torch.tensor(term.blocks)
        if is_softmax(family):
            contrasts = torch.tensor(_contrasts(family)).T
            modes = softmax_modes(scores, y, term.blocks, sigma)
            means = (scores + modes[clusters]).softmax(1)
            curvatures = means @ contrasts**2 - (means @ contrasts) ** 2
            precisions = cluster_sums(curvatures, clusters, len(sigma)) + 1 / covariance.variance
            yield 2 * modes @ contrasts, precisions.rsqrt()
        else:
            design = sigma[0] * torch.tensor(covariates([term]))
            dispersion = torch.full_like(y, start.dispersion)
            model = RandomCoefficients(family, scores, y, design, dispersion, clusters, len(sigma))
            modes, roots = model.posterior()
            yield sigma[0] * modes[:, 0], sigma[0] / roots[:, 0]
