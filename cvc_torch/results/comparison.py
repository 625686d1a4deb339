"""What `compare` returns, and `score` for several models."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from cvc_torch import tuning
from cvc_torch.estimation.estimates import Estimate
from cvc_torch.results import storage
from cvc_torch.results.export import Exportable, Grid, decimals, for_tracker
from cvc_torch.results.plots import add_legend, draw_intervals, new_panels, wrapped
from cvc_torch.results.result import (
    PART_HEADINGS,
    PARTS,
    REPORTED,
    SCORE,
    Result,
    estimate_to_json,
    estimates_from_json,
    parts_of,
    printed_parts,
    reported_of,
)
from cvc_torch.results.tables import Cell, PrintedTable, Tabular, format_cell

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Differences = Mapping[str, Mapping[str, Estimate]]
_REPORTED_DIFFERENCE = [f"difference_{name}" for name in REPORTED]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Tabular, Exportable):
    """Several learners on the same folds and draws. `comparison[name]` is one's `Result`.

    Attributes:
        results: The `Result` of each learner, by name.
        differences: `differences[name][metric]` is that learner's `Estimate` less the best
            learner's. Its interval is paired, so it is narrower than the two intervals suggest.
        selected: For each metric, the `Estimate` of taking the best learner, without the luck
            that helped it to win. Empty in comparisons from before release 0.4.
        beaten: The learners that are worse than the best beyond chance, allowing for their number.
            None in comparisons from before release 0.4.

    Example:
        >>> import numpy as np
        >>> from sklearn.dummy import DummyRegressor
        >>> from cvc_torch import GLMM, Clusters, compare
        >>> X, noise = np.random.default_rng(0).normal(size=(2, 40))
        >>> learners = {"mean": DummyRegressor(), "glmm": GLMM()}
        >>> effects = Clusters(np.arange(40) // 4, variance=0.1)
        >>> compare(learners, X, 3 * X + noise, effects=effects, family="gaussian").best
        'glmm'
    """

    results: Mapping[str, Result]
    differences: Differences
    _: KW_ONLY
    selected: Mapping[str, Estimate] = field(default_factory=dict)
    beaten: tuple[str, ...] | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Earlier releases pickled no selection.
        vars(self).update({"selected": {}} | state)

    def __getitem__(self, name: str) -> Result:
        if name not in self.results:
            raise KeyError(f"no learner is called {name!r}; there are {list(self.results)}")
        return self.results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.ranking)

    @property
    def ranking(self) -> tuple[str, ...]:
        """The names from best to worst, by the estimate of the first metric."""
        return rank(self.results)

    @property
    def best(self) -> str:
        """The name of the best learner."""
        return self.ranking[0]

    @property
    def tied(self) -> tuple[str, ...]:
        """The other learners that the data cannot tell from the best, on the first metric."""
        if self.beaten is not None:
            return tuple(name for name in self.ranking[1:] if name not in self.beaten)
        # Earlier releases judged each pair by itself.
        metric = next(iter(self[self.best]))
        intervals = {name: self.differences[name][metric].interval for name in self.ranking[1:]}
        return tuple(name for name, (low, high) in intervals.items() if not (low > 0 or high < 0))

    def to_frame(self) -> pd.DataFrame:
        """A row per metric and learner, ranked, with each one's difference from the best."""
        keys = [(metric, name) for metric in self[self.best] for name in self.ranking]
        return pd.DataFrame(
            [self._row(metric, name) for metric, name in keys],
            pd.MultiIndex.from_tuples(keys, names=["metric", "learner"]),
            [*PARTS, "difference", "difference_mc_error", *REPORTED, *_REPORTED_DIFFERENCE],
        )

    def to_dict(self) -> dict[str, float]:
        """The finite values for a tracker, as "auc/ridge/estimate" or "auc/selected_estimate"."""
        rows = self.to_frame().to_dict("index").items()
        values = {(*names, k): v for names, row in rows for k, v in row.items()}
        for metric, own in self.selected.items():
            for name, value in zip(REPORTED, reported_of(own), strict=True):
                values[metric, f"selected_{name}"] = value
        return for_tracker(values)

    def plot(self) -> "Figure":
        """A panel per metric with the estimates, and below it the paired differences."""
        metrics, confidence = list(self[self.best]), self[self.best].confidence
        figure, panels = new_panels(len(metrics), layers=min(len(self.results), 2))
        # Many learners need wider panels.
        figure.set_figwidth(figure.get_figwidth() * max(len(self.results) / 4, 1))
        for axes, metric in zip(panels, metrics, strict=False):
            estimates = {name: self[name][metric] for name in self.ranking}
            draw_intervals(axes, metric, estimates, confidence, parts=self._is_fitted)
        for axes, metric in zip(panels[len(metrics) :], metrics, strict=False):
            differences = {name: self.differences[name][metric] for name in self.ranking}
            draw_intervals(
                axes, f"{metric}, paired difference", differences, confidence, parts=False
            )
            axes.axhline(0, color="0.5", linewidth=1)
            axes.set_ylabel(wrapped(f"Minus {self.best}", 24))
        add_legend(figure)
        return figure

    def save(self, path: str | PathLike[str]) -> None:
        """Write everything as JSON. An existing file is replaced only once the new one is whole."""
        storage.save(path, "comparison", self._to_json())

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read a file that `save` wrote, in this or any earlier release."""
        return storage.load(path, "comparison", cls._from_json)

    def _to_json(self) -> dict[str, Any]:
        return {
            "results": {name: result._to_json() for name, result in self.results.items()},
            "differences": {
                name: {metric: estimate_to_json(e) for metric, e in own.items()}
                for name, own in self.differences.items()
            },
            "selected": {metric: estimate_to_json(e) for metric, e in self.selected.items()},
            "beaten": self.beaten,
        }

    @classmethod
    def _from_json(cls, content: dict[str, Any]) -> Self:
        beaten = content.get("beaten")
        return cls(
            {name: Result._from_json(result) for name, result in content["results"].items()},
            {name: estimates_from_json(own) for name, own in content["differences"].items()},
            selected=estimates_from_json(content.get("selected", {})),
            beaten=None if beaten is None else tuple(beaten),
        )

    @property
    def _is_fitted(self) -> bool:
        return self[self.best].method != SCORE

    def _row(self, metric: str, name: str) -> list[float]:
        own, difference = self[name][metric], self.differences[name][metric]
        released = [*parts_of(own), difference.corrected, difference.mc_error]
        return [*released, *reported_of(own), *reported_of(difference)]

    def _printed_row(self, metric: str, name: str) -> tuple[Cell, ...]:
        own, difference = self[name][metric], self.differences[name][metric]
        versus = ("", "") if name == self.best else (difference.estimate, difference.interval)
        parts = printed_parts(own) if self._is_fitted else ()
        return f"{metric}, {name}", own.estimate, own.interval, *versus, *parts

    def _grid(self, digits: int | None) -> Grid:
        best = self[self.best]
        places = {metric: decimals(best[metric], digits) for metric in best}
        first, several = next(iter(best)), len(self.results) > 1

        def row(name: str, own: Mapping[str, Estimate], gap: Estimate | None) -> list[Any]:
            cells = [name, *((own[metric], places[metric]) for metric in best)]
            # A paired interval is narrower, but may also be mere rounding error.
            versus = (gap, min(decimals(gap, digits), places[first] + 2)) if gap else ""
            return [*cells, versus] if several else cells

        header = [f"Learner ({best._headings()[1]}s)", *best]
        grid = [[*header, f"{first} vs best"] if several else header]
        for name in self.ranking:
            gap = None if name == self.best else self.differences[name][first]
            grid.append(row(name, self[name].estimates, gap))
        if several and self.selected:
            grid.append(row("Best, corrected for selection", self.selected, None))
        return grid

    def _verdict(self) -> list[str]:
        metric = next(iter(self[self.best]))
        if len(self.results) < 2 or math.isnan(self[self.best][metric].standard_error):
            return []
        if not self.tied:
            return [f"{self.best} has a better {metric} than every other learner."]
        return [
            f"The data cannot tell {self.best} apart from {' or '.join(self.tied)} on {metric}."
        ]

    def _luck(self) -> list[str]:
        metric, own = next(iter(self[self.best].estimates.items()))
        choice = self.selected.get(metric, own)
        if not abs(choice.estimate - own.estimate) > tuning.NOTABLE_LUCK * own.standard_error:
            return []
        values = "; ".join(
            f"{name} {format_cell(e.estimate)} {format_cell(e.interval)}"
            for name, e in self.selected.items()
        )
        return [f"The best of {len(self.results)} wins partly by luck. Without it: {values}."]

    def _table(self) -> PrintedTable:
        best = self[self.best]
        lines = self._verdict() + self._luck() + best._model()
        for prefix, kind in (("", "notes"), ("Warning: ", "warnings")):
            own = {name: getattr(self[name], kind) for name in self.ranking}
            common = [text for text in own[self.best] if all(text in o for o in own.values())]
            lines += [prefix + text for text in common]
            lines += [
                f"{prefix}{n}: {t}" for n, texts in own.items() for t in texts if t not in common
            ]
        methods = " and ".join(dict.fromkeys(result.method for result in self.results.values()))
        method, parts = (f", method {methods}", PART_HEADINGS) if self._is_fitted else ("", ())
        return PrintedTable(
            f"Learners ranked by {next(iter(best))}: {best._design()}{method}",
            ("metric, learner", *best._headings(), "vs best", "paired interval", *parts),
            [self._printed_row(metric, name) for metric in best for name in self.ranking],
            lines,
        )


def rank(results: Mapping[str, Result]) -> tuple[str, ...]:
    """The names from best to worst on the first metric; one without an estimate comes last."""

    def badness(name: str) -> float:
        first = next(iter(results[name].estimates.values()))
        value = -first.estimate if first.higher_is_better else first.estimate
        return math.inf if math.isnan(value) else value

    return tuple(sorted(results, key=badness))
