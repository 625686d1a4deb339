"""Tournament leave-pair-out cross-validation (Montoya Perez et al.).

    wins_i = Σ_{j ≠ i} H(f_ij(x_i) − f_ij(x_j))

The model f_ij is trained without rows i and j, and H is 1 above 0, ½ at 0 and 0 below.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvc_torch.exceptions import FitError, FitWarning
from cvc_torch.families import Family
from cvc_torch.fitting.progress import progress_bar
from cvc_torch.iid.checks import MAX_FITS, check_fit_count, dense_features
from cvc_torch.iid.held_out import ClosedForm, LeftOut, prepare_task, refitting, warn_caller
from cvc_torch.iid.ties import are_tied, merge_ties, rounding_scale
from cvc_torch.iid.tournament_result import Tournament
from cvc_torch.inputs import Floats, Inputs, Rows, check_integer

_MAX_CLOSED_FORM_FITS = 10**10
_BLOCK_PAIRS = 2**15


def tournament(
    learner: Any,
    X: Inputs,
    y: Any,
    *,
    family: str | Family = "bernoulli",
    max_fits: int | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Tournament:
    """A ROC curve and AUC for a small sample of independent rows, free of the bias of pooling.

    Each of the n(n − 1)/2 pairs of rows is left out in turn, and the row that the refitted model
    scores higher wins. The numbers of wins rank the rows. A further n fits give pooled
    leave-one-out for comparison. Memory grows with n, not n².

    Args:
        learner: Any learner or scikit-learn estimator. Regressors are taught the labels ±1.
            `Ridge` and `KNN` of this package need no refits.
        X: The inputs, n rows.
        y: Two classes, shape (n,), with at least three rows of each.
        family: A family of two classes; `Bernoulli(positive=...)` names the positive one.
        max_fits: A tournament of more fits is refused. By default 100,000, or 10¹⁰ for the
            fits that a closed form stands in for.
        seed: Fixes the seed of each fit.
        n_jobs: The number of joblib workers, for learners that use them.
        progress: Whether to show a progress bar; by default on a terminal only.

    Example:
        >>> from cvc_torch import iid
        >>> X = np.sin(np.outer(np.arange(1, 13) ** 2, [1, 2, 3]))
        >>> result = iid.tournament(iid.Ridge(), X, [1, 0] * 6)
        >>> round(result.auc, 3), round(result.auc_lpo, 3), round(result.auc_loo, 3)
        (0.583, 0.639, 0.444)
    """
    task = prepare_task(
        learner, X, y, rows_per_class=3, family=family, seed=seed, n_jobs=n_jobs, progress=progress
    )
    n = len(task.y)
    fits, request = n * (n + 1) // 2, f"A tournament of {n:,} rows"
    if max_fits is not None:
        max_fits = check_integer("max_fits", max_fits, minimum=1)
    by_folds = "iid.auc_standard_error, whose fits do not grow with the rows"
    troubles = []
    if isinstance(task.learner, ClosedForm):
        check_fit_count(request, fits, max_fits or _MAX_CLOSED_FORM_FITS, f"Use {by_folds}")
        left_out = task.learner._left_out(dense_features(task.problem.X), task.targets)
        with progress_bar("Tournament", fits - n, task.progress) as advance:
            outcomes = compare_pairs(left_out, task.y, advance)
    else:
        advice = f"Use iid.Ridge or iid.KNN, which need no refits, or {by_folds}"
        check_fit_count(request, fits, max_fits or MAX_FITS, advice)
        with refitting(task, "Tournament", fits) as refitter:
            outcomes = compare_pairs(refitter, task.y)
        troubles = refitter.troubles()
    warn_caller(troubles, FitWarning)
    return Tournament(
        y=task.y,
        positive=task.positive,
        scores=outcomes.wins,
        loo_scores=outcomes.singles,
        auc_lpo=outcomes.auc_lpo,
        ties=outcomes.ties,
        warnings=tuple(troubles),
    )


@dataclass(frozen=True, eq=False)
class PairOutcomes:
    """Each row's wins and leave-one-out score, the leave-pair-out AUC, and the tied pairs."""

    wins: Floats
    singles: Floats
    auc_lpo: float
    ties: int


def compare_pairs(
    left_out: LeftOut, y: Floats, advance: Callable[[float], object] = lambda pairs: None
) -> PairOutcomes:
    """Compare every pair of rows; a tie gives half a win to each."""
    n = len(y)
    singles = left_out.singles()
    if not np.isfinite(singles).all():
        raise FitError("The leave-one-out scores overflowed; scale X.")
    scale = rounding_scale(singles)
    wins, ties = np.zeros(n), 0
    for first, second in _pair_blocks(n):
        first_scores, second_scores = left_out.pairs(first, second)
        tied = are_tied(first_scores, second_scores, scale)
        outcome = np.where(tied, 0.5, first_scores > second_scores)
        wins += np.bincount(first, outcome, n) + np.bincount(second, 1 - outcome, n)
        ties += int(tied.sum())
        advance(len(first))
    # Each pair of positives adds exactly one win, so their other wins are over negatives.
    n_positive = y.sum()
    over_negatives = wins @ y - n_positive * (n_positive - 1) / 2
    auc_lpo = float(over_negatives / (n_positive * (n - n_positive)))
    return PairOutcomes(wins, merge_ties(singles), auc_lpo, ties)


def _pair_blocks(n: int) -> Iterator[tuple[Rows, Rows]]:
    """All pairs i < j, in order, a few values of i at a time."""
    step = max(1, _BLOCK_PAIRS // n)
    for top in range(0, n - 1, step):
        first, second = np.triu_indices(min(step, n - top), 1, n - top)
        yield first + top, second + top
