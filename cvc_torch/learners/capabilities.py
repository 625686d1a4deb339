"""What a learner may offer beyond `fit_predict`, which the approximations need."""

from typing import Protocol, runtime_checkable

from cvc_torch.inputs import Floats
from cvc_torch.learners.protocol import Fit, Learner, Problem, Scores


@runtime_checkable
class Wrapper(Protocol):
    """A learner around another, whose capabilities it has only where the inner one does."""

    def offers(self, capability: type) -> bool:
        """Whether the methods of this protocol work."""
        ...


def offers(learner: object, capability: type) -> bool:
    """Whether the learner has one of the capabilities below."""
    if isinstance(learner, Wrapper):
        return learner.offers(capability)
    return isinstance(learner, capability)


@runtime_checkable
class LinearLearner(Protocol):
    """A mixed model whose fixed part may be linear in known features."""

    @property
    def is_linear(self) -> bool:
        """False for a variant that is not, such as a boosted one."""
        ...

    def design(self, problem: Problem) -> Floats:
        """The features of all rows without an intercept, shape (n, p)."""
        ...


class TrainedNet(Protocol):
    """One net after training."""

    @property
    def scores(self) -> Scores:
        """The scores of its fit's test rows, without predicted effects."""
        ...

    def last_layer_inputs(self) -> Floats:
        """The inputs of the final linear layer for all rows, shape (n, units)."""
        ...

    def hot_start(self) -> Learner:
        """A learner whose fits start from these weights and take a few epochs."""
        ...


@runtime_checkable
class NeuralLearner(Protocol):
    """A learner that can hand back the net that it trained."""

    @property
    def mixed(self) -> bool:
        """Whether it trains on the marginal likelihood of the effects."""
        ...

    def check_last_layer(self, problem: Problem) -> int | None:
        """Find the final linear layer without training, and return its width if that is known."""
        ...

    def train_one(self, problem: Problem, fit: Fit) -> TrainedNet:
        """Train one fit and keep the net."""
        ...
