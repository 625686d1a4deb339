"""What a result keeps of each effect."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from cvc_torch.effects.base import Effect
from cvc_torch.effects.space.effect import Spatial
from cvc_torch.effects.space.target_map import TargetMap


@dataclass(frozen=True)
class EffectSummary:
    """An effect without its rows: what it is called, its units, and how it was treated.

    Attributes:
        details: The figures of its layout, such as the block size that was chosen.
        slopes: The name of each random slope, with its variance if that was given, else None.
        map: What `Result.plot_map` shows, for a field with targets.
    """

    name: str
    unit: str
    count: int
    shared: bool
    estimated: bool
    details: Mapping[str, float | str] = field(default_factory=dict, hash=False, kw_only=True)
    slopes: tuple[tuple[str, float | None], ...] = field(default=(), kw_only=True)
    map: TargetMap | None = field(default=None, compare=False, repr=False, kw_only=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Earlier releases pickled no details.
        vars(self).update({"details": {}} | state)

    @classmethod
    def of(cls, name: str, effect: Effect) -> Self:
        """The summary of an effect as a study used it."""
        return cls(
            name,
            effect.unit,
            effect.n_blocks,
            effect.shared,
            effect.variance is None,
            details=dict(effect.design_details()),
            slopes=tuple((str(term.name), term.variance) for term in effect.slope_terms()),
            map=effect.target_map if isinstance(effect, Spatial) else None,
        )

    @classmethod
    def _from_json(cls, content: dict[str, Any]) -> Self:
        stored = content.get("details", {})
        details = {key: math.nan if value is None else value for key, value in stored.items()}
        restored: dict[str, Any] = {
            "details": details,
            "slopes": tuple(map(tuple, content.get("slopes", ()))),
        }
        if content.get("map"):
            restored["map"] = TargetMap(**content["map"])
        return cls(**content | restored)

    def _sentences(self, variance: float, range_: float, slopes: Iterator[float]) -> Iterator[str]:
        """The printed lines. `slopes` gives the fitted variances of its slopes, if any."""
        future = "shared" if self.shared else "new"
        if "targets" in self.details:
            future = f"{self.details['targets']} targets"
        parts = [f"{self.count} {self.unit}s", future, *_variance(variance, self.estimated)]
        # Without a generator, the one range to show is that which the folds were cut for.
        if math.isnan(range_):
            range_ = float(self.details.get("range", math.nan))
        if not math.isnan(range_):
            parts.append(f"range {range_:.4g} {self.details.get('range_unit', '')}".rstrip())
        yield f"Effect {self.name}: {', '.join(parts)}."
        for name, given in self.slopes:
            value = next(slopes, math.nan if given is None else given)
            (text,) = _variance(value, given is None) or ["not estimated"]
            yield f"Slope of {name} within {self.name}: {text}."


def _variance(value: float, estimated: bool) -> list[str]:
    known = "" if estimated else " (known)"
    return [] if math.isnan(value) else [f"variance {value:.4g}{known}"]
