"""What a design of the scoreboard is."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import cvc_torch as cvc


@dataclass(frozen=True, eq=False)
class Data:
    """Some rows with their effects."""

    X: Any
    y: np.ndarray
    effects: list[cvc.Effect]
    offset: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Sample:
    """One data set, and rows from new units that give the truth.

    Attributes:
        learners: One, or two that are equally good.
        fresh: New rows with the structure of `data`, as a test set would be; None on real data.
        all_effects: The effects over `data`, `future` and `fresh`; needed if one is shared.
        same_inputs: From out-of-fold scores to the paper's truth: new effects at these inputs.
    """

    learners: Mapping[str, Any]
    data: Data
    future: Data
    fresh: Data | None = None
    all_effects: list[cvc.Effect] | None = None
    same_inputs: Callable[[np.ndarray], Mapping[str, float]] | None = None


@dataclass(frozen=True)
class Design:
    """How to draw a sample, and how to cross-validate it.

    Attributes:
        draw: Takes the sample's index, and the folder of real data.
        tuning: Whether the estimator's constants were chosen on it. The others are its test.
        pairs: How many to keep, by default one per fold; the library's rule takes what it wants.
        needs: The file in the data folder that it reads.
        variants: Other arguments, by name, to try on the first samples.
    """

    draw: Callable[[int, Path], Sample]
    tuning: bool
    samples: int = 60
    family: str = "bernoulli"
    folds: int = 5
    pairs: int | None = None
    metrics: tuple[str, ...] | None = None
    needs: str | None = None
    variants: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
