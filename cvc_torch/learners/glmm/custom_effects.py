"""Checking that GPBoost would estimate a user's effect with the covariance that its root gives."""

from collections.abc import Sequence

import numpy as np
from scipy import stats
from scipy.spatial.distance import pdist

from cvc_torch.effects.base import Covariance, Effect, gpboost_description, term_names, terms_of
from cvc_torch.effects.consistency import (
    TRIAL_VARIANCE,
    block_samples,
    factors_fault,
    is_built_in,
    own_fault,
    same_covariance,
    sparse_root,
)
from cvc_torch.effects.grouping import Grouping
from cvc_torch.effects.partitions import indicator
from cvc_torch.exceptions import FitError
from cvc_torch.families import Gaussian
from cvc_torch.learners.glmm.gpboost_calls import calling_gpboost
from cvc_torch.learners.glmm.gpboost_model import GPBoostModel

_TOLERANCE = 1e-3


def check_custom_effects(effects: Sequence[Effect], *, by_gpboost: bool) -> None:
    """Raise if some effect would be estimated as something other than its `root`."""
    for name, term in zip(term_names(effects), terms_of(effects), strict=True):
        if not is_built_in(term) and (fault := own_fault(term) or _fault(term, by_gpboost)):
            raise ValueError(f"effects ({name}) cannot be estimated as it is described: {fault}")


def _fault(term: Effect, by_gpboost: bool) -> str | None:
    try:
        term.gpboost_arguments()
    except (NotImplementedError, AttributeError) as error:
        fault = f"gpboost_arguments() raised {error!r}; define it, or pass a Generator of your own"
        return fault if by_gpboost else None
    return _field_fault(term) if term.has_range else _grouped_fault(term)


def _grouped_fault(term: Effect) -> str | None:
    grouping, covariance = gpboost_description(term), Covariance(TRIAL_VARIANCE)
    if not isinstance(grouping, Grouping):
        return "gpboost_arguments() gives a field, so known() must give a variance and a range"
    described = indicator(grouping.groups, np.sqrt(TRIAL_VARIANCE) * grouping.values)
    if not same_covariance(sparse_root(term, covariance), described):
        return "root() and gpboost_arguments() give different covariances; override both alike"
    return factors_fault(block_samples(term)[0], covariance)


def _field_fault(term: Effect) -> str | None:
    # Only within blocks, since a root may leave out the covariance between them.
    for sample in block_samples(term):
        arguments = gpboost_description(sample)
        if isinstance(arguments, Grouping):
            return "known() gives a range, but gpboost_arguments() has no gp_coords"
        distances = pdist(arguments["gp_coords"])
        covariance = Covariance(TRIAL_VARIANCE, float(distances.mean()) if distances.any() else 1.0)
        if fault := _likelihood_fault(sample, covariance) or factors_fault(sample, covariance):
            return fault
    return None


def _likelihood_fault(sample: Effect, covariance: Covariance) -> str | None:
    """Whether GPBoost gives some Gaussian labels the likelihood that the root does."""
    root = sparse_root(sample, covariance).toarray()
    normal = stats.multivariate_normal(cov=root @ root.T + np.eye(len(sample)))
    labels = np.random.default_rng(0).normal(0, 2, size=(3, len(sample)))
    parameters = np.array([1.0, covariance.variance, covariance.range])
    try:
        with calling_gpboost():
            model = GPBoostModel([sample], Gaussian()).model
            found = [-model.neg_log_likelihood(parameters, y) for y in labels]
    except (FitError, ValueError) as error:
        return (
            f"gpboost_arguments() must describe a field with one variance and one range ({error})"
        )
    if np.allclose(found, [normal.logpdf(y) for y in labels], rtol=_TOLERANCE, atol=0):
        return None
    return (
        "root() and gpboost_arguments() give different covariances; override both alike, and give "
        "a kernel the name that GPBoost has for its correlation"
    )
