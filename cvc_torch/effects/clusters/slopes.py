"""Random slopes: row i of cluster g gets Σ_k b_gk (x_ik − origin_k), with b independent normal.

Independence of the intercept depends on the origin. It is 0, as in lme4 and GPBoost, unless the
column is so far from 0 that it would be a second intercept; then it is the column's mean.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from cvc_torch.effects.base import Covariance, Effect
from cvc_torch.effects.grouping import Grouping, grouped_arguments
from cvc_torch.effects.partitions import indicator
from cvc_torch.findings.finding import found
from cvc_torch.inputs import Floats, Rows, as_column, as_pandas, check_positive, read_only, to_numpy

# A column whose mean is this many standard deviations from 0 gets a note.
_OFF_CENTRE = 3.0
# One that is this far off is centred, as its cosine with a constant exceeds 0.995.
_FAR_FROM_ZERO = 10.0
# Variation below this share of a column's size is rounding.
_ROUNDING = 1e-12
# Standardised columns are collinear if some unit combination has less than this variance.
_COLLINEAR = 1e-10
_EPOCH, _DAY = pd.Timestamp(0, tz="UTC"), pd.Timedelta(days=1)


class Slope(Effect):
    """One term: a coefficient for each cluster, times a covariate."""

    def __init__(
        self, blocks: Rows, covariate: Floats, *, shared: bool, variance: float | None, name: str
    ) -> None:
        super().__init__(blocks, shared=shared, variance=variance, name=name)
        self.covariate = covariate

    @property
    def fits_by_moments(self) -> bool:
        return True

    @property
    def variance_scale(self) -> float:
        return self.as_grouping().mean_square

    def as_grouping(self) -> Grouping:
        return Grouping(self.blocks, self.covariate)

    def candidate_covariances(self) -> list[Covariance]:
        return [Covariance(1 / self.variance_scale)]

    def root(self, covariance: Covariance) -> sparse.csr_array:
        return indicator(self.blocks, math.sqrt(covariance.variance) * self.covariate)

    def take(self, rows: Rows) -> Self:
        subset = super().take(rows)
        subset.covariate = self.covariate[rows]
        return subset

    def join(self, other: Self) -> Self:
        raise NotImplementedError("a slope has no labels to match; join its Clusters")

    def gpboost_arguments(self) -> dict[str, Any]:
        return grouped_arguments([self.as_grouping()])


@dataclass(frozen=True, eq=False)
class SlopeColumns:
    """The columns that have random slopes.

    Attributes:
        values: Shape (n, k). Dates are in days since 1970, and durations in days.
        named: Whether `names` are the user's own.
        dated: Which columns hold dates.
        origins: What each column is measured from. Subsets of the rows keep them.
    """

    values: Floats
    names: tuple[str, ...]
    named: bool
    dated: tuple[bool, ...]
    origins: Floats
    variances: tuple[float | None, ...]

    @classmethod
    def checked(cls, slopes: Any, variances: Sequence[Any] | None, n_rows: int) -> Self:
        """From the arguments of `Clusters`. Constant columns pass, as new rows may have them."""
        table = _as_table(as_pandas(slopes))
        if len(table) != n_rows or not table.shape[1]:
            raise ValueError(f"slopes has shape {table.shape} but labels has {n_rows} rows")
        named = all(isinstance(name, str) for name in table.columns)
        names = tuple(name if named else f"column {k}" for k, name in enumerate(table.columns, 1))
        columns = [_as_numbers(f"slopes ({n})", table.iloc[:, k]) for k, n in enumerate(names)]
        values = read_only(np.column_stack([numbers for numbers, _ in columns]))
        dated = tuple(is_date for _, is_date in columns)
        far = np.abs(values.mean(axis=0)) > _FAR_FROM_ZERO * values.std(axis=0)
        origins = np.where(far | dated, values.mean(axis=0), 0.0)
        if variances is not None and len(variances) != len(names):
            raise ValueError(
                f"variance must list the intercept's and then {len(names)} for the slopes, got "
                f"{len(variances) + 1} value(s)"
            )
        known = tuple(
            None if own is None else check_positive("variance", own, allow_zero=True)
            for own in variances or [None] * len(names)
        )
        return cls(values, names, named, dated, origins, known)

    def __str__(self) -> str:
        owns = enumerate(zip(self.names, self.origins, strict=True))
        return str([f"{name} from {self._origin(k)}" if at else name for k, (name, at) in owns])

    @property
    def covariates(self) -> Floats:
        """The columns measured from their origins, shape (n, k)."""
        return self.values - self.origins

    def take(self, rows: Rows) -> Self:
        """The columns on the given rows only."""
        return replace(self, values=self.values[rows])

    def join(self, other: Self | None) -> Self:
        """These rows followed by those of `other`, all measured from these origins."""
        renamed = other is not None and self.named and other.named and self.names != other.names
        if other is None or renamed or self.dated != other.dated:
            raise ValueError(
                f"slopes must have the columns {list(self.names)}, with dates where there were "
                f"dates; got {None if other is None else list(other.names)}"
            )
        return replace(self, values=np.concatenate([self.values, other.values]))

    def check_identifiable(self, effect: str, blocks: Rows) -> None:
        """Raise if a slope cannot be told from the intercept or from the other slopes."""
        first_rows = np.unique(blocks, return_index=True)[1]
        for name, column in zip(self.names, self.values.T, strict=True):
            rounding = _ROUNDING * np.abs(column).max()
            if np.ptp(column) <= rounding:
                raise ValueError(
                    f"slopes ({name}) of {effect} is constant, at {column[0]:g}, so its slope is "
                    "the intercept again; leave it out"
                )
            if np.abs(column - column[first_rows][blocks]).max() <= rounding:
                raise ValueError(
                    f"slopes ({name}) is constant within every cluster of {effect}, so no cluster "
                    "shows a slope of its own; leave it out, and keep it among the features"
                )
        strengths, directions = np.linalg.eigh(np.atleast_2d(np.corrcoef(self.covariates.T)))
        involved = (directions[:, strengths < _COLLINEAR] ** 2).sum(axis=1) > _COLLINEAR
        if involved.any():
            raise ValueError(
                f"slopes {np.array(self.names)[involved].tolist()} of {effect} are collinear with "
                "each other or with the intercept; drop one of them"
            )

    def origin_notes(self) -> list[str]:
        """A sentence for each column whose origin was moved, or lies well outside its values."""
        notes: list[str] = []
        for k, (name, column) in enumerate(zip(self.names, self.values.T, strict=True)):
            if self.origins[k]:
                measured = "measured in days" if self.dated[k] else "measured"
                notes.append(
                    found(
                        "slope_centred",
                        f"For its random slope, {name} is {measured} from its mean, "
                        f"{self._origin(k)}. The intercept's variance applies there.",
                    )
                )
            elif abs(column.mean()) > _OFF_CENTRE * column.std():
                notes.append(
                    found(
                        "slope_off_centre",
                        f"With a random slope in {name}, clusters are taken to differ least where "
                        f"it is 0, far from its mean of {column.mean():.3g}.",
                    )
                )
        return notes

    def _origin(self, column: int) -> str:
        if not self.dated[column]:
            return f"{self.origins[column]:.7g}"
        return f"{_EPOCH + self.origins[column] * _DAY:%Y-%m-%d %H:%M}"


def split_variances(variance: Any) -> tuple[Any, list[Any] | None]:
    """The intercept's variance, and the slopes' if `variance` is a list."""
    listed = variance.tolist() if getattr(variance, "ndim", 0) == 1 else variance
    if not (isinstance(listed, list | tuple) and listed):
        return variance, None
    intercept, *slopes = listed
    return intercept, slopes


def _as_table(slopes: Any) -> pd.DataFrame:
    if isinstance(slopes, pd.DataFrame | pd.Series | pd.Index):
        return pd.DataFrame(slopes)
    array = to_numpy(slopes)
    if array.ndim not in (1, 2):
        raise TypeError(f"slopes must be one or several columns of values, got {slopes!r:.80}")
    if array.dtype.kind in "US":
        raise TypeError(f"slopes must hold the columns' numbers or dates, got {slopes!r:.80}")
    return pd.DataFrame(array)


def _as_numbers(name: str, values: pd.Series) -> tuple[Floats, bool]:
    """A column as floats, and whether it held dates."""
    column = as_column(name, values)
    kind = pd.api.types.infer_dtype(column)
    if kind == "period":
        column, kind = column.dt.to_timestamp(), "datetime"
    if kind in ("date", "datetime", "datetime64"):
        return ((pd.to_datetime(column, utc=True) - _EPOCH) / _DAY).to_numpy(float), True
    if kind in ("timedelta", "timedelta64"):
        return (pd.to_timedelta(column) / _DAY).to_numpy(float), False
    if kind not in ("boolean", "integer", "floating", "mixed-integer-float", "decimal"):
        raise TypeError(
            f"{name} must hold numbers or dates, got {kind} values such as {column.iloc[0]!r}; "
            "for categories, pass a 0/1 column for each but one"
        )
    return as_column(name, column.astype(float)).to_numpy(), False
