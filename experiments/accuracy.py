"""Recording one corrected run beside its truth, and printing the summary of many."""

from experiments import runner


def record(result, truths):
    """The runner's row for a result, given the true value of each metric."""
    row = {"disagreed": any("disagree" in warning for warning in result.warnings)}
    for metric, truth in truths.items():
        row[f"{metric}/truth"] = truth
        row |= {f"{metric}/{e}": getattr(result[metric], e) for e in ("cv", "corrected", "blocked")}
    return row


def print_summary(samples):
    """Each estimator's bias, RMSE and share of the bias removed, and the warning's rate."""
    for metric in (name.removesuffix("/truth") for name in samples if name.endswith("/truth")):
        print(f"\n{metric}\n{runner.summarise(samples, metric).round(4).to_string()}")
    print(f"\nThe disagreement warning fired in {samples['disagreed'].mean():.1%} of the samples.")
