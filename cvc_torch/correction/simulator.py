"""Drawing twin label vectors from a generator."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cvc_torch.correction.generator import Generator
from cvc_torch.effects.base import Effect, side_by_side
from cvc_torch.exceptions import FitError
from cvc_torch.families import Family, on_arrays
from cvc_torch.inputs import Floats


@dataclass(frozen=True, eq=False)
class Draw:
    """Two data sets that differ only in the effects that future data draws afresh.

    Attributes:
        latent: The standard normal coordinates of the effects, shape (2, q).
        means: E[y | effects], shape (2, n).
        labels: Drawn from those means with the same uniforms, shape (2, n).
    """

    latent: Floats
    means: Floats
    labels: Floats


class Simulator:
    """A generator joined to its family and effects.

    Attributes:
        roots: For each effect, its columns of `root`.
        root: Maps latent coordinates to the sum of the effects on each row, shape (n, q).
        is_new: Which latent coordinates differ between twins, shape (q,).
    """

    def __init__(self, generator: Generator, family: Family, effects: Sequence[Effect]) -> None:
        self.family, self.effects, self.scores = family, effects, generator.scores
        self.covariances = generator.covariances(effects)
        self.dispersion = generator.dispersion(family)
        factors = [e.factors(c) for e, c in zip(effects, self.covariances, strict=True)]
        self.roots = [side_by_side([f.new, f.shared], len(self.scores)) for f in factors]
        self.root = side_by_side(self.roots, len(self.scores))
        widths = [part.shape[1] for f in factors for part in (f.new, f.shared)]
        self.is_new = np.repeat([True, False] * len(factors), widths)

    def draw(self, rng: np.random.Generator) -> Draw:
        """One pair of twins. Negating the effects instead would lose their even covariance."""
        latent = rng.standard_normal((2, len(self.is_new)))
        latent[1, ~self.is_new] = latent[0, ~self.is_new]
        means = on_arrays(self.family.mean, [self.scores + self.root @ u for u in latent])
        if not np.isfinite(means).all():
            variances = [covariance.variance for covariance in self.covariances]
            raise FitError(f"the generator's means overflow; its variances are {variances}")
        uniforms = rng.random(len(self.scores)).clip(min=2**-53)
        return Draw(latent, means, self.family.quantile(uniforms, means, self.dispersion))
