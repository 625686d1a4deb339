"""The bootstrap proper: the learner trains from scratch on every twin."""

from collections.abc import Sequence

from cvc_torch.fitting.protocol import Learner, Problem, Scores
from cvc_torch.fitting.running import run_fits
from cvc_torch.twins.bootstrap import Pair
from cvc_torch.twins.methods.base import Method


class Refit(Method):
    """Suits every learner, and recovers the whole bias."""

    name = "refit"
    needs = "a learner"

    @classmethod
    def suits(cls, learner: Learner) -> bool:
        return True

    def twin_scores(self, problem: Problem, pairs: Sequence[Pair]) -> list[Scores]:
        fits = [fit for pair in pairs for fit in pair.fits()]
        return run_fits(self.candidate.learner, problem, fits, self.candidate.cache)
