"""The variance of cross-validation by training size and by number of folds."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cvc_torch.inputs import Floats, Rows
from cvc_torch.results.plots import new_panels
from cvc_torch.results.tables import PrintedTable, Tabular

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SplitPlan(Tabular):
    """The split of n rows whose test error varies least, by large-sample approximations.

    Only variance is minimised: a smaller training set also makes the error more pessimistic,
    which `expected_losses` shows.

    Attributes:
        model: The predictor and loss that the plan is for.
        train_sizes: The candidates, ⌈n/2⌉ to n − 1, shape (s,).
        expected_losses: The mean test error at each, shape (s,).
        variances: The variance of one split's test error at each, shape (s,).
        covariances: The covariance of two random splits' errors at each, shape (s,).
        folds: The number of folds at which K-fold varies least.
        fold_variances: The variance of K-fold, indexed by K from 2 to n.
        warnings: Reasons for care, if any.

    `covariances`, `correlation`, `folds` and `fold_variances` are None for logistic regression,
    which has no formulas for them.

    Example:
        >>> from cvc_torch import iid
        >>> plan = iid.plan_mean_split(np.linspace(0, 1, 100))
        >>> plan.n_train, plan.n_test, plan.folds, round(plan.correlation, 2)
        (50, 50, 100, 0.48)
    """

    model: str
    train_sizes: Rows
    expected_losses: Floats
    variances: Floats
    covariances: Floats | None = None
    folds: int | None = None
    fold_variances: pd.Series | None = None
    warnings: tuple[str, ...] = ()

    @property
    def n_train(self) -> int:
        """The training size with the least variance."""
        return int(self.train_sizes[self.variances.argmin()])

    @property
    def n_test(self) -> int:
        """The rows that it leaves for testing."""
        return int(self.train_sizes[-1]) + 1 - self.n_train

    @property
    def variance(self) -> float:
        """The variance of one split's test error at `n_train`."""
        return float(self.variances.min())

    @property
    def correlation(self) -> float | None:
        """The correlation of two random splits at `n_train`: `rho` for the number of repeats."""
        if self.covariances is None:
            return None
        return float(self.covariances[self.variances.argmin()] / self.variance)

    def to_frame(self) -> pd.DataFrame:
        """One row for each training size."""
        columns = {"expected_loss": self.expected_losses, "variance": self.variances}
        if self.covariances is not None:
            columns["covariance"] = self.covariances
            columns["correlation"] = self.covariances / self.variances
        return pd.DataFrame(columns, pd.Index(self.train_sizes, name="n_train"))

    def plot(self) -> "Figure":
        """The variance of one split against the training size, with the best one marked."""
        figure, (axes,) = new_panels(1)
        axes.plot(self.train_sizes, self.variances)
        axes.plot(self.n_train, self.variance, "o")
        axes.set(title="One split", xlabel="Training rows", ylabel="Variance", yscale="log")
        return figure

    def _table(self) -> PrintedTable:
        values = {
            "training rows": self.n_train,
            "test rows": self.n_test,
            "variance of one split": self.variance,
            "correlation of two splits": self.correlation,
            "folds, for K-fold": self.folds,
        }
        return PrintedTable(
            f"Split of {self.n_train + self.n_test} rows with the least variance ({self.model})",
            ["", "approximate"],
            [(name, value) for name, value in values.items() if value is not None],
            [f"Warning: {message}" for message in self.warnings],
        )


def candidate_train_sizes(n: int) -> Rows:
    """From half of the rows, rounded up, to all but one."""
    return np.arange(-(-n // 2), n)


def by_folds(variances: Floats) -> pd.Series:
    """Label variances with their numbers of folds, from 2."""
    return pd.Series(variances, pd.RangeIndex(2, len(variances) + 2, name="folds"), name="variance")
