"""The estimate with `targets` against the true error over a map.

python -m experiments.maps                           # simulated fields
python -m experiments.maps --data california.csv.gz  # and California's house values
python -m experiments.maps tuning_clumps             # one design
python -m experiments.maps --scale                   # time and memory for a million targets

The truth is the squared error of the ordinary folds' models on the targets. The table of house
values has the columns lon, lat and target, and its other columns, but for group, are features.
"""

import argparse
import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from sklearn.base import clone
from sklearn.ensemble import RandomForestRegressor
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeRegressor

import cvc_torch as cvc
from cvc_torch.effects.space.geometry import on_sphere
from experiments import runner
from experiments.benchmarks.measuring import peak_megabytes
from experiments.study import quietly
from experiments.tables import markdown, with_error

ESTIMATORS = {
    "cv": "Random CV",
    "fixed": "Fixed blocks",
    "blocked": "Matched folds",
    "corrected": "CV_c",
    "estimate": "Estimate",
}
FOREST = RandomForestRegressor(15, min_samples_leaf=3, max_features=0.5, random_state=0)
NEIGHBOURS = KNeighborsRegressor(5)
_WAVES, _TARGETS, _NOISE = 300, 2000, 0.5


@dataclass(frozen=True)
class Places:
    """A whole map, whose first `sampled` rows are the data and whose others are the targets."""

    coords: np.ndarray
    X: np.ndarray
    y: np.ndarray
    sampled: int
    lonlat: bool = False


@dataclass(frozen=True)
class Design:
    """How a map is drawn and modelled. Fixed blocks are `block_size` wide."""

    draw: Callable[..., Places]
    learner: object
    folds: int
    samples: int
    block_size: float = 0.2


def field(rng, coords, reach):
    """A Matérn 3/2 field of variance 1, as a sum of waves drawn from its spectrum."""
    frequencies = rng.normal(size=(2, _WAVES)) / np.sqrt(rng.chisquare(3, _WAVES) / 3) / reach
    phases = rng.uniform(0, 2 * np.pi, _WAVES)
    return np.sqrt(2 / _WAVES) * np.cos(coords @ frequencies + phases).sum(axis=1)


def simulated(rng, *, rows, reach, clumps=None, spread=0.015, inside=0.0, covariate=True):
    """A field and noise on the unit square. A share `inside` of the targets is in the clumps."""
    coords = rng.random((rows + _TARGETS, 2))
    if clumps:
        count, centres = rows + round(inside * _TARGETS), rng.random((clumps, 2))
        coords[:count] = centres[np.arange(count) % clumps] + rng.normal(0, spread, (count, 2))
    x = rng.normal(size=len(coords)) * covariate
    y = x + field(rng, coords, reach) + rng.normal(0, _NOISE, len(coords))
    return Places(coords, np.column_stack([coords, x]), y, rows)


