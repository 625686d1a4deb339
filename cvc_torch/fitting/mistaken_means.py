"""Noticing that a learner of the user's own returns means, which would be read as scores."""

from collections.abc import Sequence

import numpy as np

from cvc_torch.families import Family, on_arrays
from cvc_torch.fitting.protocol import Fit
from cvc_torch.inputs import Floats

_FEWEST_ROWS = 10
# Levels that differ by less than this on the link scale cannot be told apart.
_CLEARLY = 0.1
# Logits that all lie between 0 and 1 seldom have a greater standard deviation, or come as near
# to both ends.
_WIDE, _NEAR = 0.15, 0.02


def are_probabilities(outputs: Floats) -> bool:
    """Whether these outputs (rows, width) have a probability for each class."""
    sum_to_one = np.allclose(outputs.sum(axis=1), 1, atol=1e-3)
    return bool(outputs.shape[1] > 1 and outputs.size and sum_to_one and outputs.min() >= 0)


def look_like_means(values: Floats, fits: Sequence[Fit], family: Family) -> bool:
    """Whether the scores of all these fits stay within a mean's range, and not by being small."""
    low, high = family.mean_limits
    if np.isinf(low) or len(values) < _FEWEST_ROWS or not values.any():
        return False
    if not ((values >= low) & (values <= high)).all():
        return False
    if values.min() < low + _NEAR and values.max() > high - _NEAR:
        return True
    if family.scores_each_class:
        return False
    # A model's mean prediction is near its mean label, which tells the two readings apart.
    labels = np.mean([fit.labels.mean() for fit in fits])
    levels = np.array([labels, values.mean(), on_arrays(family.mean, values).mean()])
    wanted, as_means, as_scores = family.clipped_score(levels)
    gain = abs(as_scores - wanted) - abs(as_means - wanted)
    # The readings agree at a probability of about two thirds, and there the spread decides.
    wide = family.binary and values.std() > _WIDE
    return bool(gain > (-_CLEARLY if wide else _CLEARLY))
