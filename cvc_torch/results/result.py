"""What `cross_validate` returns."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, fields
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from cvc_torch.correction.estimates import Estimate, Roc
from cvc_torch.correction.generator import Generator
from cvc_torch.inputs import Floats, read_only
from cvc_torch.results import storage
from cvc_torch.results.plots import draw_estimates, draw_roc, new_panels
from cvc_torch.results.tables import Table, Tabular

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMNS = ("cv", "correction", "corrected", "mc_error", "blocked")
HEADINGS = ("CV", "w_cv", "CV_c", "MC error", "blocked CV")


@dataclass(frozen=True)
class EffectSummary:
    """An effect without its rows: what it is called, its units, and how it was treated."""

    name: str
    unit: str
    count: int
    shared: bool
    estimated: bool


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Tabular):
    """Corrected cross-validation of one learner. `result[metric]` is an `Estimate`.

    Attributes:
        estimates: The `Estimate` of each metric, by name.
        roc: The raw and corrected ROC curves; None unless the labels are classes.
        variances: One per effect in order, then the residual variance if the family has one; NaN
            where there was nothing to correct, and so nothing was estimated.
        predictions: Each row's out-of-fold score on the link scale, shape (n,): the mean if
            several folds test it, and NaN if none does.
        generator: The model that the bootstrap drew from, or None if none was needed.
        effects: The name and size of each effect.
        family: The family's name.
        positive: The label that counts as 1, or None if the labels are not classes.
        method: The method that was used.
        folds: The number of ordinary folds.
        pairs: The number of bootstrap pairs that were drawn.
        seed: The seed of the call.
        notes: Facts that explain the numbers.
        warnings: Reasons to doubt them, which were also issued as Python warnings.

    Example:
        >>> from cvc_torch import GLMM, Clusters, cross_validate
        >>> X, y = np.random.default_rng(0).normal(size=(2, 40))
        >>> effects = Clusters(np.arange(40) // 4, shared=True)
        >>> result = cross_validate(GLMM(), X, y, effects=effects, family="gaussian")
        >>> result["squared_error"].correction, result.method
        (0.0, 'linear')
    """

    estimates: Mapping[str, Estimate]
    roc: Roc | None
    variances: Floats
    predictions: Floats
    generator: Generator | None
    effects: tuple[EffectSummary, ...]
    family: str
    positive: Any
    method: str
    folds: int
    pairs: int
    seed: int
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def __post_init__(self) -> None:
        for name in ("variances", "predictions"):
            object.__setattr__(self, name, read_only(getattr(self, name)))

    def __getitem__(self, metric: str) -> Estimate:
        if metric not in self.estimates:
            raise KeyError(f"metric {metric!r} was not computed; there are {list(self.estimates)}")
        return self.estimates[metric]

    def __iter__(self) -> Iterator[str]:
        return iter(self.estimates)

    @property
    def ranges(self) -> Floats:
        """The range of each effect, NaN where it has none or none was estimated."""
        ranges = self.generator.ranges if self.generator else None
        return np.full(len(self.effects), np.nan) if ranges is None else ranges

    def to_frame(self) -> pd.DataFrame:
        """A row per metric; the columns are cv, correction, corrected, mc_error and blocked."""
        rows = [estimate_row(estimate) for estimate in self.estimates.values()]
        return pd.DataFrame(rows, pd.Index(list(self.estimates), name="metric"), COLUMNS)

    def plot(self) -> "Figure":
        """A panel of estimates for each metric, then the raw and corrected ROC if there is one."""
        figure, panels = new_panels(len(self.estimates) + (self.roc is not None))
        for axes, (name, estimate) in zip(panels, self.estimates.items(), strict=False):
            points = estimate_points(estimate)
            draw_estimates(axes, name, {key: {key: point} for key, point in points.items()})
        if self.roc is not None:
            draw_roc(panels[-1], {"CV": self.roc.raw, "corrected": self.roc.corrected})
        return figure

    def save(self, path: str | PathLike[str]) -> None:
        """Write everything as JSON. An existing file is replaced only once the new one is whole."""
        storage.save(path, "result", self._to_json())

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read a file that `save` wrote, in this or any earlier release."""
        return storage.load(path, "result", cls._from_json)

    def _to_json(self) -> dict[str, Any]:
        content = {field.name: getattr(self, field.name) for field in fields(self)}
        plain = isinstance(self.positive, bool | int | float | str | None)
        return content | {
            "estimates": {name: estimate_to_json(e) for name, e in self.estimates.items()},
            # JSON has no infinity, and the two outer thresholds are always infinite.
            "roc": self.roc and asdict(self.roc) | {"thresholds": self.roc.thresholds[1:-1]},
            "generator": self.generator and asdict(self.generator),
            "effects": [asdict(effect) for effect in self.effects],
            "positive": self.positive if plain else str(self.positive),
        }

    @classmethod
    def _from_json(cls, content: dict[str, Any]) -> Self:
        roc, generator = content["roc"], content["generator"]
        restored: dict[str, Any] = {
            "estimates": {name: estimate_from_json(e) for name, e in content["estimates"].items()},
            "roc": roc and Roc(**roc | {"thresholds": [math.inf, *roc["thresholds"], -math.inf]}),
            "generator": generator and Generator(**generator),
            "effects": tuple(EffectSummary(**effect) for effect in content["effects"]),
            "notes": tuple(content["notes"]),
            "warnings": tuple(content["warnings"]),
        }
        return cls(**content | restored)

    def _table(self) -> Table:
        return Table(
            f"Corrected cross-validation: {self._design()}, method {self.method}",
            ("metric", *HEADINGS),
            [(name, *estimate_row(estimate)) for name, estimate in self.estimates.items()],
            [*self._model(), *self.notes, *(f"Warning: {warning}" for warning in self.warnings)],
        )

    def _design(self) -> str:
        return f"{len(self.predictions)} rows, {self.folds} folds, {self.pairs} pairs"

    def _model(self) -> list[str]:
        positive = "" if self.positive is None else f"; the positive class is {self.positive!r}"
        lines = [f"Family {self.family}{positive}."]
        for effect, variance, scale in zip(self.effects, self.variances, self.ranges, strict=False):
            parts = [f"{effect.count} {effect.unit}s", "shared" if effect.shared else "new"]
            if not math.isnan(variance):
                parts.append(f"variance {variance:.4g}" + ("" if effect.estimated else " (known)"))
            if not math.isnan(scale):
                parts.append(f"range {scale:.4g}")
            lines.append(f"Effect {effect.name}: {', '.join(parts)}.")
        lines += [
            f"Residual variance {variance:.4g}."
            for variance in self.variances[len(self.effects) :]
            if not math.isnan(variance)
        ]
        if self.pairs:
            lines.append("MC error is the simulation noise in w_cv, not a confidence interval.")
        return lines


def estimate_row(estimate: Estimate) -> list[float]:
    """The estimate's values, in the order of `COLUMNS`."""
    return [getattr(estimate, column) for column in COLUMNS]


def estimate_points(estimate: Estimate) -> dict[str, tuple[float, float]]:
    """Each estimator's value and error bar."""
    return {
        "CV": (estimate.cv, math.nan),
        "CV_c": (estimate.corrected, estimate.mc_error),
        "blocked CV": (estimate.blocked, math.nan),
    }


def estimate_to_json(estimate: Estimate) -> dict[str, Any]:
    """The stored form, with the corrected value spelt out for other readers."""
    row = dict(zip(COLUMNS, estimate_row(estimate), strict=True))
    return row | {"replicates": estimate.replicates}


def estimate_from_json(content: dict[str, Any]) -> Estimate:
    """The inverse of `estimate_to_json`; null stands for NaN."""
    values = np.array(
        [content[name] for name in ("cv", "correction", "mc_error", "blocked")], float
    )
    cv, correction, error, blocked = values.tolist()
    replicates = tuple(np.array(content["replicates"], float).tolist())
    return Estimate(cv, correction, error, blocked, replicates)
