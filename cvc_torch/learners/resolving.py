"""From what the user passes as a learner to one that has `fit_predict`."""

from typing import Any

from cvc_torch.fitting.protocol import Learner
from cvc_torch.learners.scikit_learn import ScikitLearner


def as_learner(learner: Any, name: str = "learner") -> Learner:
    """Pass a learner through, or wrap a scikit-learn estimator."""
    if isinstance(learner, type):
        raise TypeError(f"{name} must be an instance, got the class {learner.__name__}")
    # Estimators come first, because pipelines have a fit_predict of another kind.
    if hasattr(learner, "get_params") and hasattr(learner, "fit"):
        return ScikitLearner(learner)
    if isinstance(learner, Learner):
        return learner
    raise TypeError(
        f"{name} must be a scikit-learn estimator or have fit_predict(problem, fits), got "
        f"{type(learner).__name__}; for a net, pass NetLearner(make_net)"
    )
