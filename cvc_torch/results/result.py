"""What `cross_validate` and `score` return."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, fields
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from cvc_torch.estimation.estimates import Estimate, Roc
from cvc_torch.estimation.roc import Curve
from cvc_torch.exceptions import CorrectionWarning
from cvc_torch.findings.finding import Finding, as_findings, finding_from_json, finding_to_json
from cvc_torch.generator.model import Generator
from cvc_torch.inputs import Floats, Rows, read_only
from cvc_torch.results import storage
from cvc_torch.results.confusion import Confusion
from cvc_torch.results.effect_summary import EffectSummary
from cvc_torch.results.export import Exportable, Grid, decimals, for_tracker
from cvc_torch.results.maps import plot_map
from cvc_torch.results.plots import add_legend, draw_intervals, draw_result_roc, new_panels
from cvc_torch.results.tables import Cell, PrintedTable, Tabular, percent
from cvc_torch.results.units import UnitMetrics

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The method of a result for which nothing was fitted.
SCORE = "score"
PARTS = ("cv", "correction", "corrected", "mc_error", "blocked")
# These come last in a frame, whose first columns programs may read by position.
REPORTED = ("estimate", "low", "high", "standard_error")
PART_HEADINGS = ("CV", "CV_c", "blocked CV")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Tabular, Exportable):
    """The error to expect of one learner on future data. `result[metric]` is an `Estimate`.

    Attributes:
        estimates: The `Estimate` of each metric, by name.
        roc: The ROC curves, with the estimate's as `expected`; None unless there are two classes.
        confusion: The raw, corrected and blocked confusion matrices; None without classes.
        confidence: The level of the intervals.
        variances: One per effect in order, then the residual variance if the family has one; NaN
            where there was nothing to correct, and so nothing was estimated.
        predictions: Each row's score under the ordinary folds, on the link scale, shape (n,) or
            (n, C): the mean if several test it, and NaN if none does. If those folds leak, any
            metric or plot made from it is too good: use `blocked_predictions`.
        blocked_predictions: The same from models that never saw the row's unit, unless future data
            shares it. A row has the score of the first blocked fold to test it, or NaN. None if no
            blocked folds exist, as from `score` without `folds` or with leaky ones, and in results
            from before release 0.4.
        blocked_folds: The number of that fold, from 0, or -1; shape (n,), or None likewise.
        generator: The model that the bootstrap drew from, or None if none was needed.
        effects: The name and size of each effect, with the `details` of its layout.
        family: The family's name.
        positive: The label that counts as 1, or None unless there are two classes.
        classes: The labels in the order of the scores' columns; empty if they are not classes.
        look_alike_share: How much of the leak is between look-alike rows of a cluster.
        units: What `by_unit` shows, for each effect.
        method: The method that was used.
        folds: The number of ordinary folds.
        pairs: The number of bootstrap pairs that were drawn.
        fits: The number of models that the learner was asked to train; None in older results.
        seed: The seed of the call.
        notes: Facts that explain the numbers, as sentences.
        warnings: Reasons to doubt them, which were also issued as Python warnings.
        findings: The warnings and then the notes, each as a `Finding` with a stable `code`.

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
    confidence: float = 0.95
    classes: tuple[Any, ...] = ()
    confusion: Confusion | None = None
    look_alike_share: float = 0.0
    units: tuple[UnitMetrics, ...] = ()
    blocked_predictions: Floats | None = None
    blocked_folds: Rows | None = None
    findings: tuple[Finding, ...] = ()
    fits: int | None = None

    def __post_init__(self) -> None:
        for name in ("variances", "predictions", "blocked_predictions"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, read_only(getattr(self, name)))
        if self.blocked_folds is not None:
            folds = np.array(self.blocked_folds, dtype=np.intp)
            folds.flags.writeable = False
            object.__setattr__(self, "blocked_folds", folds)
        self._match_findings()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._match_findings()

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
        """A row per metric, with the attributes of its `Estimate`; the interval is low and high."""
        rows = [[*parts_of(e), *reported_of(e)] for e in self.estimates.values()]
        index = pd.Index(list(self.estimates), name="metric")
        return pd.DataFrame(rows, index, [*PARTS, *REPORTED])

    def to_dict(self) -> dict[str, float]:
        """The finite values of `to_frame` for a tracker, under keys such as "auc/estimate"."""
        rows = self.to_frame().to_dict("index").items()
        return for_tracker({(metric, k): v for metric, row in rows for k, v in row.items()})

    def by_unit(self, effect: str | None = None) -> pd.DataFrame:
        """A row per cluster or region: its number of `rows`, and each metric when it was held out.

        Args:
            effect: The name of the effect whose units to show; by default the first new one.
        """
        return self._units_of(effect).to_frame()

    def plot(self) -> "Figure":
        """A panel for each metric's estimate and interval, then the estimate's ROC if any."""
        figure, panels = new_panels(len(self.estimates) + (self.roc is not None))
        fitted = self.method != SCORE
        for axes, (name, estimate) in zip(panels, self.estimates.items(), strict=False):
            draw_intervals(axes, name, {"": estimate}, self.confidence, parts=fitted)
        add_legend(figure)
        if self.roc is not None:
            draw_result_roc(panels[-1], self.roc, fitted=fitted)
        return figure

    def plot_by_unit(self, effect: str | None = None) -> "Figure":
        """A panel per metric, with the units from worst to best and the worst ones named."""
        return self._units_of(effect).plot(self.estimates)

    def plot_map(self) -> "Figure":
        """For `Spatial(targets=...)`: the regions and targets, and how their distances match."""
        for effect in self.effects:
            if effect.map is not None:
                return plot_map(effect.map)
        raise ValueError(
            "this result has no map: it needs cross-validation with Spatial(coords, targets=...)"
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write everything as JSON. An existing file is replaced only once the new one is whole."""
        storage.save(path, "result", self._to_json())

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read a file that `save` wrote, in this or any earlier release."""
        return storage.load(path, "result", cls._from_json)

    def _match_findings(self) -> None:
        """One finding for each sentence, as earlier releases kept only those."""
        plain = [*as_findings(self.warnings, CorrectionWarning), *as_findings(self.notes, None)]
        coded = {(own, not own.category): own for own in self.findings}
        matched = tuple(coded.get((own, not own.category), own) for own in plain)
        object.__setattr__(self, "findings", matched)

    def _units_of(self, effect: str | None) -> UnitMetrics:
        if not self.units:
            raise ValueError(
                "this result has no metrics by unit: no effect has several units of several rows, "
                "or it was saved in format version 1"
            )
        tables = {table.effect: table for table in self.units}
        if effect is not None and effect not in tables:
            raise ValueError(f"effect must be one of {list(tables)}, got {effect!r}")
        return self.units[0] if effect is None else tables[effect]

    def _to_json(self) -> dict[str, Any]:
        content = {field.name: getattr(self, field.name) for field in fields(self)}
        return content | {
            "estimates": {name: estimate_to_json(e) for name, e in self.estimates.items()},
            "roc": _roc_to_json(self.roc) if self.roc else None,
            "generator": self.generator._to_plain() if self.generator else None,
            "effects": [asdict(effect) for effect in self.effects],
            "confusion": asdict(self.confusion) if self.confusion else None,
            "units": [asdict(table) for table in self.units],
            "findings": [finding_to_json(finding) for finding in self.findings],
        }

    @classmethod
    def _from_json(cls, content: dict[str, Any]) -> Self:
        roc, generator, confusion = content["roc"], content["generator"], content.get("confusion")
        classes = storage.label(content.get("classes", []))
        restored: dict[str, Any] = {
            "estimates": estimates_from_json(content["estimates"]),
            "roc": _roc_from_json(roc) if roc else None,
            "generator": Generator._from_plain(generator) if generator else None,
            "effects": tuple(map(EffectSummary._from_json, content["effects"])),
            "notes": tuple(content["notes"]),
            "warnings": tuple(content["warnings"]),
            "findings": tuple(map(finding_from_json, content.get("findings", ()))),
            "positive": storage.label(content["positive"]),
            "classes": classes,
            "confusion": Confusion(**confusion | {"classes": classes}) if confusion else None,
            "units": tuple(
                UnitMetrics(**table | {"labels": storage.label(table["labels"])})
                for table in content.get("units", ())
            ),
        }
        return cls(**content | restored)

    def _table(self) -> PrintedTable:
        fitted = self.method != SCORE
        design = f"{self._design()}, method {self.method}" if fitted else self._design()
        return PrintedTable(
            f"Expected on future data: {design}",
            ("metric", *self._headings(), *(PART_HEADINGS if fitted else ())),
            [
                (name, e.estimate, e.interval, *(printed_parts(e) if fitted else ()))
                for name, e in self.estimates.items()
            ],
            [*self._model(), *self.notes, *(f"Warning: {warning}" for warning in self.warnings)],
        )

    def _grid(self, digits: int | None) -> Grid:
        rows: Grid = [(name, (e, decimals(e, digits))) for name, e in self.estimates.items()]
        return [("Metric", f"Estimate ({self._headings()[1]})"), *rows]

    def _headings(self) -> tuple[str, str]:
        return "estimate", f"{percent(self.confidence)} interval"

    def _design(self) -> str:
        n_rows = len(self.predictions)
        folds = "1 fold" if self.folds == 1 else f"{self.folds} folds"
        if self.method != SCORE:
            return f"{n_rows} rows, {folds}, {self.pairs} pairs"
        tested = np.isfinite(self.predictions).reshape(n_rows, -1).all(axis=1).sum()
        rows = f"{n_rows} rows" if tested == n_rows else f"{tested} of {n_rows} rows"
        return f"{rows}, {folds}" if self.folds else rows

    def _model(self) -> list[str]:
        classes = f"; {len(self.classes)} classes" if self.classes else ""
        if self.positive is not None:
            classes = f"; the positive class is {self.positive!r}"
        lines = [f"Family {self.family}{classes}."]
        fitted = self.generator.slope_variances if self.generator else None
        slopes = iter(() if fitted is None else fitted)
        for effect, variance, scale in zip(self.effects, self.variances, self.ranges, strict=False):
            lines += effect._sentences(variance, scale, slopes)
        lines += [
            f"Residual variance {variance:.4g}."
            for variance in self.variances[len(self.effects) :]
            if not math.isnan(variance)
        ]
        if all(math.isnan(estimate.standard_error) for estimate in self.estimates.values()):
            lines.append("No intervals: the units are too few, or the result has format version 1.")
        return lines


def _roc_to_json(roc: Roc) -> dict[str, Any]:
    def stored(curve: Roc | Curve) -> dict[str, Any]:
        # JSON has no infinity, and the two outer thresholds are always infinite.
        return asdict(curve) | {"thresholds": curve.thresholds[1:-1]}

    return stored(roc) | {"blocked": stored(roc.blocked) if roc.blocked else None}


def _roc_from_json(content: dict[str, Any]) -> Roc:
    def restored(curve: dict[str, Any]) -> dict[str, Any]:
        return curve | {"thresholds": [math.inf, *curve["thresholds"], -math.inf]}

    blocked, auc = content.get("blocked"), content.get("auc")
    added: dict[str, Any] = {
        "blocked": Curve(**restored(blocked)) if blocked else None,
        "auc": math.nan if auc is None else auc,
    }
    return Roc(**restored(content) | added)


def parts_of(estimate: Estimate) -> list[float]:
    """The values that an estimate was made from, in the order of `PARTS`."""
    return [getattr(estimate, part) for part in PARTS]


def reported_of(estimate: Estimate) -> list[float]:
    """The values to report, in the order of `REPORTED`."""
    return [estimate.estimate, *estimate.interval, estimate.standard_error]


def printed_parts(estimate: Estimate) -> tuple[Cell, ...]:
    """The values under `PART_HEADINGS`."""
    return estimate.cv, estimate.corrected, estimate.blocked


def estimate_to_json(estimate: Estimate) -> dict[str, Any]:
    """The stored form, with the corrected value spelt out for other readers."""
    return asdict(estimate) | {"corrected": estimate.corrected}


def estimates_from_json(content: dict[str, Any]) -> dict[str, Estimate]:
    """The inverse of `estimate_to_json`, for each metric.

    In version 1 the estimate was CV_c, it had no interval, and only the AUC was better if higher.
    """

    def number(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(number, value))
        return math.nan if value is None else value if isinstance(value, bool) else float(value)

    def restored(name: str, own: dict[str, Any]) -> Estimate:
        values = {key: number(value) for key, value in own.items() if key != "corrected"}
        values.setdefault("higher_is_better", name == "auc")
        return Estimate(**values)

    return {name: restored(name, own) for name, own in content.items()}
