"""The ordinary folds, from the user's `cv`."""

import copy
import inspect
from collections.abc import Iterable, Iterator, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.model_selection import KFold
from torch import Tensor

from cvc_torch.effects.base import Effect, new_effects
from cvc_torch.effects.fold import Fold
from cvc_torch.effects.partitions import rows_by_block
from cvc_torch.inputs import Floats, Inputs, as_pandas, check_integer, check_length, to_numpy
from cvc_torch.inputs.ids import encode_units
from cvc_torch.seeding import derive_seed, seeded_globals


def ordinary_folds(
    cv: Any, y: Floats, effects: Sequence[Effect], seed: int, X: Inputs = None
) -> list[Fold]:
    """Folds from a count, a scikit-learn splitter, (train, test) pairs or a label per row."""
    n, cv = len(y), rereadable(cv)
    if isinstance(cv, Integral | float | str) or cv is None:
        if (count := check_integer("cv", cv, minimum=2)) > n:
            raise ValueError(f"cv={cv} asks for more folds than the {n} rows")
        cv = KFold(count, shuffle=True, random_state=derive_seed(seed, "folds"))
    if _is_splitter(cv):
        # A splitter may draw from NumPy's global generator, or from one that the caller holds.
        with seeded_globals(derive_seed(seed, "folds")):
            splits = _split(copy.deepcopy(cv), X, y, effects)
    else:
        splits = _labelled_splits(cv, n) if are_labels(cv) else cv
    if not splits:
        raise ValueError(f"cv gave no folds: {cv!r}")
    return [_checked_fold(index, train, test, n) for index, (train, test) in enumerate(splits)]


def rereadable(cv: Any) -> Any:
    """`cv`, but an iterable that is neither a splitter nor an array as a list."""
    cv = as_pandas(cv)
    if _is_splitter(cv) or not isinstance(cv, Iterable):
        return cv
    return list(cv) if isinstance(cv, Iterator) or not hasattr(cv, "shape") else cv


def are_labels(cv: Any) -> bool:
    """Whether a `rereadable` cv gives a label per row."""
    if isinstance(cv, list):
        return bool(cv) and not isinstance(cv[0], list | tuple) and np.ndim(cv[0]) <= 1
    return not (isinstance(cv, Integral) or _is_splitter(cv))


def _is_splitter(cv: Any) -> bool:
    return hasattr(cv, "split") and not isinstance(cv, Tensor)


def _split(splitter: Any, X: Inputs, y: Floats, effects: Sequence[Effect]) -> list[Any]:
    # Other inputs, such as a Dataset or several arrays, have no form that a splitter could read.
    if not hasattr(X, "shape"):
        X = np.zeros((len(y), 0))
    elif isinstance(X, Tensor):
        X = to_numpy(X)
    # Only a splitter that uses groups gets them, as the others warn.
    routing = getattr(splitter, "get_metadata_routing", None)
    if routing is None or routing().consumes("split", ["groups"]):
        coarsest = min(new_effects(effects) or effects, key=lambda effect: effect.n_blocks)
        if "groups" in inspect.signature(splitter.split).parameters:
            return list(splitter.split(X, y.copy(), groups=coarsest.blocks.copy()))
    return list(splitter.split(X, y.copy()))


def _labelled_splits(cv: Any, n: int) -> list[Any]:
    codes = encode_units("cv", cv)[0]
    check_length("cv", len(codes), n)
    if codes.max() == 0:
        raise ValueError("cv must label at least two folds, got one")
    return [(np.flatnonzero(codes != codes[test[0]]), test) for test in rows_by_block(codes)]


def _checked_fold(index: int, train: Any, test: Any, n: int) -> Fold:
    train, test = (
        np.flatnonzero(rows) if rows.dtype.kind == "b" and rows.shape == (n,) else rows
        for rows in (to_numpy(train), to_numpy(test))
    )
    for name, rows in (("training", train), ("test", test)):
        if rows.ndim != 1 or not len(rows) or rows.dtype.kind not in "iu":
            raise ValueError(f"cv: fold {index} needs positions of {name} rows, got {rows!r}")
        if rows.min() < 0 or rows.max() >= n:
            raise ValueError(f"cv: fold {index} has rows {rows.min()} to {rows.max()} of only {n}")
    if (both := np.isin(test, train)).any():
        raise ValueError(f"cv: fold {index} both trains and tests on row {test[both.argmax()]}")
    return Fold(train.astype(np.intp), test.astype(np.intp))
