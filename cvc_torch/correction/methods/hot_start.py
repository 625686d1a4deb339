"""Twins that start from the all-data weights and train for a few epochs."""

from cvc_torch.correction.methods.refit import Refit
from cvc_torch.learners.capabilities import NeuralLearner, offers
from cvc_torch.learners.protocol import Learner


class HotStart(Refit):
    """A few epochs memorise less than a full run, so this understates the bias."""

    name = "hot_start"
    needs = "a net, as in NetLearner or LightningLearner"
    partial = True

    @classmethod
    def suits(cls, learner: Learner) -> bool:
        return offers(learner, NeuralLearner)

    def twin_learner(self) -> Learner:
        return self.candidate.net.hot_start()
