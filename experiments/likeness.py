"""Whether CV leaks through photographs that look alike, which one intercept a person cannot see."""

import numpy as np
import pandas as pd

from cvc_torch.inputs import Floats
from experiments import tables
from experiments.truth import Examined

QUARTERS = ("Least alike", "Second quarter", "Third quarter", "Most alike")


def columns(learner: Examined, pixels: Floats, y: Floats, people: np.ndarray) -> dict[str, float]:
    """Blocked CV less CV in log loss, by a row's likeness to its person's nearest training row."""
    centred = pixels - pixels.mean(axis=0)
    directions = centred / np.linalg.norm(centred, axis=1, keepdims=True)
    folds = np.empty(len(y))
    for index, rows in enumerate(learner.fold_rows):
        folds[rows] = index
    trained_on = (people[:, None] == people) & (folds[:, None] != folds)
    likeness = np.where(trained_on, directions @ directions.T, -1).max(axis=1)
    quarters = np.digitize(likeness, np.quantile(likeness, [0.25, 0.5, 0.75]))
    ordinary, blocked = (
        np.logaddexp(0, scores) - y * scores for scores in (learner.ordinary, learner.blocked)
    )
    gaps = pd.Series(blocked - ordinary).groupby(quarters).mean()
    return {f"likeness/{name}": gaps.get(index, np.nan) for index, name in enumerate(QUARTERS)}


def report(samples: pd.DataFrame) -> str:
    """The mean gap in each quarter, and the contrast of the outer two."""
    gaps = {name: samples[f"likeness/{name}"] for name in QUARTERS}
    gaps["Most less least"] = gaps[QUARTERS[-1]] - gaps[QUARTERS[0]]
    cells = [tables.with_error(own.mean(), own.sem()) for own in gaps.values()]
    title = "Blocked CV less CV in log loss, by likeness to the nearest training photograph"
    return f"\n\n{title}\n\n{tables.markdown(list(gaps), [cells])}"
