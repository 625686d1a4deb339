"""The linear approximation, on the inputs of a net's final linear layer."""

from collections.abc import Sequence

from cvc_torch.correction.linearisation import Linearisation
from cvc_torch.correction.methods.base import Subject
from cvc_torch.correction.methods.linear import Linear
from cvc_torch.effects.folds import Fold
from cvc_torch.learners.capabilities import NeuralLearner, offers
from cvc_torch.learners.protocol import Learner


class LastLayer(Linear):
    """The other layers cannot respond to the labels, so this understates the bias."""

    name = "last_layer"
    needs = "a net, as in NetLearner or LightningLearner"
    partial = True

    @classmethod
    def suits(cls, learner: Learner) -> bool:
        return offers(learner, NeuralLearner)

    @classmethod
    def check(cls, subject: Subject, folds: Sequence[Fold]) -> None:
        _check_width(subject.learner.check_last_layer(subject.problem) or 0, folds)

    def linearise(self) -> Linearisation:
        features, mixed = self.subject.net.last_layer_inputs(), self.subject.learner.mixed
        _check_width(features.shape[1], self.folds)
        return Linearisation(features, self.simulator, mixed=mixed, by_descent=True)


def _check_width(inputs: int, folds: Sequence[Fold]) -> None:
    if inputs + 1 >= (rows := min(len(fold.train) for fold in folds)):
        raise ValueError(
            "method='last_layer' needs more training rows than inputs to the last layer, "
            f"got {rows} rows for {inputs} inputs; use 'hot_start' or 'refit'"
        )
