"""`max_fits=10` beside the plain 10-fold CV that it replaces, for a CNN, an MLP and a forest.

python -m experiments.benchmarks.few_fits
"""

import argparse
from functools import partial

import torch
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import KFold, cross_val_score

import cvc_torch as cvc
from experiments.benchmarks import nets
from experiments.benchmarks.measuring import median_seconds


def cnn_runs(rows, epochs):
    X, y, group = nets.simulate_images(rows)
    within = partial(nets.corrected, X, y, group, epochs, nets.small_cnn, max_fits=nets.FOLDS)
    return {
        "CNN, plain CV": partial(nets.plain_cv, X, y, epochs, nets.sliced, nets.small_cnn),
        "max_fits=10, n_jobs=2": partial(within, n_jobs=2),
    }


def mlp_runs(rows, epochs):
    X, y, group = nets.simulate(rows)
    return {
        "MLP, plain CV": partial(nets.plain_cv, X, y, epochs, nets.sliced),
        "max_fits=10": partial(nets.corrected, X, y, group, epochs, max_fits=nets.FOLDS),
        "the default": partial(nets.corrected, X, y, group, epochs),
    }


def forest_runs(rows, trees):
    (X, y, group), forest = nets.simulate(rows), RandomForestClassifier(trees, random_state=0)
    folds = KFold(nets.FOLDS, shuffle=True, random_state=0)
    options = {"effects": cvc.Clusters(group), "max_fits": nets.FOLDS, "progress": False}
    return {
        "Forest, cross_val_score": partial(cross_val_score, forest, X, y, cv=folds),
        "max_fits=10": partial(cvc.cross_validate, forest, X, y, **options),
    }


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=2000)
    parser.add_argument("--epochs", type=int, default=30)
    parser.add_argument("--images", type=int, default=1500)
    parser.add_argument("--cnn-epochs", type=int, default=5)
    parser.add_argument("--trees", type=int, default=50)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args(argv)
    print(f"{torch.get_num_threads()} threads")
    for runs in (
        mlp_runs(args.rows, args.epochs),
        forest_runs(args.rows, args.trees),
        cnn_runs(args.images, args.cnn_epochs),
    ):
        nets.show(median_seconds(runs, args.repeats))


if __name__ == "__main__":
    main()
