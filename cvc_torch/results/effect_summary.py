"""What a result keeps of each effect."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from cvc_torch.effects.base import Effect


@dataclass(frozen=True)
class EffectSummary:
    """An effect without its rows: what it is called, its units, and how it was treated.

    Attributes:
        details: The figures of its layout, such as the block size that was chosen.
    """

    name: str
    unit: str
    count: int
    shared: bool
    estimated: bool
    details: Mapping[str, float | str] = field(default_factory=dict, hash=False, kw_only=True)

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
        )

    @classmethod
    def _from_json(cls, content: dict[str, Any]) -> Self:
        stored = content.get("details", {})
        details = {key: math.nan if value is None else value for key, value in stored.items()}
        restored: dict[str, Any] = {"details": details}
        return cls(**content | restored)

    def _sentence(self, variance: float, range_: float) -> str:
        parts = [f"{self.count} {self.unit}s", "shared" if self.shared else "new"]
        if not math.isnan(variance):
            parts.append(f"variance {variance:.4g}" + ("" if self.estimated else " (known)"))
        if not math.isnan(range_):
            parts.append(f"range {range_:.4g} {self.details.get('range_unit', '')}".rstrip())
        return f"Effect {self.name}: {', '.join(parts)}."
