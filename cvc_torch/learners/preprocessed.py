"""A scikit-learn transformer, fitted inside each fit, in front of any learner."""

import copy
import inspect
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import get_tags

from cvc_torch.effects.base import terms_of
from cvc_torch.families import Gaussian
from cvc_torch.fitting.cache.context import Builder
from cvc_torch.fitting.capabilities import (
    Capabilities,
    LinearLearner,
    MixedLearner,
    NeuralLearner,
    TrainedNet,
    capabilities_of,
    offers,
)
from cvc_torch.fitting.chunks import Chunk, Fitter
from cvc_torch.fitting.device_turns import Device
from cvc_torch.fitting.parallel import ChunkedLearner, has_own_chunks
from cvc_torch.fitting.process_state import single_thread
from cvc_torch.fitting.protocol import Fit, Learner, Problem, Scores
from cvc_torch.fitting.running import check_learner
from cvc_torch.inputs import Floats, Inputs, as_numeric, check_flag, count_rows, to_numpy
from cvc_torch.learners.glmm.fit import is_active
from cvc_torch.learners.resolving import as_learner
from cvc_torch.learners.scikit_learn import ScikitLearner, estimator_rows, seeded_clone
from cvc_torch.learners.scikit_learn.estimators import is_pairwise
from cvc_torch.learners.scikit_learn.inner_splits import misplaced_splits
from cvc_torch.learners.scikit_learn.rows import check_square
from cvc_torch.learners.scikit_learn.training import train_transformer
from cvc_torch.seeding import seeded_globals

# Transformed rows wait for the learner until they take this much memory.
_WAITING_BYTES = 2**28
# The size of a chunk, for a learner that may gain from several fits but cannot say how many.
_FITS_AT_ONCE = 20


