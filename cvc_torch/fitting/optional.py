"""Fits that a study can do without, as it can without a twin: an error costs only that fit."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from cvc_torch.families import Family
from cvc_torch.fitting.protocol import Fit, Scores
from cvc_torch.fitting.trouble import RAISED, describe_error


def each_that_can(
    train: Callable[[Sequence[Fit]], Iterable[Any]], fits: Sequence[Fit], family: Family
) -> list[Any]:
    """What `train` gives for the fits. If it raises, each is tried alone, and may get NaN."""
    try:
        return list(train(fits))
    except Exception as error:  # It is the user's code, which may raise anything.
        trouble = f"{RAISED} ({describe_error(error)})"
    if len(fits) == 1:
        return [Scores(np.full((len(fits[0].test), *family.score_shape), np.nan), trouble)]
    return [output for fit in fits for output in each_that_can(train, [fit], family)]
