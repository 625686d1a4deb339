"""The spaces in which rows of one cluster may look alike."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cvc_torch.design.held_out import HeldOut
from cvc_torch.effects.base import Effect, terms_of
from cvc_torch.effects.clusters.effect import Clusters
from cvc_torch.effects.partitions import intersect
from cvc_torch.inputs import Floats, Inputs, Rows
from cvc_torch.inputs.points import as_points, is_table


class FeatureSpace(NamedTuple):
    """Points in which the rows of one effect's clusters may look alike.

    Attributes:
        effect: The position of the `Clusters` among the effects.
        points: Shape (n, k).
        models: Equal for rows that one model scored, whose errors can be compared; shape (n,).
    """

    effect: int
    points: Floats
    models: Rows


def open_to_look_alikes(effects: Sequence[Effect]) -> int | None:
    """The position of the `Clusters` that may get a kernel, if one may.

    That is the new one with features of its own, or else the one with the fewest clusters, whose
    kernel then also sees the clusters nested in them.
    """
    if any(term.variance is not None for term in terms_of(effects)):
        return None
    eligible = [
        (effect.features is True, effect.n_blocks, position)
        for position, effect in enumerate(effects)
        if isinstance(effect, Clusters) and effect.features is not False
        if not effect.shared and effect.n_blocks < len(effect) / 2
    ]
    return min(eligible)[-1] if eligible else None


def wants_embedding(X: Inputs, effects: Sequence[Effect]) -> bool:
    """Whether a net's own features are worth having: for a table, its columns serve."""
    position = open_to_look_alikes(effects)
    effect = None if position is None else effects[position]
    if not (isinstance(effect, Clusters) and effect.features is True):
        return False
    return not is_table(X)


def candidate_spaces(
    effects: Sequence[Effect], blocked: HeldOut, X: Inputs
) -> Iterator[FeatureSpace]:
    """The features or inputs, and then any embedding from the blocked fits."""
    if (position := open_to_look_alikes(effects)) is None:
        return
    effect = effects[position]
    assert isinstance(effect, Clusters)
    folds = np.zeros(len(effect), np.intp)
    folds[blocked.rows] = blocked.folds
    clusters_are_whole = intersect(effect.blocks, folds).max() + 1 == effect.n_blocks
    several_per_fold = clusters_are_whole and 2 * (folds.max() + 1) <= effect.n_blocks
    given = effect.features is not True
    if (points := as_points(effect.features if given else X)) is not None:
        yield FeatureSpace(position, points, folds if several_per_fold else np.zeros_like(folds))
    if clusters_are_whole and blocked.embeddings and not given:
        by_fold = (as_points(own, standardise=False) for own in blocked.embeddings)
        parts = [own for own in by_fold if own is not None]
        if len(parts) == len(blocked.embeddings):
            width = max(own.shape[1] for own in parts)
            points = np.zeros((len(folds), width))
            padded = [np.pad(own, [(0, 0), (0, width - own.shape[1])]) for own in parts]
            points[blocked.rows] = np.vstack(padded)
            yield FeatureSpace(position, points, folds)
