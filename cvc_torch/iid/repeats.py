"""How many random splits are worth running (Afendras and Markatou).

If one split's error has variance V and two have correlation ρ, the mean of J splits has variance
V·(ρ + (1 − ρ)/J).
"""

import math

from cvc_torch.iid.checks import check_fraction
from cvc_torch.inputs import check_integer, check_positive


def resampling_effectiveness(rho: float, repeats: int) -> float:
    """The variance with endless random splits over that with `repeats`: ρJ / (ρJ + 1 − ρ).

    Args:
        rho: The correlation of two splits' errors, in (0, 1]. A `SplitPlan` has it as
            `correlation`; the share of rows held out is a rough guess.
        repeats: The number of splits J.

    Example:
        >>> resampling_effectiveness(0.5, 9)
        0.9
    """
    rho = check_fraction("rho", rho, one=True)
    repeats = check_integer("repeats", repeats, minimum=1)
    return rho * repeats / (rho * repeats + 1 - rho)


def reduction_ratio(rho: float, repeats: int) -> float:
    """The share of the variance that the J-th split removes: (1 − ρ) / (J − 1 + (J − 1)²ρ).

    The share is of the variance that is left with J splits.

    Args:
        rho: The correlation of two splits' errors, in (0, 1].
        repeats: The number of splits J, at least 2.

    Example:
        >>> reduction_ratio(0.5, 3)
        0.125
    """
    rho = check_fraction("rho", rho, one=True)
    before = check_integer("repeats", repeats, minimum=2) - 1
    return (1 - rho) / (before + before**2 * rho)


def repeats_for_effectiveness(rho: float, effectiveness: float) -> int:
    """The fewest random splits whose `resampling_effectiveness` reaches `effectiveness`.

    Example:
        >>> repeats_for_effectiveness(0.2, 0.9)
        36
    """
    rho = check_fraction("rho", rho, one=True)
    effectiveness = check_fraction("effectiveness", effectiveness)
    return max(1, _ceiling(effectiveness / (1 - effectiveness) * (1 - rho) / rho))


def repeats_for_reduction(rho: float, ratio: float) -> int:
    """The fewest random splits, at least 2, whose `reduction_ratio` is at most `ratio`.

    Example:
        >>> repeats_for_reduction(0.2, 0.01)
        19
    """
    rho = check_fraction("rho", rho, one=True)
    target = (1 - rho) / check_positive("ratio", ratio)
    # The root of ρx² + x = target, in the form that keeps its digits when ρ is small.
    return max(2, 1 + _ceiling(2 * target / (1 + math.sqrt(1 + 4 * rho * target))))


def _ceiling(value: float) -> int:
    # Round arguments often meet their target exactly, and rounding must not cost a split.
    return math.ceil(value - 1e-9)
