"""What a learner may declare beyond `fit_predict`, and the one record in which that is read.

A learner declares by having the members of a protocol. The rest of the library asks only
`capabilities_of`.
"""

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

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
    names = [name for base in capability.__mro__ for name in vars(base) if not name.startswith("_")]
    # The class is asked first, since a property may build a whole net to give its value.
    return all(hasattr(type(learner), name) or hasattr(learner, name) for name in names)


@runtime_checkable
class OffsetLearner(Protocol):
    """A learner that says, as by `takes_offset = True` in its class, if it can take an offset."""

    @property
    def takes_offset(self) -> bool:
        """Whether it trains with `problem.offset`, and includes it in the scores it returns."""
        ...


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


@dataclass(frozen=True)
class Capabilities:
    """What one learner can do.

    Attributes:
        takes_offset: It trains with `Problem.offset`.
        is_linear: It is a linear mixed model, and has a `design`.
        is_net: It can hand back a trained net.
        has_cheap_fits: It has a `pairs_per_fold`.
        default_method: What `method="auto"` stands for.
        built_in: Its class is one of the library's.
        gives_users_scores: Its scores come from a class of the user's, perhaps inside a wrapper.
        copyable: A wrapper may copy it to workers. Otherwise it handles `n_jobs` itself.
        reads_positions: It may show the user's code positions in X, so rows keep their numbers.
        takes_any_columns: Its `check` can judge a problem whose features are not known yet.
        stacked_rows: On up to this many rows, it gains from being given several fits at once.
    """

    takes_offset: bool
    is_linear: bool
    is_net: bool
    has_cheap_fits: bool
    default_method: str
    built_in: bool
    gives_users_scores: bool
    copyable: bool = False
    reads_positions: bool = False
    takes_any_columns: bool = False
    stacked_rows: float = 0


def capabilities_of(learner: Any) -> Capabilities:
    """What the learner declares. The library's own learners add more in `_amend_capabilities`."""
    built_in = type(learner).__module__.startswith("cvc_torch.")
    found = Capabilities(
        takes_offset=isinstance(learner, OffsetLearner) and learner.takes_offset,
        is_linear=offers(learner, LinearLearner) and learner.is_linear,
        is_net=offers(learner, NeuralLearner),
        has_cheap_fits=isinstance(learner, HasCheapFits),
        default_method=learner.default_method if isinstance(learner, PrefersMethod) else "refit",
        built_in=built_in,
        gives_users_scores=not built_in,
    )
    amend = getattr(learner, "_amend_capabilities", None)
    return found if amend is None else amend(found)
