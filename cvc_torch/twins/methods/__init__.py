"""Ways to get the twins' scores: by refitting, or by one of three approximations."""

from typing import Any

from cvc_torch.fitting.capabilities import PrefersMethod
from cvc_torch.fitting.protocol import Learner
from cvc_torch.inputs import check_choice
from cvc_torch.twins.methods.base import Method
from cvc_torch.twins.methods.hot_start import HotStart
from cvc_torch.twins.methods.last_layer import LastLayer
from cvc_torch.twins.methods.linear import Linear
from cvc_torch.twins.methods.refit import Refit

METHODS: dict[str, type[Method]] = {m.name: m for m in (Refit, Linear, LastLayer, HotStart)}


def choose_method(method: Any, learner: Learner) -> type[Method]:
    """The method of this name; "auto" is the one that the learner prefers, or else refit."""
    if check_choice("method", method, ["auto", *METHODS]) == "auto":
        method = learner.default_method if isinstance(learner, PrefersMethod) else Refit.name
    if not METHODS[method].suits(learner):
        suitable = [name for name, other in METHODS.items() if other.suits(learner)]
        kind = type(getattr(learner, "estimator", learner)).__name__
        raise ValueError(
            f"method={method!r} needs {METHODS[method].needs}; "
            f"for this {kind} use {' or '.join(map(repr, suitable))}"
        )
    return METHODS[method]
