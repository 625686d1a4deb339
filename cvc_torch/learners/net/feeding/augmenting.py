"""Augmenting training batches, with random draws that belong to each fit."""

import random
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from cvc_torch.inputs import Rows
from cvc_torch.inputs.trees import Tree, describe, fields_of, tensors_of, with_fields
from cvc_torch.learners.net.feeding.feeder import Feeder
from cvc_torch.seeding import seeded_globals, stream

Augment = Callable[[Tree], Tree]
_TRIALS = 8


class AugmentedBatches:
    """Reads each member's batch, and augments it under a seed of that fit and step.

    Twins thus see the same inputs, and no fit depends on the others in its chunk.

    Args:
        first_epoch: Keeps a later phase of training from repeating the draws of the first.
    """

    def __init__(
        self, augment: Augment, feeder: Feeder, seeds: Sequence[int], first_epoch: int
    ) -> None:
        self._augment, self._feeder = augment, feeder
        self._streams = [stream(seed, "augmentation", first_epoch) for seed in seeds]

    def __call__(self, rows: Rows) -> Tree:
        """An ensemble's inputs for rows (members, width)."""
        done: dict[tuple[int, bytes], Tree] = {}
        batches = []
        with seeded_globals(0, self._feeder.device):
            for own, rng in zip(rows, self._streams, strict=True):
                key = int(rng.integers(2**31 - 1)), own.tobytes()
                if key not in done:
                    done[key] = self._augmented(own, key[0])
                batches.append(done[key])
        return batches[0] if len(batches) == 1 else _stack(batches)

    def _augmented(self, rows: Rows, seed: int) -> Tree:
        if self._feeder.device.type != "cpu":
            with seeded_globals(seed, self._feeder.device):
                return self._augment(self._feeder[rows])
        # Saving and restoring the generators for every member would cost more than the step.
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        torch.default_generator.manual_seed(seed)
        return self._augment(self._feeder[rows])


def _stack(batches: list[Tree]) -> Tree:
    if isinstance(batches[0], Tensor):
        return torch.stack(batches)
    keys = fields_of(batches[0])
    return with_fields(batches[0], {key: _stack([b[key] for b in batches]) for key in keys})


def check_augment(augment: Augment, feeder: Feeder) -> None:
    """Raise unless `augment` gives a batch that the net can take as it takes the scored ones."""
    inputs = feeder[feeder.trial_rows]
    layout, kinds = describe(inputs), _kinds(inputs)
    try:
        augmented = augment(inputs)
    except (RuntimeError, ValueError, TypeError, IndexError, KeyError) as error:
        raise ValueError(f"augment failed on a batch of inputs with {layout}: {error}") from error
    if _kinds(augmented) != kinds or augmented is None:
        raise ValueError(
            "augment must return the inputs alone, with the same rows and dtypes, but made "
            f"{describe(augmented)} of {layout}. Scaling that scored rows need too belongs in X "
            "or in the net"
        )


def _kinds(inputs: Tree) -> list[object]:
    """What augmentation must keep. In a tree, such as a graph, a first axis need not be rows."""
    rows = inputs.shape[:1] if isinstance(inputs, Tensor) else None
    return [rows, *((tensor.dtype, tensor.ndim) for tensor in tensors_of(inputs))]


def keeps_one_shape(augment: Augment, feeder: Feeder) -> bool:
    """Whether augmented batches can be stacked, unlike those cropped to a random size."""
    return len({describe(augment(feeder[feeder.trial_rows])) for _ in range(_TRIALS)}) == 1
