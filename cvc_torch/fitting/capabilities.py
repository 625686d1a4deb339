"""What a learner may declare beyond `fit_predict`."""

from typing import Protocol, runtime_checkable

from cvc_torch.fitting.protocol import Fit, Learner, Problem, Scores
from cvc_torch.inputs import Floats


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
class OffsetLearner(Protocol):
    """A learner that says, as by `takes_offset = True` in its class, if it can take an offset."""

    @property
    def takes_offset(self) -> bool:
        """Whether it trains with `problem.offset`, and includes it in the scores it returns."""
        ...


def takes_offset(learner: object) -> bool:
    """Whether the learner has declared that it does."""
    return isinstance(learner, OffsetLearner) and learner.takes_offset


@runtime_checkable
class MixedLearner(Protocol):
    """A learner that says whether it uses the effects. Any other one might."""

    @property
    def mixed(self) -> bool:
        """Whether it trains with the effects."""
        ...


@runtime_checkable
class PrefersMethod(Protocol):
    """A learner for which "auto" need not stand for refitting."""

    @property
    def default_method(self) -> str:
        """The method that "auto" stands for."""
        ...


@runtime_checkable
class HasCheapFits(Protocol):
    """A learner that can afford more than one bootstrap pair per fold."""

    def pairs_per_fold(self, problem: Problem) -> int:
        """The default number."""
        ...


@runtime_checkable
class ReadsPositions(Protocol):
    """A learner that may show the user's code positions in X."""

    @property
    def _reads_positions(self) -> bool:
        """Whether it does, so that the rows must not be renumbered."""
        ...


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
class NeuralLearner(MixedLearner, Protocol):
    """A learner that can hand back the net that it trained."""

    def check_last_layer(self, problem: Problem) -> int | None:
        """Find the final linear layer without training, and return its width if that is known."""
        ...

    def train_one(self, problem: Problem, fit: Fit) -> TrainedNet:
        """Train one fit and keep the net."""
        ...
