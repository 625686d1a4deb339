"""Comparing the library's scores with a step of the module's own.

Only a plain contradiction counts as a fault: a step may rightly add augmentation, margins, random
effects or other losses, none of which the scores have.
"""

from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.spatial.distance import cdist
from scipy.stats import spearmanr
from torch import nn
from torch.amp.autocast_mode import is_autocast_available

from cvc_torch.families import Family, on_arrays
from cvc_torch.inputs import Floats, Rows
from cvc_torch.inputs.trees import map_tensors
from cvc_torch.lightning.batches import BatchMaker, LabelLayout, all_tensors
from cvc_torch.lightning.checks.step_record import LossCall, StepRecord, recording
from cvc_torch.lightning.copies.isolation import evaluating
from cvc_torch.lightning.options import SCORES_OPTION, TRANSFER_HOOKS
from cvc_torch.lightning.packages import overridden, step_arguments
from cvc_torch.lightning.scoring import ModuleFeeder, Scorer
from cvc_torch.seeding import seeded_globals

# Rows count as the same if they are this near, as a share of the spread of all rows.
_NEAR = 0.1
# Fewer rows may well be in the same order by chance.
_FEWEST_ROWS = 10
_TRIAL_ROWS, _RETRIALS = 16, 10


def rounding_tolerance(feeder: ModuleFeeder) -> float:
    """How far two passes over the same row may differ, as a share of their size."""
    kind = feeder.device.type
    with feeder.precision():
        cast = is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    if cast or feeder.dtype.itemsize < 4:
        return 0.05
    # GPUs convolve float32 with ten bits of mantissa.
    return 1e-4 if kind == "cpu" else 0.01


def matches(real: Floats, own: Floats, tolerance: float) -> tuple[Any, Any, Rows]:
    """Which rows of `own` equal each of `real`, whether any is at least near, and the nearest."""
    distances = cdist(real, own)
    allowed = tolerance * np.linalg.norm(real, axis=1)
    spread = np.median(np.linalg.norm(own - own.mean(0), axis=1))
    near = distances.min(1) <= allowed + _NEAR * spread
    return distances <= allowed[:, None], near, distances.argmin(1)


