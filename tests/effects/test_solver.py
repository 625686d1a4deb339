import numpy as np
import pytest

from cvc_torch.effects.base import side_by_side
from cvc_torch.effects.partitions import indicator
from cvc_torch.effects.solver import solve_effects


@pytest.mark.parametrize(
    ("levels", "nested"),
    [(5, False), (150, True), (150, False)],
    ids=["small", "blocks", "crossed"],
)
@pytest.mark.parametrize("each_column", [False, True])
def test_solves_as_a_dense_matrix_does(levels, nested, each_column):
    rng = np.random.default_rng(0)
    first = rng.integers(levels, size=600)
    second = first // 3 if nested else rng.integers(levels, size=600)
    root = side_by_side([indicator(first, rng.normal(size=600)), indicator(second, 2.0)], 600)
    weights, right = rng.random((600, 3 if each_column else 1)), rng.normal(size=(root.shape[1], 3))
    found = solve_effects(root, weights, right)
    np.testing.assert_allclose(found + root.T @ (weights * (root @ found)), right, atol=1e-6)
