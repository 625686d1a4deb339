"""The blocked folds as a splitter for scikit-learn."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from cvc_torch.design.folds import ordinary_folds
from cvc_torch.design.forward import row_times
from cvc_torch.design.residuals import linear_residuals
from cvc_torch.effects.adapting import adapted
from cvc_torch.effects.base import Effect, as_effects, effect_names, index_of, new_effects
from cvc_torch.effects.blocking import cut_blocked, outermost
from cvc_torch.effects.clusters.effect import Clusters
from cvc_torch.effects.fold import Fold
from cvc_torch.effects.space.effect import Spatial
from cvc_torch.families import Categorical, Family, Gaussian
from cvc_torch.inputs import Floats, Rows, check_inputs, check_integer, count_rows, to_numpy
from cvc_torch.inputs.points import as_points

# Labels with more distinct values than this are taken for quantities, unless they are text.
_MOST_CLASSES = 10
# With this many units, even the smaller of two folds has the two rows that training needs.
_FEWEST_SURE_UNITS = 4


class BlockedKFold:
    """Folds that test each row once, and never train on what a future row will not share.

    They hold out whole clusters, regions or contiguous periods, and work as `cv=` in `GridSearchCV`
    and its kin. If every effect is shared with future data, they are random folds.

    Args:
        effects: What links the rows, as for `cross_validate`.
        n_splits: The number of folds. Effects that cross are cut into a grid of more cells, and
            a match with `targets` may need fewer; `get_n_splits` tells.
        seed: Fixes which units share a fold.

    Example:
        >>> from cvc_torch import Clusters
        >>> splitter = BlockedKFold(Clusters(list("aaabbc")), n_splits=2)
        >>> [test.tolist() for train, test in splitter.split(np.zeros((6, 1)))]
        [[0, 1, 2], [3, 4, 5]]
    """

    def __init__(
        self, effects: Effect | Sequence[Effect], n_splits: int = 5, *, seed: int = 0
    ) -> None:
        first = as_effects(effects, None)[0]
        self.effects = as_effects(effects, len(first), rows_of="the first effect")
        self.n_splits = check_integer("n_splits", n_splits, minimum=2)
        self.seed = check_integer("seed", seed, minimum=0)

    def __repr__(self) -> str:
        return f"BlockedKFold({list(self.effects)}, n_splits={self.n_splits}, seed={self.seed})"

    def split(
        self, X: Any = None, y: Any = None, groups: Any = None
    ) -> Iterator[tuple[Rows, Rows]]:
        """The positions of each fold's training and test rows.

        `y` balances the classes and sets the gap in time. The effects replace `groups`.
        """
        return ((fold.train, fold.test) for fold in self._folds(X, y))

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """The number of folds that `split` gives."""
        effects = self._effects_of(X)
        if not _surely_fill(effects, self.n_splits):
            return len(self._folds(X, y))
        # A y that `split` would refuse is refused here too.
        _as_labels(y, len(effects[0]))
        return self.n_splits

    def take(self, rows: Rows) -> Self:
        """The splitter for these rows only, as a search inside an outer fold needs."""
        return type(self)([e.take(rows) for e in self.effects], self.n_splits, seed=self.seed)

    def _folds(self, X: Any, y: Any) -> list[Fold]:
        effects = self._effects_of(X)
        n = len(effects[0])
        labels, family = _as_labels(y, n)

        def residuals() -> Floats:
            inputs = None if X is None else check_inputs(X, None)
            if labels is not None:
                return linear_residuals(inputs, labels, family, None, row_times(effects))
            points = as_points(inputs)
            return np.zeros((n, 1)) if points is None else points

        effects = adapted(effects, residuals, self.n_splits)
        if not (new := new_effects(effects)):
            return ordinary_folds(self.n_splits, np.zeros(n), effects, self.seed)
        classes = labels if family.has_classes else None
        count, train_size = self.n_splits, n * (1 - 1 / self.n_splits)
        folds = cut_blocked(new, count, [count] * len(new), train_size, self.seed, classes)
        # Targets choose their own regions, which may be fewer than the folds.
        if len(folds) < (2 if any(effect.is_predicted for effect in new) else count):
            counts = zip(effect_names(new), new, strict=True)
            units = ", ".join(f"{e.n_blocks} {e.unit}s of {name}" for name, e in counts)
            raise ValueError(
                f"n_splits={self.n_splits} blocked folds with rows to train on cannot be cut from "
                f"{units}"
            )
        return folds

    def _effects_of(self, X: Any) -> Sequence[Effect]:
        """The effects on the rows of X, which a pandas index may show to be some of theirs."""
        n, rows = len(self.effects[0]), index_of(X)
        index = next((e.pandas_index for e in self.effects if e.pandas_index is not None), None)
        found = None if X is None else count_rows(X)
        if rows is not None and index is not None and index.is_unique and not rows.equals(index):
            positions = index.get_indexer(rows)
            # An index that merely counts may have been reset, and then names no row.
            if (positions >= 0).all() and not isinstance(rows, pd.RangeIndex):
                return [effect.take(positions) for effect in self.effects]
        if found not in (None, n):
            raise ValueError(
                f"X has {found} rows but the effects of BlockedKFold have {n}. For a search "
                "inside outer folds, use cvc_torch.cross_validate, or give X and the effects one "
                "pandas index"
            )
        return self.effects


def _surely_fill(effects: Sequence[Effect], n_splits: int) -> bool:
    """Whether these effects give exactly `n_splits` folds, as far as is known without cutting."""
    new = new_effects(effects)
    # Gaps in time, targets and the user's own effects may leave fewer folds, or none to train.
    if any(type(effect) not in (Clusters, Spatial) or effect.is_predicted for effect in new):
        return False
    units = min((effect.n_blocks for effect in new), default=len(effects[0]))
    return units >= max(n_splits, _FEWEST_SURE_UNITS) and len(outermost(new)) <= 1


def _as_labels(y: Any, n_rows: int) -> tuple[Floats | None, Family]:
    """The first column of y as numbers, and a family that suits it."""
    if y is None:
        return None, Gaussian()
    if len(values := to_numpy(y)) != n_rows:
        raise ValueError(f"y has {len(values)} rows but the effects of BlockedKFold have {n_rows}")
    column = values.reshape(n_rows, -1)[:, 0]
    codes, classes = pd.factorize(column, sort=True, use_na_sentinel=False)
    if (column.dtype.kind in "iuf" and len(classes) > _MOST_CLASSES) or len(classes) < 2:
        return pd.to_numeric(pd.Series(column), errors="coerce").to_numpy(float), Gaussian()
    return codes.astype(np.float64), Categorical(classes=tuple(range(len(classes))))
