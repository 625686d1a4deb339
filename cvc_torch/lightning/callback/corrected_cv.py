"""The callback that logs CV_c while a LightningModule trains."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from cvc_torch.design.arguments import check_confidence
from cvc_torch.design.study import Study
from cvc_torch.diagnostics.design import about_the_design
from cvc_torch.effects.base import Effect
from cvc_torch.estimation.estimates import Estimate
from cvc_torch.exceptions import FitWarning
from cvc_torch.families import Family
from cvc_torch.findings.finding import (
    OTHER,
    Finding,
    as_findings,
    as_note,
    found,
    issue,
    notes_of,
    warnings_of,
)
from cvc_torch.generator.model import Generator
from cvc_torch.inputs import Inputs, check_choice, check_flag, check_integer, check_positive
from cvc_torch.learners.net.feeding.augmenting import Augment
from cvc_torch.learners.net.feeding.readers import Collate
from cvc_torch.lightning.callback.blocked_fits import fit_generator
from cvc_torch.lightning.callback.context import Context
from cvc_torch.lightning.callback.first_batch import read_first_batch
from cvc_torch.lightning.callback.split import split_study
from cvc_torch.lightning.callback.state import read_state, settings_of, write_state
from cvc_torch.lightning.callback.twins import LockstepTwins, hot_start_scores, last_layer_scores
from cvc_torch.lightning.callback.validation_check import ValidationCheck
from cvc_torch.lightning.checks import setup as checks
from cvc_torch.lightning.copies.isolation import RandomState
from cvc_torch.lightning.options import MakeBatch, MakeSampler, ModuleOptions, Score
from cvc_torch.lightning.packages import Callback
from cvc_torch.pipeline.generating import Source, check_source, is_prescribed
from cvc_torch.pipeline.tracking import BlockedEpochs, EpochScores, Tracker, cheap_pairs
from cvc_torch.twins.methods import Method, check_last_layer

_METHODS = ("refit", "last_layer", "hot_start")


class CorrectedCV(Callback):
    """Logs each metric on the validation rows, and as it will be on future data.

    The keys are `cv_<metric>`, `w_<metric>` and their sum `cvc_<metric>`. They are logged after
    each validation run, or after each epoch if there is no validation loop. Training is unchanged.

    Args:
        X: The inputs of the training and validation rows together, as the module takes them: an
            array or tensor, a tuple or mapping of them, a DataFrame, a list of items, or a
            map-style Dataset without augmentation. Labels inside it are replaced.
        y: Their labels, shape (n,).
        effects: What links the rows, and whether future data will share it.
        validation: The rows that the training loader leaves out: positions, a boolean mask, or
            their `Subset` from `random_split`.
        family: "bernoulli", "categorical", "gaussian", "poisson", or a `Family`.
        metrics: As in `cross_validate`.
        method: "refit" trains twins beside the model. "last_layer" and "hot_start" cost less, and
            recover only part of the bias.
        pairs: Pairs of twins: by default 2, and up to 50 for "last_layer".
        generator: The model that the twins' labels are drawn from. By default it is fitted from a
            few blocked fits of the module. Pass a `Generator`, or another learner to fit it from.
        batch: `batch(x, y, rows)` builds what the loader yields, if that is not `(x, y)`. `y` holds
            floats, shape (b,), and `rows` the positions in X.
        sampler: `sampler(rows, seed)` gives one epoch's batches as positions in `rows`, if the
            loader has a sampler of its own.
        scores: `scores(module, x)` gives scores on the link scale, if `module(x)` does not.
        collate_fn: Makes a batch of a list of X's items, as in the loader.
        augment: `augment(x)` does to a batch of inputs what the training loader does to its own.
        last_layer: For "last_layer", the final linear layer's name; by default it is found.
        last_layer_share: For "last_layer", the share of each cluster's training rows to read.
        hot_start_epochs: For "hot_start", how long each twin trains for each estimate.
        prefix: Goes before every key, to tell several of these callbacks apart.
        prog_bar: Whether the keys also go to the progress bar.
        confidence: The level of the intervals in `estimates`.
        seed: Fixes the twins' labels, batches and dropout.

    Attributes:
        estimates: The latest `Estimate` of each metric, with its interval. It leans on the blocked
            fits in the epochs that they reached, and is CV_c in the others.
        notes, warnings, findings: As in a `Result`, from the latest fit.
        generator: The generator of the latest fit, to pass to another; None if it needed none.

    Example:
        >>> import numpy as np
        >>> from lightning.pytorch.callbacks import EarlyStopping
        >>> from cvc_torch import Clusters
        >>> X, y, patient = np.zeros((100, 4)), np.arange(100) % 2, np.arange(100) // 10
        >>> corrected = CorrectedCV(X, y, effects=Clusters(patient), validation=range(0, 100, 5))
        >>> callbacks = [corrected, EarlyStopping("cvc_log_loss")]
    """

    findings: tuple[Finding, ...] = ()

    def __init__(
        self,
        X: Inputs,
        y: Any,
        *,
        effects: Effect | Sequence[Effect],
        validation: Any,
        family: str | Family = "bernoulli",
        metrics: Any = None,
        method: str = "refit",
        pairs: int | None = None,
        generator: Any = None,
        batch: MakeBatch | None = None,
        sampler: MakeSampler | None = None,
        scores: Score | None = None,
        collate_fn: Collate | None = None,
        augment: Augment | None = None,
        last_layer: str | None = None,
        last_layer_share: float = 0.4,
        hot_start_epochs: float = 0.5,
        prefix: str = "",
        prog_bar: bool = True,
        confidence: float = 0.95,
        seed: int = 0,
    ) -> None:
        if isinstance(generator, str):
            raise TypeError(f"generator must be a Generator or a learner, got {generator!r}")
        if not isinstance(prefix, str):
            raise TypeError(f"prefix must be a string, got {prefix!r}")
        if check_positive("last_layer_share", last_layer_share) > 1:
            raise ValueError(f"last_layer_share must be at most 1, got {last_layer_share}")
        self._data = (X, y, validation)
        self._options = {"effects": effects, "family": family, "metrics": metrics, "seed": seed}
        self._options["confidence"] = check_confidence(confidence)
        self._method = Method(check_choice("method", method, _METHODS))
        self._pairs = None if pairs is None else check_integer("pairs", pairs, minimum=1)
        self._hot_start_epochs = check_positive("hot_start_epochs", hot_start_epochs)
        self._last_layer_share = last_layer_share
        self._module_options = ModuleOptions(
            batch, sampler, scores, last_layer, collate_fn, augment
        )
        self._given, self._prefix = generator, prefix
        self._prog_bar = check_flag("prog_bar", prog_bar)
        # A fit sets these in turn: in `setup`, at its first batch of any kind, and before its first
        # step. Its end clears them.
        self._study: Study | None = None
        self._source: Source = None
        self._context: Context | None = None
        self._check: ValidationCheck | None = None
        self._tracker: Tracker | None = None
        self._twins: LockstepTwins | None = None
        self._saved: dict[str, Any] = {}
        self.estimates: dict[str, Estimate] = {}
        self.generator: Generator | None = None

    @property
    def notes(self) -> tuple[str, ...]:
        return notes_of(self.findings)

    @property
    def warnings(self) -> tuple[str, ...]:
        return warnings_of(self.findings)

    @property
    def state_key(self) -> str:
        return self._generate_state_key(prefix=self._prefix)

    def state_dict(self) -> dict[str, Any]:
        if not (self._context and self._tracker):
            return self._saved
        context, twins = self._context, self._twins.state_dict() if self._twins else {}
        step, settings = context.trainer.global_step, self._settings(context.study)
        return write_state(step, settings, context.layout, self._tracker, twins)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._saved = state_dict

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if stage != "fit":
            return
        self._clear()
        with RandomState(self._data[0]).kept(0):
            study = split_study(*self._data, self._module_options.collate_fn, **self._options)
            self._source = check_source(study, self._given, [])
        self._study = study

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        context, _ = self._attach(trainer, pl_module)
        self.estimates, self.generator, self.findings = {}, None, ()
        self._check_setup(context)
        self._report(about_the_design(context.study))
        if trainer.global_step:
            is_current = self._saved.get("step") == trainer.global_step
            self._resume(context, self._saved if is_current else None)
        self._saved = {}

    def on_train_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        if self._context and self._twins:
            with self._context.isolated():
                self._twins.start_epoch()

    def on_train_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int
    ) -> None:
        if self._context and not self._tracker:
            with self._context.isolated():
                self._start(self._context, batch)
        if self._context and self._twins:
            with self._context.isolated():
                self._twins.step(batch_idx)

    def on_validation_start(self, trainer: Any, pl_module: Any) -> None:
        if self._twins:
            self._twins.start_validation()

    def on_validation_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        # The sanity check is what gives lazy layers their weights.
        if self._study and batch_idx == 0 and not checks.lazy_weights(pl_module):
            _, check = self._attach(trainer, pl_module)
            check.start(batch, dataloader_idx)

    def on_validation_batch_end(
        self,
        trainer: Any,
        pl_module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._check:
            self._check.end(dataloader_idx)

    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        self._log(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        # A fit may resume after an epoch's validation, and its monitors still need a value.
        missed = not self.estimates and trainer.check_val_every_n_epoch == 1
        if missed or not trainer.enable_validation:
            self._log(trainer, pl_module)
        if self._context and self._twins:
            with self._context.isolated():
                self._twins.end_epoch()

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        self._saved = self.state_dict()
        self._clear()

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self.on_train_end(trainer, pl_module)

    def _attach(self, trainer: Any, module: Any) -> tuple[Context, ValidationCheck]:
        assert self._study is not None
        if not (self._context and self._check):
            self._context = Context(trainer, module, self._study, self._module_options)
            self._check = ValidationCheck(self._context)
        return self._context, self._check

    def _clear(self) -> None:
        if self._check:
            self._check.stop()
        self._study = self._source = self._context = None
        self._check = self._tracker = self._twins = None

    def _trains_copies(self, study: Study) -> bool:
        return study.leaky and (self._method is not Method.LAST_LAYER or self._source is None)

    def _pair_count(self, study: Study) -> int:
        """By default, trained twins come in the fewest pairs that show the simulation's error."""
        return self._pairs or (
            cheap_pairs(len(study.y)) if self._method is Method.LAST_LAYER else 2
        )

    def _settings(self, study: Study) -> dict[str, Any]:
        return settings_of(study, self._method.value, self._pair_count(study))

    def _keys(self, metric: str) -> list[str]:
        return [f"{self._prefix}{part}_{metric}" for part in ("cv", "cvc", "w")]

    def _check_setup(self, context: Context) -> None:
        """Refuse what the method cannot do, and keep the module as its copies must start."""
        trainer, module, problem = context.trainer, context.module, context.study.problem
        copies = self._trains_copies(context.study)
        checks.check_monitors(trainer, [k for m in problem.metrics for k in self._keys(m)])
        needs_batching = copies and context.options.sampler is None
        checks.check_loader(trainer, len(context.fold.train), needs_batching=needs_batching)
        if copies:
            checks.check_copyable(trainer, module)
            context.keep_template()
        if self._method is Method.LAST_LAYER:
            with context.isolated():
                layer = context.model.last_layer
                check_last_layer(problem.family, [context.fold], lambda: layer().in_features)
            checks.check_unshared(module, problem.effects)

    def _start(self, context: Context, batch: Any) -> None:
        """Check the first batch, fit the generator, and draw the twins."""
        assert self._check is not None
        copies = self._trains_copies(context.study)
        context.layout, self._check.trains_on_x = read_first_batch(batch, context, strict=copies)
        self._check.conclude(last=False)
        if copies and not context.trainer.enable_validation:
            context.try_steps()
        generator, cautions, blocked = fit_generator(context, self._source)
        self._report(as_findings(cautions, FitWarning))
        self._draw_twins(context, generator, blocked)
        if self._twins:
            self._twins.start_training()

    def _resume(self, context: Context, state: Mapping[str, Any] | None) -> None:
        """Go on from a saved state. Without one, the next batch starts the method, if it can."""
        assert self._check is not None
        if state is None:
            if context.study.leaky and (self._method is Method.REFIT or self._source is None):
                raise ValueError(
                    f"training goes on from step {context.trainer.global_step}, but CorrectedCV "
                    "has no state from then, and its copies must start with the model. Train from "
                    "the start, or use method='last_layer' or 'hot_start' with a generator"
                )
            return
        saved = read_state(state, self._settings(context.study))
        context.layout = saved.layout
        # The fit that saved the state has passed this check.
        self._check.conclude(last=True)
        with context.isolated():
            self._draw_twins(context, saved.generator, saved.blocked, saved.keeps_sign)
            if self._twins:
                self._twins.load_state_dict(saved.twins)

    def _draw_twins(
        self,
        context: Context,
        generator: Generator | None,
        blocked: BlockedEpochs | None,
        keeps_sign: bool = True,
    ) -> None:
        study, prescribed = context.study, is_prescribed(context.study, self._source)
        count = self._pair_count(study)
        tracker = Tracker(
            study,
            generator,
            count,
            blocked,
            self._method,
            prescribed=prescribed,
            keeps_sign=keeps_sign,
        )
        if study.leaky and not tracker.pairs:
            text = (
                "The generator's variance is 0 for every effect that future data draws afresh, so "
                "there is nothing to correct: cvc_* will equal cv_*."
            )
            finding = found("nothing_to_correct", text)
            self._report([finding if self._source else as_note(finding)])
        if tracker.pairs and self._method is Method.REFIT:
            self._twins = LockstepTwins(context, tracker.pairs)
        self._tracker, self.generator = tracker, generator

    def _scores(self, context: Context, tracker: Tracker) -> EpochScores:
        if self._twins:
            return self._twins.scores()
        if not tracker.pairs:
            return EpochScores(context.model.scores(context.fold.test))
        if self._method is Method.HOT_START:
            return hot_start_scores(context, tracker.pairs, self._hot_start_epochs)
        return last_layer_scores(context, tracker, self._last_layer_share)

    def _log(self, trainer: Any, module: Any) -> None:
        """Log the metrics at the model's present weights, the same in every process."""
        context, tracker, epoch = self._context, self._tracker, trainer.current_epoch
        # There are no twins yet in the sanity check, and none in `Trainer.validate`.
        if not (context and tracker and self._check):
            return
        self._check.conclude(last=True)
        with context.isolated():
            scores = context.from_rank_zero(self._scores(context, tracker))
        # The blocked fits were scored at the ends of epochs only.
        ended = trainer.is_last_batch or trainer.val_check_batch >= trainer.num_training_batches
        self.estimates, findings = tracker.estimate(scores, epoch if ended else None)
        self._report(findings, f"In epoch {epoch}: ")
        values = {
            key: value
            for name, e in self.estimates.items()
            for key, value in zip(self._keys(name), (e.cv, e.corrected, e.correction), strict=True)
        }
        # The processes agree already, but Lightning warns unless it may average them.
        module.log_dict(
            values, prog_bar=self._prog_bar, sync_dist=True, add_dataloader_idx=False, batch_size=1
        )

    def _report(self, findings: Iterable[Finding], prefix: str = "") -> None:
        """Keep and issue the findings, unless an earlier report has them with other numbers."""
        earlier = {_topic(finding) for finding in self.findings}
        new = [finding for finding in findings if _topic(finding) not in earlier]
        self.findings = tuple(sorted([*self.findings, *new], key=lambda own: not own.category))
        issue(new, prefix, stacklevel=2)


def _topic(finding: Finding) -> tuple[Any, ...]:
    """What a later finding must share with this one to repeat it. A note may become a warning."""
    kind = finding.text if finding.code == OTHER else finding.code
    return kind, finding.subject, finding.category
