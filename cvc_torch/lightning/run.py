"""The callback's work over one `Trainer.fit`: getting ready, estimating and resuming."""

import warnings
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

from torch import Tensor

from cvc_torch.correction.estimates import Estimate
from cvc_torch.correction.generator import Generator, fingerprint
from cvc_torch.correction.methods.base import Subject
from cvc_torch.correction.study import Study
from cvc_torch.correction.tracking import Tracker
from cvc_torch.exceptions import CorrectionWarning, FitWarning
from cvc_torch.learners.running import describe_trouble
from cvc_torch.lightning import generating, support
from cvc_torch.lightning.context import Context
from cvc_torch.lightning.first_batch import read_layout
from cvc_torch.lightning.isolation import RandomState, guarded
from cvc_torch.lightning.loading import Layout, Sampling, require_sampling
from cvc_torch.lightning.methods import Effort, Method
from cvc_torch.lightning.packages import overridden
from cvc_torch.lightning.wiring import TRANSFER_HOOKS, Wiring


class Run:
    """Made when training starts, and ready once it has seen a batch or loaded a state.

    Attributes:
        generator: The one in use, once it is known; None if nothing leaks.
        method: None until the run is ready.
    """

    def __init__(
        self,
        trainer: Any,
        module: Any,
        study: Study,
        wiring: Wiring,
        *,
        kind: type[Method],
        source: Generator | Subject | None,
        pairs: int | None,
        effort: Effort,
    ) -> None:
        self._trainer, self._study, self._kind, self._effort = trainer, study, kind, effort
        self._pairs = pairs or kind.default_pairs(len(study.y))
        self._source, self._warned = source, set[str]()
        self._sums: Tensor | None = None
        self.generator: Generator | None = None
        self.method: Method | None = None

        self._copies = study.leaky and (kind.trains_copies or source is None)
        support.check_scorable(trainer, module)
        wiring.check(module, trainer.datamodule)
        self._check_loader(wiring)
        if self._copies:
            support.check_copyable(trainer, module)
        self._module, problem = module, study.problem
        self._random = RandomState(*module.modules(), trainer.datamodule, problem.X, wiring)
        # The copy is made first, so that it has none of the hooks that guard the model.
        with self._random.kept(problem.seed, trainer.strategy.root_device):
            self._context = Context(trainer, module, study, wiring, copies=self._copies)
        with self._isolated():
            self._context.model.check(study.problem.family)
            kind.check(self._context)

    def resume(self, state: Mapping[str, Any] | None) -> None:
        """Go on from a saved state; without one, join late if the method can."""
        if state is None:
            if self._copies and (self._kind.keeps_twins or self._source is None):
                raise ValueError(
                    f"training goes on from step {self._trainer.global_step}, but CorrectedCV has "
                    "no state from then, and its copies must start with the model. Train from the "
                    "start, or use method='last_layer' or 'hot_start' with a generator"
                )
            return
        for name, value in self._settings().items():
            if state["settings"][name] != value:
                raise ValueError(
                    f"CorrectedCV cannot go on from a state that was saved with other {name}: "
                    f"{state['settings'][name]!r}, not {value!r}"
                )
        self._context.loader.layout = Layout(**state["layout"])
        with self._isolated():
            method = self._start(state["generator"] and generating.from_state(state["generator"]))
            # A further fit without a checkpoint gives the model fresh optimisers too, unless the
            # module keeps its own.
            trainer = self._trainer
            fresh = trainer.ckpt_path is None and not any(o.state for o in trainer.optimizers)
            method.load_state_dict(state["method"], weights_only=fresh)

    def step(self, batch: Any, index: int) -> None:
        """Keep pace with the model, which is about to train on `batch`."""
        if self.method is not None:
            with self._isolated():
                return self.method.step(index)
        with self._isolated():
            self._read(batch)
            method = self._start(self._fit_generator())
            method.join()
            return method.step(index)

    def start_epoch(self) -> None:
        """Run the twins' hooks for the start of an epoch."""
        if self.method is not None:
            with self._isolated():
                self.method.start_epoch()

    def end_epoch(self) -> None:
        """Run the twins' hooks for the end of an epoch."""
        if self.method is not None:
            with self._isolated():
                self.method.end_epoch()

    def start_validation(self) -> None:
        """Note the weights that the model has trained."""
        if self._copies and self._kind.keeps_twins:
            self._sums = support.weight_sums(self._context.module)

    def estimate(self) -> dict[str, Estimate]:
        """The metrics at the model's present weights, the same in every process."""
        assert self.method is not None
        if self._sums is not None:
            support.check_not_swapped(self._context.module, self._sums)
            self._sums = None
        with self._isolated():
            estimates, troubles = self._context.agreed(self.method.estimate())
        if new := [trouble for trouble in troubles if trouble and trouble not in self._warned]:
            self._warned.update(new)
            for message in describe_trouble(troubles, "twin"):
                warnings.warn(f"In epoch {self._trainer.current_epoch}, {message}", FitWarning, 2)
        return estimates

    def state_dict(self) -> dict[str, Any]:
        """Tensors and builtins; empty until the run is ready."""
        if self.method is None:
            return {}
        return {
            "step": self._trainer.global_step,
            "settings": self._settings(),
            "layout": asdict(self._context.loader.layout),
            "generator": self.generator and generating.to_state(self.generator),
            "method": self.method.state_dict(),
        }

    def _check_loader(self, wiring: Wiring) -> None:
        trainer, expected = self._trainer, len(self._study.folds[0].train)
        if self._copies and wiring.sampler is None:
            require_sampling(trainer)
        sampling = Sampling.of(trainer.train_dataloader, trainer.world_size)
        if sampling is not None and sampling.n_rows != expected:
            raise ValueError(
                f"the training loader has {sampling.n_rows} rows, but X has {expected} outside "
                "validation; X must hold the training and validation rows, and no others"
            )

    def _read(self, batch: Any) -> None:
        context = self._context
        owners = [
            owner for owner in (context.module, self._trainer.datamodule) if owner is not None
        ]
        hooked = any(overridden(owner, *TRANSFER_HOOKS) for owner in owners)
        context.loader.layout = read_layout(
            batch, self._study, context.feeder, context.wiring, hooked=hooked, strict=self._copies
        )

    def _fit_generator(self) -> Generator | None:
        if isinstance(self._source, Generator):
            return self._source
        if not self._study.leaky:
            return None
        if self._source is None:
            generator, cautions = generating.from_module(self._context)
        else:
            generator, cautions = generating.from_learner(self._context, self._source)
        for caution in cautions:
            warnings.warn(caution, FitWarning, stacklevel=2)
        return generator

    def _start(self, generator: Generator | None) -> Method:
        simulator = self._study.simulator(generator)
        if simulator is None and self._study.leaky:
            warnings.warn(
                "The generator's variance is 0 for every effect that future data draws afresh, so "
                "there is nothing to correct: cvc_* will equal cv_*.",
                CorrectionWarning,
                stacklevel=2,
            )
        kind = Method if simulator is None else self._kind
        tracker = Tracker(self._study, simulator, self._pairs)
        self.generator, self.method = generator, kind(self._context, tracker, self._effort)
        return self.method

    def _settings(self) -> dict[str, Any]:
        """What the twins' labels depend on, besides the generator."""
        study, problem = self._study, self._study.problem
        return {
            "method": self._kind.name,
            "pairs": self._pairs,
            "seed": problem.seed,
            "labels or effects": fingerprint(study.y, problem.family, problem.effects),
            "validation rows": f"{zlib.crc32(study.folds[0].test.astype('<i8').tobytes()):08x}",
        }

    @contextmanager
    def _isolated(self) -> Iterator[None]:
        seed, device = self._study.problem.seed, self._trainer.strategy.root_device
        with self._random.kept(seed, device), guarded(self._module, self._trainer.optimizers):
            yield
