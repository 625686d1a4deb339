"""Nested partitions of the rows into compact regions, by Ward's criterion.

Merging regions of m and m' rows whose centres lie d apart costs m m' d² / (m + m'). Each round
makes the cheapest merges all at once, so the work grows as n log n.
"""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from cvc_torch.inputs import Floats, Rows

_NEIGHBOURS, _MERGING_SHARE = 6, 0.2
# Of partitions into more regions than this, one is kept each time that their number halves.
_ALL_KEPT_BELOW = 64


def nested_regions(points: Floats) -> list[Rows]:
    """Codes for the rows, from a region for each distinct place to as few as two regions."""
    places, codes = np.unique(points, axis=0, return_inverse=True)
    codes, rng = codes.ravel(), np.random.default_rng(0)
    centres, sizes = places - places.mean(axis=0), np.bincount(codes).astype(np.float64)
    partitions, last_kept = [codes], len(sizes)
    while len(sizes) > 2:
        merged = _cheapest_merges(centres, sizes, rng)
        totals = np.bincount(merged, sizes).astype(np.float64)
        centres = np.column_stack([np.bincount(merged, sizes * x) / totals for x in centres.T])
        codes, sizes = merged[codes], totals
        if len(sizes) <= max(_ALL_KEPT_BELOW, last_kept / 2):
            partitions.append(codes)
            last_kept = len(sizes)
    return partitions


def _cheapest_merges(centres: Floats, sizes: Floats, rng: np.random.Generator) -> Rows:
    """The code of each region once the cheapest have joined their best neighbours."""
    count = len(sizes)
    distances, near = KDTree(centres).query(centres, min(_NEIGHBOURS + 1, count))
    costs = distances**2 / (1 / sizes[:, None] + 1 / sizes[near])
    # On a lattice, tied costs would chain whole lines of places together.
    costs *= rng.uniform(0.95, 1.05, costs.shape)
    costs[near == np.arange(count)[:, None]] = np.inf
    merging = np.argsort(costs.min(axis=1), kind="stable")[: math.ceil(_MERGING_SHARE * count)]
    partners = near[merging, costs[merging].argmin(axis=1)]
    links = sparse.coo_array((np.ones(len(merging)), (merging, partners)), shape=(count, count))
    return connected_components(sparse.csr_matrix(links), directed=False)[1].astype(np.intp)
