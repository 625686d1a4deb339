"""The callback's twins under each method. Each gives their scores of the validation rows."""

from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cvc_torch.inputs import Rows
from cvc_torch.lightning.callback.context import Context
from cvc_torch.lightning.checks.setup import check_alike, check_not_swapped, weight_sums
from cvc_torch.lightning.options import is_mixed
from cvc_torch.pipeline.tracking import EpochScores, Tracker
from cvc_torch.twins.bootstrap import Pair


class LockstepTwins:
    """For "refit": twins that take a step for each of the model's, from its first weights on."""

    def __init__(self, context: Context, pairs: Sequence[Pair]) -> None:
        self._context, self._pairs = context, pairs
        self._labels = [labels for pair in pairs for labels in pair.draw.labels]
        self._copies = [context.new_copy(pair.seed) for pair in pairs for _ in range(2)]
        self._batches: list[list[Rows]] = []
        self._trained_sums: Any = None

    def start_training(self) -> None:
        """Catch up with a model that has started its first epoch, and has taken no step."""
        self.start_epoch()
        for twin in self._copies:
            twin.module.load_state_dict(self._context.module.state_dict())

    def start_epoch(self) -> None:
        """Run the twins' hooks for the start of an epoch."""
        self._batches = []
        for twin in self._copies:
            twin.start_epoch(self._context.trainer.current_epoch)

    def step(self, index: int) -> None:
        """Train on batch `index` of the epoch, as the model is about to."""
        context, trainer = self._context, self._context.trainer
        if not self._batches:
            check_alike(context.module, self._copies[0].module)
            self._batches = [self._epoch_batches(pair.seed) for pair in self._pairs]
        last = trainer.is_last_batch or index + 1 == trainer.num_training_batches
        for number, (twin, labels) in enumerate(zip(self._copies, self._labels, strict=True)):
            twin.sync_schedule()
            twin.step(context.loading(self._batches[number // 2][index], labels), index, last=last)

    def end_epoch(self) -> None:
        """Run the twins' hooks for the end of an epoch."""
        for twin in self._copies:
            twin.sync_schedule()
            twin.end_epoch()

    def start_validation(self) -> None:
        """Note the model's weights, before its own hooks can swap them for averaged ones."""
        self._trained_sums = weight_sums(self._context.module)

    def scores(self) -> EpochScores:
        """The validation scores of the model and of its twins."""
        context, sums, self._trained_sums = self._context, self._trained_sums, None
        if sums is not None:
            check_not_swapped(context.module, sums)
        twins = [context.scorer(twin.module).scores(context.fold.test) for twin in self._copies]
        return EpochScores(context.model.scores(context.fold.test), twins)

    def state_dict(self) -> dict[str, Any]:
        """What a checkpoint must hold."""
        return {"twins": [twin.state_dict() for twin in self._copies]}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from `state`."""
        # A further fit without a checkpoint gives the model fresh optimisers, unless the module
        # keeps its own.
        trainer = self._context.trainer
        fresh = trainer.ckpt_path is None and not any(own.state for own in trainer.optimizers)
        for twin, saved in zip(self._copies, state["twins"], strict=True):
            twin.load_state_dict(saved, weights_only=fresh)

    def _epoch_batches(self, seed: int) -> list[Rows]:
        trainer = self._context.trainer
        batches = self._context.epoch_batches(self._context.fold.train, seed, trainer.current_epoch)
        if len(batches) != trainer.num_training_batches:
            raise ValueError(
                f"sampler gives the twins {len(batches)} batches an epoch, but the model has "
                f"{trainer.num_training_batches}; it must cut the rows as the loader does"
            )
        return batches


def hot_start_scores(context: Context, pairs: Sequence[Pair], epochs: float) -> EpochScores:
    """New twins start from the model's present weights, and train briefly."""
    twins = [
        deque(context.train_copy(context.fold, labels, pair.seed, epochs), 1).pop().values
        for pair in pairs
        for labels in pair.draw.labels
    ]
    return EpochScores(context.model.scores(context.fold.test), twins)


def last_layer_scores(context: Context, tracker: Tracker, share: float) -> EpochScores:
    """The linear approximation, on what the final linear layer now receives."""
    layer, mixed = context.model.last_layer(), is_mixed(context.module)
    train = tracker.thinned(1.0 if mixed else share, layer.in_features)
    scores, features = context.model.features(layer, np.concatenate([train, context.fold.test]))
    twins, covariance = tracker.linear_response(train, features, mixed=mixed)
    return EpochScores(scores[len(train) :], list(twins), covariance)