def california(table, rng, *, rows=1000, clumps=None):
    """Log house values at random places, or at those nearest to some random places."""
    coords = table[["lon", "lat"]].to_numpy()
    order = rng.permutation(len(table))
    if clumps:
        points = on_sphere(coords)
        chosen = np.unique(KDTree(points).query(points[order[:clumps]], rows // clumps)[1])
        order, rows = np.append(rng.permutation(chosen), np.setdiff1d(order, chosen)), len(chosen)
    X = table.drop(columns=["target", "group"], errors="ignore").to_numpy(float)
    return Places(coords[order], X[order], np.log(table["target"].to_numpy())[order], rows, True)


def _tuning(folds, **settings):
    return Design(partial(simulated, rows=300, covariate=False, **settings), NEIGHBOURS, folds, 40)


SIMULATED = {
    "field_clumps": Design(partial(simulated, rows=400, reach=0.15, clumps=20), FOREST, 5, 100),
    "field_even": Design(partial(simulated, rows=400, reach=0.15), FOREST, 5, 100),
    "field_mixed": Design(
        partial(simulated, rows=400, reach=0.15, clumps=20, inside=0.4), FOREST, 5, 100
    ),
}
REAL = {
    "california_clumps": Design(partial(california, clumps=25), FOREST, 5, 100, block_size=50.0),
    "california_even": Design(california, FOREST, 5, 100, block_size=50.0),
}
# The library's constants were fixed on these, and on no design above.
TUNING = {
    "tuning_clumps": _tuning(10, reach=0.25, clumps=30, spread=0.01),
    "tuning_few": _tuning(5, reach=0.1, clumps=10, spread=0.03),
    "tuning_mixed": _tuning(10, reach=0.1, clumps=15, inside=0.7),
    "tuning_even": _tuning(10, reach=0.08),
}
DESIGNS = SIMULATED | REAL | TUNING


def sample(name, design, draw, index):
    """Each estimator and the truth on one map."""
    places = draw(np.random.default_rng([zlib.crc32(name.encode()), index]))
    (coords, targets), (X, future), (y, labels) = (
        np.split(values, [places.sampled]) for values in (places.coords, places.X, places.y)
    )
    folds = KFold(design.folds, shuffle=True, random_state=index)
    effect = cvc.Spatial(coords, targets=targets, lonlat=places.lonlat, kernel="matern32")
    with quietly():
        result = cvc.cross_validate(
            design.learner, X, y, effects=effect, family="gaussian", cv=folds, seed=index
        )
    models = [clone(design.learner).fit(X[train], y[train]) for train, _ in folds.split(X)]
    truth = np.mean([(model.predict(future) - labels) ** 2 for model in models])
    grid = cvc.Spatial(coords, block_size=design.block_size, lonlat=places.lonlat)
    blocks = cvc.BlockedKFold(grid, min(design.folds, grid.n_blocks), seed=index)
    fixed = np.mean((cross_val_predict(design.learner, X, y, cv=blocks) - y) ** 2)
    e = result["squared_error"]
    values = {key: fixed if key == "fixed" else getattr(e, key) for key in ESTIMATORS}
    values["truth"] = truth
    return {f"squared_error/{key}": value for key, value in values.items()} | {
        "covered": e.interval[0] <= truth <= e.interval[1],
        "width": (e.interval[1] - e.interval[0]) / truth,
        "warned": bool(result.warnings),
    }


def table_row(name, samples):
    """Each estimator's mean error as a share of the mean truth, and how the interval did."""
    summary = runner.summarise(samples, "squared_error")
    truth = summary.loc["truth", "mean"]
    shares = summary[["bias", "bias_se", "rmse"]] / truth
    return [
        f"{name} ({len(samples)})",
        f"{truth:.3f}",
        *(with_error(*shares.loc[key, ["bias", "bias_se"]], percent=True) for key in ESTIMATORS),
        f"{shares.loc['estimate', 'rmse']:.0%}",
        with_error(samples["covered"].mean(), samples["covered"].sem(), percent=True),
        f"{samples['width'].median():.0%}",
        f"{samples['warned'].mean():.0%}",
    ]


def measure_scale(rows=100_000, targets=1_000_000):
    """The time and the peak memory of one call on a large clumped sample."""
    rng = np.random.default_rng(0)
    coords = rng.random((200, 2))[np.arange(rows) % 200] + rng.normal(0, 0.005, (rows, 2))
    y = np.concatenate(
        [field(np.random.default_rng(1), part, 0.1) for part in np.split(coords, 20)]
    )
    y, grid = y + rng.normal(0, _NOISE, rows), rng.random((targets, 2))
    start = time.process_time()
    effect, tree = cvc.Spatial(coords, targets=grid), DecisionTreeRegressor(max_depth=10)
    result = cvc.cross_validate(tree, coords, y, effects=effect, family="gaussian")
    spent = time.process_time() - start
    return f"{result}\n\n{spent:.0f} s of CPU; the process peaked at {peak_megabytes():.0f} MB"


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("designs", nargs="*", help=f"any of {', '.join(DESIGNS)}")
    parser.add_argument("--data", type=Path, help="a CSV file of California's house values")
    parser.add_argument("--scale", action="store_true", help="measure time and memory instead")
    runner.add_options(parser)
    options = parser.parse_args(argv)
    if options.scale:
        print(measure_scale())
        return
    names = options.designs or [*SIMULATED, *(REAL if options.data else ())]
    for name in names:
        if name not in DESIGNS:
            parser.error(f"designs must be among {', '.join(DESIGNS)}; got {name!r}")
        if name in REAL and not (options.data and options.data.is_file()):
            parser.error(f"{name} needs a file for --data, got {options.data}")
    rows = []
    for name in names:
        design, settings = DESIGNS[name], {"study": "maps", "design": name}
        draw, folder = design.draw, (options.out or Path("runs", "maps")) / name
        if name in REAL:
            draw = partial(draw, pd.read_csv(options.data).dropna())
            settings["data"] = zlib.crc32(options.data.read_bytes())
        count, where = (
            options.samples or design.samples,
            {"jobs": options.jobs, "dask": options.dask},
        )
        try:
            found = runner.run(
                partial(sample, name, design, draw), count, folder, settings=settings, **where
            )
        except runner.SettingsError as error:
            parser.exit(2, f"error: {error}\n")
        rows.append(table_row(name, found))
    others = ["RMSE", "Coverage", "Width", "Warned"]
    print("Errors as shares of the true squared error, with standard errors in brackets\n")
    print(markdown(["Design (samples)", "Truth", *ESTIMATORS.values(), *others], rows))


if __name__ == "__main__":
    main()
