"""Partitions of the rows, each given as a code 0, 1, ... for every row."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cvc_torch.inputs import Floats, Rows


def indicator(codes: Rows, values: Any = 1.0) -> sparse.csr_array:
    """The matrix with `values` at (row, code of that row)."""
    data = np.broadcast_to(values, codes.shape).astype(np.float64)
    shape = (len(codes), int(codes.max(initial=-1)) + 1)
    return sparse.csr_array((data, codes, np.arange(len(codes) + 1)), shape=shape)


def intersect(*partitions: Rows) -> Rows:
    """Codes that are equal for two rows only if they are equal in every partition."""
    codes = partitions[0]
    for other in partitions[1:]:
        codes = pd.factorize(codes * (other.max() + 1) + other)[0]
    return codes


def rows_by_block(blocks: Rows) -> list[Rows]:
    """The rows of block 0, of block 1, and so on."""
    return np.split(np.argsort(blocks, kind="stable"), np.bincount(blocks).cumsum()[:-1])


def within_clusters(points: Floats, blocks: Rows) -> Floats:
    """Each point less its cluster's mean."""
    return points - (indicator(blocks).T @ points / np.bincount(blocks)[:, None])[blocks]


def group_means(values: Floats, codes: Rows, count: int = 0) -> Floats:
    """The mean of the values (n, ...) under each code below `count` or in use; NaN for none."""
    sizes = np.bincount(codes, minlength=count)
    totals = np.zeros((len(sizes), *values.shape[1:]))
    np.add.at(totals, codes, values)
    return (totals.T / np.where(sizes, sizes, np.nan)).T
