"""What every effect provides.

An effect is a sum of independent terms, each with one variance: clusters have an intercept and
any slopes, and a field is a single term. A term is itself an `Effect`, and describes its own
parameters. Folds and intervals work on effects; whatever estimates or draws works on `terms_of`.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from cvc_torch import tuning
from cvc_torch.effects.fold import Fold
from cvc_torch.effects.grouping import Grouping, read_arguments

# Users' own effects import these two from here.
from cvc_torch.effects.partitions import indicator, intersect  # noqa: F401
from cvc_torch.inputs import Floats, Rows, check_flag, check_positive
from cvc_torch.seeding import stream


@dataclass(frozen=True)
class Covariance:
    """The parameters of one term: its variance and, for a field, its range."""

    variance: float
    range: float | None = None


@dataclass(frozen=True, eq=False)
class Factors:
    """An effect as `new @ u + shared @ v`, with u and v standard normal. Both have n rows."""

    new: sparse.csr_array
    shared: sparse.csr_array


class Effect(ABC):
    """A Gaussian term added to the score of every row. Subclass it to add a kind of effect.

    Attributes:
        blocks: For each row, the code (0, 1, ...) of the unit that future data either shares
            or draws afresh, shape (n,).
        shared: Whether future rows come from the same units.
        variance: The variance if it is known, else None.
        name: The name shown in results, or None for one made from its position.

    Example:
        >>> from cvc_torch import Clusters
        >>> isinstance(Clusters(["a", "b", "a"]), Effect)
        True
    """

    # What one unit is called in messages.
    unit = "cluster"
    # A subclass sets this if rows of one block are perfectly correlated, and no others are.
    constant_in_blocks = False
    # The user's label of each unit, and the pandas index of the rows, where they are known.
    _levels: np.ndarray | None = None
    pandas_index: pd.Index | None = None

    def __init__(
        self, blocks: Rows, *, shared: bool, variance: float | None, name: str | None
    ) -> None:
        self.blocks = blocks
        self.shared = check_flag("shared", shared)
        self.variance = (
            None if variance is None else check_positive("variance", variance, allow_zero=True)
        )
        self.name = None if name is None else str(name)

    def __len__(self) -> int:
        return len(self.blocks)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({len(self)} rows, {self.n_blocks} {self.unit}s, "
            f"shared={self.shared}, variance={self.variance})"
        )

    @property
    def n_blocks(self) -> int:
        """The number of distinct units."""
        return int(self.blocks.max(initial=-1)) + 1

    @property
    def links_rows(self) -> bool:
        """Whether any two rows can be correlated through this effect."""
        return self.n_blocks < len(self)

    @property
    def unit_labels(self) -> np.ndarray:
        """The user's label of each unit, or else its code."""
        return np.arange(self.n_blocks) if self._levels is None else self._levels

    @property
    def row_points(self) -> Floats | None:
        """Points (n, d) such that near rows of a unit are the most alike; None if all are."""
        return None

    @property
    def fits_by_moments(self) -> bool:
        """Whether one of `candidate_covariances` gives its correlations, as a copula needs."""
        return self.constant_in_blocks

    @property
    def is_predicted(self) -> bool:
        """Whether a mixed model adds the effect's predicted value to future rows' scores."""
        return self.shared

    @property
    def is_random_intercept(self) -> bool:
        """Whether this is one intercept per block, and nothing more."""
        return self.constant_in_blocks and not self.slope_terms()

    @property
    def has_range(self) -> bool:
        """Whether the correlation falls with distance, at a rate that a range sets."""
        return len(self.known()) > 1

    @property
    def variance_scale(self) -> float:
        """What the term's variance is multiplied by to give the mean variance of a row."""
        if self.constant_in_blocks or self.has_range:
            return 1.0
        return float(self.row_variances(Covariance(1.0)).mean()) or 1.0

    @property
    def independent_blocks(self) -> Rows:
        """Codes of the sets of rows that an interval may take as independent."""
        return self.blocks

    @property
    def fingerprint_codes(self) -> Rows:
        """What ties a fitted generator to these rows. `adapted_to` must leave it as it is."""
        return self.blocks

    def adapted_to(self, residuals: Callable[[], Floats], n_folds: int) -> Self:
        """The effect with any choices made that depend on the data or on the folds.

        Args:
            residuals: Gives what a first, rough model leaves of the labels, shape (n, k).
            n_folds: The number of blocked folds that train on as many rows as CV does.
        """
        return self

    def rows_linked_to(self, rows: Rows) -> np.ndarray:
        """Which rows a model must not train on, if `rows` are to stand for future ones."""
        return np.isin(self.blocks, self.blocks[rows])

    def is_held_out_by(self, folds: Sequence[Fold]) -> bool:
        """Whether these folds' test rows are as new to their training rows as future ones are."""
        return not any(self.rows_linked_to(fold.test)[fold.train].any() for fold in folds)

    def blocked_fold_count(self, n_folds: int) -> int:
        """How many blocked folds to make, where `n_folds` would train on as many rows as CV."""
        return 3 * n_folds if self.n_blocks <= tuning.UNITS_FOR_MORE_FOLDS else n_folds

    def deal_rows(self, count: int, seed: int, classes: Floats | None = None) -> Rows:
        """For each row, the one of up to `count` blocked folds that tests it.

        Units stay whole. They are sorted by their mean class, or else by size, and dealt in rounds
        of one per fold. In each round the largest unit goes to the smallest fold.
        """
        sizes = np.bincount(self.blocks)
        keys = -sizes if classes is None else np.bincount(self.blocks, classes) / sizes
        order = np.lexsort([stream(seed, "blocked folds").permutation(len(sizes)), keys])
        count = min(count, len(sizes))
        parts, loads = np.empty(len(sizes), np.intp), np.zeros(count)
        for units in np.split(order, range(count, len(order), count)):
            units = units[np.argsort(-sizes[units], kind="stable")]
            parts[units] = np.argsort(loads, kind="stable")[: len(units)]
            loads[parts[units]] += sizes[units]
        return parts[self.blocks]

    def tested_by(self, ordinary: Sequence[Fold], blocked: Sequence[Fold]) -> Self:
        """The effect once it knows a study's folds, of which there may be no blocked ones."""
        return self

    def design_notes(self) -> list[str]:
        """Sentences for the result on how the effect was laid out."""
        return []

    def design_warnings(self) -> list[str]:
        """Sentences for the result on why that layout may mislead, and what to do."""
        return []

    def fit_warnings(self, covariance: Covariance) -> list[str]:
        """The same, once the generator has these parameters for the effect."""
        return []

    def design_details(self) -> dict[str, float | str]:
        """The figures of that layout, which the result stores."""
        return {}

    def known(self) -> tuple[float | None, ...]:
        """The fields of `Covariance` that this effect has, with None for those to estimate."""
        return (self.variance,)

    def parameters_with(self, variance: float, range: float = 1.0) -> Covariance:
        """The known parameters, with these values for those that are not."""
        values = zip(self.known(), (variance, range), strict=False)
        return Covariance(*(default if known is None else known for known, default in values))

    def slope_terms(self) -> tuple["Effect", ...]:
        """The terms that the effect has beside its first."""
        return ()

    def without_slopes(self) -> Self:
        """The first term."""
        return self

    def as_grouping(self) -> Grouping | None:
        """The term as a coefficient for each group, or None if it is a field."""
        if self.constant_in_blocks:
            return Grouping(self.blocks, None)
        described = None if self.has_range else gpboost_description(self)
        return described if isinstance(described, Grouping) else None

    def row_variances(self, covariance: Covariance) -> Floats:
        """The term's variance on each row."""
        if self.constant_in_blocks or self.has_range:
            return np.full(len(self), covariance.variance)
        return sparse.csr_array(self.root(covariance)).power(2).sum(axis=1)

    def check_identifiable(self, name: str) -> None:
        """Raise if no labels on these rows could show the effect, which messages call `name`."""
        if self.n_blocks < 2 and (self.constant_in_blocks or not self.shared):
            raise ValueError(
                f"effects ({name}) has one {self.unit}, so nothing can be learnt about how "
                f"{self.unit}s differ; at least two are needed"
            )

    def take(self, rows: Rows) -> Self:
        """The same effect on the given rows only."""
        subset = copy.copy(self)
        subset.blocks, kept = pd.factorize(self.blocks[rows])
        subset._levels = None if self._levels is None else self._levels[kept]
        subset.pandas_index = None
        return subset

    def rows_known_to(self, other: Self) -> np.ndarray:
        """Which of the rows have a unit that `other`, the same effect on other rows, has too."""
        blocks = self.join(other).blocks
        return np.isin(blocks[: len(self)], blocks[len(self) :])

    def candidate_covariances(self) -> list[Covariance]:
        """Parameters that give rows a mean variance of 1, for a fit by moments to choose among."""
        return [Covariance(1.0)]

    def covariance_of(self, covariance: Covariance, first: Rows, second: Rows) -> Floats:
        """The effect's covariance for each pair of rows."""
        root = self.root(covariance)
        return root[first].multiply(root[second]).sum(axis=1)

    @abstractmethod
    def root(self, covariance: Covariance) -> sparse.csr_array:
        """A sparse matrix R with n rows such that R Rᵀ is the effect's covariance."""

    def factors(self, covariance: Covariance) -> Factors:
        """The effect split into what future data draws afresh and what it shares."""
        root, nothing = self.root(covariance), sparse.csr_array((len(self), 0))
        return Factors(nothing, root) if self.shared else Factors(root, nothing)

    @abstractmethod
    def join(self, other: Self) -> Self:
        """This effect's rows followed by those of `other`, with equal units matched."""

    @abstractmethod
    def gpboost_arguments(self) -> dict[str, Any]:
        """The arguments that describe this effect to `gpboost.GPModel`."""


