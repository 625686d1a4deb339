"""The callback's work over one `Trainer.fit`: getting ready, estimating and resuming."""

import re
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from cvc_torch.correction.diagnostics import Finding, about_the_design
from cvc_torch.correction.estimates import Estimate
from cvc_torch.correction.generator import Generator, fingerprint
from cvc_torch.correction.pipeline import Source, is_prescribed
from cvc_torch.correction.tracking import BlockedEpochs, Tracker
from cvc_torch.exceptions import CorrectionWarning, FitWarning
from cvc_torch.lightning import generating, support
from cvc_torch.lightning.batches import Layout
from cvc_torch.lightning.context import Context
from cvc_torch.lightning.first_batch import read_first_batch
from cvc_torch.lightning.methods import Method, MethodOptions
from cvc_torch.lightning.options import ModuleOptions
from cvc_torch.lightning.sampling import Sampling, require_sampling
from cvc_torch.lightning.validation_check import ValidationCheck

# The first layout had no version, and no blocked scores.
STATE_VERSION = 2


class Run:
    """Made for the sanity check or for training, and ready once it has seen a batch or a state.

    Attributes:
        generator: The one in use, once it is known; None if nothing leaks.
        method: None until the run is ready.
        findings: The first note or warning of each kind.
    """

    def __init__(
        self,
        context: Context,
        *,
        kind: type[Method],
        source: Source,
        pairs: int | None,
        method_options: MethodOptions,
    ) -> None:
        self._context, self._trainer, self._study = context, context.trainer, context.study
        self._kind, self._source, self._method_options = kind, source, method_options
        self._pairs = pairs or kind.default_pairs(len(self._study.y))
        self._copies = self._study.leaky and (kind.trains_copies or source is None)
        self._sums: Tensor | None = None
        self.validation_check = ValidationCheck(context)
        self.findings: dict[str, Finding] = {}
        self.generator: Generator | None = None
        self.method: Method | None = None

    def start_training(self) -> None:
        """Check the set-up, and keep the module as the copies must start."""
        context = self._context
        self._check_loader(context.options)
        if self._copies:
            support.check_copyable(self._trainer, context.module)
            context.keep_template()
        with context.isolated():
            self._kind.check(context)
        self._report(about_the_design(self._study))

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
        if state.get("version", 1) > STATE_VERSION:
            raise ValueError(
                f"CorrectedCV's state has version {state['version']}, but this release reads up "
                f"to {STATE_VERSION}; upgrade cvc_torch"
            )
        for name, value in self._settings().items():
            if state["settings"][name] != value:
                raise ValueError(
                    f"CorrectedCV cannot go on from a state that was saved with other {name}: "
                    f"{state['settings'][name]!r}, not {value!r}"
                )
        self._context.layout = Layout(**state["layout"])
        # The fit that saved the state has passed this check.
        self.validation_check.conclude(last=True)
        with self._context.isolated():
            generator, blocked = state["generator"], state.get("blocked")
            method = self._start(
                generator and Generator._from_plain(generator),
                blocked and BlockedEpochs(blocked["scores"].cpu().numpy(), blocked["best"]),
            )
            # A further fit without a checkpoint gives the model fresh optimisers too, unless the
            # module keeps its own.
            trainer = self._trainer
            fresh = trainer.ckpt_path is None and not any(o.state for o in trainer.optimizers)
            method.load_state_dict(state["method"], weights_only=fresh)

    def step(self, batch: Any, index: int) -> None:
        """Keep pace with the model, which is about to train on `batch`."""
        if self.method is not None:
            with self._context.isolated():
                return self.method.step(index)
        with self._context.isolated():
            self._read(batch)
            generator, cautions, blocked = generating.fit_generator(self._context, self._source)
            self._report(Finding(text, FitWarning) for text in cautions)
            method = self._start(generator, blocked)
            method.join()
            return method.step(index)

    def start_epoch(self) -> None:
        """Run the twins' hooks for the start of an epoch."""
        if self.method is not None:
            with self._context.isolated():
                self.method.start_epoch()

    def end_epoch(self) -> None:
        """Run the twins' hooks for the end of an epoch."""
        if self.method is not None:
            with self._context.isolated():
                self.method.end_epoch()

    def start_validation(self) -> None:
        """Note the weights that the model has trained."""
        if self.method is not None and self._copies and self._kind.keeps_twins:
            self._sums = support.weight_sums(self._context.module)

    def estimate(self) -> dict[str, Estimate]:
        """The metrics at the model's present weights, the same in every process."""
        assert self.method is not None
        self.validation_check.conclude(last=True)
        if self._sums is not None:
            support.check_not_swapped(self._context.module, self._sums)
            self._sums = None
        with self._context.isolated():
            scores = self._context.agreed(self.method.scores())
        # The blocked fits were scored at the ends of epochs only.
        trainer = self._trainer
        ended = trainer.is_last_batch or trainer.val_check_batch >= trainer.num_training_batches
        epoch = trainer.current_epoch
        estimates, findings = self.method.tracker.estimate(scores, epoch if ended else None)
        self._report(findings, f"In epoch {epoch}: ")
        return estimates

    def state_dict(self) -> dict[str, Any]:
        """Tensors and builtins; empty until the run is ready."""
        if self.method is None:
            return {}
        blocked = self.method.tracker.blocked
        return {
            "version": STATE_VERSION,
            "step": self._trainer.global_step,
            "settings": self._settings(),
            "layout": asdict(self._context.layout),
            "generator": self.generator and self.generator._to_plain(torch.tensor),
            "blocked": blocked and {"scores": torch.tensor(blocked.scores), "best": blocked.best},
            "method": self.method.state_dict(),
        }

    def _check_loader(self, options: ModuleOptions) -> None:
        trainer, expected = self._trainer, len(self._study.folds[0].train)
        if self._copies and options.sampler is None:
            require_sampling(trainer)
        sampling = Sampling.of(trainer.train_dataloader, trainer.world_size)
        if sampling is not None and sampling.n_rows != expected:
            raise ValueError(
                f"the training loader has {sampling.n_rows} rows, but X has {expected} outside "
                "validation; X must hold the training and validation rows, and no others"
            )

    def _read(self, batch: Any) -> None:
        context, check = self._context, self.validation_check
        context.layout, check.trains_on_x = read_first_batch(batch, context, strict=self._copies)
        check.conclude(last=False)
        if self._copies and not self._trainer.enable_validation:
            context.try_steps()

    def _start(self, generator: Generator | None, blocked: BlockedEpochs | None) -> Method:
        tracker = Tracker(
            self._study,
            generator,
            self._pairs,
            blocked,
            method=self._kind.name,
            partial=self._kind.partial,
            prescribed=is_prescribed(self._study, self._source),
        )
        if self._study.leaky and not tracker.pairs:
            text = (
                "The generator's variance is 0 for every effect that future data draws afresh, so "
                "there is nothing to correct: cvc_* will equal cv_*."
            )
            self._report([Finding(text, CorrectionWarning if self._source else None)])
        kind = self._kind if tracker.pairs else Method
        self.generator, self.method = generator, kind(self._context, tracker, self._method_options)
        return self.method

    def _report(self, findings: Iterable[Finding], prefix: str = "") -> None:
        """Keep and issue those that say more than an earlier one with other numbers."""
        for finding in findings:
            if self.findings.setdefault(re.sub(r"[\d.]+", "", finding.text), finding) is finding:
                finding.issue(prefix, stacklevel=2)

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
