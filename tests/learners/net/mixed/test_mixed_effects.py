"""Which effects a mixed net accepts."""

import numpy as np
import pytest
from scipy import sparse
from torch import nn

import cvc_torch as cvc
from cvc_torch.effects.base import Covariance
from cvc_torch.effects.partitions import indicator

RNG = np.random.default_rng(0)
X, COORDS, GROUPS = RNG.normal(size=(120, 2)), RNG.random((120, 2)), np.arange(120) // 6


def check(effect, family=cvc.Gaussian()):  # noqa: B008
    learner = cvc.NetLearner(lambda: nn.Linear(2, family.widths[0]), mixed=True)
    return learner.check(cvc.Problem(X, family, (effect,)))


def clusters_with(root):
    return type("Custom", (cvc.Clusters,), {"root": root})(GROUPS)


def field_with(root):
    return type("Custom", (cvc.Spatial,), {"root": root})(COORDS, block_size=0.5)


def stretched(self, covariance):
    field = self.take(np.arange(len(self)))
    field.points = self.points * [1, 3]
    return cvc.Spatial.root(field, covariance)


@pytest.mark.parametrize(
    "effect",
    [
        clusters_with(lambda e, c: indicator(e.blocks, c.variance**0.5 * X[:, 0])),
        clusters_with(lambda e, c: indicator(e.blocks, c.variance)),
        clusters_with(lambda e, c: indicator(e.blocks // 2, c.variance**0.5)),
        clusters_with(lambda e, c: indicator(e.blocks, c.variance**0.5 * (np.arange(120) != 77))),
        field_with(stretched),
        field_with(lambda e, c: sparse.diags_array(e.points[:, 0]) @ cvc.Spatial.root(e, c)),
        field_with(lambda e, c: cvc.Spatial.root(e, Covariance(c.variance, 2 * c.range))),
    ],
    ids=["slope", "scale", "coarser", "one row", "anisotropic", "weighted", "range"],
)
def test_an_effect_whose_root_says_otherwise_is_refused(effect):
    with pytest.raises(TypeError, match=r"would train Custom as.*mixed=False"):
        check(effect)


@pytest.mark.parametrize(
    "effect",
    [
        clusters_with(lambda e, c: -cvc.Clusters.root(e, c)),
        field_with(lambda e, c: -cvc.Spatial.root(e, c)),
    ],
)
def test_another_root_of_the_same_covariance_is_accepted(effect):
    assert check(effect) == []


def test_an_effect_of_neither_kind_is_refused():
    effect = type("Slope", (cvc.Clusters,), {"constant_in_blocks": False})(GROUPS)
    with pytest.raises(TypeError, match=r"would train Slope as.*use mixed=False"):
        check(effect)


def test_a_field_for_classes_says_what_to_use():
    with pytest.raises(ValueError, match=r"no field.*use Clusters of the regions"):
        check(cvc.Spatial(COORDS, block_size=0.5), cvc.Categorical(classes=range(3)))
