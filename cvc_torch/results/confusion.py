"""The confusion matrix, as ordinary CV sees it and as future data will."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cvc_torch.inputs import Floats, read_only
from cvc_torch.results.plots import literal, new_panels
from cvc_torch.results.tables import PrintedTable, Tabular

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ANNOTATED = 12


@dataclass(frozen=True, eq=False, repr=False)
class Confusion(Tabular):
    """Numbers of test rows, shape (C, C), with true classes in rows and predicted ones in columns.

    Attributes:
        classes: The label of each row and column.
        raw: Under the ordinary folds, so too good if those leak.
        corrected: With the bias of CV removed; None with `pairs=0`.
        blocked: Under the blocked folds; None if there were none.
    """

    classes: tuple[Any, ...]
    raw: Floats
    corrected: Floats | None
    blocked: Floats | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "classes", tuple(self.classes))
        for name, matrix in self._matrices().items():
            object.__setattr__(self, name, read_only(matrix))

    def to_frame(self) -> pd.DataFrame:
        """The matrices one below another; `.loc["corrected"]` is one of them."""
        labels = pd.Index(self.classes, tupleize_cols=False)
        frames = {name: pd.DataFrame(own, labels, labels) for name, own in self._matrices().items()}
        return pd.concat(frames, names=["matrix", "true"]).rename_axis(columns="predicted")

    def plot(self) -> "Figure":
        """A panel for each matrix, as shares of each true class."""
        figure, panels = new_panels(len(self._matrices()))
        names, places = [literal(str(label)) for label in self.classes], range(len(self.classes))
        for axes, (title, matrix) in zip(panels, self._matrices().items(), strict=True):
            shares = matrix / matrix.sum(axis=1, keepdims=True).clip(min=1e-12)
            axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
            axes.set_xticks(places, names, rotation=90, fontsize="small")
            axes.set_yticks(places, names, fontsize="small")
            axes.set(title=title, xlabel="Predicted", ylabel="True")
            if len(names) > _MOST_ANNOTATED:
                continue
            for (row, column), share in np.ndenumerate(shares):
                if share >= 0.005:
                    style: Any = {"color": "white" if share > 0.6 else "black", "size": "x-small"}
                    axes.text(column, row, f"{share:.0%}", ha="center", va="center", **style)
        panels[0].set_title("raw (too good if CV leaks)")
        return figure

    def _matrices(self) -> dict[str, Floats]:
        matrices = {"raw": self.raw, "corrected": self.corrected, "blocked": self.blocked}
        return {name: own for name, own in matrices.items() if own is not None}

    def _table(self) -> PrintedTable:
        return PrintedTable(
            "Rows by true class (down) and predicted class (across)",
            ("", *map(str, self.classes)),
            [
                (f"{name}, {label}", *(f"{count:.1f}" for count in counts))
                for name, matrix in self._matrices().items()
                for label, counts in zip(self.classes, matrix, strict=True)
            ],
            ["raw is from the ordinary folds, so it is too good if those leak."],
        )