def terms_of(effects: Sequence[Effect]) -> list[Effect]:
    """The first term of each effect, at that effect's position, and then all the slopes."""
    slopes = [term for effect in effects for term in effect.slope_terms()]
    return [effect.without_slopes() for effect in effects] + slopes


def slope_covariates(effects: Sequence[Effect]) -> list[Floats]:
    """The column that each random slope multiplies."""
    groupings = (term.as_grouping() for effect in effects for term in effect.slope_terms())
    return [grouping.values for grouping in groupings if grouping]


def term_names(effects: Sequence[Effect]) -> list[str]:
    """A name for each of `terms_of(effects)`."""
    names = effect_names(effects)
    return names + [
        f"{term.name} by {name}"
        for name, effect in zip(names, effects, strict=True)
        for term in effect.slope_terms()
    ]


def gpboost_description(term: Effect) -> Grouping | dict[str, Any]:
    """What the term's `gpboost_arguments` describe: a grouping, or else a field."""
    source = f"{type(term).__name__}.gpboost_arguments()"
    return read_arguments(source, term.gpboost_arguments(), len(term))


def index_of(values: Any) -> pd.Index | None:
    """The index of a Series or DataFrame."""
    return values.index if isinstance(values, pd.Series | pd.DataFrame) else None


def side_by_side(matrices: Sequence[sparse.csr_array], n_rows: int) -> sparse.csr_array:
    """The columns of all the matrices, of which there may be none."""
    wide = [matrix for matrix in matrices if matrix.shape[1]]
    if len(wide) < 2:
        return wide[0] if wide else sparse.csr_array((n_rows, 0))
    return sparse.csr_array(sparse.hstack(wide, format="csr"))


