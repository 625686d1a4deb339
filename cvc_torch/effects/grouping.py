"""A grouped term, b[groups] · covariate with b independent normal, and GPBoost's words for it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cvc_torch.inputs import Floats, Rows

_COEFFICIENT = (
    "group_rand_coef_data",
    "ind_effect_group_rand_coef",
    "drop_intercept_group_rand_effect",
)


@dataclass(frozen=True, eq=False)
class Grouping:
    """The group of each row, and its covariate. An intercept has no covariate."""

    groups: Rows
    covariate: Floats | None

    @property
    def values(self) -> Floats:
        """What b is multiplied by on each row."""
        return np.ones(len(self.groups)) if self.covariate is None else self.covariate

    @property
    def mean_square(self) -> float:
        """The mean variance of the term over the rows, when b has variance 1."""
        return 1.0 if self.covariate is None else float(np.mean(self.covariate**2)) or 1.0

    def standardised(self) -> "Grouping":
        """The same with a covariate whose mean square is 1."""
        if self.covariate is None:
            return self
        return Grouping(self.groups, self.covariate / np.sqrt(self.mean_square))


def read_arguments(
    name: str, arguments: Mapping[str, Any], n_rows: int
) -> Grouping | dict[str, Any]:
    """GPBoost's arguments for one term as a grouping, or else as the checked ones of a field."""
    given = {key: value for key, value in arguments.items() if value is not None}
    if ("group_data" in given) == ("gp_coords" in given):
        raise ValueError(f"{name} must give either group_data or gp_coords, got {sorted(given)}")
    if "gp_coords" in given:
        return given | {"gp_coords": _columns(name, given, "gp_coords", n_rows).astype(float)}
    if unknown := sorted(given.keys() - {"group_data", *_COEFFICIENT}):
        raise ValueError(f"{name} has {unknown}, which cannot be fitted for a grouped effect")
    groups = _columns(name, given, "group_data", n_rows)
    covariates = np.empty((n_rows, 0))
    if _COEFFICIENT[0] in given:
        covariates = _columns(name, given, _COEFFICIENT[0], n_rows).astype(float)
    intercepts = groups.shape[1] - int(np.sum(given.get(_COEFFICIENT[2], 0)))
    if groups.shape[1] > 1 or intercepts + covariates.shape[1] != 1:
        raise ValueError(
            f"{name} describes {intercepts} random intercept(s) and {covariates.shape[1]} random "
            "coefficient(s), but an effect has one variance; pass an effect for each, with "
            f"{_COEFFICIENT[2]}=[True] beside a coefficient"
        )
    return Grouping(pd.factorize(groups[:, 0])[0], None if intercepts else covariates[:, 0])


def grouped_arguments(terms: Sequence[Grouping]) -> dict[str, Any]:
    """The arguments for all these terms, whose intercepts come before their coefficients."""
    arguments: dict[str, Any] = {"group_data": np.column_stack([term.groups for term in terms])}
    covariates = {i: t.covariate for i, t in enumerate(terms, 1) if t.covariate is not None}
    if covariates:
        dropped = [term.covariate is not None for term in terms]
        values = np.column_stack(list(covariates.values())), list(covariates), dropped
        arguments.update(zip(_COEFFICIENT, values, strict=True))
    return arguments


def _columns(name: str, given: Mapping[str, Any], key: str, n_rows: int) -> np.ndarray:
    array = np.asarray(given[key])
    if array.shape[:1] != (n_rows,):
        raise ValueError(f"{name} gives {key} of shape {array.shape} for {n_rows} rows")
    return array.reshape(n_rows, -1)
