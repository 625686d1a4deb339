"""Twins that start from the all-data weights and train for a few epochs."""

from collections.abc import Sequence

from cvc_torch.fitting.capabilities import NeuralLearner, offers
from cvc_torch.fitting.protocol import Learner, Problem, Scores
from cvc_torch.fitting.running import run_fits
from cvc_torch.twins.bootstrap import Pair
from cvc_torch.twins.methods.base import Method


class HotStart(Method):
    """A few epochs memorise less than a full run, so this understates the bias."""

    name = "hot_start"
    needs = "a net, as in NetLearner or LightningLearner"
    partial = True

    @classmethod
    def suits(cls, learner: Learner) -> bool:
        return offers(learner, NeuralLearner)

    def twin_scores(self, problem: Problem, pairs: Sequence[Pair]) -> list[Scores]:
        candidate, fits = self.candidate, [fit for pair in pairs for fit in pair.fits()]
        cache = candidate.cache and candidate.cache.derived(self.name)
        # Weights are not stored, so the all-data net is trained only if a twin is missing.
        stored = cache is not None and cache.holds(fits)
        return run_fits(
            candidate.learner if stored else candidate.net.hot_start(), problem, fits, cache
        )
