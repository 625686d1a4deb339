"""Drawing twins: two label vectors that differ only in the effects that future data draws anew.

    y ~ family(g(scores + R u)), with u standard normal

Twins have the same noise, and the same u except where an effect is new.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from cvc_torch.effects.base import Effect, side_by_side, terms_of
from cvc_torch.effects.space.field_root import field_root
from cvc_torch.exceptions import FitError
from cvc_torch.families import Family, on_arrays
from cvc_torch.generator.copula.marginals import Marginal, excess_variances, marginal_kind
from cvc_torch.generator.model import Generator, generating_family
from cvc_torch.inputs import Floats, Rows
from cvc_torch.learners.glmm.solution import HUGE_VARIANCE
from cvc_torch.metrics.confusion import per_class

# Look-alikes are linked within sets of this many neighbours, which keeps the cost linear.
_LOOK_ALIKE_ROWS = 256
# Small pairs are drawn together, up to this many scores.
_CACHED_SCORES = 2**15

Streams = Sequence[np.random.Generator]


@dataclass(frozen=True, eq=False)
class Draw:
    """One pair of twins. Every array has the two of them on its first axis.

    Attributes:
        latent: The standard normal coordinates of the effects, shape (2, q).
        labels: Of all the rows, drawn with the same noise of their own, shape (2, n).
        means: E[y | effects] on the test rows, shape (2, t, *score_shape).
        overall: The mean over all the rows, shape (2, *score_shape).
        redrawn: Further labels of the test rows under the same effects, shape (2, draws, t).
        look_alike_gap: The part of means[0] − means[1] that is due to look-alikes, if any is.
    """

    latent: Floats
    labels: Floats
    means: Floats
    overall: Floats
    redrawn: Floats
    look_alike_gap: Floats | None = None


class Simulator:
    """A generator joined to its family and effects, which are added to its scores.

    Attributes:
        terms: Those of the effects, each with one of `covariances`.
        roots: For each term, its columns of `root`.
        root: Maps latent coordinates to the sum of the effects on each row, shape (n, q).
        is_new: Which latent coordinates differ between twins, shape (q,).
        least_label: Labels that would fall below this are raised to it.
    """

    least_label = -math.inf

    def __init__(self, generator: Generator, family: Family, effects: Sequence[Effect]) -> None:
        self._per_class = family.scores_each_class
        self.family = family if generator.scores.ndim == 2 else generating_family(family)
        self.terms, self.scores = terms_of(effects), generator.scores
        self.covariances = [
            replace(own, variance=HUGE_VARIANCE / term.variance_scale)
            if math.isnan(own.variance)
            else own
            for term, own in zip(self.terms, generator.covariances(effects), strict=True)
        ]
        self.dispersion = generator.dispersion(family)
        factors = [e.factors(c) for e, c in zip(self.terms, self.covariances, strict=True)]
        self.roots = [side_by_side([f.new, f.shared], len(self.scores)) for f in factors]
        self.root = side_by_side(self.roots, len(self.scores))
        widths = [part.shape[1] for f in factors for part in (f.new, f.shared)]
        self.is_new = np.repeat([True, False] * len(factors), widths)

    @property
    def twins_differ(self) -> bool:
        """False if no new effect has any variance, so that the correction is 0."""
        return bool(self.root[:, self.is_new].count_nonzero())

    def draw(self, rng: np.random.Generator, test: Rows, redraws: int = 0) -> Draw:
        """One pair."""
        return self.draws([rng], [test], redraws)[0]

    def draws(self, rngs: Streams, tests: Sequence[Rows], redraws: int = 0) -> list[Draw]:
        """One pair per stream. Negating the effects instead would lose their even covariance."""
        shape, draws = (2, len(self.is_new), *self.family.score_shape), []
        size = max(1, _CACHED_SCORES // self.scores.size)
        for some in (slice(start, start + size) for start in range(0, len(rngs), size)):
            latents = np.array([rng.standard_normal(shape) for rng in rngs[some]])
            latents[:, 1, ~self.is_new] = latents[:, 0, ~self.is_new]
            draws += self._with_labels(latents, rngs[some], tests[some], redraws)
        if self.least_label > -math.inf:
            return [_raised_to(self.least_label, draw) for draw in draws]
        if self._per_class and not self.family.scores_each_class:
            return list(map(_for_both_classes, draws))
        return draws

    def _with_labels(
        self, latents: Floats, rngs: Streams, tests: Sequence[Rows], redraws: int
    ) -> list[Draw]:
        # With an effect for each class, the log odds of two classes get the variance of both.
        scale = math.sqrt(0.5) if self.family.scores_each_class else 1.0
        columns = np.moveaxis(latents, 2, 0)
        effects = self.root @ columns.reshape(len(columns), math.prod(columns.shape[1:]))
        effects = np.moveaxis(effects.reshape(-1, *columns.shape[1:]), 0, 2)
        means = on_arrays(self.family.mean, self.scores + scale * effects)
        if not np.isfinite(means).all():
            variances = [covariance.variance for covariance in self.covariances]
            raise FitError(f"the generator's means overflow; its variances are {variances}")
        uniforms = np.array([_uniforms(rng, 1, len(self.scores)) for rng in rngs])
        labels, overall = self.family.quantile(uniforms, means, self.dispersion), means.mean(axis=2)
        draws = []
        for i, (rng, test) in enumerate(zip(rngs, tests, strict=True)):
            tested, redrawn = means[i][:, test], np.empty((2, 0, len(test)))
            if redraws:
                uniforms = _uniforms(rng, redraws, len(test))
                redrawn = self.family.quantile(uniforms, tested[:, None], self.dispersion)
            draws.append(Draw(latents[i], labels[i], tested, overall[i], redrawn))
        return draws


class CopulaSimulator(Simulator):
    """The same for a generator with a copula, whose effects are added to normal variables.

    Attributes:
        marginal: Turns those variables into labels.
        copula_root: As `root`, for the variables; the look-alikes' columns follow the effects'.
    """

    def __init__(
        self,
        generator: Generator,
        family: Family,
        effects: Sequence[Effect],
        kind: type[Marginal] | None = None,
    ) -> None:
        super().__init__(generator, family, effects)
        copula, kind, n = generator.copula, kind or marginal_kind(self.family), len(self.scores)
        assert copula is not None
        assert kind is not None
        self.marginal = kind(self.family, self.scores, copula.dispersion)
        scales = [term.variance_scale for term in self.terms]
        rescaled = [
            root * math.sqrt(share / (own.variance * scale or 1))
            for root, share, own, scale in zip(
                self.roots, copula.shares, self.covariances, scales, strict=True
            )
        ]
        self._effects_root, self._kernel_root = side_by_side(rescaled, n), sparse.csr_array((n, 0))
        if alike := copula.look_alikes:
            blocks = effects[alike.effect].blocks
            unit = field_root(alike.points, blocks, _likeness, most_rows=_LOOK_ALIKE_ROWS)
            self._kernel_root = math.sqrt(alike.share) * unit
        totals = 1 + excess_variances(self.terms) @ copula.shares
        if kind.needs_unit_variance and np.ptp(totals):
            shrink = sparse.diags_array(totals.clip(min=1e-12) ** -0.5, format="csr")
            self._effects_root = shrink @ self._effects_root
            self._kernel_root, totals = shrink @ self._kernel_root, np.ones(n)
        self.copula_root = side_by_side([self._effects_root, self._kernel_root], n)
        unshared = totals - self.copula_root.power(2).sum(axis=1)
        spread = np.sqrt(np.where(unshared > 1e-9, unshared, 0))
        self._spread = spread[:, None] if self.family.score_shape else spread

    @property
    def twins_differ(self) -> bool:
        return super().twins_differ or bool(self._kernel_root.shape[1])

    def _with_labels(
        self, latents: Floats, rngs: Streams, tests: Sequence[Rows], redraws: int
    ) -> list[Draw]:
        return [self._one_pair(*own, redraws) for own in zip(latents, rngs, tests, strict=True)]

    def _one_pair(self, latent: Floats, rng: np.random.Generator, test: Rows, redraws: int) -> Draw:
        shape, marginal = self.family.score_shape, self.marginal
        effects = np.stack([self._effects_root @ u for u in latent])
        coordinates = rng.standard_normal((2, self._kernel_root.shape[1], *shape))
        kernel = np.stack([self._kernel_root @ u for u in coordinates])

        def labels(rows: Rows, draws: int) -> Floats:
            own = self._spread[rows] * rng.standard_normal((draws, len(rows), *shape))
            z = (effects + kernel)[:, None, rows] + own
            return marginal.labels(rows, z, _uniforms(rng, draws, len(rows)))

        drawn = labels(np.arange(len(self.scores)), 1)[:, 0]
        # Each twin's effects, with its own look-alikes and then with the other's.
        mixes = [kernel, kernel[::-1]] if coordinates.size else [kernel]
        u = np.stack([(effects + own)[:, test] for own in mixes])
        means, *swapped = marginal.given(test, u, self._spread[test], rng)
        gap = (means[0] - swapped[0][0] + swapped[0][1] - means[1]) / 2 if swapped else None
        overall = drawn.mean(axis=1)
        if shape:
            counts = [np.bincount(own.astype(np.intp), minlength=shape[0]) for own in drawn]
            overall = np.stack(counts) / len(self.scores)
        return Draw(latent, drawn, means, overall, labels(test, redraws), gap)


def simulator_of(generator: Generator, family: Family, effects: Sequence[Effect]) -> Simulator:
    """The simulator that suits the generator."""
    return (CopulaSimulator if generator.copula else Simulator)(generator, family, effects)


def _raised_to(least: float, draw: Draw) -> Draw:
    return replace(draw, labels=draw.labels.clip(min=least), redrawn=draw.redrawn.clip(min=least))


def _for_both_classes(draw: Draw) -> Draw:
    gap = draw.look_alike_gap
    return replace(
        draw,
        means=np.stack([1 - draw.means, draw.means], axis=-1),
        overall=per_class(draw.overall),
        look_alike_gap=gap if gap is None else np.column_stack([-gap, gap]),
    )


def _uniforms(rng: np.random.Generator, *shape: int) -> Floats:
    return np.maximum(rng.random(shape), 2**-53)


def _likeness(distances: Floats) -> Floats:
    return np.exp(-(distances**2))
