"""Checking that the ways in which a user's effect describes itself give one covariance.

`root` defines a term. Draws come from `factors`, folds use `take`, and likelihoods trust
`constant_in_blocks` or the kernel. A subclass can change one of these and inherit the others.
"""

from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from cvc_torch.effects.base import Covariance, Effect, side_by_side
from cvc_torch.effects.kernels import Kernel
from cvc_torch.effects.partitions import indicator
from cvc_torch.families import on_arrays
from cvc_torch.inputs import Floats

# A trial variance of 1 would hide a root that mistakes it for a standard deviation.
TRIAL_VARIANCE = 2.5
# Samples are so small that approximations by neighbours are exact.
_SAMPLED_ROWS, _SAMPLED_BLOCKS = 16, 3
# A field is compared with its kernel on this many rows around each of a few places.
_PATCH_ROWS, _PATCHES = 64, 8
_TOLERANCE = 1e-3


@runtime_checkable
class HasKernel(Protocol):
    """A term whose correlation is a kernel of the distance between the rows' points."""

    points: Floats
    kernel: type[Kernel]


def is_built_in(term: Effect) -> bool:
    """Whether the term's class and any kernel are the library's own, and so need no check."""
    return _is_ours(type(term)) and (not isinstance(term, HasKernel) or _is_ours(term.kernel))


def root_is_as_declared(term: Effect) -> bool:
    """Whether the root is that of the intercept, library's slope or kernel that the term claims."""
    if is_built_in(term):
        return True
    if term.is_random_intercept:
        intercepts = indicator(term.blocks, np.sqrt(TRIAL_VARIANCE))
        return not term.has_range and same_covariance(
            sparse_root(term, Covariance(TRIAL_VARIANCE)), intercepts
        )
    if not (term.has_range and isinstance(term, HasKernel)):
        return False
    # Our own roots are made from the kernel, and are costly.
    return _is_ours(type(term).root) or _follows_kernel(term)


def own_fault(term: Effect) -> str | None:
    """How `take` or `constant_in_blocks` contradicts the root, if either does."""
    if fault := _take_fault(term):
        return fault
    if not term.is_random_intercept or root_is_as_declared(term):
        return None
    if term.has_range:
        return "it has a range, so constant_in_blocks must be False"
    return (
        "root() is not one intercept of the given variance per block, as constant_in_blocks "
        "says; set that to False, and describe the effect in gpboost_arguments()"
    )


def factors_fault(sample: Effect, covariance: Covariance) -> str | None:
    """A sentence if `factors` contradicts the root on these rows of one block."""
    factors = sample.factors(covariance)
    both = side_by_side([factors.new, factors.shared], len(sample))
    if same_covariance(both, sparse_root(sample, covariance)):
        return None
    return "root() and factors() give different covariances within a block; override both alike"


def block_samples(term: Effect) -> list[Effect]:
    """The term on some rows of one block, for each of the largest blocks."""
    rng = np.random.default_rng(0)
    largest = np.argsort(-np.bincount(term.blocks), kind="stable")[:_SAMPLED_BLOCKS]
    members = (rng.permutation(np.flatnonzero(term.blocks == block)) for block in largest)
    return [term.take(np.sort(rows[:_SAMPLED_ROWS])) for rows in members if len(rows)]


def sparse_root(term: Effect, covariance: Covariance) -> sparse.csr_array:
    """The term's root, in whichever format a subclass gives it."""
    return sparse.csr_array(term.root(covariance))


def same_covariance(first: sparse.csr_array, second: sparse.csr_array) -> bool:
    """Whether two roots have one covariance, judged by its products with random vectors."""
    probes = np.random.default_rng(0).normal(size=(first.shape[0], 4))
    one, other = (root @ (root.T @ probes) for root in (first, second))
    return bool(np.abs(one - other).max() <= _TOLERANCE * np.abs(one).max())


def _is_ours(definition: Any) -> bool:
    return definition.__module__.startswith("cvc_torch.")


def _take_fault(term: Effect) -> str | None:
    rows = np.sort(np.random.default_rng(0).permutation(len(term))[: len(term) // 2 + 1][:200])
    covariance = replace(term.parameters_with(TRIAL_VARIANCE), variance=TRIAL_VARIANCE)
    fault = (
        "take(rows) must give the same effect on those rows, so cut every array that root() uses"
    )
    # A field's root on all the rows is costly, and only approximate.
    whole = None if term.has_range else sparse_root(term, covariance)[rows]
    try:
        part = sparse_root(term.take(rows), covariance)
    except (ValueError, IndexError) as error:
        return f"{fault} ({error})"
    agrees = part.shape[0] == len(rows) and (whole is None or same_covariance(part, whole))
    return None if agrees else fault


def _follows_kernel(field: Effect) -> bool:
    """Compares every row's variance, and the covariances of neighbours in one block."""
    assert isinstance(field, HasKernel)
    points, rng = field.points, np.random.default_rng(0)
    spread = float(np.linalg.norm(points.std(axis=0))) or 1.0
    root = sparse_root(field, Covariance(TRIAL_VARIANCE, spread))
    if not np.allclose(root.power(2).sum(axis=1), TRIAL_VARIANCE, rtol=0.01):
        return False
    for centre in rng.integers(len(field), size=_PATCHES):
        block = np.flatnonzero(field.blocks == field.blocks[centre])
        rows = block[cdist(points[[centre]], points[block])[0].argsort()[:_PATCH_ROWS]]
        distances = cdist(points[rows], points[rows])
        # At a range like the patch's own size, the kernel's shape shows.
        size = float(distances.mean()) or 1.0
        root = sparse_root(field.take(rows), Covariance(TRIAL_VARIANCE, size))
        expected = on_arrays(field.kernel.correlation, distances / size)
        if not np.allclose((root @ root.T).toarray() / TRIAL_VARIANCE, expected, atol=0.01):
            return False
    return True