class Preprocessed(ChunkedLearner):
    """Fits a clone of `transformer` on each fit's training rows, and `learner` on its output.

    Unlike a scikit-learn pipeline, it passes the effects on and keeps nets batched. A net should
    start with `nn.LazyLinear` if the number of columns depends on the rows. Where a fit has fewer
    columns than all the rows would give, a net gets zeros for the rest.

    Around a linear mixed model, `method="linear"` works on the transform of all the rows; it is
    not offered if the transformer reads the labels. Around a net, "last_layer" and
    "hot_start" keep the transformer of the all-data fit, whose columns the weights belong to.

    The learner gets a copy of the rows for each fit, stacked, so one of your own must not look rows
    up in arrays that it holds. A `LightningLearner` with `batch` or `sampler` may.

    Args:
        transformer: Maps m rows of X to numbers, shape (m, p). It is not modified.
        learner: Anything that `cross_validate` accepts.
        scale_target: For the Gaussian family, standardise each fit's labels too. The scores come
            back in the original units.

    Example:
        >>> from sklearn.impute import SimpleImputer
        >>> from cvc_torch import GLMM, Clusters, cross_validate
        >>> rng = np.random.default_rng(0)
        >>> patient, X = np.repeat(np.arange(30), 4), rng.normal(size=(120, 2))
        >>> y = X[:, 0] + rng.normal(size=30)[patient] + rng.normal(size=120)
        >>> X[::7, 1] = np.nan
        >>> learner = Preprocessed(SimpleImputer(), GLMM())
        >>> cross_validate(learner, X, y, effects=Clusters(patient), family="gaussian").method
        'linear'
    """

    def __init__(self, transformer: Any, learner: Any, *, scale_target: bool = False) -> None:
        needed = ("get_params", "fit_transform", "transform")
        if isinstance(transformer, type) or not all(hasattr(transformer, m) for m in needed):
            raise TypeError(
                "transformer must be a scikit-learn transformer such as StandardScaler(), "
                f"got {transformer!r}"
            )
        self.transformer, self.learner = transformer, learner
        self.scale_target = check_flag("scale_target", scale_target)
        self._inner: Any = as_learner(learner)
        if isinstance(self._inner, ScikitLearner):
            self._inner = replace(self._inner, transformed=True)
        self._supervised = _learns_from_labels(transformer)

    def __repr__(self) -> str:
        option = ", scale_target=True" if self.scale_target else ""
        return f"Preprocessed({self.transformer!r}, {self.learner!r}{option})"

    def offers(self, capability: type) -> bool:
        """Whether the learner has this capability, and the transformer leaves it intact."""
        intact = (NeuralLearner,) if self._supervised else (NeuralLearner, LinearLearner)
        return capability in intact and offers(self._inner, capability)

    @property
    def is_linear(self) -> bool:
        """Whether `method="linear"` suits this learner."""
        return self.offers(LinearLearner) and self._inner.is_linear

    @property
    def default_method(self) -> str:
        """The method that "auto" stands for."""
        return capabilities_of(self._inner).default_method if self.is_linear else "refit"

    @property
    def mixed(self) -> bool:
        """Whether the learner may use the effects, as any might that does not say."""
        return self._inner.mixed if isinstance(self._inner, MixedLearner) else True

    @property
    def takes_offset(self) -> bool:
        """Whether the learner does. The transformer never sees the offset."""
        return capabilities_of(self._inner).takes_offset

    def _amend_capabilities(self, found: Capabilities) -> Capabilities:
        inner = capabilities_of(self._inner)
        return replace(
            super()._amend_capabilities(found),
            gives_users_scores=found.gives_users_scores or inner.gives_users_scores,
            reads_positions=inner.reads_positions,
        )

    def check(self, problem: Problem) -> list[str]:
        """Reject what the transformer or the learner cannot take, before any training."""
        if self.scale_target and not isinstance(problem.family, Gaussian):
            raise ValueError(
                f"scale_target=True needs family='gaussian', got {problem.family.name!r}"
            )
        if is_pairwise(self.transformer):
            check_square(problem.X, type(self.transformer).__name__)
        known = [term.variance for term in terms_of(problem.effects) if term.variance]
        if self.scale_target and known and self.mixed:
            raise ValueError(
                f"scale_target=True would change the units of the known variance {known[0]}; "
                "scale y yourself, or let the variance be estimated"
            )
        cautions = misplaced_splits(self.transformer, count_rows(problem.X))
        # Nothing in `fit(X, y=None)` says whether y is read, so the transformer is tried without.
        output = None
        if not _learns_from_labels(self.transformer):
            # Any fault but the want of labels comes up again in the first fit.
            with suppress(Exception):
                output = self._output_without_labels(problem)
        self._supervised = output is None
        if output is not None:
            whole = replace(problem, X=_checked(output, count_rows(problem.X)))
            return cautions + check_learner(self._inner, whole)
        # The columns depend on labels, so they are checked with each fit. A learner that takes any
        # columns can still judge the family and the metrics now.
        refused = problem.offset is not None and not self.takes_offset
        if refused or capabilities_of(self._inner).takes_any_columns:
            placeholder = np.zeros((count_rows(problem.X), 1))
            cautions += check_learner(self._inner, replace(problem, X=placeholder))
        return cautions

    def pairs_per_fold(self, problem: Problem) -> int:
        """The learner's default number of bootstrap pairs per fold."""
        if self._supervised or not capabilities_of(self._inner).has_cheap_fits:
            return 1
        return self._inner.pairs_per_fold(self._whole(problem))

    def design(self, problem: Problem) -> Floats:
        """A linear learner's features, from the transform of all the rows."""
        return self._inner.design(self._whole(problem))

    def check_last_layer(self, problem: Problem) -> int | None:
        """The width of a net's final linear layer, if that is known without training."""
        return None if self._supervised else self._inner.check_last_layer(self._whole(problem))

    def train_one(self, problem: Problem, fit: Fit) -> TrainedNet:
        """Train one fit of a net, and keep it with its transformed rows."""
        X, scale = self._transform(problem, fit), self._scale(fit)
        trained = self._inner.train_one(replace(problem, X=X), scale(fit))
        return _PreprocessedNet(trained, X, scale)

    @property
    def _devices(self) -> Sequence[Device]:
        return self._inner._devices if has_own_chunks(self._inner) else [None]

    @property
    def _stays_in_process(self) -> bool:
        """A learner of the user's own handles `n_jobs` itself."""
        return not capabilities_of(self._inner).copyable

    def _built(self) -> Any:
        return self._inner._built() if isinstance(self._inner, Builder) else None

    def _on_device(self, device: Device) -> "Preprocessed":
        moved = copy.copy(self)
        if has_own_chunks(self._inner):
            moved._inner = self._inner._on_device(device)
        return moved

    def _fitter(self, problem: Problem, device: Device) -> Fitter:
        return _TransformingFitter(self, problem, device)

    def _groups(self, problem: Problem, fits: Sequence[Fit]) -> Iterator[dict[int, Inputs]]:
        """Transformed rows of one layout, by the position of their fit."""
        # Nets batch only at one width. It must not depend on which other fits are in the list.
        inner = capabilities_of(self._inner)
        pads = inner.is_net and not self._supervised
        shape: Sequence[int] = self._whole(problem).X.shape if pads else ()
        waiting: dict[Any, dict[int, Inputs]] = {}
        size = 0
        for position, fit in enumerate(fits):
            part = self._transform(problem, fit)
            if len(shape) == part.ndim == 2:
                part = np.pad(to_numpy(part), ((0, 0), (0, max(0, shape[1] - part.shape[1]))))
            layout = (part.shape[1:], part.dtype, sparse.issparse(part))
            if inner.reads_positions:
                yield {position: part}
                continue
            waiting.setdefault(layout, {})[position] = part
            size += 2 * part.data.nbytes if sparse.issparse(part) else part.nbytes
            if size > _WAITING_BYTES:
                yield from waiting.values()
                waiting, size = {}, 0
        yield from waiting.values()

    def _transform(self, problem: Problem, fit: Fit) -> Inputs:
        """All the rows, through a transformer that is fitted on the fit's training rows."""
        columns = fit.train if is_pairwise(self.transformer) else None
        rows = partial(estimator_rows, problem.X, columns=columns)
        others = np.setdiff1d(np.arange(count_rows(problem.X)), fit.train)
        with single_thread(), seeded_globals(fit.seed):
            model, seen = train_transformer(self.transformer, problem, fit, lambda: rows(fit.train))
            parts = [_checked(seen, len(fit.train))]
            if len(others):
                unseen = model.transform(rows(others))
                parts.append(_checked(unseen, len(others)))
        places = np.unique(np.concatenate([fit.train, others]), return_index=True)[1]
        return _concatenate(parts)[places]

    def _whole(self, problem: Problem) -> Problem:
        """The problem with all its rows transformed together, without any labels."""
        output = self._output_without_labels(problem)
        return replace(problem, X=_checked(output, count_rows(problem.X)))

    def _output_without_labels(self, problem: Problem) -> Any:
        rows = np.arange(count_rows(problem.X))
        model = seeded_clone(self.transformer, problem.seed)
        with single_thread(), seeded_globals(problem.seed):
            return model.fit_transform(estimator_rows(problem.X, rows), _NoLabels())

    def _scale(self, fit: Fit) -> "_Scale":
        if not self.scale_target:
            return _Scale(0.0, 1.0)
        return _Scale(fit.labels.mean(), fit.labels.std() if np.ptp(fit.labels) else 1.0)


