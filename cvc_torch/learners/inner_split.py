"""Holding some of a fit's training rows out, so that the leak cannot tune the learner.

No split depends on the labels, so the twins of a pair hold out the same rows.
"""

from collections.abc import Sequence

import numpy as np

from cvc_torch.effects.base import Effect, new_effects
from cvc_torch.inputs import Rows
from cvc_torch.seeding import stream

# A share of a series is met to within one of this many parts.
_PARTS = 40


def links_whole_units(effect: Effect) -> bool:
    """False if links do not end where units do, as between neighbouring periods."""
    some = effect.blocks % 2 == 0
    return np.array_equal(effect.rows_linked_to(np.flatnonzero(some)), some)


def inner_split(
    rows: Rows, effects: Sequence[Effect], share: float, seed: int
) -> tuple[Rows, Rows]:
    """The positions in `rows` to train on, and about `share` of them to validate on.

    The coarsest effect that is not shared decides. Its units are held out at random, or else the
    last of its own blocked folds are, such as the latest periods, less any gap in training.
    """
    if not share:
        return np.arange(len(rows)), np.arange(0)
    coarsest = min(new_effects(effects), key=lambda effect: effect.n_blocks, default=None)
    blocks, own = rows if coarsest is None else coarsest.blocks[rows], None
    if coarsest is not None and not links_whole_units(coarsest):
        own = coarsest.take(rows)
        blocks = own.deal_rows(_PARTS, seed)
    _, units, sizes = np.unique(blocks, return_inverse=True, return_counts=True)
    wanted, order = share * len(rows), np.arange(len(sizes))[::-1]
    if own is None:
        order = stream(seed, "inner split").permutation(len(sizes))
    # One giant unit would take most of the training rows with it.
    order = order[sizes[order] <= max(2 * wanted, sizes.min())]
    count = np.abs(sizes[order].cumsum() - wanted).argmin() + 1
    held = np.isin(units, order[: max(min(count, len(sizes) - 1), 1)])
    linked = held if own is None else own.rows_linked_to(np.flatnonzero(held))
    if linked.all():
        unit = "row" if coarsest is None else coarsest.unit
        raise ValueError(
            f"validation={share} needs a {unit} to hold out and another to train on, but a fit's "
            f"{len(rows)} training rows have only one; use more folds, or validation=0"
        )
    return np.flatnonzero(~linked), np.flatnonzero(held)
