"""Making the most of a few fits: which blocked folds to keep, and which rows show the leak."""

from collections.abc import Sequence

import numpy as np

from cvc_torch import tuning
from cvc_torch.design.forward import row_times
from cvc_torch.effects.base import Effect, new_effects
from cvc_torch.effects.fold import Fold
from cvc_torch.inputs import Floats, Rows
from cvc_torch.seeding import stream


def fewest_folds(folds: Sequence[Fold], effects: Sequence[Effect], count: int) -> list[Fold]:
    """`count` of the folds, chosen so that they test as many different units as they can.

    In a grid of crossed effects those are its diagonals. In a series, the latest come first.
    """
    if len(folds) <= count:
        return list(folds)
    times, chosen = row_times(effects), list[int]()
    tests = [np.zeros(effect.n_blocks) for effect in new_effects(effects)]
    units = [[np.unique(e.blocks[fold.test]) for e in new_effects(effects)] for fold in folds]

    def worth(position: int) -> float:
        # A unit counts for less each time that it has been tested.
        shares = zip(tests, units[position], strict=True)
        return sum(
            np.sum(0.25 ** times_tested[own]) / len(times_tested) for times_tested, own in shares
        )

    for _ in range(count):
        others = [position for position in range(len(folds)) if position not in chosen]
        if times is not None and not chosen:
            chosen.append(max(others, key=lambda own: times[folds[own].test].mean()))
        else:
            chosen.append(max(others, key=worth))
        for times_tested, own in zip(tests, units[chosen[-1]], strict=True):
            times_tested[own] += 1
    return [folds[position] for position in sorted(chosen)]


def withheld_rows(folds: Sequence[Fold], y: Floats, has_classes: bool, seed: int) -> list[Rows]:
    """For each fold a few of its training rows, on which its model shows what CV would say.

    No row serves twice. They are spread evenly over the labels, so that they neither tilt a fold's
    training rows nor lack a class.
    """
    rng, trained = stream(seed, "withheld rows"), np.zeros((len(folds), len(y)), bool)
    for own, fold in zip(trained, folds, strict=True):
        own[fold.train] = True
    pool = rng.permutation(np.flatnonzero(trained.any(axis=0)))
    pool = pool[np.argsort(y[pool], kind="stable")]
    wanted = np.clip(
        tuning.FEWEST_WITHHELD_ROWS, *np.multiply(tuning.WITHHELD_SHARES, trained.sum())
    )
    step = max(len(pool) / max(wanted, 1), 1)
    strata = np.split(pool, np.flatnonzero(np.diff(y[pool])) + 1) if has_classes else [pool]
    rows = np.concatenate([_every(step, own, rng) for own in strata])
    # Rows go to the folds in turn, each to the first from its own turn on that trains on it.
    turns = (np.arange(len(folds))[:, None] - np.arange(len(rows))) % len(folds)
    owners = np.where(trained[:, rows], turns, len(folds)).argmin(axis=0)
    return [
        _spare(rows[owners == position], fold.train, y if has_classes else np.zeros(len(y)))
        for position, fold in enumerate(folds)
    ]


def _every(step: float, rows: Rows, rng: np.random.Generator) -> Rows:
    """A systematic sample of at least one row."""
    return rows[np.arange(rng.random() * min(step, len(rows)), len(rows), step).astype(np.intp)]


def _spare(rows: Rows, train: Rows, classes: Floats) -> Rows:
    """The rows, less those of any class that would be left with under two to train on."""
    codes, counts = np.unique(classes[np.setdiff1d(train, rows)], return_counts=True)
    return np.sort(rows[np.isin(classes[rows], codes[counts >= 2])])
