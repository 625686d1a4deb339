"""What `compare` returns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from cvc_torch.correction.bootstrap import Averaging
from cvc_torch.correction.estimates import Estimate
from cvc_torch.losses import AUC
from cvc_torch.results import storage
from cvc_torch.results.plots import draw_estimates, new_panels
from cvc_torch.results.result import (
    COLUMNS,
    HEADINGS,
    Result,
    estimate_from_json,
    estimate_points,
    estimate_row,
    estimate_to_json,
)
from cvc_torch.results.tables import Table, Tabular

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Differences = Mapping[str, Mapping[str, Estimate]]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Tabular):
    """Several learners on the same folds and draws. `comparison[name]` is one's `Result`.

    Attributes:
        results: The `Result` of each learner, by name.
        differences: `differences[name][metric]` is that learner's `Estimate` less the best
            learner's. Its `mc_error` is paired, so it is smaller than the two errors suggest.

    Example:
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

    def __getitem__(self, name: str) -> Result:
        if name not in self.results:
            raise KeyError(f"no learner is called {name!r}; there are {list(self.results)}")
        return self.results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.ranking)

    @property
    def ranking(self) -> tuple[str, ...]:
        """The names from best to worst, by CV_c of the first metric."""
        return _rank(self.results)

    @property
    def best(self) -> str:
        """The name of the best learner."""
        return self.ranking[0]

    def to_frame(self) -> pd.DataFrame:
        """A row per metric and learner, ranked, with each one's difference from the best."""
        keys = [(metric, name) for metric in self[self.best] for name in self.ranking]
        return pd.DataFrame(
            [self._row(metric, name) for metric, name in keys],
            pd.MultiIndex.from_tuples(keys, names=["metric", "learner"]),
            [*COLUMNS, "difference", "difference_mc_error"],
        )

    def plot(self) -> "Figure":
        """A panel per metric, with CV, CV_c and blocked CV for each learner."""
        metrics = list(self[self.best])
        figure, panels = new_panels(len(metrics))
        for axes, metric in zip(panels, metrics, strict=True):
            points = {name: estimate_points(self[name][metric]) for name in self.ranking}
            series = {key: {n: p[key] for n, p in points.items()} for key in points[self.best]}
            draw_estimates(axes, metric, series)
        panels[0].legend(frameon=False)
        return figure

    def save(self, path: str | PathLike[str]) -> None:
        """Write everything as JSON. An existing file is replaced only once the new one is whole."""
        content = {
            "results": {name: result._to_json() for name, result in self.results.items()},
            "differences": {
                name: {metric: estimate_to_json(e) for metric, e in own.items()}
                for name, own in self.differences.items()
            },
        }
        storage.save(path, "comparison", content)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read a file that `save` wrote, in this or any earlier release."""
        return storage.load(path, "comparison", cls._from_json)

    @classmethod
    def _from_json(cls, content: dict[str, Any]) -> Self:
        return cls(
            {name: Result._from_json(result) for name, result in content["results"].items()},
            {
                name: {metric: estimate_from_json(e) for metric, e in own.items()}
                for name, own in content["differences"].items()
            },
        )

    def _row(self, metric: str, name: str) -> list[float]:
        difference = self.differences[name][metric]
        return [*estimate_row(self[name][metric]), difference.corrected, difference.mc_error]

    def _table(self) -> Table:
        best = self[self.best]
        lines = best._model()
        for prefix, field in (("", "notes"), ("Warning: ", "warnings")):
            own = {name: getattr(self[name], field) for name in self.ranking}
            common = [text for text in own[self.best] if all(text in o for o in own.values())]
            lines += [prefix + text for text in common]
            lines += [
                f"{prefix}{n}: {t}" for n, texts in own.items() for t in texts if t not in common
            ]
        methods = " and ".join(dict.fromkeys(result.method for result in self.results.values()))
        return Table(
            f"Learners ranked by corrected {next(iter(best))}: {best._design()}, method {methods}",
            ("metric, learner", *HEADINGS, "vs best", "MC error"),
            [(f"{m}, {name}", *self._row(m, name)) for m in best for name in self.ranking],
            lines,
        )


def paired_differences(results: Mapping[str, Result], averaging: Averaging) -> Differences:
    """Each learner's estimates less those of the best."""
    best = results[_rank(results)[0]]
    return {
        name: {metric: _difference(result[metric], best[metric], averaging) for metric in result}
        for name, result in results.items()
    }


def _difference(own: Estimate, best: Estimate, averaging: Averaging) -> Estimate:
    # A correction in closed form has no replicates; it is the same for every pair.
    first, second = (np.array(e.replicates or e.correction) for e in (own, best))
    gaps = first - second if own.replicates or best.replicates else np.empty(0)
    return Estimate(
        own.cv - best.cv,
        own.correction - best.correction,
        averaging.mean_and_error(gaps)[1],
        own.blocked - best.blocked,
        tuple(gaps.tolist()),
    )


def _rank(results: Mapping[str, Result]) -> tuple[str, ...]:
    metric = next(iter(next(iter(results.values()))))
    sign = -1 if metric == AUC else 1
    return tuple(sorted(results, key=lambda name: sign * results[name][metric].corrected))
