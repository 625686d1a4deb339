"""The labels of units and folds: encoding them, and noticing one id that is written in two ways."""

import re
from collections.abc import Hashable
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from cvc_torch.findings.finding import Finding, found, issue
from cvc_torch.inputs.checks import Rows, as_column, tuples_as_labels
from cvc_torch.tables.cells import as_cell

_WHOLE = re.compile(r"(-?)(\d+)(?:\.0+)?")
# What astype(str) makes of a missing value. "NA" and "Nan" are names of places.
_MISSING_AS_TEXT = frozenset({"", "nan", "NaN", "None", "<NA>", "NaT"})


def encode_units(name: str, labels: Any) -> tuple[Rows, np.ndarray]:
    """Codes by order of first appearance, so that renaming the units changes no result."""
    codes, levels = factorized(name, labels)
    issue(untidy_ids(name, levels), stacklevel=3)
    return codes, levels


def factorized(name: str, labels: Any) -> tuple[Rows, np.ndarray]:
    """The code of each row and the distinct labels, of which no part may be missing."""
    try:
        codes, distinct = pd.factorize(as_column(name, tuples_as_labels(labels)))
    except TypeError as error:
        raise TypeError(f"{name} must hold one hashable label per row: {error}") from error
    levels = np.asarray(distinct, dtype=object)
    holed = np.array([isinstance(own, tuple) and any(map(pd.isna, _parts(own))) for own in levels])
    if holed.any():
        row = holed[codes].argmax()
        raise ValueError(
            f"{name} has {holed[codes].sum()} label(s) with a missing (NaN) part; the first is "
            f"{levels[codes[row]]!r} at row {row}. Fill them in, or drop those rows"
        )
    return codes.astype(np.intp), levels


def untidy_ids(name: str, levels: np.ndarray) -> list[Finding]:
    """Warnings if distinct labels look like one id, or like none. Only the user can tell."""
    if pd.api.types.infer_dtype(levels) == "integer":
        return []
    findings, first = [], dict[Hashable, Any]()
    pairs = [
        (first.setdefault(key, own), own) for key, own in zip(id_keys(levels), levels, strict=True)
    ]
    if alike := [pair for pair in pairs if pair[0] is not pair[1]]:
        shown = ", ".join(f"{one!r} and {other!r}" for one, other in alike[:3])
        findings.append(
            found(
                "split_ids",
                f"{name} has ids that differ only in type, spaces, case or number format: {shown}. "
                f"They count as {len(levels)} ids and not {len(first)}, so one unit may be both "
                "trained and tested on.",
                name,
            )
        )
    for own in levels:
        if any(isinstance(part, str) and part.strip() in _MISSING_AS_TEXT for part in _parts(own)):
            findings.append(
                found(
                    "missing_id",
                    f"{name} has the id {own!r}, which looks like a missing value but counts as "
                    "one unit.",
                    name,
                )
            )
            break
    return findings


def id_keys(levels: np.ndarray) -> list[Hashable]:
    """For each label, what is left without its type, spare spaces, case and number format."""
    # "007" and "7" may be two ids, but a file that was read as numbers has lost its zeros.
    kinds = {
        (place, isinstance(part, Number))
        for own in levels
        for place, part in enumerate(_parts(own))
    }
    keys = (
        tuple(_key(part, (place, True) in kinds) for place, part in enumerate(_parts(own)))
        for own in levels
    )
    return [key[0] if len(key) == 1 else key for key in keys]


def ids_among(levels: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which of the labels are among the others, however each side has written them."""
    keys = id_keys(np.concatenate([levels, others]))
    known = set(keys[len(levels) :])
    # Equal labels may be written differently too, as one instant is in two time zones.
    equal = pd.Series(levels, dtype=object).isin(others).to_numpy()
    return equal | np.array([key in known for key in keys[: len(levels)]], bool)


def _parts(label: Any) -> list[Any]:
    return [part for own in label for part in _parts(own)] if isinstance(label, tuple) else [label]


def _key(part: Any, among_numbers: bool) -> str:
    if isinstance(part, float) and part.is_integer():
        part = int(part)
    text = " ".join(as_cell(part).casefold().split())
    if whole := _WHOLE.fullmatch(text):
        return whole[1] + ((whole[2].lstrip("0") or "0") if among_numbers else whole[2])
    return text
