"""The linear approximation, on the inputs of a net's final linear layer."""

from cvc_torch.correction.linearisation import Linearisation
from cvc_torch.correction.methods.base import Subject
from cvc_torch.correction.methods.linear import Linear
from cvc_torch.learners.capabilities import NeuralLearner
from cvc_torch.learners.protocol import Learner


class LastLayer(Linear):
    """The other layers cannot respond to the labels, so this understates the bias."""

    name = "last_layer"
    needs = "a net, as in NetLearner or LightningLearner"
    partial = True

    @classmethod
    def suits(cls, learner: Learner) -> bool:
        return isinstance(learner, NeuralLearner)

    @classmethod
    def check(cls, subject: Subject) -> None:
        subject.learner.check_last_layer(subject.problem)

    def linearise(self) -> Linearisation:
        features = self.subject.net.last_layer_inputs()
        model = Linearisation(
            features, self.simulator, mixed=self.subject.learner.mixed, by_descent=True
        )
        if model.design.shape[1] >= (rows := min(len(fold.train) for fold in self.folds)):
            raise ValueError(
                f"method='last_layer' needs more training rows than inputs to the last layer, "
                f"got {rows} rows for {features.shape[1]} inputs; use 'hot_start' or 'refit'"
            )
        return model
