"""Ways to get the twins' scores while the model trains."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from cvc_torch.correction.methods.last_layer import check_last_layer
from cvc_torch.correction.tracking import EpochScores, Tracker, cheap_pairs
from cvc_torch.inputs import Rows
from cvc_torch.lightning.context import Context
from cvc_torch.lightning.options import is_mixed
from cvc_torch.lightning.support import check_alike, check_unshared


@dataclass(frozen=True)
class MethodOptions:
    """The options that set what the cheap methods cost."""

    hot_start_epochs: float
    last_layer_share: float


class Method:
    """Gives the twins' scores. This base has no twins, for when there is nothing to correct."""

    name: ClassVar[str]
    trains_copies: ClassVar[bool] = False
    # True if it lets only part of the model respond to the labels, and so understates w_cv.
    partial: ClassVar[bool] = False
    # True if its twins carry the whole history of training, and so cannot join it late.
    keeps_twins: ClassVar[bool] = False

    def __init__(self, context: Context, tracker: Tracker, method_options: MethodOptions) -> None:
        self.context, self.tracker, self.method_options = context, tracker, method_options

    @classmethod
    def check(cls, context: Context) -> None:
        """Raise before any training if the method would fail later."""

    @classmethod
    def default_pairs(cls, n_rows: int) -> int:
        """The fewest that show the simulation's error."""
        return 2

    def start_epoch(self) -> None:
        """The model is about to start an epoch."""

    def join(self) -> None:
        """The model has started its first epoch, and is about to take its first step."""

    def step(self, index: int) -> None:
        """The model is about to train on batch `index` of the epoch."""

    def end_epoch(self) -> None:
        """The model is about to end an epoch."""

    def scores(self) -> EpochScores:
        """The validation scores of the model at its present weights, and of its twins."""
        return EpochScores(self.context.model.scores(self.context.fold.test))

    def state_dict(self) -> dict[str, Any]:
        """What a checkpoint must hold."""
        return {}

    def load_state_dict(self, state: Mapping[str, Any], *, weights_only: bool) -> None:
        """Go on from `state`."""


class Refit(Method):
    """Twins take one step for each of the model's, from its first weights onward."""

    name = "refit"
    trains_copies = keeps_twins = True

    def __init__(self, context: Context, tracker: Tracker, method_options: MethodOptions) -> None:
        super().__init__(context, tracker, method_options)
        self._labels = [labels for pair in tracker.pairs for labels in pair.draw.labels]
        self.twins = [context.new_copy(pair.seed) for pair in tracker.pairs for _ in range(2)]
        self._batches: list[list[Rows]] = []

    def start_epoch(self) -> None:
        self._batches = []
        for twin in self.twins:
            twin.start_epoch(self.context.trainer.current_epoch)

    def join(self) -> None:
        self.start_epoch()
        for twin in self.twins:
            twin.module.load_state_dict(self.context.module.state_dict())

    def step(self, index: int) -> None:
        context, trainer = self.context, self.context.trainer
        if not self._batches:
            check_alike(context.module, self.twins[0].module)
            self._batches = [self._epoch(pair.seed) for pair in self.tracker.pairs]
        last = trainer.is_last_batch or index + 1 == trainer.num_training_batches
        for number, (twin, labels) in enumerate(zip(self.twins, self._labels, strict=True)):
            twin.follow()
            rows = self._batches[number // 2][index]
            twin.step(context.loading(rows, labels), index, last=last)

    def end_epoch(self) -> None:
        for twin in self.twins:
            twin.follow()
            twin.end_epoch()

    def scores(self) -> EpochScores:
        test = self.context.fold.test
        twins = [self.context.scorer(twin.module).scores(test) for twin in self.twins]
        return EpochScores(self.context.model.scores(test), twins)

    def state_dict(self) -> dict[str, Any]:
        return {"twins": [twin.state_dict() for twin in self.twins]}

    def load_state_dict(self, state: Mapping[str, Any], *, weights_only: bool) -> None:
        for twin, saved in zip(self.twins, state["twins"], strict=True):
            twin.load_state_dict(saved, weights_only=weights_only)

    def _epoch(self, seed: int) -> list[Rows]:
        trainer = self.context.trainer
        batches = self.context.epoch(self.context.fold.train, seed, trainer.current_epoch)
        if len(batches) != trainer.num_training_batches:
            raise ValueError(
                f"sampler gives the twins {len(batches)} batches an epoch, but the model has "
                f"{trainer.num_training_batches}; it must cut the rows as the loader does"
            )
        return batches


class HotStart(Method):
    """For each estimate, new twins start from the model's present weights and train briefly."""

    name = "hot_start"
    trains_copies = partial = True

    def scores(self) -> EpochScores:
        context, fold, epochs = (
            self.context,
            self.context.fold,
            self.method_options.hot_start_epochs,
        )
        twins = [
            deque(context.train_alone(fold, labels, pair.seed, epochs), 1).pop().values
            for pair in self.tracker.pairs
            for labels in pair.draw.labels
        ]
        return EpochScores(context.model.scores(fold.test), twins)


class LastLayer(Method):
    """The linear approximation, on what the model's final linear layer now receives."""

    name = "last_layer"
    partial = True

    def __init__(self, context: Context, tracker: Tracker, method_options: MethodOptions) -> None:
        super().__init__(context, tracker, method_options)
        self._layer, self._mixed = context.model.last_layer(), is_mixed(context.module)
        share = 1.0 if self._mixed else method_options.last_layer_share
        self._train = tracker.thinned(share, self._layer.in_features)

    @classmethod
    def check(cls, context: Context) -> None:
        problem, folds = context.study.problem, [context.fold]
        check_last_layer(problem.family, folds, lambda: context.model.last_layer().in_features)
        check_unshared(context.module, context.study.problem.effects)

    @classmethod
    def default_pairs(cls, n_rows: int) -> int:
        return cheap_pairs(n_rows)

    def scores(self) -> EpochScores:
        rows = np.concatenate([self._train, self.context.fold.test])
        scores, features = self.context.model.features(self._layer, rows)
        twins, covariance = self.tracker.respond(self._train, features, mixed=self._mixed)
        return EpochScores(scores[len(self._train) :], list(twins), covariance)


METHODS: dict[str, type[Method]] = {m.name: m for m in (Refit, LastLayer, HotStart)}
