"""Table 1 of Zollanvari et al.: rows per class for a bound on the RMS of an error estimate.

Run with `python -m experiments.iid.lda_sample_sizes`.
"""

from cvc_torch import iid
from cvc_torch.results.tables import PrintedTable

BOUNDS = (0.05, 0.06, 0.07, 0.08, 0.09, 0.10)
PUBLISHED = {
    "resubstitution": (51, 36, 26, 20, 16, 13),
    "leave_one_out": (793, 403, 230, 143, 95, 67),
}


def main():
    rows, matches = [], []
    for estimator, published in PUBLISHED.items():
        ours = [iid.lda_sample_size(bound, estimator=estimator) for bound in BOUNDS]
        rows += [[estimator, *ours], ["  published", *published]]
        matches += [a == b for a, b in zip(ours, published, strict=True)]
    header = ["RMS bound", *(f"{bound:.2f}" for bound in BOUNDS)]
    note = f"{sum(matches)} of {len(matches)} entries match."
    print(PrintedTable("Rows per class", header, rows, [note]).text())


if __name__ == "__main__":
    main()
