"""Training a chunk of nets on the marginal likelihood of the effects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import nn

from cvc_torch.fitting.protocol import Fit, Problem, Scores
from cvc_torch.inputs import Floats
from cvc_torch.learners.glmm.estimator import reported_parameters
from cvc_torch.learners.net.feeding.outputs import score_rows
from cvc_torch.learners.net.mixed.components import Components
from cvc_torch.learners.net.mixed.plan import MixedPlan
from cvc_torch.learners.net.settings import Settings
from cvc_torch.learners.net.trainer import ChunkTrainer, Trained


@dataclass(frozen=True, eq=False, kw_only=True)
class MixedTrained(Trained):
    """A net with the variances that were trained beside it."""

    components: Components


class MixedTrainer(ChunkTrainer):
    """Trains as its base class does where no effect can enter the likelihood."""

    def __init__(
        self, settings: Settings, problem: Problem, start: Trained | None, device: torch.device
    ) -> None:
        self._plan = MixedPlan(problem)
        # Variances that a hot start takes over, which then needs no warm-up.
        self._components = start.components if isinstance(start, MixedTrained) else None
        super().__init__(settings, problem, start, device)

    def stack_key(self, fit: Fit) -> object:
        """An epoch's length depends on a fit's clusters, which only twins are sure to share."""
        if self.settings.scheduler is None:
            return super().stack_key(fit)
        return fit.seed, fit.train.tobytes()

    def scores(self, fits: list[Fit]) -> list[Scores]:
        """The fits' scores, plus the predictions of the effects that are shared."""
        pairs = zip(self.train(fits), fits, strict=True)
        return [self._with_shared_effects(trained, fit) for trained, fit in pairs]

    def train(self, fits: list[Fit]) -> list[Trained]:
        if not self._plan.active or self.width(fits[0]) == 1:
            return super().train(fits)
        nets = [self.build(fit.seed) for fit in fits]
        intercept = self._components.intercept if self._components else 0.0
        before = [self.inspect(net, fit, intercept) for net, fit in zip(nets, fits, strict=True)]
        components = self._train_mixed(nets, fits)
        return [
            self._with_components(self.finish(net, fit, first, own.intercept), own)
            for net, fit, first, own in zip(nets, fits, before, components, strict=True)
        ]

    def _train_mixed(self, nets: list[nn.Module], fits: list[Fit]) -> Sequence[Components]:
        plan, total = self._plan, self.settings.epochs
        warm_up = 0 if self._components else plan.warm_up(total)
        if warm_up:
            self.train_plain(nets, fits, warm_up)
        starts, members = [], []
        for net, fit in zip(nets, fits, strict=True):
            scores = self._training_scores(net, fit)
            starts.append(self._components or plan.start(fit, scores))
            members.append(plan.member(fit, starts[-1], scores))
        epochs, width = range(warm_up, total), self.width(fits[0])
        objective = plan.objective(members, self.problem.family, self.feeder, len(epochs), width)
        self.run(nets, fits, objective, epochs)
        return [
            plan.complete(own, objective.components.fitted(i, self._training_scores(net, fit)))
            for i, (net, fit, own) in enumerate(zip(nets, fits, starts, strict=True))
        ]

    def _with_components(self, trained: Trained, own: Components) -> MixedTrained:
        trouble = self._plan.trouble(own) or trained.scores.trouble
        variances, ranges, slope_variances = reported_parameters(
            self.problem.effects, own.covariances, own.dispersion, self.problem.family
        )
        return MixedTrained(
            trained.net,
            replace(trained.scores, trouble=trouble),
            trained.frozen,
            intercept=trained.intercept,
            variances=variances,
            ranges=ranges,
            slope_variances=slope_variances,
            components=own,
        )

    def _with_shared_effects(self, trained: Trained, fit: Fit) -> Scores:
        problem, scores = self.problem, trained.scores
        predicts = any(effect.is_predicted for effect in problem.effects)
        if not (isinstance(trained, MixedTrained) and predicts):
            return scores
        own = trained.components
        seen = self._training_scores(trained.net, fit) + own.intercept
        if not (np.isfinite(seen).all() and np.isfinite(own.flatten()).all()):
            return Scores(np.full_like(scores.values, np.nan))
        effects = self._plan.shared_effects(fit, own, seen)
        return replace(scores, values=scores.values + effects)

    def _training_scores(self, net: nn.Module, fit: Fit) -> Floats:
        with self.seeded(fit.seed):
            return score_rows(net, self.feeder, fit.train, self.problem.family)
