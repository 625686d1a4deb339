"""Do mixed nets recover simulated variances and ranges from a poor start?

Run with `python -m experiments.mixed_recovery`. On average, a cluster effect's σ should be within
15% of the truth, and a field's variance and range within 30%.
"""

import argparse
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import nn

import cvc_torch as cvc
from cvc_torch.effects.kernels import KERNELS
from cvc_torch.families import as_family, on_arrays
from cvc_torch.results.tables import PrintedTable
from cvc_torch.seeding import derive_seed, seeded_globals, stream

ROWS, FEATURES, SIDE = 2000, 5, 1000.0
EPOCHS, LR = 30, 5e-3
# In a loop of one's own, the variance starts this many times too low and the range too high.
POOR_START = 5


@dataclass(frozen=True)
class Setting:
    """The truth: a σ for each cluster effect, and a field's kernel, variance and range."""

    name: str
    family: str
    sigmas: tuple[float, ...] = ()
    field: tuple[str, float, float] | None = None
    nested: bool = False
    own_loop: bool = False
    classes: int = 0

    @property
    def label(self):
        return f"{self.name}, {f'{self.classes} classes' if self.classes else self.family}"

    def make_net(self):
        return nn.Sequential(nn.Linear(FEATURES, 16), nn.Tanh(), nn.Linear(16, self.classes or 1))

    def targets(self):
        """The name, true value and allowed relative error of each estimate."""
        targets = [(f"σ{i + 1}", sigma, 0.15) for i, sigma in enumerate(self.sigmas)]
        if self.field:
            targets += [("variance", self.field[1], 0.3), ("range", self.field[2], 0.3)]
        return targets


SETTINGS = [
    Setting("clusters", "bernoulli", (2.0,)),
    Setting("clusters", "poisson", (0.5,)),
    Setting("clusters", "gaussian", (3.0,)),
    Setting("crossed", "bernoulli", (1.5, 0.7)),
    Setting("nested", "bernoulli", (0.7, 1.5), nested=True),
    Setting("Gaussian field", "bernoulli", field=("gaussian", 2.5, 100.0)),
    Setting("exponential field", "bernoulli", field=("exponential", 2.5, 70.0)),
    Setting("Matérn field", "poisson", field=("matern32", 0.4, 80.0)),
    Setting("exponential field", "gaussian", field=("exponential", 3.0, 80.0)),
    Setting("clusters and field", "bernoulli", (1.3,), ("gaussian", 2.5, 80.0)),
    Setting("own loop, clusters", "bernoulli", (2.0,), own_loop=True),
    Setting("own loop, field", "bernoulli", field=("gaussian", 2.5, 100.0), own_loop=True),
    Setting("own loop, field", "gaussian", field=("gaussian", 2.5, 100.0), own_loop=True),
    Setting("clusters", "categorical", (2.0,), classes=3),
    Setting("clusters", "categorical", (2.0,), classes=26),
    Setting("crossed", "categorical", (1.5, 0.7), classes=6),
    Setting("nested", "categorical", (0.7, 1.5), nested=True, classes=6),
    Setting("own loop, clusters", "categorical", (2.0,), own_loop=True, classes=6),
]


def simulate(setting, rng):
    """A problem, its labels and its true fixed scores. Features vary with the clusters too."""
    family = as_family(setting.family)
    if setting.classes:
        family = cvc.Categorical(classes=range(setting.classes))
    shape = family.score_shape
    X, noise, effects = rng.normal(size=(ROWS, FEATURES)), np.zeros((ROWS, *shape)), []
    fine = rng.integers(100, size=ROWS)
    coarse = fine // 4 if setting.nested else rng.integers(40, size=ROWS)
    for labels, sigma in zip((fine, coarse), setting.sigmas, strict=False):
        X += 0.7 * rng.normal(size=(100, FEATURES))[labels]
        # For classes, σ is that of the difference between two intercepts.
        noise += sigma / np.sqrt(2 if shape else 1) * rng.normal(size=(100, *shape))[labels]
        effects.append(cvc.Clusters(labels))
    if setting.field:
        kernel, variance, reach = setting.field
        coords = SIDE * rng.random((ROWS, 2))
        correlation = on_arrays(KERNELS[kernel].correlation, cdist(coords, coords) / reach)
        root = np.linalg.cholesky(variance * correlation + 1e-8 * np.eye(ROWS))
        noise += root @ rng.normal(size=ROWS)
        effects.append(cvc.Spatial(coords, block_size=SIDE / 5, kernel=kernel))
    X /= X.std()
    fixed = np.sin(1.5 * X[:, 0]) + X[:, 1] / 2
    if shape:
        angles = 2 * np.pi * np.arange(setting.classes) / setting.classes
        fixed = np.outer(fixed, np.cos(angles)) + np.outer(X[:, 2], np.sin(angles))
    y = family.quantile(rng.random(ROWS), on_arrays(family.mean, fixed + noise))
    return cvc.Problem(X, family, tuple(effects)), y, fixed


