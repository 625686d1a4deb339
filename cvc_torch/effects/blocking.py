"""Blocked folds, which never train on a row that shares a new unit with a test row."""

from collections.abc import Sequence

import numpy as np

from cvc_torch import tuning
from cvc_torch.effects.base import Effect, new_effects
from cvc_torch.effects.fold import Fold, training_size
from cvc_torch.effects.partitions import intersect, rows_by_block
from cvc_torch.inputs import Floats, Rows
from cvc_torch.seeding import stream


def blocked_folds(
    effects: Sequence[Effect],
    train_size: float,
    seed: int,
    *,
    classes: Floats | None = None,
    most: int = tuning.MOST_BLOCKED_FOLDS,
) -> list[Fold]:
    """Folds that test each row once. The list is empty if no row can be held out.

    One effect, or nested ones, can be cut into K folds. Crossed effects are cut into a grid of
    cells, which trains on fewer rows.

    Args:
        train_size: The number of training rows to aim at.
        classes: The class of each row, to give every fold a like mix of them.
        most: The most parts into which one effect is cut.
    """
    new = new_effects(effects)
    if not new:
        return []
    count = fold_count(len(new[0]), train_size, most)
    counts = [min(effect.blocked_fold_count(count), most) for effect in new]
    return cut_blocked(new, count, counts, train_size, seed, classes)


def thinned(folds: list[Fold], train_size: float, seed: int) -> list[Fold]:
    """The folds, or copies with about `train_size` training rows if they have many more.

    Learning from more rows than the ordinary folds do would flatter the blocked ones.
    """
    if not folds or training_size(folds) * tuning.COMPARABLE_SHARE**0.5 < train_size:
        return folds
    rng, share = stream(seed, "blocked rows"), train_size / training_size(folds)
    return [
        Fold(np.sort(rng.permutation(f.train)[: max(round(share * len(f.train)), 2)]), f.test)
        for f in folds
    ]


def cut_blocked(
    effects: Sequence[Effect],
    n_folds: int,
    counts: Sequence[int],
    train_size: float,
    seed: int,
    classes: Floats | None,
) -> list[Fold]:
    """The folds that train on the most rows: along one effect, or a grid; none if none can train.

    Args:
        n_folds: The number of ordinary folds, which sets the grid's size.
        counts: The number of folds along each of these new effects.
    """
    along = zip(effects, counts, strict=True)
    best = max(
        (hold_out(e.deal_rows(k, seed, classes), effects) for e, k in along), key=usable_size
    )
    crossed = outermost(effects)
    if len(crossed) > 1 and usable_size(best) < tuning.COMPARABLE_SHARE * train_size:
        side = grid_side(n_folds, len(crossed))
        cells = intersect(*(effect.deal_rows(side, seed, classes) for effect in crossed))
        best = max(best, hold_out(cells, effects), key=usable_size)
    return best if usable_size(best) else []


def grid_side(n_folds: int, n_effects: int) -> int:
    """The number of parts into which a grid cuts each of these crossed effects."""
    return max(2, round((tuning.CELLS_PER_FOLD * n_folds) ** (1 / n_effects)))


def fold_count(n_rows: int, train_size: float, most: int = tuning.MOST_BLOCKED_FOLDS) -> int:
    """The number of equal folds that would each train on about `train_size` rows."""
    return int(np.clip(round(n_rows / max(n_rows - train_size, 1)), 2, most))


def most_blocked_folds(n_effects: int, n_folds: int, most: int) -> int:
    """The most folds that `blocked_folds` can give, however the effects' units lie."""
    return max([most, *(grid_side(n_folds, k) ** k for k in range(2, n_effects + 1))])


def blocked_within(folds: Sequence[Fold], effects: Sequence[Effect], seed: int) -> list[Fold]:
    """Folds that test what `folds` do, each after training on a part of what they train on."""
    new = new_effects(effects)
    parts = blocked_folds(
        new,
        tuning.KEPT_BY_BLOCKING * len(new[0]),
        seed,
        most=round(1 / (1 - tuning.KEPT_BY_BLOCKING)),
    )

    def cleared(fold: Fold, test: Rows) -> Fold:
        return Fold(fold.train[~touching(test, new)[fold.train]], test)

    blocked, unblocked = [], 0
    for fold in folds:
        own = [cleared(fold, fold.test)]
        if parts and len(own[0].train) < tuning.KEPT_BY_BLOCKING * len(fold.train):
            tests = (fold.test[np.isin(fold.test, part.test)] for part in parts)
            own = [cleared(fold, test) for test in tests if len(test)]
        if not usable_size(own):
            # The first fold of a time series may train on less than the gap.
            own, unblocked = [fold], unblocked + len(fold.test)
        blocked += own
    return blocked if unblocked <= tuning.UNBLOCKED_SHARE * sum(len(f.test) for f in folds) else []


def outermost(effects: Sequence[Effect]) -> list[Effect]:
    """The effects whose units do not lie within those of another; of equal ones, the first."""
    kept: list[Effect] = []
    for effect in sorted(effects, key=lambda effect: effect.n_blocks):
        if all(intersect(effect.blocks, outer.blocks).max() >= effect.n_blocks for outer in kept):
            kept.append(effect)
    return kept


def hold_out(parts: Rows, effects: Sequence[Effect]) -> list[Fold]:
    """A fold for each part of the rows."""
    return [Fold(np.flatnonzero(~touching(test, effects)), test) for test in rows_by_block(parts)]


def usable_size(folds: Sequence[Fold]) -> float:
    """The folds' training size, or 0 if one of them has nothing to learn from."""
    return training_size(folds) if all(len(fold.train) > 1 for fold in folds) else 0.0


def touching(rows: Rows, effects: Sequence[Effect]) -> np.ndarray:
    """Which rows are linked to any of `rows`, as by a unit that they share."""
    return np.any([effect.rows_linked_to(rows) for effect in effects], axis=0)


def leaks(folds: Sequence[Fold], effects: Sequence[Effect]) -> bool:
    """Whether test rows have something in common with training rows, which future rows will not."""
    return not all(effect.is_held_out_by(folds) for effect in new_effects(effects))
