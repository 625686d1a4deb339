"""A sparse matrix R with R Rᵀ = K − c within each region and 0 between regions.

K is a field's correlation and c a constant. A large region takes K ≈ L Lᵀ + D, where L is a
pivoted Cholesky factor and the diagonal D restores the variances, so nothing is n × n.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from cvc_torch.effects.partitions import rows_by_block
from cvc_torch.effects.space.geometry import halves
from cvc_torch.inputs import Floats, Rows

Correlation = Callable[[Floats], Floats]

# Regions of up to this many rows are factored exactly, and larger ones to at most this rank.
MAX_RANK = 512
# A share of the variance too small to keep.
_NEGLIGIBLE = 1e-7
# If more of the variance than this is beyond the rank, the range is short, and a region is halved.
_MAX_RESIDUAL = 0.1


def field_root(
    points: Floats,
    blocks: Rows,
    correlation: Correlation,
    offset: float = 0.0,
    *,
    most_rows: int | None = None,
    max_rank: int = MAX_RANK,
) -> sparse.csr_array:
    """R with R Rᵀ = correlation − offset within blocks (negative eigenvalues clipped), else 0.

    A block of over `most_rows` is cut into patches of neighbours, which are left independent.
    """
    pieces = [
        piece
        for block in rows_by_block(blocks)
        for rows in _patches(points, block, most_rows or len(block))
        for piece in _factor(points, rows, correlation, offset, max_rank)
    ]
    order = np.argsort(np.concatenate([rows for rows, _ in pieces]))
    return sparse.csr_array(sparse.block_diag([root for _, root in pieces], format="csr")[order])


def _patches(points: Floats, rows: Rows, most_rows: int) -> Iterator[Rows]:
    if len(rows) <= most_rows:
        yield rows
    else:
        for half in halves(points[rows]):
            yield from _patches(points, rows[half], most_rows)


def _factor(
    points: Floats, rows: Rows, correlation: Correlation, offset: float, max_rank: int
) -> Iterator[tuple[Rows, sparse.coo_array]]:
    region = points[rows]
    if len(rows) <= max_rank:
        yield rows, sparse.coo_array(_clipped_root(correlation(cdist(region, region)) - offset))
        return
    low_rank, residual = _pivoted_cholesky(region, correlation, max_rank)
    if residual.mean() > _MAX_RESIDUAL:
        for half in halves(region):
            yield from _factor(points, rows[half], correlation, offset, max_rank)
        return
    # The covariance less the offset lies in the span of the factor and a column of ones.
    basis, triangle = np.linalg.qr(np.column_stack([low_rank, np.ones(len(rows))]))
    signs = np.append(np.ones(low_rank.shape[1]), -offset)
    root = sparse.coo_array(basis @ _clipped_root(triangle * signs @ triangle.T))
    if residual.max() > _NEGLIGIBLE:
        root = sparse.hstack([root, sparse.diags_array(np.sqrt(residual))])
    yield rows, root


def _clipped_root(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    kept = values > _NEGLIGIBLE
    return vectors[:, kept] * np.sqrt(values[kept])


def _pivoted_cholesky(
    points: Floats, correlation: Correlation, max_rank: int
) -> tuple[Floats, Floats]:
    """A factor of at most `max_rank`, and the variance that it leaves at each point."""
    columns = np.empty((max_rank, len(points)))
    residual = np.ones(len(points))
    rank = 0
    while rank < max_rank and residual.max() > _NEGLIGIBLE:
        pivot = residual.argmax()
        column = correlation(cdist(points[pivot, None], points)[0])
        columns[rank] = (column - columns[:rank, pivot] @ columns[:rank]) / np.sqrt(residual[pivot])
        residual = (residual - columns[rank] ** 2).clip(min=0)
        rank += 1
    return columns[:rank].T, residual
