"""Clocks, peak memory, and the cost of the paper's own bootstrap."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import cvc_torch as cvc
from cvc_torch.families import as_family
from cvc_torch.generator.simulator import simulator_of
from cvc_torch.losses import LOSSES


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def median_seconds(functions, repeats):
    """Each function's median time. They take turns, so a slow spell falls on all alike."""
    times = [[seconds(function) for function in functions.values()] for _ in range(repeats)]
    return dict(zip(functions, np.median(times, axis=0).tolist(), strict=True))


def peak_megabytes():
    """The most memory that this process has held."""
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def in_new_process(function, *arguments):
    """Call a function where no earlier work has raised the peak memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(function, *arguments).result()


def literal_bootstrap(learner, X, effect, result, metric, draws):
    """Run the paper's recipe, which refits every fold on every draw, for a few draws.

    Returns:
        The variance that one draw contributes to w_cv, and the seconds that one draw takes.
    """
    family, rng = as_family(result.family), np.random.default_rng(0)
    simulator = simulator_of(result.generator, family, [effect])
    labels = np.array([simulator.draw(rng, np.arange(0)).labels[0] for _ in range(draws)])
    fold = rng.permutation(len(X)) % result.folds
    splits = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(result.folds)]
    slopes, start = np.empty_like(labels), time.perf_counter()
    for draw, y in enumerate(labels):
        fits = [cvc.Fit(train, y[train], test, k) for k, (train, test) in enumerate(splits)]
        scores = learner.fit_predict(cvc.Problem(X, family, (effect,)), fits)
        for fit, own in zip(fits, scores, strict=True):
            slopes[draw, fit.test] = LOSSES[metric].slope(own.values, family)
    elapsed = time.perf_counter() - start
    products = ((slopes - slopes.mean(axis=0)) * (labels - labels.mean(axis=0))).mean(axis=1)
    return (products * draws / (draws - 1)).var(ddof=1), elapsed / draws
