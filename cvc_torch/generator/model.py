"""The generator: the fitted model from which the bootstrap draws labels."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass
from typing import Any, Self

import numpy as np

from cvc_torch.effects.base import Covariance, Effect, slope_covariates, term_names, terms_of
from cvc_torch.families import Bernoulli, Family, LabelKind, on_arrays
from cvc_torch.findings.finding import found
from cvc_torch.generator.copula.marginals import marginal_kind
from cvc_torch.inputs import Floats, as_numeric, check_length, read_only, to_numpy
from cvc_torch.learners.glmm.estimator import list_ranges

# A misfit below this share of another is smaller by more than chance.
_CLEARLY_BETTER = 0.8


@dataclass(frozen=True, eq=False)
class LookAlikes:
    """Rows of one cluster at distance d have a further correlation of share · exp(−d²).

    Attributes:
        effect: The position of the `Clusters` among the effects.
        points: Each row's place relative to its cluster's centre, shape (n, k).
    """

    effect: int
    share: float
    points: Floats

    def __post_init__(self) -> None:
        object.__setattr__(self, "points", read_only(to_numpy(self.points)))


@dataclass(frozen=True, eq=False)
class Copula:
    """The labels' dependence, apart from their marginal distributions; see `marginals`.

    Attributes:
        shares: Each term's share of the variance of the normal variables, on an average row.
        dispersion: That of the marginals.
    """

    shares: Floats
    dispersion: float = 0.0
    look_alikes: LookAlikes | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "shares", read_only(to_numpy(self.shares)))


@dataclass(frozen=True, eq=False)
class Generator:
    """y ~ family(g(scores + effects)), with the effects' parameters fixed.

    `cross_validate` fits one and returns it as `result.generator`, to be passed to later calls on
    the same rows. Build one by hand where the truth is known, as in a simulation.

    Args:
        scores: The fixed part of each row's score, shape (n,), or (n, C) for several classes.
            It includes any offset.
        variances: One per effect in order, then the residual variance if the family has one. For
            several classes, those of the log odds between any two.
        ranges: One per effect, NaN where it has none; needed only for spatial effects.
        slope_variances: One per random slope, by effect and then by column.
        fingerprint: Ties a fitted generator to its family, labels, effects and offset.
        copula: Set by the library where the model above would not look like the data. `scores`
            are then those of the labels' overall means, and `variances` only describe the draws.

    Example:
        >>> Generator(np.zeros(100), [1.5]).variances
        array([1.5])
    """

    scores: Floats
    variances: Floats
    _: KW_ONLY
    ranges: Floats | None = None
    slope_variances: Floats | None = None
    fingerprint: str | None = None
    copula: Copula | None = None

    def __post_init__(self) -> None:
        optional = [own for own in ("ranges", "slope_variances") if getattr(self, own) is not None]
        for name in ("scores", "variances", *optional):
            undefined = name == "ranges" or (name != "scores" and self.copula is not None)
            values = as_numeric(name, getattr(self, name), allow_nan=undefined)
            if values.ndim != 1 and (name, values.ndim) != ("scores", 2):
                raise ValueError(f"{name} must have one dimension, got shape {values.shape}")
            if name != "scores" and (values < 0).any():
                raise ValueError(f"{name} must not be negative, got {values}")
            object.__setattr__(self, name, read_only(values))

    def __repr__(self) -> str:
        slopes = "" if self.slope_variances is None else f", slope_variances={self.slope_variances}"
        return f"Generator({len(self.scores)} scores, variances={self.variances}{slopes})"

    def covariances(self, effects: Sequence[Effect]) -> list[Covariance]:
        """The parameters of each effect, followed by those of each random slope."""
        ranges = np.full(len(effects), np.nan) if self.ranges is None else self.ranges
        slopes = [] if self.slope_variances is None else self.slope_variances.tolist()
        return [
            Covariance(variance, None if np.isnan(scale) else scale)
            for variance, scale in zip(self.variances.tolist(), ranges.tolist(), strict=False)
        ] + [Covariance(variance) for variance in slopes]

    def dispersion(self, family: Family) -> float:
        """The residual variance, or 1 for a family without one."""
        return float(self.variances[-1]) if family.has_dispersion else 1.0

    def check(
        self, y: Floats, family: Family, effects: Sequence[Effect], offset: Floats | None = None
    ) -> None:
        """Raise unless the generator describes these rows and effects."""
        check_length("generator", len(self.scores), len(y))
        if self.scores.shape[1:] not in (
            family.score_shape,
            generating_family(family).scores_each_class,
        ):
            raise ValueError(
                f"generator must have scores of shape {(len(y), *family.score_shape)} for the "
                f"{family.name} family, got {self.scores.shape}"
            )
        if self.copula is not None and marginal_kind(family) is None:
            raise ValueError(f"generator has a copula, which the {family.name} family cannot have")
        expected, residual = len(effects), ""
        if family.has_dispersion:
            expected, residual = expected + 1, " and the residual"
        if len(self.variances) != expected:
            raise ValueError(
                f"generator must have {expected} variance(s), one per effect{residual}; "
                f"got {self.variances}"
            )
        if self.ranges is not None and len(self.ranges) != len(effects):
            raise ValueError(f"generator must have {len(effects)} range(s), got {self.ranges}")
        if self.fingerprint not in (None, fingerprint(y, family, effects, offset)):
            raise ValueError(
                "generator was fitted to other labels, effects, offset or family, or to these rows "
                "in another order; to use it anyway, pass dataclasses.replace(g, fingerprint=None)"
            )
        terms, covariances = terms_of(effects), self.covariances(effects)
        if len(covariances) != len(terms):
            raise ValueError(
                f"generator must have {len(terms) - len(effects)} slope_variances, one per column "
                f"of slopes; got {self.slope_variances}"
            )
        for name, term, own in zip(term_names(effects), terms, covariances, strict=True):
            for known, value in zip(term.known(), (own.variance, own.range or None), strict=False):
                if value is None:
                    raise ValueError(f"generator needs a range for {name}, got {self.ranges}")
                if known is not None and not np.isclose(known, value, atol=0):
                    raise ValueError(f"generator has {value:g} where {name} is given as {known:g}")

    def cautions(self, y: Floats, family: Family, offset: Floats | None) -> list[str]:
        """A warning if the labels suggest that hand-built scores leave the offset out."""
        if offset is None or self.fingerprint is not None:
            return []
        # On the log scale, large counts and large effects do not decide the comparison.
        misfit, with_offset = (
            np.mean(np.log((y + 0.5) / (on_arrays(family.mean, scores) + 0.5)) ** 2)
            for scores in (self.scores, self.scores + offset)
        )
        if with_offset >= _CLEARLY_BETTER * misfit:
            return []
        text = "The generator's scores fit the labels better with the offset added."
        return [found("generator_lacks_offset", text)]

    def _to_plain(self, array: Callable[[Floats], Any] = np.asarray) -> dict[str, Any]:
        """Nested dicts of builtins and of what `array` makes, for a file or a checkpoint."""

        def plain(items: list[tuple[str, Any]]) -> dict[str, Any]:
            return {key: array(v) if isinstance(v, np.ndarray) else v for key, v in items}

        return asdict(self, dict_factory=plain)

    @classmethod
    def _from_plain(cls, content: Mapping[str, Any]) -> Self:
        if copula := content.get("copula"):
            alike = copula["look_alikes"]
            copula = Copula(**{**copula, "look_alikes": LookAlikes(**alike) if alike else None})
        return cls(**{**content, "copula": copula})


def from_terms(
    scores: Floats,
    effects: Sequence[Effect],
    variances: Floats,
    covariances: Sequence[Covariance],
    copula: Copula | None = None,
) -> Generator:
    """A generator from each term's variance followed by any residual one, and the terms' ranges."""
    slopes = slice(len(effects), len(covariances))
    return Generator(
        scores,
        np.delete(variances, slopes),
        ranges=list_ranges(covariances[: len(effects)]),
        slope_variances=variances[slopes] if len(variances[slopes]) else None,
        copula=copula,
    )


def generating_family(family: Family) -> Family:
    """Two classes with a logit each are generated as one logit, so that both forms agree."""
    two_logits = family.scores_each_class and family.label_kind is LabelKind.TWO_CLASSES
    return Bernoulli() if two_logits else family


def fingerprint(
    y: Floats, family: Family, effects: Sequence[Effect], offset: Floats | None = None
) -> str:
    """A checksum that is the same on every platform."""
    parts: list[Any] = [
        y.astype("<f8"),
        *(effect.fingerprint_codes.astype("<i8") for effect in effects),
    ]
    computed = slope_covariates(effects) + ([] if offset is None else [offset])
    # Single precision hides the last digits of a logarithm, which differ between platforms.
    parts += [values.astype("<f4") for values in computed]
    return f"{family.name}:{zlib.crc32(b''.join(part.tobytes() for part in parts)):08x}"
