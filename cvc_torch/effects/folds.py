"""Ordinary folds from the user's `cv`, and blocked folds that hold whole units out."""

import copy
import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.model_selection import GroupKFold, KFold

from cvc_torch.effects.base import Effect, encode_units, intersect
from cvc_torch.effects.geometry import rows_by_block
from cvc_torch.inputs import Floats, Rows, check_integer, check_length, to_numpy
from cvc_torch.seeding import derive_seed, seeded_globals, stream

_MAX_BLOCKED_FOLDS = 20
# Blocked folds are comparable with ordinary ones if they train on this share as many rows.
COMPARABLE_SHARE = 0.85
# With crossed effects, about this many cells are held out for each ordinary fold.
_CELLS_PER_FOLD = 2.5


@dataclass(frozen=True, eq=False)
class Fold:
    """The positions of the rows to train on and to test on."""

    train: Rows
    test: Rows


def new_effects(effects: Sequence[Effect]) -> list[Effect]:
    """The effects through which CV can leak: those that link rows and are not shared."""
    return [effect for effect in effects if not effect.shared and effect.links_rows]


def leaks(fold: Fold, effects: Sequence[Effect]) -> bool:
    """Whether a test row has a unit in common with a training row, which a future row will not."""
    new = new_effects(effects)
    return bool(new) and bool(_touches(fold.test, new)[fold.train].any())


def training_size(folds: Sequence[Fold]) -> float:
    """The number of training rows behind the average test row."""
    sizes = np.array([(len(fold.train), len(fold.test)) for fold in folds])
    return float(np.average(sizes[:, 0], weights=sizes[:, 1]))


def ordinary_folds(cv: Any, y: Floats, effects: Sequence[Effect], seed: int) -> list[Fold]:
    """Folds from a count, a scikit-learn splitter, (train, test) pairs or a label per row."""
    n = len(y)
    if isinstance(cv, Integral | float | str) or cv is None:
        if (count := check_integer("cv", cv, minimum=2)) > n:
            raise ValueError(f"cv={cv} asks for more folds than the {n} rows")
        cv = KFold(count, shuffle=True, random_state=derive_seed(seed, "folds"))
    if hasattr(cv, "split"):
        # A splitter may draw from NumPy's global generator, or from one that the caller holds.
        with seeded_globals(derive_seed(seed, "folds")):
            splits = _split(copy.deepcopy(cv), y, effects)
    elif inspect.isgenerator(cv) or (
        isinstance(cv, list | tuple) and cv and isinstance(cv[0], list | tuple)
    ):
        splits = list(cv)
    else:
        codes = encode_units("cv", cv)[0]
        check_length("cv", len(codes), n)
        if codes.max() == 0:
            raise ValueError("cv must label at least two folds, got one")
        splits = [(np.flatnonzero(codes != codes[test[0]]), test) for test in rows_by_block(codes)]
    if not splits:
        raise ValueError(f"cv gave no folds: {cv!r}")
    return [_checked_fold(index, train, test, n) for index, (train, test) in enumerate(splits)]


def blocked_folds(effects: Sequence[Effect], train_size: float, seed: int) -> list[Fold]:
    """Folds that test each row once, after training on rows that share no new unit with it.

    They aim at `train_size` training rows. One effect, or nested ones, can be cut into K folds;
    crossed effects are cut into a grid of cells, which trains on fewer rows. The list is empty if
    no row can be held out in this way.
    """
    new = new_effects(effects)
    if not new:
        return []
    n = len(new[0])
    count = int(np.clip(round(n / max(n - train_size, 1)), 2, _MAX_BLOCKED_FOLDS))
    best = max((_hold_out(_deal(effect, count, seed), new) for effect in new), key=_usable_size)
    if len(new) > 1 and _usable_size(best) < COMPARABLE_SHARE * train_size:
        crossed = [e for e in new if not any(_within(e, other) for other in new)]
        side = max(2, round((_CELLS_PER_FOLD * count) ** (1 / len(crossed))))
        grid = _hold_out(intersect(*(_deal(effect, side, seed) for effect in crossed)), new)
        best = max(best, grid, key=_usable_size)
    return best if _usable_size(best) else []


def _split(splitter: Any, y: Floats, effects: Sequence[Effect]) -> list[Any]:
    rows = np.zeros((len(y), 1))
    # Only a splitter that uses groups gets them, as the others warn.
    routing = getattr(splitter, "get_metadata_routing", None)
    if routing is None or routing().consumes("split", ["groups"]):
        coarsest = min(new_effects(effects) or effects, key=lambda effect: effect.n_blocks)
        if "groups" in inspect.signature(splitter.split).parameters:
            return list(splitter.split(rows, y, groups=coarsest.blocks))
    return list(splitter.split(rows, y))


def _checked_fold(index: int, train: Any, test: Any, n: int) -> Fold:
    train, test = to_numpy(train), to_numpy(test)
    for name, rows in (("training", train), ("test", test)):
        if rows.ndim != 1 or not len(rows) or rows.dtype.kind not in "iu":
            raise ValueError(f"cv: fold {index} needs positions of {name} rows, got {rows!r}")
        if rows.min() < 0 or rows.max() >= n:
            raise ValueError(f"cv: fold {index} has rows {rows.min()} to {rows.max()} of only {n}")
    if (both := np.isin(test, train)).any():
        raise ValueError(f"cv: fold {index} both trains and tests on row {test[both.argmax()]}")
    return Fold(train.astype(np.intp), test.astype(np.intp))


def _deal(effect: Effect, count: int, seed: int) -> Rows:
    """A part for each row, with units kept whole and parts of like size."""
    units = stream(seed, "blocked folds").permutation(effect.n_blocks)[effect.blocks]
    parts = np.empty(len(effect), np.intp)
    splitter = GroupKFold(min(count, effect.n_blocks))
    for part, (_, rows) in enumerate(splitter.split(units, groups=units)):
        parts[rows] = part
    return parts


def _hold_out(parts: Rows, effects: Sequence[Effect]) -> list[Fold]:
    return [Fold(np.flatnonzero(~_touches(test, effects)), test) for test in rows_by_block(parts)]


def _touches(rows: Rows, effects: Sequence[Effect]) -> np.ndarray:
    """Which rows share a unit with any of `rows`."""
    return np.any([np.isin(effect.blocks, effect.blocks[rows]) for effect in effects], axis=0)


def _within(inner: Effect, outer: Effect) -> bool:
    return (
        inner.n_blocks > outer.n_blocks
        and intersect(inner.blocks, outer.blocks).max() + 1 == inner.n_blocks
    )


def _usable_size(folds: Sequence[Fold]) -> float:
    return training_size(folds) if all(len(fold.train) > 1 for fold in folds) else 0.0
