"""The callback's part of a checkpoint, in tensors and builtins."""

import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import torch

from cvc_torch.design.study import Study
from cvc_torch.generator.model import Generator, fingerprint
from cvc_torch.lightning.batches import LabelLayout
from cvc_torch.pipeline.tracking import BlockedEpochs, Tracker

# Version 1 had no number and no blocked scores, and the generator of version 2 had no slopes.
# Up to version 3, the twins of amounts could have negative labels.
STATE_VERSION = 4


def settings_of(study: Study, method: str, pairs: int) -> dict[str, Any]:
    """What the twins' labels depend on, besides the generator."""
    problem = study.problem
    return {
        "method": method,
        "pairs": pairs,
        "seed": problem.seed,
        "labels or effects": fingerprint(study.y, problem.family, problem.effects),
        "validation rows": f"{zlib.crc32(study.folds[0].test.astype('<i8').tobytes()):08x}",
    }


def write_state(
    step: int,
    settings: dict[str, Any],
    layout: LabelLayout,
    tracker: Tracker,
    twins: dict[str, Any],
) -> dict[str, Any]:
    """The state after `step` steps of the model."""
    generator, blocked = tracker.generator, tracker.blocked
    return {
        "version": STATE_VERSION,
        "step": step,
        "settings": settings,
        "layout": asdict(layout),
        "generator": generator._to_plain(torch.tensor) if generator else None,
        "blocked": (
            {"scores": torch.tensor(blocked.scores), "best": blocked.best} if blocked else None
        ),
        "keeps_sign": tracker.keeps_sign,
        "method": twins,
    }


@dataclass(frozen=True)
class SavedState:
    """The parts of a state; `twins` is that of `LockstepTwins`."""

    layout: LabelLayout
    generator: Generator | None
    blocked: BlockedEpochs | None
    keeps_sign: bool
    twins: Mapping[str, Any]


def read_state(state: Mapping[str, Any], settings: Mapping[str, Any]) -> SavedState:
    """A state of any version, if it was saved under these settings."""
    if state.get("version", 1) > STATE_VERSION:
        raise ValueError(
            f"CorrectedCV's state has version {state['version']}, but this release reads up "
            f"to {STATE_VERSION}; upgrade cvc_torch"
        )
    for name, value in settings.items():
        if state["settings"][name] != value:
            raise ValueError(
                f"CorrectedCV cannot go on from a state that was saved with other {name}: "
                f"{state['settings'][name]!r}, not {value!r}"
            )
    generator, blocked = state["generator"], state.get("blocked")
    return SavedState(
        LabelLayout(**state["layout"]),
        Generator._from_plain(generator) if generator else None,
        BlockedEpochs(blocked["scores"].cpu().numpy(), blocked["best"]) if blocked else None,
        state.get("keeps_sign", False),
        state["method"],
    )
