"""The offset of a count: the logarithm of its exposure, so that E[y] = exposure · rate.

An exposure that is mistaken for its logarithm gives a wrong result and no failure. So --offset
takes a column only if its values, its name or the counts show that it is a logarithm.
"""

import re
from argparse import Namespace

import numpy as np
from numpy.typing import NDArray

from cvc_torch.cli.target import Target
from cvc_torch.tables import Table, TableError
from cvc_torch.tables.errors import quote

_LOG_NAME = re.compile(r"(?i:(?<![a-z])(log|ln))(?![a-z])|[a-z](Log|Ln)(?![a-z])")
# No exposure has a logarithm this large, whatever its unit.
_LARGEST_LOG = 50
# Gains in deviance: in units of the dispersion, and as a share of the deviance that is left.
_CLEAR_GAIN, _LARGE_SHARE = 10, 0.2


def read_offset(
    table: Table, name: str, rows: NDArray[np.bool_], target: Target, args: Namespace
) -> tuple[NDArray[np.float64], str]:
    """The offset of these rows, and a note on how the column was read."""
    values, counts = table.numbers(name)[rows], target.values[rows]
    span = f"{quote(name)}, from {values.min():g} to {values.max():g}"

    def refuse(wrong: NDArray[np.bool_], problem: str) -> None:
        if wrong.any():
            raise table.error_at(name, int(np.flatnonzero(rows)[wrong.argmax()]), problem)

    if args.exposure:
        refuse(values < 0, "is a negative exposure; for logarithms, give --log-exposure")
        refuse(values == 0, "is no exposure, so no count is possible; correct or remove the row")
        note = f"Exposure {span}; its logarithm is the offset."
        gain = _gain_as_logarithm(values, counts)
        if _LOG_NAME.search(name) and gain > 0:
            raise TableError(
                f"--exposure {span}, is a logarithm by its name and by the counts; give "
                "--log-exposure, or rename the column"
            )
        if gain > max(_CLEAR_GAIN, _LARGE_SHARE * len(values)):
            note += " The counts fit far better if it is a logarithm already: see --log-exposure."
        return np.log(values), note

    refuse(np.abs(values) > _LARGEST_LOG, "is too large for a logarithm; give --exposure instead")
    evident = args.log_exposure or values.min() < 0 or _LOG_NAME.search(name)
    if not evident and _gain_as_logarithm(values, counts) < _CLEAR_GAIN:
        raise TableError(
            f"--offset takes the logarithm of an exposure, but {span}, may be the exposure "
            "itself; give --exposure if it is, or --log-exposure if it is the logarithm"
        )
    exposures = f"{np.exp(values.min()):.3g} to {np.exp(values.max()):.3g}"
    return values, f"Offset {span}: the natural logarithm of exposures from {exposures}."


def _gain_as_logarithm(values: NDArray[np.float64], counts: NDArray[np.float64]) -> float:
    """How much lower the scaled deviance is if the counts follow exp(values), and not values."""
    if values.max() > _LARGEST_LOG:
        return -np.inf
    values, counts = values[values > 0], counts[values > 0]
    if not counts.any():
        return 0.0
    as_log, as_exposure = _deviance(np.exp(values), counts), _deviance(values, counts)
    dispersion = max(1, min(as_log, as_exposure) / len(counts))
    return (as_exposure - as_log) / dispersion


def _deviance(exposure: NDArray[np.float64], counts: NDArray[np.float64]) -> float:
    """2 Σ y log(y / mean): the Poisson deviance of one rate for all the rows."""
    mean, some = exposure * counts.sum() / exposure.sum(), counts > 0
    return 2 * float(counts[some] @ np.log(counts[some] / mean[some]))
