"""The linear approximation, on the inputs of a net's final linear layer."""

from collections.abc import Callable, Sequence

from cvc_torch.effects.fold import Fold
from cvc_torch.families import Family
from cvc_torch.fitting.capabilities import NeuralLearner, offers
from cvc_torch.fitting.protocol import Learner
from cvc_torch.twins.linearisation import Linearisation
from cvc_torch.twins.methods.base import Candidate
from cvc_torch.twins.methods.linear import Linear


class LastLayer(Linear):
    """The other layers cannot respond to the labels, so this understates the bias."""

    name = "last_layer"
    needs = "a net, as in NetLearner or LightningLearner"
    partial = True

    @classmethod
    def suits(cls, learner: Learner) -> bool:
        return offers(learner, NeuralLearner)

    @classmethod
    def check(cls, candidate: Candidate, folds: Sequence[Fold]) -> None:
        learner, problem = candidate.learner, candidate.problem
        check_last_layer(problem.family, folds, lambda: learner.check_last_layer(problem) or 0)

    def linearise(self) -> Linearisation:
        features, mixed = self.candidate.net.last_layer_inputs(), self.candidate.learner.mixed
        check_last_layer(self.candidate.problem.family, self.folds, lambda: features.shape[1])
        return Linearisation(features, self.simulator, mixed=mixed, by_descent=True)


def check_last_layer(family: Family, folds: Sequence[Fold], width: Callable[[], int]) -> None:
    """Raise unless the linear step suits the family, and a layer of `width()` inputs the folds."""
    if family.score_shape:
        raise ValueError(
            f"method='last_layer' needs one score per row, got family={family.name!r}; use "
            "'refit' or 'hot_start', or for two classes family='bernoulli'"
        )
    if (inputs := width()) + 1 >= (rows := min(len(fold.train) for fold in folds)):
        raise ValueError(
            "method='last_layer' needs more training rows than inputs to the last layer, "
            f"got {rows} rows for {inputs} inputs; use 'hot_start' or 'refit'"
        )