class _NoLabels(NDArrayOperatorsMixin):
    """Fails on any use, whereas None would let a transformer quietly do without its labels."""

    def __array_ufunc__(self, *args: Any, **options: Any) -> Any:
        raise TypeError("the transformer reads y, but is fitted to all the rows without labels")

    __array__ = __array_ufunc__


@dataclass(frozen=True)
class _TransformingFitter:
    """Transforms on the worker, so that only X is sent, and not each fit's copy of it."""

    outer: Preprocessed
    problem: Problem
    device: Device

    def chunks(self, fits: Sequence[Fit]) -> Iterator[Chunk]:
        outer, inner = self.outer, self.outer._inner
        able = capabilities_of(inner)
        stacks = count_rows(self.problem.X) <= able.stacked_rows
        if stacks and has_own_chunks(inner) and not outer._supervised:
            return inner._fitter(outer._whole(self.problem), self.device).chunks(fits)
        size = _FITS_AT_ONCE if stacks or not able.copyable else 1
        positions = list(range(len(fits)))
        return (positions[start : start + size] for start in positions[::size])

    def scores(self, fits: list[Fit]) -> list[Scores]:
        """Transform each fit's rows, and hand the learner as many fits at once as memory allows."""
        outer, inner, problem = self.outer, self.outer._on_device(self.device)._inner, self.problem
        if not outer._stays_in_process:
            problem = replace(problem, n_jobs=1)
        results: dict[int, Scores] = {}
        for group in outer._groups(problem, fits):
            own = [fits[i] for i in group]
            scales = [outer._scale(fit) for fit in own]
            stacked, shifted = _stacked(problem, own, list(group.values()))
            check_learner(inner, stacked)
            results.update(zip(group, _scaled_fits(inner, stacked, shifted, scales), strict=True))
        return [results[i] for i in range(len(fits))]


