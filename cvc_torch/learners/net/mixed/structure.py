"""Whether an effect is one of the two kinds that a mixed net can integrate out."""

from typing import Protocol, runtime_checkable

import numpy as np

from cvc_torch.effects.base import Covariance, Effect
from cvc_torch.effects.kernels import Kernel
from cvc_torch.effects.spatial import Spatial
from cvc_torch.families import Family, on_arrays
from cvc_torch.inputs import Floats
from cvc_torch.nn.softmax import is_softmax

# Not 1, so that a root which takes the variance for a standard deviation is found out.
_TRIAL_VARIANCE = 2.0
# A field is compared with its kernel on this many rows around each of a few places.
_PATCH_ROWS, _PATCHES = 64, 8


@runtime_checkable
class Field(Protocol):
    """An effect whose correlation is a kernel of the distance between the rows' points."""

    points: Floats
    kernel: type[Kernel]


def check_effect(effect: Effect, family: Family) -> None:
    """Raise unless training would give the effect the covariance that its root does."""
    name = type(effect).__name__
    if effect.constant_in_blocks:
        kind, agrees = "one intercept per block", _is_intercept(effect)
    elif not isinstance(effect, Field):
        raise TypeError(
            "mixed=True needs effects that are constant in blocks or have points and a "
            f"kernel, got {name}; use mixed=False"
        )
    elif is_softmax(family):
        raise ValueError(
            f"mixed=True has no field for family={family.name!r}, got {name}; use Clusters of "
            "the regions, mixed=False, or family='bernoulli' for two classes"
        )
    else:
        # The root of a Spatial is made from its kernel, and is costly.
        kind = "a field with its kernel"
        agrees = type(effect).root is Spatial.root or _is_field(effect)
    if not agrees:
        raise TypeError(
            f"mixed=True would train {name} as {kind}, but its root gives another covariance; "
            "use mixed=False"
        )


def _is_intercept(effect: Effect) -> bool:
    """Two covariances that differ anywhere give different products with a random vector."""
    if len(effect.known()) != 1:
        return False
    root = effect.root(Covariance(_TRIAL_VARIANCE))
    probe = np.random.default_rng(0).normal(size=len(effect))
    expected = _TRIAL_VARIANCE * np.bincount(effect.blocks, probe)[effect.blocks]
    return np.allclose(root @ (root.T @ probe), expected, atol=1e-4)


def _is_field(effect: Effect) -> bool:
    """Compares every row's variance, and the covariances of neighbours in one block."""
    assert isinstance(effect, Field)
    if len(effect.known()) != 2:
        return False
    points, rng = effect.points, np.random.default_rng(0)
    reach = float(np.linalg.norm(points.std(0))) or 1.0
    root = effect.root(Covariance(_TRIAL_VARIANCE, reach))
    if not np.allclose(root.multiply(root).sum(1), _TRIAL_VARIANCE, rtol=0.01):
        return False
    for centre in rng.integers(len(effect), size=_PATCHES):
        block = np.flatnonzero(effect.blocks == effect.blocks[centre])
        nearest = np.linalg.norm(points[block] - points[centre], axis=1).argsort()
        rows = block[nearest[:_PATCH_ROWS]]
        distances = np.linalg.norm(points[rows, None] - points[rows], axis=-1)
        # At a range like the patch's own size, the kernel's shape shows.
        reach = float(distances.mean()) or 1.0
        root = effect.take(rows).root(Covariance(_TRIAL_VARIANCE, reach))
        expected = _TRIAL_VARIANCE * on_arrays(effect.kernel.correlation, distances / reach)
        if not np.allclose((root @ root.T).toarray(), expected, atol=0.02):
            return False
    return True
