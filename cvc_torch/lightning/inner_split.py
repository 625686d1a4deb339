"""The rows that a fit holds out for its own validation loop."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cvc_torch.effects.base import Effect
from cvc_torch.effects.folds import new_effects
from cvc_torch.inputs import Rows
from cvc_torch.seeding import stream


def held_out(rows: Rows, effects: Sequence[Effect], share: float, seed: int) -> NDArray[np.bool_]:
    """A mask of about `share` of `rows`, in whole units of the coarsest effect that is not shared.

    It does not depend on the labels, so the twins of a pair hold out the same rows.
    """
    if not share:
        return np.zeros(len(rows), bool)
    coarsest = min(new_effects(effects), key=lambda effect: effect.n_blocks, default=None)
    blocks = rows if coarsest is None else coarsest.blocks[rows]
    _, units, sizes = np.unique(blocks, return_inverse=True, return_counts=True)
    if len(sizes) < 2:
        unit = "row" if coarsest is None else coarsest.unit
        raise ValueError(
            f"validation={share} needs a {unit} to hold out and another to train on, but a fit's "
            f"{len(rows)} training rows have only one; use more folds, or validation=0"
        )
    wanted = share * len(rows)
    order = stream(seed, "inner split").permutation(len(sizes))
    # One giant unit would take most of the training rows with it.
    order = order[sizes[order] <= max(2 * wanted, sizes.min())]
    count = np.abs(sizes[order].cumsum() - wanted).argmin() + 1
    return np.isin(units, order[: min(count, len(sizes) - 1)])
