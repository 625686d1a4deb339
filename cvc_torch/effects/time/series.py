"""The process with correlation exp(−|s − t| / range), which is AR(1) at any spacing of its times.

It is Markov, so its root is sparse and its precision tridiagonal, and nothing here is n × n.
"""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import lapack

from cvc_torch import tuning
from cvc_torch.inputs import Floats, Rows

_NEGLIGIBLE = 1e-10
_MOST_BINS, _FEWEST_BINS, _BINS_PER_STEP = 20_000, 24, 4
_FEWEST_OF_A_SERIES, _ROWS_PER_STRETCH = 4, 20
_SIGNAL_SHARES = np.array([0.03, 0.1, 0.25, 0.45, 0.65, 0.8, 0.9, 0.97, 0.998])


def series_root(times: Floats, scale: float) -> sparse.csr_array:
    """R with R Rᵀ the correlation, exactly, and at most log₂ n entries in a row.

    The middle time is drawn first, then the middle of each half given its two ends, and so on. With
    the ends at distances a and b, in ranges, the new part of a draw has the variance
    (1 − e^−2a)(1 − e^−2b) / (1 − e^−2(a+b)). It fades towards each end as a hyperbolic sine.
    """
    distinct, inverse = np.unique(times, return_inverse=True)
    padded = np.concatenate([[-np.inf], distinct / scale, np.full(len(distinct) + 1, np.inf)])
    places, levels = np.arange(1, len(distinct) + 1), []
    for step in 2 ** np.arange(len(distinct).bit_length()):
        pairs, rest = np.divmod(places, 2 * step)
        middles = (2 * pairs + 1) * step
        inside = (rest > 0) & (middles <= len(distinct))
        own, middle = places[inside], middles[inside]
        here, centre = padded[own], padded[middle]
        left, right = padded[middle - step], padded[middle + step]
        variance = _new_share(centre - left) * _new_share(right - centre) / _new_share(right - left)
        end = np.where(own < middle, left, right)
        values = np.sqrt(variance) * np.exp(-abs(here - centre)) * _new_share(here - end)
        values /= _new_share(centre - end)
        kept = values > _NEGLIGIBLE
        entries = (values[kept], (own[kept] - 1, pairs[inside][kept]))
        levels.append(sparse.coo_array(entries, shape=(len(places), pairs[inside].max() + 1)))
    return sparse.csr_array(sparse.hstack(levels, format="csr")[inverse])


def fit_range(times: Floats, residuals: Floats, series: Rows | None = None) -> float:
    """The longest range that the residuals (n, k) clearly show, or 0 if they show none.

    The likelihood of one process plus noise is ruled by the shortest lags. A weak but slow part
    matters more to the folds, so it is looked for again in the means of ever longer bins.

    Args:
        series: For independent series with one range, such as stations have, that of each row.
    """
    series = np.zeros(len(times), np.intp) if series is None else series
    places = pd.Series(times).groupby(series).rank(method="dense").to_numpy(np.intp) - 1
    found, width = 0.0, 1
    while True:
        bins = np.unique(series * len(times) + places // width, return_inverse=True)[1]
        counts = np.bincount(bins)[:_MOST_BINS]
        owners, centres, *means = (
            np.bincount(bins, v)[:_MOST_BINS] / counts for v in (series, times, *residuals.T)
        )
        lags = np.where(np.diff(owners), np.inf, np.diff(centres))
        too_few = np.isfinite(lags).sum() < (_FEWEST_OF_A_SERIES - 1) * (1 + np.isinf(lags).sum())
        if too_few or (width > 1 and len(counts) < _FEWEST_BINS):
            return found
        columns = np.column_stack(means)
        columns = columns[:, np.ptp(columns, axis=0) > 1e-12 * abs(columns).max()]
        if not columns.size:
            return found
        spacing = float(np.median(lags[np.isfinite(lags)]))
        ranges = spacing * 2 ** np.arange(-1, np.log2(np.ptp(centres) / spacing), 0.5)
        values = [_log_likelihood(lags, columns, counts, own) for own in (*ranges, found)]
        best = float(ranges[np.argmax(values[:-1])])
        # Means of bins are smoother than the process, which can pass for a somewhat longer range.
        longer = width == 1 or best > max(4 * found, spacing)
        if longer and max(values) - values[-1] > (
            tuning.CLEAR_GAIN if width == 1 else tuning.CLEAR_SLOW_GAIN
        ):
            found = best
        width *= _BINS_PER_STEP


def fit_own_range(times: Floats, residuals: Floats, series: Rows) -> float:
    """The range of what each series has of its own, apart from its level and a common course."""
    own = pd.DataFrame(residuals)
    # A common course is known only where the rows of several series can be averaged.
    stretches = pd.Series(times).rank(method="min").to_numpy() // _ROWS_PER_STRETCH
    for groups in (series, stretches, series):
        own -= own.groupby(groups).transform("mean")
    return fit_range(times, own.to_numpy(), series)


def _new_share(distances: Floats) -> Floats:
    """The share of the variance that a value this many ranges away leaves open."""
    return -np.expm1(-2 * np.abs(distances))


def _log_likelihood(lags: Floats, columns: Floats, counts: np.ndarray, scale: float) -> float:
    """The restricted likelihood of an average column, at the best share s of signal.

    The covariance is s K + N, with N the noise of a mean. With M = K⁻¹ + s N⁻¹, its inverse is
    N⁻¹ − s N⁻¹ M⁻¹ N⁻¹, and its determinant |K| |N| |M|.
    """
    lagged = np.exp(-lags / scale) if scale else np.zeros(len(lags))
    fresh = (1 - lagged**2).clip(min=1e-8)
    diagonal = np.append(1, 1 / fresh) + np.append(lagged**2 / fresh, 0)
    data = np.column_stack([np.ones(len(counts)), columns - columns.mean(axis=0)])
    shares = _SIGNAL_SHARES[:, None]
    weights = counts / (counts.mean() * (1 - shares))
    weighted = weights[..., None] * data
    # The matrices of all the shares are solved as one, with zeros between them.
    beside = np.tile(np.append(-lagged / fresh, 0), len(shares))[:-1]
    pivots, _, solved, _ = lapack.dptsv(
        (diagonal + shares * weights).ravel(), beside, weighted.reshape(-1, data.shape[1])
    )
    gram = weighted.swapaxes(1, 2) @ (data - shares[..., None] * solved.reshape(weighted.shape))
    squares = gram.diagonal(0, 1, 2)[:, 1:] - gram[:, 0, 1:] ** 2 / gram[:, :1, 0]
    misfit = len(lags) * np.log(squares.clip(min=1e-300)).mean(axis=1)
    determinant = np.log(fresh).sum() + np.log(pivots.reshape(weights.shape) / weights).sum(axis=1)
    return float(np.max(-(misfit + determinant + np.log(gram[:, 0, 0])) / 2))