def train_by_hand(setting, problem, y, seed):
    """The estimates and scores of an ordinary loop over `cvc_torch.nn`."""
    (effect,) = problem.effects
    if setting.field:
        _, variance, reach = setting.field
        kernel = effect.kernel(variance=variance / POOR_START, range=reach * POOR_START)
        nll, places = cvc.nn.PairwiseSpatialNLL(problem.family, kernel, nodes=9), effect.points
        sampler = cvc.nn.NearPairBatchSampler(places, seed=seed)
    else:
        variance = setting.sigmas[0] ** 2 / POOR_START
        nll, places = cvc.nn.RandomInterceptNLL(problem.family, variance=variance), effect.blocks
        sampler = cvc.nn.ClusterBatchSampler(places, seed=seed)
    X, y, places = torch.tensor(problem.X).float(), torch.tensor(y), torch.tensor(places)
    with seeded_globals(seed):
        net = setting.make_net()
    groups = [{"params": net.parameters()}, {"params": nll.parameters(), "lr": 0.1}]
    optimizer = torch.optim.Adam(groups, lr=LR)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, EPOCHS)
    for _ in range(EPOCHS):
        for rows in sampler:
            optimizer.zero_grad()
            nll(net(X[rows]), y[rows], places[rows]).backward()
            optimizer.step()
        schedule.step()
    found = [kernel.variance, kernel.range] if setting.field else [nll.variance.sqrt()]
    return [value.item() for value in found], problem.family.from_outputs(net(X)).detach().numpy()


def run(setting, index):
    """One data set's estimates, then the errors of the mixed and the plain net's scores."""
    problem, y, fixed = simulate(setting, stream(0, setting.name + setting.family, index))
    fit = cvc.Fit(np.arange(ROWS), y, np.arange(ROWS), derive_seed(0, "net", index))
    plain = cvc.NetLearner(setting.make_net, epochs=EPOCHS, lr=LR)
    if setting.own_loop:
        estimates, scores = train_by_hand(setting, problem, y, fit.seed)
    else:
        trained = replace(plain, mixed=True).train_one(problem, fit)
        count, scores = len(setting.sigmas), trained.scores.values
        estimates = list(np.sqrt(trained.variances[:count]))
        if setting.field:
            estimates += [trained.variances[count], trained.ranges[count]]
    unmixed = plain.train_one(problem, fit).scores.values
    return [*estimates, rmse(scores - fixed), rmse(unmixed - fixed)]


def rmse(errors):
    """For classes, that of the log odds between two of them."""
    return np.sqrt(np.mean(2 * errors.var(1, ddof=1) if errors.ndim > 1 else errors**2))


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10, help="data sets for each setting")
    parser.add_argument(
        "--family",
        choices=sorted({own.family for own in SETTINGS}),
        help="run only the settings of this family",
    )
    options = parser.parse_args(arguments)
    runs = options.runs
    recovered, errors = [], []
    for setting in (own for own in SETTINGS if options.family in (None, own.family)):
        name = setting.label
        *estimates, mixed, plain = np.array([run(setting, index) for index in range(runs)]).T
        errors.append([name, mixed.mean(), plain.mean()])
        for (label, truth, allowed), values in zip(setting.targets(), estimates, strict=True):
            miss = values.mean() / truth - 1
            verdict = "met" if abs(miss) <= allowed else "MISSED"
            spread = values.std(ddof=1) / runs**0.5
            recovered.append([name, label, truth, values.mean(), spread, f"{miss:+.0%}", verdict])
    header = ["setting", "estimate", "true", "mean", "s.e.", "off by", "target"]
    print(
        PrintedTable(f"Means over {runs} data sets of {ROWS} rows", header, recovered).text(),
        end="\n\n",
    )
    print(PrintedTable("RMSE of the fixed scores", ["setting", "mixed", "plain"], errors).text())


if __name__ == "__main__":
    main()