@dataclass(frozen=True)
class _Scale:
    """The change of units between the user's labels and the learner's."""

    centre: float
    spread: float

    def __call__(self, fit: Fit) -> Fit:
        return replace(fit, labels=(fit.labels - self.centre) / self.spread)

    def undo(self, output: Any) -> Scores:
        scores = output if isinstance(output, Scores) else Scores(output)
        values = to_numpy(scores.values).astype(np.float64)
        return replace(scores, values=self.centre + self.spread * values)


@dataclass(frozen=True, eq=False)
class _PreprocessedNet:
    """A net with the transformed rows and the units that it was trained on."""

    trained: TrainedNet
    X: Inputs
    scale: _Scale

    @property
    def scores(self) -> Scores:
        return self.scale.undo(self.trained.scores)

    def last_layer_inputs(self) -> Floats:
        return self.trained.last_layer_inputs()

    def hot_start(self) -> Learner:
        return self

    def fit_predict(self, problem: Problem, fits: Sequence[Fit]) -> list[Scores]:
        transformed = replace(problem, X=self.X)
        return _scaled_fits(self.trained.hot_start(), transformed, fits, [self.scale] * len(fits))


def _scaled_fits(
    learner: Learner, problem: Problem, fits: Sequence[Fit], scales: Sequence[_Scale]
) -> list[Scores]:
    scaled = [scale(fit) for scale, fit in zip(scales, fits, strict=True)]
    outputs = learner.fit_predict(problem, scaled)
    return [scale.undo(output) for scale, output in zip(scales, outputs, strict=True)]


def _stacked(
    problem: Problem, fits: Sequence[Fit], parts: Sequence[Inputs]
) -> tuple[Problem, list[Fit]]:
    """One stacked problem in which each fit has its own copy of the rows, and the fits on it."""
    n_rows = count_rows(problem.X)
    shifted = [
        replace(fit, train=fit.train + copy * n_rows, test=fit.test + copy * n_rows)
        for copy, fit in enumerate(fits)
    ]
    effects = [effect.take(np.tile(np.arange(n_rows), len(fits))) for effect in problem.effects]
    for original, copied in zip(problem.effects, effects, strict=True):
        if not is_active(original, problem.family):
            # Copies of a row must not make clusters of one row look like real ones.
            copied.variance = 0.0
    offset = None if problem.offset is None else np.tile(problem.offset, len(fits))
    return replace(problem, X=_concatenate(parts), effects=tuple(effects), offset=offset), shifted


def _concatenate(parts: Sequence[Inputs]) -> Inputs:
    if any(map(sparse.issparse, parts)):
        return sparse.vstack([sparse.csr_matrix(part) for part in parts], format="csr")
    return np.concatenate(parts)


def _checked(output: Any, n_rows: int) -> Inputs:
    name = "the transformer's output"
    output = output.tocsr() if sparse.issparse(output) else as_numeric(name, output, allow_nan=True)
    if output.shape[:1] != (n_rows,):
        raise ValueError(f"{name} must keep all {n_rows} rows, got shape {output.shape}")
    return output


def _learns_from_labels(transformer: Any) -> bool:
    """Whether any step says that it needs y, or is of a kind that usually does."""
    nested = [part for part in transformer.get_params().values() if hasattr(part, "fit")]
    for part in (transformer, *nested):
        tags = get_tags(part) if isinstance(part, BaseEstimator) else None
        if tags and (tags.target_tags.required or tags.estimator_type == "regressor"):
            return True
        labels = list(inspect.signature(part.fit).parameters.values())[1:2]
        if hasattr(part, "score_func") or any(
            p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD for p in labels
        ):
            return True
    return False
