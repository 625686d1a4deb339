"""Refusing a metric that depends on the order of its rows, or needs all of the table's.

Metrics are called on rows in the order of the folds, on subsets, and on the twins' labels.
"""

from dataclasses import replace

import numpy as np

from cvc_torch.families import Family
from cvc_torch.metrics.adapters import OfScores, trial_output
from cvc_torch.metrics.scored import Scored

# Sums in single precision differ with their order by less than this share of the metric.
_ROUNDING = 3e-5


def check_any_rows(name: str, form: OfScores, table: Scored, family: Family) -> None:
    """Raise unless the metric is one of labels and predictions alone, in any order.

    `table` holds all the rows, since a column that is read by position may be constant at
    its top. Its scores have no ties.
    """
    whole = trial_output(form, table)
    if whole is None:
        return
    fewer = trial_output(form, table.take(slice(1, None)))
    # A failure with one row more shows that the row taken away was not the last of its class.
    more = np.append(table.rows, 0)
    if fewer is None and trial_output(form, table.take(more)) is None:
        fault = f"works on the table's {len(table.rows)} rows but not on one fewer"
    elif _reads_order(form, table) and not _only_breaks_ties(form, table, family):
        fault = "changes when the same rows come in another order"
    else:
        return
    raise ValueError(
        f"metrics: {name!r} {fault}, as when it reads the table's own columns or differences of "
        "neighbouring rows. A metric gets reordered rows, subsets and simulated labels, so it must "
        "use only its two arguments, in any order. Leave it out, and apply it to "
        "result.blocked_predictions, which are in the table's order"
    )


def _reads_order(form: OfScores, table: Scored) -> bool:
    y, scores, rng = table.labels, table.scores, np.random.default_rng(0)
    # A metric may be at its best in any order with good scores, or at 0 with random ones.
    trials = map(table.with_scores, [scores, rng.permutation(scores), scores + scores.std()])
    outputs = [(own, trial_output(form, own)) for own in trials]
    defined = [(own, output) for own, output in outputs if output is not None]
    tolerance = _ROUNDING * max((np.abs(output).mean() for _, output in defined), default=0)
    for order in (rng.permutation(len(y)), np.argsort(y, kind="stable")):
        for own, output in defined:
            moved = trial_output(form, own.take(order))
            expected = output[order] if output.shape == y.shape else output
            if moved is None or not np.allclose(moved, expected, _ROUNDING, tolerance):
                return True
    return False


def _only_breaks_ties(form: OfScores, table: Scored, family: Family) -> bool:
    """Whether the order is harmless once no two labels are equal, as in a recall of the top k."""
    if family.has_classes:
        return False
    y, rng = table.labels, np.random.default_rng(0)
    untied = replace(table, labels=y + 1e-7 * np.ptp(y) * rng.random(len(y)))
    good = trial_output(form, untied)
    poor = trial_output(form, untied.with_scores(rng.permutation(table.scores)))
    # A metric that needs whole numbers now fails or is constant, which shows nothing.
    if good is None or poor is None or np.array_equal(good, poor):
        return False
    return not _reads_order(form, untied)
