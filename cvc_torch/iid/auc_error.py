"""Cross-validated AUC with its standard error (Yousef)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cvc_torch.exceptions import CorrectionWarning, FitWarning
from cvc_torch.families import Family
from cvc_torch.iid.auc_schemes import Estimates, FoldPairs, RandomFolds
from cvc_torch.iid.checks import MAX_FITS, check_fit_count
from cvc_torch.iid.held_out import Task, prepare_task, refitting, warn_caller
from cvc_torch.inputs import Inputs, check_choice, check_integer
from cvc_torch.results.plots import draw_estimates, new_panels
from cvc_torch.results.tables import PrintedTable, Tabular
from cvc_torch.seeding import stream

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_METHODS = ("repeated", "k_fold", "monte_carlo", "leave_pair_out")
_DEFAULT_FOLDS = 5
_DEFAULT_REPEATS = {"repeated": 10, "monte_carlo": 1000}
_MAX_UNCOVERED_SHARE = 0.01


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AUCEstimate(Tabular):
    """The result of `auc_standard_error`.

    Attributes:
        auc: The cross-validated AUC.
        standard_errors: Every standard error that the method has, by name, the preferred first.
        method: How rows were held out.
        folds: The numbers of folds of the positive and of the negative class.
        fits: The number of models trained.
        positive: The caller's label that counts as positive.
        uncovered_pairs: Positive-negative pairs that no Monte Carlo draw held out together.
        warnings: Reasons for care, if any.

    Example:
        >>> from cvc_torch import iid
        >>> X = np.sin(np.outer(np.arange(1, 13) ** 2, [1, 2, 3]))
        >>> result = iid.auc_standard_error(iid.Ridge(), X, [1, 0] * 6, method="k_fold", folds=3)
        >>> result.fits, list(result.standard_errors)
        (9, ['matched_folds', 'all_folds', 'margins', 'margins_mle'])
    """

    auc: float
    standard_errors: Mapping[str, float]
    method: str
    folds: tuple[int, int]
    fits: int
    positive: Any
    uncovered_pairs: int = 0
    warnings: tuple[str, ...] = ()

    @property
    def standard_error(self) -> float:
        """The first of `standard_errors`."""
        return next(iter(self.standard_errors.values()))

    def to_frame(self) -> pd.DataFrame:
        """One row for each standard error."""
        errors = pd.Series(self.standard_errors).rename_axis("formula")
        return pd.DataFrame({"auc": self.auc, "standard_error": errors})

    def plot(self) -> "Figure":
        """The AUC with a bar of ±1 standard error by each formula."""
        figure, (axes,) = new_panels(1)
        points = {name: (self.auc, error) for name, error in self.standard_errors.items()}
        draw_estimates(axes, "AUC ± standard error", {self.method: points})
        axes.tick_params(axis="x", labelrotation=20)
        return figure

    def _table(self) -> PrintedTable:
        notes = ["These standard errors tend to be too low, most of all in small samples."]
        if self.uncovered_pairs:
            notes.append(f"Pairs never held out together: {self.uncovered_pairs:,}.")
        return PrintedTable(
            f"AUC {self.auc:.4f} ± {self.standard_error:.4f} ({self.method}, {self.folds[0]} × "
            f"{self.folds[1]} folds, {self.fits:,} fits, positive class {self.positive!r})",
            ["formula", "standard error"],
            list(self.standard_errors.items()),
            [*notes, *(f"Warning: {message}" for message in self.warnings)],
        )


def auc_standard_error(
    learner: Any,
    X: Inputs,
    y: Any,
    *,
    method: str = "repeated",
    folds: int | tuple[int, int] | None = None,
    repeats: int | None = None,
    family: str | Family = "bernoulli",
    max_fits: int = MAX_FITS,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> AUCEstimate:
    """The cross-validated AUC on independent rows, and how much it varies between samples.

    Each class is split on its own, and a positive is only ever compared with a negative that
    the same model scored, having trained on neither.

    Args:
        learner: Any learner or scikit-learn estimator. Regressors are taught the labels ±1.
        X: The inputs, n rows.
        y: Two classes, shape (n,), with at least two rows of each.
        method: "k_fold" fits all K1·K2 pairs of a positive and a negative fold, "repeated"
            averages that over reshuffles, and "leave_pair_out" has folds of one row.
            "monte_carlo" draws one fold of each class at a time, and has the influence-function
            standard error.
        folds: The folds per class, or a pair (positive, negative). By default 5.
        repeats: The reshuffles of "repeated" (10) or the draws of "monte_carlo" (1,000).
        family: A family of two classes; `Bernoulli(positive=...)` names the positive one.
        max_fits: A request for more fits is refused.
        seed: Fixes the folds and the seed of each fit.
        n_jobs: The number of joblib workers, for learners that use them.
        progress: Whether to show a progress bar; by default on a terminal only.

    Example:
        >>> from cvc_torch import iid
        >>> X = np.sin(np.outer(np.arange(1, 13) ** 2, [1, 2, 3]))
        >>> result = iid.auc_standard_error(iid.Ridge(), X, [1, 0] * 6, method="leave_pair_out")
        >>> round(result.auc, 3), result.fits
        (0.639, 36)
    """
    check_choice("method", method, _METHODS)
    task = prepare_task(
        learner, X, y, rows_per_class=2, family=family, seed=seed, n_jobs=n_jobs, progress=progress
    )
    scheme = _scheme(task, method, folds, repeats)
    check_fit_count(
        f"method={method!r} with {scheme.folds[0]:,} × {scheme.folds[1]:,} folds",
        scheme.fits,
        check_integer("max_fits", max_fits, minimum=1),
        "Use method='repeated' with fewer folds or repeats",
    )
    scheme.check_size()
    with refitting(task, "AUC", scheme.fits) as refitter:
        estimates = scheme.estimate(refitter.score, stream(seed, "class folds"))
    troubles, cautions = refitter.troubles(), _cautions(estimates, task, scheme.folds)
    warn_caller(troubles, FitWarning)
    warn_caller(cautions, CorrectionWarning)
    return AUCEstimate(
        **estimates._asdict(),
        method=method,
        folds=scheme.folds,
        fits=scheme.fits,
        positive=task.positive,
        warnings=(*troubles, *cautions),
    )


def _scheme(task: Task, method: str, folds: Any, repeats: int | None) -> FoldPairs | RandomFolds:
    classes = np.flatnonzero(task.y == 1), np.flatnonzero(task.y == 0)
    if repeats is None:
        repeats = _DEFAULT_REPEATS.get(method, 1)
    elif method not in _DEFAULT_REPEATS:
        raise ValueError(
            f"repeats={repeats!r} has no effect with method={method!r}; "
            "use method='repeated' or 'monte_carlo'"
        )
    if method == "leave_pair_out":
        if folds is not None:
            raise ValueError(f"folds={folds!r} has no effect with method='leave_pair_out'")
        # Matching single rows at random would make a fixed estimate's error depend on the seed.
        return FoldPairs(classes, task.class_sizes, repeats, match_folds=False)
    counts = _fold_counts(_DEFAULT_FOLDS if folds is None else folds, task.class_sizes)
    if method == "monte_carlo":
        return RandomFolds(classes, counts, check_integer("repeats", repeats, minimum=2))
    return FoldPairs(classes, counts, check_integer("repeats", repeats, minimum=1))


def _fold_counts(folds: Any, class_sizes: tuple[int, int]) -> tuple[int, int]:
    pair = folds if isinstance(folds, tuple | list) else (folds, folds)
    if len(pair) != 2:
        raise ValueError(f"folds must be an integer or a pair (positive, negative), got {folds!r}")
    k1, k2 = (check_integer("folds", count, minimum=2) for count in pair)
    for name, count, size in zip(("positive", "negative"), (k1, k2), class_sizes, strict=True):
        if count > size:
            raise ValueError(
                f"folds={folds!r} is more than the {size} {name} rows; "
                "use fewer folds, or method='leave_pair_out'"
            )
    return k1, k2


def _cautions(estimates: Estimates, task: Task, folds: tuple[int, int]) -> list[str]:
    cautions = []
    pairs = math.prod(task.class_sizes)
    if estimates.uncovered_pairs > _MAX_UNCOVERED_SHARE * pairs:
        cautions.append(
            f"{estimates.uncovered_pairs:,} of {pairs:,} positive-negative pairs were never held "
            "out together, so the influence standard error is unreliable. Raise repeats to "
            f"{40 * math.prod(folds):,} or more."
        )
    if next(iter(estimates.standard_errors.values())) < 1e-12:
        cautions.append(
            "The standard error is 0 because the folds agree exactly, as when the classes "
            "separate or all scores tie. That does not make the AUC certain."
        )
    return cautions
