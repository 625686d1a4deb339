"""The whole corrected run of an MLP and of a CNN, against plain CV in an ordinary PyTorch loop.

python -m experiments.benchmarks.nets --images 1500
"""

import argparse
import warnings
from functools import partial

import numpy as np
import torch
from sklearn.model_selection import KFold
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.utils.data import DataLoader, TensorDataset

import cvc_torch as cvc
from experiments.benchmarks.measuring import (
    in_new_process,
    literal_bootstrap,
    median_seconds,
    peak_megabytes,
    seconds,
)
from experiments.nets import cnn, mlp

FEATURES, BATCH, FOLDS = 100, 100, 10
SIDE = 32
small_cnn = partial(cnn, (SIDE, SIDE), channels=(16, 32), hidden=64, padding=2)


def simulate(rows):
    rng, group = np.random.default_rng(0), np.arange(rows) // 20
    X = rng.normal(size=(rows // 20, FEATURES))[group] + rng.normal(size=(rows, FEATURES))
    score = 0.4 * X[:, :4].sum(axis=1) + 1.5 * rng.normal(size=rows // 20)[group]
    return (X / np.sqrt(2)).astype(np.float32), score + rng.logistic(size=rows) > 0, group


def simulate_images(rows):
    """Each cluster of 15 images has a look of its own, and brightness carries the signal."""
    rng, group, shape = np.random.default_rng(0), np.arange(rows) // 15, (3, SIDE, SIDE)
    clusters, brightness = group[-1] + 1, rng.normal(size=rows)
    looks = rng.normal(size=(clusters, 3, 4, 4)).repeat(SIDE // 4, 2).repeat(SIDE // 4, 3)
    X = looks[group] + rng.normal(size=(rows, *shape)) + 0.5 * brightness[:, None, None, None]
    score = brightness + 1.5 * rng.normal(size=clusters)[group]
    return (X / 1.5).astype(np.float32), score + rng.logistic(size=rows) > 0, group


def sliced(X, y):
    return ((X[rows], y[rows]) for rows in torch.randperm(len(X)).split(BATCH))


def loaded(X, y):
    return DataLoader(TensorDataset(X, y), BATCH, shuffle=True)


def plain_cv(X, y, epochs, batches, make_net=None):
    X, y = torch.from_numpy(X), torch.from_numpy(y).float()[:, None]
    for train, test in KFold(FOLDS, shuffle=True, random_state=0).split(X):
        net, inputs, labels = make_net() if make_net else mlp(FEATURES), X[train], y[train]
        optimizer = torch.optim.Adam(net.parameters())
        for _ in range(epochs):
            for batch, target in batches(inputs, labels):
                optimizer.zero_grad()
                binary_cross_entropy_with_logits(net(batch), target).backward()
                optimizer.step()
        with torch.no_grad():
            binary_cross_entropy_with_logits(net.eval()(X[test]), y[test])


def learner(epochs, make_net=None):
    return cvc.NetLearner(make_net or partial(mlp, FEATURES), epochs=epochs, batch_size=BATCH)


def corrected(X, y, group, epochs, make_net=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cvc.CorrectionWarning)
        return cvc.cross_validate(
            learner(epochs, make_net),
            X,
            y,
            effects=cvc.Clusters(group),
            cv=FOLDS,
            progress=False,
            **options,
        )


def footprint(rows, epochs):
    """Seconds, and the growth in peak memory beyond a run so small that it only loads code."""
    corrected(*simulate(200), 1, generator="paper")
    before, data = peak_megabytes(), simulate(rows)
    return seconds(partial(corrected, *data, epochs)), peak_megabytes() - before


def show(times):
    for name, elapsed in times.items():
        print(f"{name:34}{elapsed:7.2f} s {elapsed / next(iter(times.values())):6.2f}", flush=True)


def time_cnn(rows, epochs):
    """One run of each. The first corrected one pays for the start of its workers."""
    X, y, group = simulate_images(rows)
    plain_cv(X[:BATCH], y[:BATCH], 1, sliced, small_cnn)
    results = []

    def run():
        results.append(corrected(X, y, group, epochs, small_cnn, n_jobs=2))

    times = {
        "plain CV, sliced tensors": seconds(partial(plain_cv, X, y, epochs, sliced, small_cnn)),
        "refit, n_jobs=2, new workers": seconds(run),
        "refit, n_jobs=2, running workers": seconds(run),
    }
    print(f"CNN: {rows} images, {epochs} epochs, {results[0].pairs} pairs")
    show(times)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=2000)
    parser.add_argument("--epochs", type=int, default=30)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--images", type=int, default=0, help="time a CNN on this many too")
    parser.add_argument("--cnn-epochs", type=int, default=5)
    args = parser.parse_args(argv)
    print(f"{torch.get_num_threads()} threads")
    if args.images:
        time_cnn(args.images, args.cnn_epochs)
    X, y, group = simulate(args.rows)
    run = partial(corrected, X, y, group, args.epochs)
    result = run(pairs=10 * FOLDS)

    times = median_seconds(
        {
            "plain CV, sliced tensors": partial(plain_cv, X, y, args.epochs, sliced),
            "plain CV, DataLoader": partial(plain_cv, X, y, args.epochs, loaded),
            **{name: partial(run, method=name) for name in ("refit", "hot_start", "last_layer")},
            "pairs=0": partial(run, pairs=0),
        },
        args.repeats,
    )
    print(f"MLP: {args.rows} rows, {args.epochs} epochs, {run().pairs} pairs")
    show(times)

    small, large = (in_new_process(footprint, k * args.rows, args.epochs) for k in (1, 10))
    for unit, one, ten in zip(("s", "MB"), small, large, strict=True):
        print(f"Ten times the rows: {one:.1f} to {ten:.1f} {unit}")

    variance, _ = literal_bootstrap(
        learner(args.epochs), X, cvc.Clusters(group), result, "log_loss", 10 * args.repeats
    )
    ours = np.var(result["log_loss"].replicates, ddof=1) / FOLDS
    print(
        f"To match the MC error of {2 * FOLDS} paired fits ({np.sqrt(ours):.4f}, of w_cv = "
        f"{result['log_loss'].correction:.4f}), the paper's recipe needs "
        f"{FOLDS * (1 + variance / ours):.0f}."
    )


if __name__ == "__main__":
    main()
