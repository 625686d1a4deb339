"""Table 1 of Afendras and Markatou, and a simulation that checks the plan for the sample mean.

Run with `python -m experiments.iid.split_planning`.
"""

import numpy as np

from cvc_torch import iid
from cvc_torch.iid.mean_plan import estimate_moments, plan_from_moments
from cvc_torch.results.tables import PrintedTable
from cvc_torch.seeding import stream

EFFECTIVENESS = (0.8, 0.85, 0.9, 0.95)
RATIOS = (0.1, 0.05, 0.025, 0.01)
PUBLISHED = {
    0.2: (16, 23, 36, 76, 6, 8, 12, 19),
    0.3: (10, 14, 21, 45, 5, 7, 10, 15),
    0.4: (6, 9, 14, 29, 4, 6, 8, 13),
    0.5: (4, 6, 9, 19, 4, 5, 7, 11),
    0.6: (3, 4, 6, 13, 3, 4, 6, 9),
    0.7: (2, 3, 4, 9, 3, 4, 5, 7),
}


def repeats_table():
    """The numbers of repeats, and how many of them are the published ones."""
    rows, matches = [], []
    for rho, published in PUBLISHED.items():
        ours = [iid.repeats_for_effectiveness(rho, target) for target in EFFECTIVENESS]
        ours += [iid.repeats_for_reduction(rho, ratio) for ratio in RATIOS]
        rows.append([str(rho), *ours])
        matches += [a == b for a, b in zip(ours, published, strict=True)]
    header = ["rho", *(f"π={target}" for target in EFFECTIVENESS), *(f"r={r}" for r in RATIOS)]
    return PrintedTable(
        "Repeats", header, rows, [f"{sum(matches)} of {len(matches)} entries match."]
    )


def modified_squared_error(prediction, y):
    """One of the paper's losses. The mean does not minimise it, so its mean slope is not 0."""
    return (y - prediction) ** 2 + prediction**2


def skewed_data_check(n=200, folds=10, datasets=100_000, seed=0):
    """By source: one split's variance, two splits' covariance and the variance of K-fold."""
    rng = stream(seed, "skewed data")
    moments = estimate_moments(rng.exponential(size=10**6), modified_squared_error)
    figures = {}
    for name, used in (("ours", moments), ("as printed", moments._replace(crossover=0.0))):
        plan = plan_from_moments(n, used)
        figures[name] = plan.variances[0], plan.covariances[0], plan.fold_variances[folds]

    y = rng.exponential(size=(datasets, n))

    def test_error(test):
        mean = (y.sum(1) - y[:, test].sum(1)) / (n - len(test))
        return modified_squared_error(mean[:, None], y[:, test]).mean(1)

    # Two random halves share a quarter of the rows on average.
    half = np.arange(n // 2)
    two_splits = np.cov(test_error(half), test_error(half + n // 4))
    k_fold = np.mean([test_error(test) for test in np.split(np.arange(n), folds)], axis=0)
    return figures | {"simulated": (two_splits[0, 0], two_splits[0, 1], k_fold.var(ddof=1))}


def main():
    print(repeats_table().text(), end="\n\n")
    rows = [[name, *values] for name, values in skewed_data_check().items()]
    title = "200 exponential rows, loss (y − m)² + m², half of the rows for training"
    print(PrintedTable(title, ["", "one split", "covariance", "10-fold"], rows).text())


if __name__ == "__main__":
    main()
