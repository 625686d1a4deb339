"""The bootstrap proper: the learner trains from scratch on every twin."""

from collections.abc import Sequence

from cvc_torch.correction.bootstrap import Pair
from cvc_torch.correction.methods.base import Method
from cvc_torch.learners.protocol import Learner, Problem, Scores
from cvc_torch.learners.running import run_fits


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
