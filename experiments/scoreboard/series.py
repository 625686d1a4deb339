"""The designs in time. The truth is the fold models' loss on the series' continuation."""

from functools import partial

import numpy as np
import pandas as pd
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor

import cvc_torch as cvc
from experiments.scoreboard import real
from experiments.scoreboard.design import Data, Design, Sample
from experiments.scoreboard.simulated import CLASSES, FEATURES, FUTURE_ROWS, labels, net


def process(rng, times, reach, columns=1):
    """Independent AR(1) series of variance 1 at these sorted times, shape (n, columns)."""
    kept = np.exp(-np.diff(times, prepend=-np.inf) / reach)
    values = np.sqrt(1 - kept**2)[:, None] * rng.normal(size=(len(times), columns))
    for row in range(1, len(times)):
        values[row] += kept[row] * values[row - 1]
    return values


def even(rng, n, reach=8, features=8, family="gaussian"):
    """A row at each step. The features change more slowly than the errors."""
    times = np.arange(n)
    X = process(rng, times, 2 * reach, features)
    return X, labels(rng, X, 1.5 * process(rng, times, reach)[:, 0], family), times


def uneven(rng, n):
    """Days drawn at random, with ties, and a month without rows now and then."""
    days = np.floor(np.cumsum(rng.exponential(0.7, n) + 30 * (rng.random(n) < 0.003)))
    X = process(rng, days, 10, 8) + 0.2 * rng.normal(size=(n, 8))
    y = labels(rng, X, 1.5 * process(rng, days, 5)[:, 0], "gaussian")
    return X, y, np.datetime64("2020-01-01") + days.astype("m8[D]")


def seasonal(rng, n):
    """A cycle that the trees can learn from its phase, but a linear model cannot."""
    X, y, times = even(rng, n, reach=4, features=5)
    phase = times % 250 / 250
    return np.column_stack([X, phase]), y + 2 * np.cos(2 * np.pi * phase), times


def classes(rng, n):
    times = np.arange(n)
    X = process(rng, times, 12, FEATURES)
    logits = 1.5 * X[:, :CLASSES] + 1.5 * process(rng, times, 8, CLASSES)
    return X, (logits + rng.gumbel(size=logits.shape)).argmax(axis=1), times


def independent(rng, n):
    X = process(rng, np.arange(n), 16, 8)
    return X, labels(rng, X, 0, "gaussian"), np.arange(n)


def continued(draw, learner, rows=1000):
    """A design's `draw`: a series, its continuation, and a later stretch of the first length."""

    def sample(index, folder):
        X, y, times = draw(np.random.default_rng(index), 2 * rows + FUTURE_ROWS)
        parts = np.split(np.arange(len(y)), [rows, rows + FUTURE_ROWS])
        return Sample({"A": learner}, *(Data(X[p], y[p], [cvc.Temporal(times[p])]) for p in parts))

    return sample


def stations(index, folder, count=20, days=100, later=1000):
    """The same stations on later days. All of them share each day's weather and error."""
    rng = np.random.default_rng(index)
    day, station = np.divmod(np.arange(count * (2 * days + later)), count)
    every = np.arange(day.max() + 1)
    X = process(rng, every, 3, 6)[day] + 0.3 * rng.normal(size=(len(day), 6))
    traits = rng.normal(size=(count, 2))[station]
    y = labels(rng, X, traits[:, 0] + process(rng, every, 1.5)[day, 0], "gaussian")

    def data(rows):
        effects = [cvc.Temporal(day[rows]), cvc.Clusters(station[rows], shared=True)]
        return Data(np.column_stack([X, traits])[rows], y[rows], effects)

    parts = np.split(np.arange(len(y)), [count * days, count * (days + later)])
    return Sample({"A": _forest}, *map(data, parts), all_effects=data(slice(None)).effects)


def later_part(name, rows, later, family, learner, **options):
    """Windows of a real series, at even steps, each against the rows that follow it."""
    needs, samples = f"tables/{name}", 8

    def draw(index, folder):
        table, times = real.read_table(folder / needs), pd.read_csv(folder / needs)["time"]
        start = index % samples * (len(times) - rows - later) // (samples - 1)
        old, new = np.split(np.arange(start, start + rows + later), [rows])
        X, effects = real.standardised(table.X, old, new), [times[old], times[new]]
        y, effects = [table.y[old], table.y[new]], [[cvc.Temporal(own)] for own in effects]
        return Sample({"A": learner(X[0].shape[1:], 1)}, *map(Data, X, y, effects))

    return Design(draw, False, samples, family, needs=needs, **options)


_forest = ExtraTreesRegressor(15, min_samples_leaf=2)
_near = KNeighborsRegressor()
_REALS = {"family": "gaussian"}
SIMULATED = {
    "series": Design(continued(even, _near), True, **_REALS),
    "series_linear": Design(continued(even, LinearRegression(), 400), True, 100, **_REALS),
    "series_seasonal": Design(continued(seasonal, _forest), True, **_REALS),
    "series_no_leak": Design(continued(independent, _near), True, **_REALS),
    "series_uneven": Design(continued(uneven, _forest), False, **_REALS),
    "series_slow": Design(continued(partial(even, reach=30), _near), False, **_REALS),
    "series_binary": Design(
        continued(partial(even, features=FEATURES, family="bernoulli"), net(), 2000), False, 40
    ),
    "series_classes": Design(continued(classes, net(CLASSES)), False, 40, "categorical"),
    "stations": Design(stations, False, **_REALS),
}
REAL = {
    "eeg_later": later_part("eeg_eye_state.csv.gz", 7000, 4000, "bernoulli", real.perceptron),
    "bikes_later": later_part(
        "bike_hourly.csv.gz",
        9000,
        4000,
        "poisson",
        partial(real.trees, loss="poisson"),
        metrics=("poisson_nll",),
    ),
}
