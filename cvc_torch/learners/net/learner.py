"""Any nn.Module as a learner, with all its fits trained as one batched ensemble."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, fields

import numpy as np
import torch
from torch import nn

from cvc_torch.inputs import Floats, check_flag, check_integer, check_positive, count_rows
from cvc_torch.learners.glmm.estimator import list_ranges, list_variances
from cvc_torch.learners.net.feeder import check_dataset
from cvc_torch.learners.net.inspection import check_output
from cvc_torch.learners.net.last_layer import find_last_layer, layer_inputs
from cvc_torch.learners.net.mixed.components import Components
from cvc_torch.learners.net.trainer import Trained, trainer_for
from cvc_torch.learners.protocol import Fit, Problem, Scores

_SAME_NET = (
    "make_net returns the same net every time, so all fits start from its weights. If those were "
    "trained on these rows, every estimate is too good, blocked CV included."
)


@dataclass(frozen=True)
class NetLearner:
    """Trains a fresh net for each fit, all in one batched ensemble where that is possible.

    Args:
        make_net: Builds a new net that maps a batch (b, ...) to scores (b,) or (b, 1) on the link
            scale: logits, log rates or means. It is called under each fit's seed.
        epochs: Passes over the training rows.
        lr: The learning rate.
        batch_size: Rows per step.
        optimizer: Called as `optimizer(parameters, lr=lr)`; use `functools.partial` for more.
        weight_decay: Passed on to the optimiser unless it is 0.
        device: Where to train.
        mixed: Train on the marginal likelihood of the effects, with their variances, and add
            the predictions of shared effects to the scores.
        batched: True insists on one ensemble and False on a loop. By default, nets are batched
            if they can be and would gain from it.
        memory: The most bytes that one chunk of the ensemble should take.
        last_layer: For `method="last_layer"`, the final linear layer's name; by default it is
            found.
        hot_start_epochs: For `method="hot_start"`, the epochs that each twin trains.

    Example:
        >>> learner = NetLearner(lambda: nn.Linear(4, 1), epochs=10, lr=1e-2)
        >>> learner.batch_size
        100
    """

    make_net: Callable[[], nn.Module]
    _: KW_ONLY
    epochs: int = 30
    lr: float = 1e-3
    batch_size: int = 100
    optimizer: Callable[..., torch.optim.Optimizer] = torch.optim.Adam
    weight_decay: float = 0.0
    device: str | torch.device = "cpu"
    mixed: bool = False
    batched: bool | None = None
    memory: int = 2**30
    last_layer: str | None = None
    hot_start_epochs: int = 5

    def __post_init__(self) -> None:
        if isinstance(self.make_net, nn.Module) or not callable(self.make_net):
            raise TypeError(
                "make_net must be a function that builds a new net, such as lambda: MyNet(); "
                f"got an instance of {type(self.make_net).__name__}"
            )
        if not callable(self.optimizer):
            raise TypeError(
                f"optimizer must be a class such as torch.optim.SGD, got {self.optimizer!r}"
            )
        for name in ("epochs", "batch_size", "memory", "hot_start_epochs"):
            check_integer(name, getattr(self, name), minimum=1)
        check_positive("lr", self.lr)
        check_positive("weight_decay", self.weight_decay, allow_zero=True)
        if check_flag("mixed", self.mixed) and self.batch_size < 2:
            raise ValueError("mixed=True needs batches of several rows, got batch_size=1")
        if self.batched is not None:
            check_flag("batched", self.batched)
        try:
            torch.empty(0, device=self.device)
        except (RuntimeError, AssertionError, TypeError, ImportError) as error:
            raise ValueError(f"device {self.device!r} is not available: {error}") from error

    def check(self, problem: Problem) -> list[str]:
        """Reject bad inputs, or a net that does not suit them, before any training."""
        check_dataset(problem.X)
        with trainer_for(self, problem) as trainer:
            net = trainer.build(problem.seed)
            check_output(net, trainer.trial_batch(), problem.family)
            if not any(weight.requires_grad for weight in net.parameters()):
                raise ValueError(f"make_net built a {type(net).__name__} with nothing to train")
            return [_SAME_NET] if trainer.same_net else []

    def check_last_layer(self, problem: Problem) -> int:
        """Find the final linear layer without training, and return its number of inputs."""
        with trainer_for(self, problem) as trainer:
            net = trainer.build(problem.seed)
            return find_last_layer(net, trainer.trial_batch(), self.last_layer).in_features

    def fit_predict(self, problem: Problem, fits: Sequence[Fit]) -> list[Scores]:
        """Train all the fits, a chunk at a time, and score their test rows."""
        results: dict[int, Scores] = {}
        with trainer_for(self, problem) as trainer:
            for chunk in trainer.chunks(fits):
                trained = trainer.train([fits[i] for i in chunk], self._start())
                for i, own in zip(chunk, trained, strict=True):
                    results[i] = trainer.with_shared_effects(own, fits[i])
        return [results[i] for i in range(len(fits))]

    def train_one(self, problem: Problem, fit: Fit) -> "_TrainedNet":
        """Train one fit and keep the net.

        Returns:
            An object with the trained `net`, an `intercept` to add to its output, and the `scores`
            of the test rows without any effects. A mixed net's `variances` and `ranges` are laid
            out as in `GLMM`; they are None if no effect entered the training.
        """
        with trainer_for(self, problem) as trainer:
            return _TrainedNet(self, problem, trainer.train([fit], self._start())[0])

    def _start(self) -> Components | None:
        """Where a mixed net's variances start, if not from the data."""
        return None


@dataclass(frozen=True, kw_only=True)
class _HotStart(NetLearner):
    components: Components | None

    def _start(self) -> Components | None:
        return self.components


class _TrainedNet:
    def __init__(self, learner: NetLearner, problem: Problem, trained: Trained) -> None:
        self._learner, self._problem, self._components = learner, problem, trained.components
        self.net, self.scores = trained.net, trained.scores
        self.intercept = 0.0
        self.variances: Floats | None = None
        self.ranges: Floats | None = None
        if own := trained.components:
            self.intercept = own.intercept
            self.variances = list_variances(own.covariances, own.dispersion, problem.family)
            self.ranges = list_ranges(own.covariances)

    def last_layer_inputs(self) -> Floats:
        rows = np.arange(count_rows(self._problem.X))
        with trainer_for(self._learner, self._problem) as trainer:
            layer = find_last_layer(self.net, trainer.trial_batch(), self._learner.last_layer)
            return layer_inputs(self.net, layer, trainer.feeder, rows)

    def hot_start(self) -> NetLearner:
        options = {field.name: getattr(self._learner, field.name) for field in fields(NetLearner)}
        options["make_net"] = lambda: self.net
        options["epochs"] = min(self._learner.hot_start_epochs, self._learner.epochs)
        return _HotStart(**options, components=self._components)
