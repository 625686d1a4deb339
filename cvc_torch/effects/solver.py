"""Solving (I + Rᵀ W R) x = b for a sparse root R, directly if that is cheap.

Otherwise conjugate gradients solve it, with the diagonal as the preconditioner.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from cvc_torch.exceptions import FitError
from cvc_torch.inputs import Floats

_TOLERANCE = 1e-9
_MAX_ITERATIONS = 5000
# With rows this narrow, forming Rᵀ W R once is cheaper than multiplying by R at every step.
_NARROW_ROW = 16
_SMALL_BLOCK = 32
# Up to this many multiplications, a dense solve costs less than the overhead of iterating.
_DIRECT_WORK = 4_000_000
# Beside larger entries, rounding would lose the identity that keeps the matrix regular.
_LARGEST_ENTRY = 1e10


def solve_effects(root: sparse.csr_array, weights: Floats, right: Floats) -> Floats:
    """x of shape (q, m) for `right` (q, m); `weights` is (n, 1), or (n, m) for one W per column."""
    if weights.shape[1] == 1 and root.shape[0] * root.shape[1] ** 2 <= _DIRECT_WORK:
        dense = root.toarray()
        matrix = np.eye(root.shape[1]) + dense.T @ (weights * dense)
        if matrix.max(initial=0) < _LARGEST_ENTRY:
            return np.linalg.solve(matrix, right)
    transposed = root.T
    diagonal = 1 + transposed.power(2) @ weights
    gram = None
    if weights.shape[1] == 1 and root.nnz <= _NARROW_ROW * root.shape[0]:
        gram = transposed @ (sparse.diags_array(weights[:, 0]) @ root)
        if gram.shape[0] and gram.max() < _LARGEST_ENTRY and _has_small_blocks(gram):
            matrix = sparse.csc_array(gram + sparse.eye_array(gram.shape[0]))
            return splu(matrix, "NATURAL", diag_pivot_thresh=0, panel_size=1).solve(right)

    solution, residual = np.zeros_like(right), right.copy()
    direction = residual / diagonal
    squared_norm = _column_dots(residual, direction)
    target = _TOLERANCE**2 * squared_norm
    for _ in range(_MAX_ITERATIONS):
        moving = squared_norm > target
        if not moving.any():
            return solution
        spread = transposed @ (weights * (root @ direction)) if gram is None else gram @ direction
        product = direction + spread
        length = _ratio(squared_norm, _column_dots(direction, product), moving)
        solution += length * direction
        residual -= length * product
        scaled = residual / diagonal
        squared_norm, previous = _column_dots(residual, scaled), squared_norm
        direction = scaled + _ratio(squared_norm, previous, moving) * direction
    raise FitError(
        "the equations for the random effects did not converge: their variances are too large "
        "beside the noise"
    )


def _has_small_blocks(gram: sparse.csc_array) -> bool:
    """Whether the unknowns fall into small independent sets, so that a factor stays sparse."""
    return np.bincount(connected_components(gram, directed=False)[1]).max() <= _SMALL_BLOCK


def _column_dots(first: Floats, second: Floats) -> Floats:
    return np.einsum("ij,ij->j", first, second)


def _ratio(top: Floats, bottom: Floats, moving: np.ndarray) -> Floats:
    return np.divide(top, bottom, out=np.zeros_like(top), where=moving)
