"""Noticing two `Clusters` effects that name members of one set, as the two sides of a pair do."""

import re
from collections.abc import Hashable, Iterator, Sequence
from itertools import combinations, pairwise

import numpy as np
import pandas as pd
from scipy import stats

from cvc_torch import tuning
from cvc_torch.effects.base import Effect, effect_names
from cvc_torch.effects.clusters.effect import Clusters
from cvc_torch.findings.finding import Finding, found
from cvc_torch.inputs import Rows
from cvc_torch.inputs.ids import id_keys

_CODE = re.compile(r"-?[\d.]+|[a-z]")


def members_of_one_set(effects: Sequence[Effect]) -> Iterator[Finding]:
    """A warning for each two effects through which a held-out member stays in training."""
    named = zip(effect_names(effects), effects, strict=True)
    clusters = [(name, effect) for name, effect in named if isinstance(effect, Clusters)]
    for (first, one), (second, other) in combinations(clusters, 2):
        if not (one.shared and other.shared) and (members := _on_both_sides(one, other)):
            yield found(
                "members_of_one_set",
                f"The labels of effects ({first}) and ({second}) overlap: {len(members)} occur in "
                f"both, such as {members[0]!r}. If rows are pairs from one set, a member that is "
                "new on one side is still known from the other, so the estimate is too good for "
                "new members.",
                f"{first} and {second}",
            )


def _on_both_sides(one: Effect, other: Effect) -> list[Hashable]:
    """The labels that both effects have, if that is more than two codings would show."""
    labels = np.concatenate([one.unit_labels, other.unit_labels])
    codes, keys = pd.factorize(pd.Series(id_keys(labels), dtype=object))
    rows = np.column_stack([codes[one.blocks], codes[one.n_blocks + other.blocks]])
    left, right = np.unique(rows, axis=0).T
    # Nested units are often named after each other, as a household is after its head.
    if len(left) <= max(one.n_blocks, other.n_blocks):
        return []
    common = np.intersect1d(left, right)
    if len(common) < max(
        tuning.FEWEST_COMMON_NAMES, tuning.LEAST_COMMON_SHARE * min(one.n_blocks, other.n_blocks)
    ):
        return []
    names = [key for key in keys[common] if not _is_code(key)]
    if (
        len(names) >= tuning.FEWEST_COMMON_NAMES
        or _never_meet_themselves(left, right)
        or _share_gaps(keys, left, right)
    ):
        return list(one.unit_labels[np.isin(codes[: one.n_blocks], common)])
    return []


def _is_code(key: Hashable) -> bool:
    """Whether this is a number or a letter, by which anything may be counted."""
    return bool(_CODE.fullmatch(str(key[-1] if isinstance(key, tuple) else key)))


def _never_meet_themselves(left: Rows, right: Rows) -> bool:
    """Student 7 meets lecturer 7 now and then, but team 7 never plays team 7."""
    size = max(left.max(), right.max()) + 1
    # Sets of unlike size that are both numbered school by school soon run apart.
    if len(np.intersect1d(left, right)) < size / 2:
        return False
    expected = np.bincount(left, minlength=size) @ np.bincount(right, minlength=size) / len(left)
    return bool(np.exp(-expected) < tuning.ONE_SET_LEVEL and (left != right).all())


def _share_gaps(keys: pd.Index, left: Rows, right: Rows) -> bool:
    """Whether scattered ids coincide far more often than they do when one side is shifted."""
    first, second = (
        {int(key) for key in keys[np.unique(side)] if isinstance(key, str) and key.isdecimal()}
        for side in (left, right)
    )
    numbers = sorted(first | second)
    step = min((after - before for before, after in pairwise(numbers)), default=1)
    by_chance = max(sum(own + shift in second for own in first) for shift in (step, -step))
    return bool(stats.poisson.sf(len(first & second) - 1, 2 * by_chance + 1) < tuning.ONE_SET_LEVEL)
