"""The learner protocol: a learner turns a list of fits into scores."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

from numpy.typing import ArrayLike, NDArray

from cvc_torch.effects.base import Effect
from cvc_torch.families import Family
from cvc_torch.inputs import Floats, Inputs, Rows


@dataclass(frozen=True, eq=False)
class Fit:
    """One model to train from scratch. Equal fits must give equal scores.

    Attributes:
        train: Positions of the training rows in X, shape (m,).
        labels: Their labels as floats (classes are 0, 1, ...), shape (m,).
        test: Positions of the rows to score, shape (t,).
        seed: Fixes the initial weights, batch order and any other randomness.
        embed: Whether `Scores.embedding` is wanted. A learner is free to give none.

    Example:
        >>> import numpy as np
        >>> Fit(np.array([0, 1]), np.array([0.0, 1.0]), np.array([2]), seed=0).test
        array([2])
    """

    train: Rows
    labels: Floats
    test: Rows
    seed: int
    embed: bool = field(default=False, kw_only=True)


@dataclass(frozen=True, eq=False)
class Problem:
    """What all the fits of one call have in common.

    Attributes:
        X: The user's inputs, n rows. Read only.
        family: The distribution of the labels, whose link sets the scale of the scores.
        effects: The effects, over all n rows.
        seed: The seed of the call.
        n_jobs: The number of joblib workers asked for.
        metrics: The names of the metrics that the scores are for.
        advance: Moves the progress bar by a number of fits, which may be a fraction.
        classes: The user's own label for each of the codes 0, 1, ...; empty for other labels.
        reads: What the metrics read from the scores: any of "mean" (their values), "rank" (their
            order) and "class" (the most likely class).
        offset: A known part of each row's score, shape (n,). A learner that takes it trains with
            it, and includes it in the scores that it returns.

    Example:
        >>> from cvc_torch import Gaussian
        >>> Problem([[0.0], [1.0]], Gaussian()).family.name
        'gaussian'
    """

    X: Inputs
    family: Family
    effects: tuple[Effect, ...] = ()
    seed: int = 0
    n_jobs: int | None = None
    metrics: tuple[str, ...] = ()
    advance: Callable[[float], object] = lambda fits: None
    classes: tuple[Any, ...] = field(default=(), kw_only=True)
    reads: frozenset[str] = field(default=frozenset(), kw_only=True)
    offset: Floats | None = field(default=None, kw_only=True)


@dataclass(frozen=True, eq=False)
class Scores:
    """The scores of one fit, and what went wrong with it, if anything.

    Attributes:
        values: Shape (t,), or (t, C) for the categorical family.
        trouble: Completes the sentence "3 of 10 fits ...", which the result reports.
        embedding: The model's own features of the test rows, shape (t, units), if the fit asked
            for them. Rows that are near in it count as look-alikes.

    Example:
        >>> import numpy as np
        >>> Scores(np.zeros(2), trouble="did not converge").trouble
        'did not converge'
    """

    values: Floats
    trouble: str | None = None
    embedding: NDArray[Any] | None = field(default=None, kw_only=True)


@runtime_checkable
class Learner(Protocol):
    """Anything with `fit_predict` can be cross-validated.

    A learner may also define `check(problem)`, called once before any training to reject bad
    input. It may return sentences, which become warnings of the result.

    Example:
        >>> import numpy as np
        >>> class Mean:
        ...     def fit_predict(self, problem, fits):
        ...         return [np.full(len(fit.test), fit.labels.mean()) for fit in fits]
        >>> isinstance(Mean(), Learner)
        True
    """

    def fit_predict(self, problem: Problem, fits: Sequence[Fit]) -> Sequence[ArrayLike | Scores]:
        """Train each fit and return its test rows' scores on the link scale, in order."""
        ...