def effect_names(effects: Sequence[Effect]) -> list[str]:
    """The effects' own names, or else their kinds, numbered where two would be alike."""
    names = [effect.name or type(effect).__name__.lower() for effect in effects]
    return [
        name if names.count(name) == 1 else f"{name} {position + 1}"
        for position, name in enumerate(names)
    ]


def as_effects(
    effects: Any, n_rows: int | None, *, name: str = "effects", rows_of: str = "X"
) -> tuple[Effect, ...]:
    """One effect or a list of them as a tuple, each with `n_rows` rows if that is given."""
    listed = tuple(effects) if isinstance(effects, list | tuple) else (effects,)
    if not listed:
        raise ValueError(f"{name} must hold at least one effect, got {effects!r}")
    for effect in listed:
        if not isinstance(effect, Effect):
            raise TypeError(
                f"{name} must be Clusters(labels), Spatial(coords, ...) or a list of them, "
                f"got {type(effect).__name__}"
            )
    for own, effect in zip(effect_names(listed), listed, strict=True):
        if n_rows not in (None, len(effect)):
            raise ValueError(f"{name} ({own}) has {len(effect)} rows but {rows_of} has {n_rows}")
    return listed


def check_estimable(effects: Sequence[Effect]) -> None:
    """Raise if the data cannot tell the effects from the intercept or from each other."""
    for name, effect in zip(effect_names(effects), effects, strict=True):
        effect.check_identifiable(name)
    seen: dict[bytes, str] = {}
    for name, term in zip(effect_names(effects), terms_of(effects), strict=False):
        if term.is_random_intercept and term.variance is None:
            first = seen.setdefault(term.blocks.tobytes(), name)
            if first != name:
                raise ValueError(
                    f"effects ({first}) and ({name}) group the rows in the same way, so their "
                    "variances cannot be told apart; keep one of them, with any slopes as its "
                    "columns"
                )


def new_effects(effects: Sequence[Effect]) -> list[Effect]:
    """The effects through which CV can leak: those that link rows and are not shared."""
    return [effect for effect in effects if not effect.shared and effect.links_rows]
