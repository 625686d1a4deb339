"""Yousef's Tables 5 to 7 at p = 4: the mean of each standard error against the true one.

Run with `python -m experiments.iid.standard_errors`. The study takes millions of fits, so the
discriminants are solved in batches and handed to the schemes behind `auc_standard_error`.
"""

import argparse
from functools import partial

import numpy as np

from cvc_torch.iid.auc_schemes import FoldPairs, RandomFolds
from cvc_torch.results.tables import PrintedTable
from cvc_torch.seeding import stream

FEATURES = 4
# The paper does not give the distance between the classes. This one matches its true AUCs.
SHIFT = 0.615
COLUMNS = ("AUC", "true SD", "influence", "draws", "all_folds", "matched_folds", "margins_mle")
# By (classifier, rows per class, folds), in ten-thousandths.
PUBLISHED = {
    ("LDA", 10, 10): (7260, 1474, 1017, 1378, 1300, 1333, 1007),
    ("LDA", 10, 5): (7278, 1379, 1000, 1182, 1131, 1187, 911),
    ("LDA", 10, 2): (6793, 1269, 1044, 1113, 1044, 958, 679),
    ("LDA", 20, 10): (7684, 835, 715, 820, 799, 826, 687),
    ("LDA", 20, 5): (7676, 886, 716, 723, 709, 756, 622),
    ("LDA", 20, 2): (7394, 870, 765, 652, 614, 570, 403),
    ("LDA", 60, 10): (7941, 433, 401, 405, 403, 420, 379),
    ("LDA", 60, 5): (7936, 427, 403, 373, 375, 406, 353),
    ("LDA", 60, 2): (7853, 444, 417, 307, 318, 342, 243),
    ("QDA", 10, 10): (6492, 1655, 1095, 1468, 1419, 1455, 1103),
    ("QDA", 10, 5): (6362, 1504, 1056, 1279, 1219, 1275, 964),
    ("QDA", 10, 2): (5732, 925, 867, 1285, 1223, 1268, 895),
    ("QDA", 20, 10): (7080, 1084, 772, 885, 860, 889, 738),
    ("QDA", 20, 5): (7013, 1021, 781, 789, 768, 816, 659),
    ("QDA", 20, 2): (6565, 897, 789, 768, 707, 683, 483),
    ("QDA", 60, 10): (7718, 492, 422, 422, 421, 438, 394),
    ("QDA", 60, 5): (7651, 511, 432, 389, 386, 416, 357),
    ("QDA", 60, 2): (7460, 512, 464, 343, 322, 313, 221),
}


def discriminant_scores(X, y, held_out, *, quadratic):
    """Scores (fits, t) from LDA or QDA trained without each row of `held_out`, up to a constant."""
    kept = np.ones((len(held_out), len(y)))
    np.put_along_axis(kept, held_out, 0, axis=1)
    products = (X[:, :, None] * X[:, None]).reshape(len(y), -1)
    means, scatters, counts = [], [], []
    for label in (0, 1):
        weights = kept * (y == label)
        count = weights.sum(1)[:, None, None]
        mean = (weights @ X)[:, None] / count
        raw = (weights @ products).reshape(-1, X.shape[1], X.shape[1])
        means.append(mean)
        scatters.append(raw - count * mean * mean.swapaxes(1, 2))
        counts.append(count)
    test = X[held_out]
    if not quadratic:
        return (test @ np.linalg.solve(sum(scatters), (means[1] - means[0]).swapaxes(1, 2)))[..., 0]
    distances = [
        np.einsum("ftp,ftp->ft", (test - mean) @ np.linalg.inv(scatter / (count - 1)), test - mean)
        for mean, scatter, count in zip(means, scatters, counts, strict=True)
    ]
    return distances[0] - distances[1]


def simulate(classifier, n, folds, *, datasets, draws=1000, repeats=10, seed=0):
    """The figures of one column of the paper, in the order of COLUMNS."""
    y = np.repeat([1, 0], n)
    classes = np.flatnonzero(y == 1), np.flatnonzero(y == 0)
    schemes = RandomFolds(classes, (folds, folds), draws), FoldPairs(classes, (folds,) * 2, repeats)
    rng, rows = stream(seed, f"{classifier} {n} {folds}"), []
    for _ in range(datasets):
        X = rng.normal(size=(2 * n, FEATURES)) + SHIFT * y[:, None]
        score = partial(discriminant_scores, X, y, quadratic=classifier == "QDA")
        drawn, repeated = (scheme.estimate(score, rng) for scheme in schemes)
        errors = drawn.standard_errors | repeated.standard_errors
        rows.append([drawn.auc, *(errors[name] for name in COLUMNS[2:])])
    auc, *errors = np.mean(rows, axis=0)
    return np.array([auc, np.std(rows, axis=0, ddof=1)[0], *errors])


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=500, help="datasets for each setting")
    datasets = parser.parse_args(arguments).datasets
    rows, gaps = [], []
    for (classifier, n, folds), published in PUBLISHED.items():
        ours, theirs = simulate(classifier, n, folds, datasets=datasets), np.divide(published, 1e4)
        rows += [[f"{classifier} n={n} K={folds}", *ours], ["  published", *theirs]]
        gaps.append(np.abs(ours - theirs))
    rows += [["median gap", *np.median(gaps, axis=0)], ["largest gap", *np.max(gaps, axis=0)]]
    print(PrintedTable(f"Means over {datasets} datasets", ["setting", *COLUMNS], rows).text())


if __name__ == "__main__":
    main()
