"""What the fits of a study have shown about one learner. All the statistics start from here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from cvc_torch.design.held_out import HeldOut
from cvc_torch.estimation.drift import ForwardScores
from cvc_torch.generator.model import Generator
from cvc_torch.twins.bootstrap import Bootstrap


@dataclass(frozen=True, eq=False)
class Evidence:
    """A learner's scores under ordinary folds, under blocked ones if any, and on the twins.

    Attributes:
        forward: Those of the latest periods, from models that trained on the past alone.
    """

    ordinary: HeldOut
    blocked: HeldOut | None
    bootstrap: Bootstrap
    forward: ForwardScores | None = None


@dataclass(frozen=True, eq=False)
class Outcome:
    """All that a study's fits show about one learner.

    Attributes:
        troubles: What went wrong with each fit, if anything, by the kind of fit.
        warnings: From the learner's own check, and from fitting the generator.
        prescribed: Whether the user set the generator, or a variance in it.
    """

    evidence: Evidence
    generator: Generator | None
    method: str
    troubles: Mapping[str, Sequence[str | None]] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    prescribed: bool = False
    # Whether the generator was fitted to the features, and not to what a learner made of them.
    from_features: bool = False
