"""Checking that all the ways in which a user's effect describes itself give one covariance.

`root` defines the effect. Draws come from `factors`, quadrature trusts `constant_in_blocks`, folds
use `take`, and GPBoost estimates what `gpboost_arguments` says. A subclass can change one of these
and inherit the others.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse, stats
from scipy.spatial.distance import pdist

from cvc_torch.effects.base import Covariance, Effect, effect_names, indicator, side_by_side
from cvc_torch.effects.clusters import Clusters
from cvc_torch.effects.kernels import KERNELS
from cvc_torch.effects.spatial import Spatial
from cvc_torch.exceptions import FitError
from cvc_torch.families import Gaussian
from cvc_torch.inputs import Floats
from cvc_torch.learners.glmm.arguments import GroupedTerm, read_arguments
from cvc_torch.learners.glmm.gpboost_calls import calling_gpboost
from cvc_torch.learners.glmm.gpboost_model import GPBoostModel

# Not 1, at which a variance and a standard deviation agree.
_VARIANCE = 2.5
# So few rows that GPBoost's approximations by neighbours are exact.
_SAMPLED_ROWS, _SAMPLED_BLOCKS = 16, 3
_TOLERANCE = 1e-3


def check_custom_effects(effects: Sequence[Effect], *, by_gpboost: bool) -> None:
    """Raise if some effect would be estimated as something other than its `root`."""
    for name, effect in zip(effect_names(effects), effects, strict=True):
        built_in = type(effect) is Spatial and effect.kernel in KERNELS.values()
        if built_in or type(effect) is Clusters:
            continue
        check = _field_fault if len(effect.known()) > 1 else _grouped_fault
        if fault := _take_fault(effect) or check(effect, by_gpboost):
            raise ValueError(f"effects ({name}) cannot be estimated as it is described: {fault}")


def _take_fault(effect: Effect) -> str | None:
    rows = np.sort(np.random.default_rng(0).permutation(len(effect))[: len(effect) // 2 + 1][:200])
    covariance = Covariance(_VARIANCE, *(value or 1.0 for value in effect.known()[1:]))
    fault = (
        "take(rows) must give the same effect on those rows, so cut every array that root() uses"
    )
    # A field's root on all the rows is costly, and only approximate.
    whole = None if covariance.range else _root(effect, covariance)[rows]
    try:
        part = _root(effect.take(rows), covariance)
    except (ValueError, IndexError) as error:
        return f"{fault} ({error})"
    return None if part.shape[0] == len(rows) and (whole is None or _agree(part, whole)) else fault


def _grouped_fault(effect: Effect, by_gpboost: bool) -> str | None:
    root, deviation = _root(effect, Covariance(_VARIANCE)), np.sqrt(_VARIANCE)
    if effect.constant_in_blocks and not _agree(root, indicator(effect.blocks, deviation)):
        return (
            "root() is not one intercept of the given variance per block, as constant_in_blocks "
            "says; set that to False, and describe the effect in gpboost_arguments()"
        )
    if fault := _undescribed(effect):
        return fault if by_gpboost else None
    term = read_arguments(effect)
    if not isinstance(term, GroupedTerm):
        return "gpboost_arguments() gives a field, so known() must give a variance and a range"
    values = deviation * (1.0 if term.covariate is None else term.covariate)
    if not _agree(root, indicator(term.groups, values)):
        return "root() and gpboost_arguments() give different covariances; override both alike"
    return _factors_fault(_block_samples(effect)[0], Covariance(_VARIANCE))


def _field_fault(effect: Effect, by_gpboost: bool) -> str | None:
    if effect.constant_in_blocks:
        return "it has a range, so constant_in_blocks must be False"
    if fault := _undescribed(effect):
        return fault if by_gpboost else None
    # Only within blocks, since a root may leave out the covariance between them.
    for sample in _block_samples(effect):
        arguments = read_arguments(sample)
        if isinstance(arguments, GroupedTerm):
            return "known() gives a range, but gpboost_arguments() has no gp_coords"
        distances = pdist(arguments["gp_coords"])
        covariance = Covariance(_VARIANCE, float(distances.mean()) if distances.any() else 1.0)
        if fault := _likelihood_fault(sample, covariance) or _factors_fault(sample, covariance):
            return fault
    return None


def _undescribed(effect: Effect) -> str | None:
    try:
        effect.gpboost_arguments()
    except (NotImplementedError, AttributeError) as error:
        return f"gpboost_arguments() raised {error!r}; define it, or pass a Generator of your own"
    return None


def _likelihood_fault(sample: Effect, covariance: Covariance) -> str | None:
    """Whether GPBoost gives some Gaussian labels the likelihood that the root does."""
    root = _root(sample, covariance).toarray()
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


def _factors_fault(sample: Effect, covariance: Covariance) -> str | None:
    factors = sample.factors(covariance)
    both = side_by_side([factors.new, factors.shared], len(sample))
    if _agree(both, _root(sample, covariance)):
        return None
    return "root() and factors() give different covariances within a block; override both alike"


def _block_samples(effect: Effect) -> list[Effect]:
    """The effect on some rows of one block, for each of the largest blocks."""
    rng = np.random.default_rng(0)
    largest = np.argsort(-np.bincount(effect.blocks), kind="stable")[:_SAMPLED_BLOCKS]
    members = (rng.permutation(np.flatnonzero(effect.blocks == block)) for block in largest)
    return [effect.take(np.sort(rows[:_SAMPLED_ROWS])) for rows in members if len(rows)]


def _root(effect: Effect, covariance: Covariance) -> sparse.csr_array:
    return sparse.csr_array(effect.root(covariance))


def _agree(first: sparse.csr_array, second: sparse.csr_array) -> bool:
    """Whether two roots have one covariance, judged by its products with random vectors."""
    probes = np.random.default_rng(0).normal(size=(first.shape[0], 4))

    def product(root: sparse.csr_array) -> Floats:
        return root @ (root.T @ probes)

    one, other = product(first), product(second)
    return bool(np.abs(one - other).max() <= _TOLERANCE * np.abs(one).max())
