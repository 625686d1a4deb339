"""A tournament's ROC curves, sensitivity and consistency, from each row's wins w.

circular triads = n(n − 1)(2n − 1)/12 − Σ w²/2 − tied pairs/4
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cvc_torch.estimation.roc import Curve, roc_curve
from cvc_torch.iid.checks import check_fraction
from cvc_torch.inputs import Floats
from cvc_torch.results.plots import draw_roc, new_panels
from cvc_torch.results.tables import PrintedTable, Tabular

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tournament(Tabular):
    """The result of `tournament`.

    Attributes:
        y: The labels as 0 and 1, shape (n,).
        positive: The caller's label that counts as 1.
        scores: Each row's number of wins, shape (n,); a tie counts one half.
        loo_scores: Each row's score when it alone is left out, shape (n,).
        auc_lpo: The leave-pair-out AUC: the share of positive-negative pairs won by the positive.
        ties: The number of tied pairs.
        warnings: What went wrong with the fits, if anything.

    Example:
        >>> from cvc_torch import iid
        >>> X = np.sin(np.outer(np.arange(1, 13) ** 2, [1, 2, 3]))
        >>> result = iid.tournament(iid.Ridge(), X, [1, 0] * 6)
        >>> result.triads, round(result.consistency, 3), result.sensitivity(0.3)
        (16.0, 0.771, 1.0)
    """

    y: Floats
    positive: Any
    scores: Floats
    loo_scores: Floats
    auc_lpo: float
    ties: int
    warnings: tuple[str, ...] = ()

    @cached_property
    def roc(self) -> Curve:
        """The ROC curve of the numbers of wins."""
        return roc_curve(self.y, self.scores)

    @cached_property
    def roc_loo(self) -> Curve:
        """The ROC curve of pooled leave-one-out, which is biased."""
        return roc_curve(self.y, self.loo_scores)

    @property
    def auc(self) -> float:
        """The area under `roc`. It equals `auc_lpo` if no pair ties and no triad is circular."""
        return self.roc.auc

    @property
    def auc_loo(self) -> float:
        """The area under `roc_loo`."""
        return self.roc_loo.auc

    @property
    def triads(self) -> float:
        """The number of circular triads; with ties, its mean when a fair coin breaks them."""
        n = len(self.scores)
        # The result is a small difference of terms of order n³, so these are kept as integers.
        squares = sum(round(2 * wins) ** 2 for wins in self.scores.tolist())
        return (2 * n * (n - 1) * (2 * n - 1) - 3 * squares - 6 * self.ties) / 24

    @property
    def consistency(self) -> float:
        """Kendall and Babington Smith's coefficient: 1 with no circular triad, 0 with the most."""
        n = len(self.scores)
        return 1 - 24 * self.triads / (n**3 - (n if n % 2 else 4 * n))

    def sensitivity(self, specificity: float) -> float:
        """The best sensitivity among the points of `roc` that have at least this specificity."""
        specificity = check_fraction("specificity", specificity, zero=True, one=True)
        negatives = np.sort(self.scores[self.y == 0])[::-1]
        false_positives = math.floor((1 - specificity) * len(negatives) + 1e-9)
        if false_positives == len(negatives):
            return 1.0
        return float(np.mean(self.scores[self.y == 1] > negatives[false_positives]))

    def to_frame(self) -> pd.DataFrame:
        """The three estimates of the AUC, one to a row."""
        estimates = {
            "tournament": self.auc,
            "leave_pair_out": self.auc_lpo,
            "pooled_leave_one_out": self.auc_loo,
        }
        return pd.Series(estimates).rename_axis("estimator").to_frame("auc")

    def plot(self) -> "Figure":
        """The tournament's ROC curve and that of pooled leave-one-out."""
        figure, (axes,) = new_panels(1)
        draw_roc(axes, {"Tournament": self.roc, "Pooled LOO": self.roc_loo})
        return figure

    def _table(self) -> PrintedTable:
        return PrintedTable(
            f"Tournament of {len(self.y)} rows, {int(self.y.sum())} of them positive "
            f"({self.positive!r})",
            ["estimator", "AUC"],
            list(self.to_frame().itertuples(name=None)),
            [
                f"Consistency {self.consistency:.4f}: {self.triads:,.12g} circular triads, "
                f"{self.ties:,} tied pairs.",
                *(f"Warning: {message}" for message in self.warnings),
            ],
        )
