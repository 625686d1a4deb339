"""Bias-corrected cross-validation for clustered, spatial and serial data.

Names load on first use, so that the command line can answer without importing torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cvc_torch.moved import serve_old_paths

if TYPE_CHECKING:
    from cvc_torch import iid, nn
    from cvc_torch.effects.base import Effect
    from cvc_torch.effects.clusters.effect import Clusters
    from cvc_torch.effects.space.effect import Spatial
    from cvc_torch.effects.time.effect import Temporal
    from cvc_torch.estimation.estimates import Estimate
    from cvc_torch.exceptions import CorrectionWarning, DisagreementWarning, FitError, FitWarning
    from cvc_torch.families import Bernoulli, Categorical, Family, Gaussian, Poisson
    from cvc_torch.findings.finding import Finding
    from cvc_torch.fitting.protocol import Fit, Learner, Problem, Scores
    from cvc_torch.generator.model import Generator
    from cvc_torch.learners.glmm.estimator import GLMM
    from cvc_torch.learners.gpboost import GPBoostLearner
    from cvc_torch.learners.net.learner import NetLearner
    from cvc_torch.learners.preprocessed import Preprocessed
    from cvc_torch.losses import Loss
    from cvc_torch.metrics.adapters import Metric
    from cvc_torch.plans.jobs import Plan
    from cvc_torch.plans.planning import plan
    from cvc_torch.results.comparison import Comparison
    from cvc_torch.results.result import Result
    from cvc_torch.scoring import score
    from cvc_torch.splitter import BlockedKFold
    from cvc_torch.validation import compare, cross_validate

__version__ = "0.4.0"

serve_old_paths()

_SUBPACKAGES = ("iid", "lightning", "nn")
_EXPORTS = {
    "estimation.estimates": ("Estimate",),
    "generator.model": ("Generator",),
    "effects.base": ("Effect",),
    "effects.clusters.effect": ("Clusters",),
    "effects.space.effect": ("Spatial",),
    "effects.time.effect": ("Temporal",),
    "exceptions": ("CorrectionWarning", "DisagreementWarning", "FitError", "FitWarning"),
    "families": ("Bernoulli", "Categorical", "Family", "Gaussian", "Poisson"),
    "findings.finding": ("Finding",),
    "learners.glmm.estimator": ("GLMM",),
    "learners.gpboost": ("GPBoostLearner",),
    "learners.net.learner": ("NetLearner",),
    "learners.preprocessed": ("Preprocessed",),
    "fitting.protocol": ("Fit", "Learner", "Problem", "Scores"),
    "losses": ("Loss",),
    "metrics.adapters": ("Metric",),
    "plans.jobs": ("Plan",),
    "plans.planning": ("plan",),
    "results.comparison": ("Comparison",),
    "results.result": ("Result",),
    "scoring": ("score",),
    "splitter": ("BlockedKFold",),
    "validation": ("compare", "cross_validate"),
}

__all__ = [
    "GLMM",
    "Bernoulli",
    "BlockedKFold",
    "Categorical",
    "Clusters",
    "Comparison",
    "CorrectionWarning",
    "DisagreementWarning",
    "Effect",
    "Estimate",
    "Family",
    "Finding",
    "Fit",
    "FitError",
    "FitWarning",
    "GPBoostLearner",
    "Gaussian",
    "Generator",
    "Learner",
    "Loss",
    "Metric",
    "NetLearner",
    "Plan",
    "Poisson",
    "Preprocessed",
    "Problem",
    "Result",
    "Scores",
    "Spatial",
    "Temporal",
    "compare",
    "cross_validate",
    "iid",
    "nn",
    "plan",
    "score",
]


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"{__name__}.{name}")
    for module, names in _EXPORTS.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_SUBPACKAGES, "__version__"})
