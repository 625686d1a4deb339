"""Montoya Perez et al.: pooled leave-one-out understates the AUC, and the tournament does not.

Run with `python -m experiments.iid.tournament_bias`.
"""

import argparse

import numpy as np
from scipy.special import ndtr

from cvc_torch import iid
from cvc_torch.results.tables import PrintedTable
from cvc_torch.seeding import stream

ROWS = 30
FEATURES = 10
# The learner, the number of features with signal, and the number of positive rows.
SETTINGS = [
    (iid.Ridge(), 0, 15),
    (iid.KNN(), 0, 15),
    (iid.Ridge(), 4, 15),
    (iid.Ridge(), 0, 6),
    (iid.KNN(), 0, 6),
    (iid.Ridge(), 4, 6),
]


def true_auc(learner, X, y, shift):
    """The AUC on new data of the model fitted to all rows; exact for ridge, or with no signal."""
    if not shift.any():
        return 0.5
    design = np.column_stack([X, np.ones(len(y))])
    gram = design.T @ design + learner.alpha * np.eye(design.shape[1])
    weights = np.linalg.solve(gram, design.T @ y)[:-1]
    return ndtr(np.sqrt(2) * (weights @ shift) / np.linalg.norm(weights))


def simulate(learner, signal, positives, *, runs, seed=0):
    """For each run: the true AUC, the LOO, LPO and tournament AUCs, and the consistency."""
    rng = stream(seed, f"{signal} {positives}")
    y = np.where(np.arange(ROWS) < positives, 1, -1)
    shift = 0.5 * (np.arange(FEATURES) < signal)
    rows = []
    for _ in range(runs):
        X = rng.normal(size=(ROWS, FEATURES)) + np.outer(y, shift)
        result = iid.tournament(learner, X, y, progress=False)
        estimates = result.auc_loo, result.auc_lpo, result.auc, result.consistency
        rows.append([true_auc(learner, X, y, shift), *estimates])
    return np.array(rows)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10_000, help="datasets for each setting")
    runs = parser.parse_args(arguments).runs
    rows = []
    for learner, signal, positives in SETTINGS:
        results = simulate(learner, signal, positives, runs=runs)
        name = f"{type(learner).__name__}, {signal} signal, {positives}+{ROWS - positives}"
        rows.append([name, *results.mean(0), results.std(0, ddof=1).max() / runs**0.5])
    header = ["setting", "true", "LOO", "LPO", "tournament", "consistency", "largest s.e."]
    print(
        PrintedTable(f"Mean AUC over {runs} datasets of {FEATURES} features", header, rows).text()
    )


if __name__ == "__main__":
    main()