def is_deterministic(scorer: Scorer, layer: nn.Module, rows: Rows) -> bool:
    """Whether a row's features depend neither on chance nor on the other rows of its batch."""
    rows, passes = rows[:_TRIAL_ROWS], []
    for seed, parts in enumerate([[rows], np.array_split(rows, max(len(rows) // 2, 1))]):
        with seeded_globals(seed, scorer.feeder.device):
            passes.append(np.concatenate([scorer.features(layer, p)[1] for p in parts]))
    return bool(
        matches(passes[0], passes[1], rounding_tolerance(scorer.feeder))[0].diagonal().all()
    )


def has_extras(batch: Any, feeder: ModuleFeeder) -> bool:
    """Whether a batch has more than inputs and labels, such as clusters for random effects."""
    return len(all_tensors(batch)) > len(all_tensors(feeder[feeder.trial_rows])) + 1


def inputs_fault(step: str) -> str:
    """The message for a step whose net receives something else than in scoring."""
    return (
        f"{step} gives the net other values than scoring does for the same rows, as when it scales "
        f"them first; move that into forward, or {SCORES_OPTION}"
    )


def output_fault(
    step: str, record: StepRecord, scores: Floats, labels: Floats, feeder: ModuleFeeder
) -> str | None:
    """A message, if the step's loss shows that the scores of its rows are on another scale."""
    family, tolerance = feeder.family, rounding_tolerance(feeder)
    calls = [call for call in record.losses if len(call) == len(labels)]
    # A loss's scores were read from its means, which saturate.
    own = _centred(family.clipped_score(on_arrays(family.mean, scores)))
    alike = [call for call in calls if _close(_centred(call.scores), own, tolerance)]
    on_labels = [call for call in calls if _same_labels(call.labels, labels, family)]
    if record.random or any(call in on_labels for call in alike):
        return None
    for call in alike:
        if is_function(labels, call.labels, family) and len(labels) >= _FEWEST_ROWS:
            row = np.abs(call.labels - labels).argmax()
            return (
                f"{step} gives {call.name} the label {call.labels[row]:g} where y counts as "
                f"{labels[row]:g}, so the scores are not those of y; pass y as the loss sees it, "
                f"or {SCORES_OPTION}"
            )
    for call in on_labels:
        # Training may have a temperature or a shift by the classes' shares that prediction lacks.
        rescaled = step == "validation_step" and _rescaled(call, scores, family, tolerance)
        if rescaled or _taken_as_given(call, scores, tolerance):
            return (
                f"the scores are not on the link scale: a row has {_rounded(scores)}, but what "
                f"{step} gives {call.name} for it stands for {_rounded(call.scores)}. Let forward "
                f"return logits or log rates, all of them for a softmax, or {SCORES_OPTION}"
            )
    return None


def is_function(labels: Floats, other: Floats, family: Family) -> bool:
    """Whether `other` is the same labels under other names, or in other units."""
    if family.has_classes:
        pairs = set(zip(labels, other, strict=True))
        return len(pairs) == len(set(labels)) == len(set(other))
    return _same_order(labels, other)


def check_steps(scorer: Scorer, batches: BatchMaker, layouts: list[LabelLayout]) -> None:
    """Try a step of a module that may be altered, and raise if it contradicts the scores."""
    module = scorer.module
    if (layer := scorer.last_weighted_layer()) is None or overridden(module, *TRANSFER_HOOKS):
        return
    rows = np.unique(np.linspace(0, scorer.feeder.n_rows - 1, _TRIAL_ROWS).astype(np.intp))
    labels = batches.trial_labels(len(rows))
    steps = overridden(module, "validation_step", "training_step")
    # Once validation has confirmed the inputs, training may change them as it likes.
    confirmed = False
    for step, layout in ((step, layout) for step in steps for layout in layouts):
        attempt = partial(_try, module, step, layer, batches, rows, labels, layout)
        if (tried := attempt()) is None:
            continue
        batch, record = tried
        scores, features = scorer.features(layer, rows)
        passes = [real for real in record.features if real.shape == features.shape]
        if not passes or record.random or not is_deterministic(scorer, layer, rows):
            continue
        if any(
            matches(real, features, rounding_tolerance(scorer.feeder))[1].mean() > 0.5
            for real in passes
        ):
            if fault := output_fault(step, record, scores, labels, scorer.feeder):
                raise ValueError(fault)
            if record.losses:
                return
            confirmed = True
            continue
        # A step may augment with a NumPy generator of its own.
        again = (attempt() for _ in range(_RETRIALS))
        unchanged = (
            t is not None and np.array_equal(t[1].features, record.features) for t in again
        )
        if (
            len(passes) == 1
            and not (confirmed or has_extras(batch, scorer.feeder))
            and all(unchanged)
        ):
            raise ValueError(inputs_fault(step))


def _try(
    module: Any,
    step: str,
    layer: nn.Module,
    batches: BatchMaker,
    rows: Rows,
    labels: Floats,
    layout: LabelLayout,
) -> tuple[Any, StepRecord] | None:
    feeder = batches.feeder
    with evaluating(module), torch.no_grad():
        module.log = module.log_dict = module.print = lambda *_, **__: None
        try:
            with recording(layer, feeder.family) as record:
                batch = batches(rows, labels, layout, training=False)
                batch = map_tensors(lambda tensor: tensor.to(feeder.device), batch)
                with feeder.precision():
                    getattr(module, step)(*step_arguments(getattr(module, step), batch, 0))
        except Exception:
            # The step may need a Trainer or other labels. A real fault shows again in training.
            return None
    return batch, record


def _centred(scores: Floats) -> Floats:
    return scores - scores.mean(1, keepdims=True) if scores.ndim == 2 else scores


def _close(first: Floats, second: Floats, tolerance: float) -> bool:
    """Most rows are enough, as a step may clamp the others."""
    allowed = max(tolerance, 0.01) * (1 + np.median(np.abs(np.nan_to_num(second, posinf=0))))
    return bool(np.isclose(first, second, 0, allowed).mean() >= 0.5)


def _same_labels(given: Floats, labels: Floats, family: Family) -> bool:
    # Rounding undoes label smoothing.
    return np.allclose(given.round() if family.has_classes else given, labels, 0.01, 1e-6)


def _same_order(first: Floats, second: Floats) -> bool:
    if min(len(np.unique(first)), len(np.unique(second))) < _FEWEST_ROWS:
        return False
    return bool(abs(spearmanr(first.ravel(), second.ravel()).statistic) > 0.9999)


def _rescaled(call: LossCall, scores: Floats, family: Family, tolerance: float) -> bool:
    real, own = _centred(call.scores), _centred(scores)
    if family.has_classes and _close(real - real.mean(0), own - own.mean(0), tolerance / 10):
        return False
    softmax = family.scores_each_class and np.allclose(np.exp(call.scores), scores, atol=tolerance)
    return bool(softmax) or _same_order(real, own)


def _taken_as_given(call: LossCall, scores: Floats, tolerance: float) -> bool:
    """Whether the scores are a probability, a rate, or one of two logits."""
    close = np.isclose(call.given, scores.reshape(len(scores), -1), tolerance, tolerance / 10)
    return bool(close.all(0).any())


def _rounded(scores: Floats) -> str:
    return str(scores[0].round(3).tolist())
