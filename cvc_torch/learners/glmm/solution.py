"""What a fitting engine returns."""

from dataclasses import dataclass

from cvc_torch.effects.base import Covariance
from cvc_torch.inputs import Floats

# On a link scale without units, a variance this large means that clusters all but fix the labels.
HUGE_VARIANCE = 100.0


@dataclass(frozen=True, eq=False)
class Solution:
    """Maximum-likelihood parameters for a design matrix, with one covariance per effect."""

    coefficients: Floats
    covariances: tuple[Covariance, ...]
    dispersion: float
    log_likelihood: float
    converged: bool = True
