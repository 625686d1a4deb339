"""Making the most of a few fits: which blocked folds to keep, and which rows show the leak."""

import math
from collections.abc import Sequence

import numpy as np

from cvc_torch import tuning
from cvc_torch.design.forward import row_times
from cvc_torch.effects.base import Effect, new_effects
from cvc_torch.effects.fold import Fold
from cvc_torch.effects.partitions import group_means
from cvc_torch.inputs import Floats, Rows
from cvc_torch.seeding import stream

_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2
# A fold keeps this many training rows of each class.
_FEWEST_OF_A_CLASS = 2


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


def withheld_rows(
    folds: Sequence[Fold], n_folds: int, units: Rows, y: Floats, seed: int, *, has_classes: bool
) -> list[Rows]:
    """For each blocked fold, a few of its training rows on which it shows what CV would say.

    It takes one of `n_folds` random parts, but only within some of its units. Each such row then
    has as much of its own unit in training as under CV, and few rows are lost. None serves twice.
    """
    rng, n_folds = stream(seed, "withheld rows"), max(n_folds, len(folds), tuning.USUAL_FOLDS)
    parts = _sorted_places(y, rng) % n_folds
    trained = sum(len(fold.train) for fold in folds)
    share = n_folds * np.clip(tuning.FEWEST_WITHHELD_ROWS / trained, *tuning.WITHHELD_SHARES)
    # Steps of the golden ratio give any range of turns units with all kinds of label.
    turns = _sorted_places(group_means(y, units), rng) * _GOLDEN_RATIO + rng.random()
    withheld = []
    for position, fold in enumerate(folds):
        own = np.unique(units[fold.train])
        first = own[np.argsort((turns[own] + position * share) % 1)][: math.ceil(share * len(own))]
        withheld.append(
            fold.train[(parts[fold.train] == position) & np.isin(units[fold.train], first)]
        )
    classes = y if has_classes else np.zeros(len(y))
    return _with_every_class(withheld, folds, classes, rng)


def still_linked(
    withheld: Sequence[Rows],
    folds: Sequence[Fold],
    balanced: Sequence[Fold],
    units: Rows,
    y: Floats,
    *,
    has_classes: bool,
) -> list[Rows]:
    """The withheld rows but for those whose whole unit the balancing dropped, which show no leak.

    All are kept if that would leave none, or none of a class, since `cv` would have no value.
    """
    linked = [
        rows[~np.isin(units[rows], np.setdiff1d(units[before.train], units[after.train]))]
        for rows, before, after in zip(withheld, folds, balanced, strict=True)
    ]
    classes = y if has_classes else np.zeros(len(y))
    lost = np.setdiff1d(classes[np.concatenate(withheld)], classes[np.concatenate(linked)])
    return list(withheld) if lost.size else linked


def _sorted_places(values: Floats, rng: np.random.Generator) -> Rows:
    """The rank of each value, with ties broken at random, counted from a random start."""
    ranks = np.argsort(np.lexsort([rng.random(len(values)), values]))
    return ranks + rng.integers(len(values))


def _with_every_class(
    withheld: list[Rows], folds: Sequence[Fold], classes: Floats, rng: np.random.Generator
) -> list[Rows]:
    """The rows with at least one of each class, but with none that its fold cannot spare."""
    withheld = [
        _spare(rows, fold.train, classes) for rows, fold in zip(withheld, folds, strict=True)
    ]
    for absent in np.setdiff1d(classes, classes[np.concatenate(withheld)]):
        members = [fold.train[classes[fold.train] == absent] for fold in folds]
        richest = int(np.argmax([len(own) for own in members]))
        if len(members[richest]) > _FEWEST_OF_A_CLASS:
            withheld[richest] = np.union1d(withheld[richest], [rng.choice(members[richest])])
    return withheld


def _spare(rows: Rows, train: Rows, classes: Floats) -> Rows:
    codes, counts = np.unique(classes[np.setdiff1d(train, rows)], return_counts=True)
    return np.sort(rows[np.isin(classes[rows], codes[counts >= _FEWEST_OF_A_CLASS])])
