"""Ways to get the twins' scores: by refitting, or by one of three approximations."""

from collections.abc import Callable, Sequence
from enum import Enum
from typing import Any

from cvc_torch.effects.fold import Fold
from cvc_torch.families import Family
from cvc_torch.fitting.capabilities import Capabilities
from cvc_torch.fitting.rounds import Candidate
from cvc_torch.inputs import check_choice, count_rows

# A linearised pair costs a few passes over the rows, so the default draws up to this many.
_DRAWN_ROWS, _MOST_PAIRS = 2_000_000, 400


class Method(Enum):
    """How a learner's response to the twins is found."""

    # The bootstrap proper: the learner trains from scratch on every twin.
    REFIT = "refit"
    # A linear mixed model's response, by one quasi-likelihood step.
    LINEAR = "linear"
    # The same on the inputs of a net's final linear layer. The other layers cannot respond.
    LAST_LAYER = "last_layer"
    # Twins start from the all-data weights. A few epochs memorise less than a full run.
    HOT_START = "hot_start"

    @property
    def is_partial(self) -> bool:
        """Whether only part of the learner responds to the labels, so that w_cv is too small."""
        return self in (Method.LAST_LAYER, Method.HOT_START)

    @property
    def is_linearised(self) -> bool:
        """Whether no twin is trained."""
        return self in (Method.LINEAR, Method.LAST_LAYER)

    def suits(self, capabilities: Capabilities) -> bool:
        """Whether it can stand in for such a learner."""
        if self is Method.LINEAR:
            return capabilities.is_linear
        return self is Method.REFIT or capabilities.is_net


def method_named(name: Any, capabilities: Capabilities) -> Method:
    """The method of this name, or the learner's own for "auto"."""
    check_choice("method", name, ["auto", *(own.value for own in Method)])
    return Method(capabilities.default_method if name == "auto" else name)


def choose_method(name: Any, candidate: Candidate, folds: Sequence[Fold]) -> Method:
    """The method of this name, unless it would fail for this learner."""
    learner, problem = candidate.learner, candidate.problem
    method = method_named(name, candidate.capabilities)
    if not method.suits(candidate.capabilities):
        needs = "a net, as in NetLearner or LightningLearner"
        if method is Method.LINEAR:
            needs = "a linear mixed model, as in GLMM() or GPBoostLearner()"
        suitable = [repr(own.value) for own in Method if own.suits(candidate.capabilities)]
        kind = type(getattr(learner, "estimator", learner)).__name__
        raise ValueError(
            f"method={method.value!r} needs {needs}; for this {kind} use {' or '.join(suitable)}"
        )
    if method is Method.LAST_LAYER:
        check_last_layer(problem.family, folds, lambda: learner.check_last_layer(problem) or 0)
    return method


def pairs_per_fold(method: Method, candidate: Candidate, n_folds: int) -> int:
    """The default: one, unless no twin is trained or the learner says that its fits are cheap."""
    if method.is_linearised:
        return max(1, min(_DRAWN_ROWS // count_rows(candidate.problem.X), _MOST_PAIRS) // n_folds)
    if candidate.capabilities.has_cheap_fits:
        return candidate.learner.pairs_per_fold(candidate.problem)
    return 1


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
