"""The generator: the fitted model from which the bootstrap draws labels."""

import zlib
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from cvc_torch.effects.base import Covariance, Effect, effect_names
from cvc_torch.families import Family
from cvc_torch.inputs import Floats, as_numeric, check_length, read_only


@dataclass(frozen=True, eq=False)
class Generator:
    """y ~ family(g(scores + effects)), with the effects' parameters fixed.

    `cross_validate` fits one and returns it as `result.generator`, to be passed to later calls on
    the same rows. Build one by hand where the truth is known, as in a simulation.

    Args:
        scores: The fixed part of each row's score, shape (n,).
        variances: One per effect in order, then the residual variance if the family has one.
        ranges: One per effect, NaN where it has none; needed only for spatial effects.
        fingerprint: Ties a fitted generator to its family, labels and effects.

    Example:
        >>> Generator(np.zeros(100), [1.5]).variances
        array([1.5])
    """

    scores: Floats
    variances: Floats
    _: KW_ONLY
    ranges: Floats | None = None
    fingerprint: str | None = None

    def __post_init__(self) -> None:
        for name in ("scores", "variances") + ("ranges",) * (self.ranges is not None):
            values = as_numeric(name, getattr(self, name), allow_nan=name == "ranges")
            if values.ndim != 1:
                raise ValueError(f"{name} must have one dimension, got shape {values.shape}")
            if name != "scores" and (values < 0).any():
                raise ValueError(f"{name} must not be negative, got {values}")
            object.__setattr__(self, name, read_only(values))

    def __repr__(self) -> str:
        return f"Generator({len(self.scores)} scores, variances={self.variances})"

    def covariances(self, effects: Sequence[Effect]) -> list[Covariance]:
        """The parameters of each effect."""
        ranges = np.full(len(effects), np.nan) if self.ranges is None else self.ranges
        return [
            Covariance(variance, None if np.isnan(scale) else scale)
            for variance, scale in zip(self.variances.tolist(), ranges.tolist(), strict=False)
        ]

    def dispersion(self, family: Family) -> float:
        """The residual variance, or 1 for a family without one."""
        return float(self.variances[-1]) if family.has_dispersion else 1.0

    def check(self, y: Floats, family: Family, effects: Sequence[Effect]) -> None:
        """Raise unless the generator describes these rows and effects."""
        check_length("generator", len(self.scores), len(y))
        expected = len(effects) + family.has_dispersion
        if len(self.variances) != expected:
            raise ValueError(
                f"generator must have {expected} variance(s), one per effect"
                f"{' and the residual' * family.has_dispersion}; got {self.variances}"
            )
        if self.ranges is not None and len(self.ranges) != len(effects):
            raise ValueError(f"generator must have {len(effects)} range(s), got {self.ranges}")
        if self.fingerprint not in (None, fingerprint(y, family, effects)):
            raise ValueError(
                "generator was fitted to other labels, effects or family, or to these rows in "
                "another order; to use it anyway, pass Generator(g.scores, g.variances, "
                "ranges=g.ranges)"
            )
        names = effect_names(effects)
        for name, effect, own in zip(names, effects, self.covariances(effects), strict=True):
            for known, value in zip(
                effect.known(), (own.variance, own.range or None), strict=False
            ):
                if value is None:
                    raise ValueError(f"generator needs a range for {name}, got {self.ranges}")
                if known is not None and not np.isclose(known, value, atol=0):
                    raise ValueError(f"generator has {value:g} where {name} is given as {known:g}")


def fingerprint(y: Floats, family: Family, effects: Sequence[Effect]) -> str:
    """A checksum that is the same on every platform."""
    parts: list[Any] = [y.astype("<f8"), *(effect.blocks.astype("<i8") for effect in effects)]
    return f"{family.name}:{zlib.crc32(b''.join(part.tobytes() for part in parts)):08x}"
