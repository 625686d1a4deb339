"""The speed and memory of the closed-form ridge tournament.

Run with `OMP_NUM_THREADS=1 python -m experiments.iid.benchmark`, on Linux or macOS.
"""

import argparse
import resource
import statistics
import sys
import time
import tracemalloc
from itertools import combinations

import numpy as np
from sklearn.linear_model import Ridge

from cvc_torch import iid
from cvc_torch.results.tables import PrintedTable


def make_data(n, features=10):
    """Alternating labels ±1, with signal in four features."""
    y = np.resize([1.0, -1.0], n)
    noise = np.random.default_rng(0).normal(size=(n, features))
    return noise + np.outer(y, 0.5 * (np.arange(features) < 4)), y


def wins_by_refitting(X, y):
    """The same tournament by a plain loop over scikit-learn's ridge."""
    design, wins = np.column_stack([X, np.ones(len(y))]), np.zeros(len(y))
    for i, j in combinations(range(len(y)), 2):
        train = np.delete(np.arange(len(y)), [i, j])
        model = Ridge(alpha=1.0, fit_intercept=False).fit(design[train], y[train])
        first, second = model.predict(design[[i, j]])
        wins[i if first > second else j] += 1
    return wins


def timed(function, *arguments):
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


def speed(n):
    """The whole public call, checks included, against refitting."""
    X, y = make_data(n)
    runs = [timed(iid.tournament, iid.Ridge(), X, y) for _ in range(21)]
    fast = statistics.median(seconds for seconds, _ in runs)
    slow, wins = timed(wins_by_refitting, X, y)
    rows = [
        ["closed form, median of 21 (ms)", f"{1000 * fast:.2f}"],
        ["scikit-learn refits (s)", f"{slow:.2f}"],
        ["speed-up", round(slow / fast)],
        ["rows whose wins differ", int(np.sum(wins != runs[0][1].scores))],
    ]
    return PrintedTable(f"Ridge tournament of {n} rows and 10 features", ["", "measured"], rows)


def memory(n):
    """Time and peak memory for many rows."""
    X, y = make_data(n)
    rows = []
    for learner in (iid.Ridge(), iid.KNN()):
        seconds, _ = timed(iid.tournament, learner, X, y)
        tracemalloc.start()
        iid.tournament(learner, X, y)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        rows.append([type(learner).__name__, f"{seconds:.2f}", f"{peak / 1e6:.1f}"])
    unit = 1 if sys.platform == "darwin" else 1024
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    note = f"The whole process, imports included, peaked at {resident / 1e6:.0f} MB."
    return PrintedTable(f"Tournament of {n} rows", ["", "seconds", "allocated (MB)"], rows, [note])


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=200, help="rows for the speed comparison")
    parser.add_argument("--large", type=int, default=5000, help="rows for the memory measurement")
    options = parser.parse_args(arguments)
    print(speed(options.rows).text(), memory(options.large).text(), sep="\n\n")


if __name__ == "__main__":
    main()
