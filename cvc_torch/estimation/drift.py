"""What forward-only folds say of an estimate: are later periods harder than it allows for?"""

from dataclasses import dataclass

import numpy as np

from cvc_torch.design.held_out import HeldOut
from cvc_torch.metrics.base import Measure


@dataclass(frozen=True, eq=False)
class ForwardScores:
    """The latest periods' scores from the forward-only folds, and from their controls."""

    past: HeldOut
    control: HeldOut

    def drift(self, measure: Measure, blocked: HeldOut, estimate: float) -> "Drift":
        """What these folds say of a measure that has this estimate."""

        def on_late_rows(held: HeldOut) -> float:
            return measure.value(held.take(np.isin(held.rows, self.past.rows)))

        worse = -1 if measure.higher_is_better else 1
        value = on_late_rows(self.past)
        from_fewer_rows = max(worse * (on_late_rows(self.control) - on_late_rows(blocked)), 0)
        return Drift(value, worse * max(worse * (value - estimate) - from_fewer_rows, 0))


@dataclass(frozen=True)
class Drift:
    """A measure under forward-only folds.

    Attributes:
        excess: What it adds to the estimate beyond the cost of fewer rows; 0 if it is no worse.
    """

    value: float
    excess: float

    def reached_by(self, estimate: float, interval: tuple[float, float]) -> tuple[float, float]:
        """The interval, widened to twice the excess, since the future lies further on still."""
        (low, high), reach = interval, estimate + 2 * self.excess
        if reach < low or reach > high:
            return min(low, reach, self.value), max(high, reach, self.value)
        return interval
