"""The callback that logs CV_c while a LightningModule trains."""

from collections.abc import Sequence
from typing import Any

from cvc_torch.correction.diagnostics import Finding
from cvc_torch.correction.estimates import Estimate
from cvc_torch.correction.generator import Generator
from cvc_torch.correction.pipeline import Source, check_source
from cvc_torch.correction.study import Study, check_confidence
from cvc_torch.effects.base import Effect
from cvc_torch.families import Family
from cvc_torch.inputs import Inputs, check_choice, check_flag, check_integer, check_positive
from cvc_torch.learners.net.augmenting import Augment
from cvc_torch.learners.net.readers import Collate
from cvc_torch.lightning.context import Context
from cvc_torch.lightning.isolation import RandomState
from cvc_torch.lightning.methods import METHODS, MethodOptions
from cvc_torch.lightning.options import MakeBatch, MakeSampler, ModuleOptions, Score
from cvc_torch.lightning.packages import Callback
from cvc_torch.lightning.run import Run
from cvc_torch.lightning.split import split_study
from cvc_torch.lightning.support import check_monitors, lazy_weights


class CorrectedCV(Callback):
    """Logs each metric on the validation rows, and as it will be on new clusters or regions.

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
        notes, warnings: As in a `Result`, from the latest fit.
        generator: The generator of the latest fit, to pass to another; None if it needed none.

    Example:
        >>> import numpy as np
        >>> from lightning.pytorch.callbacks import EarlyStopping
        >>> from cvc_torch import Clusters
        >>> X, y, patient = np.zeros((100, 4)), np.arange(100) % 2, np.arange(100) // 10
        >>> corrected = CorrectedCV(X, y, effects=Clusters(patient), validation=range(0, 100, 5))
        >>> callbacks = [corrected, EarlyStopping("cvc_log_loss")]
    """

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
        self._kind = METHODS[check_choice("method", method, METHODS)]
        self._pairs = None if pairs is None else check_integer("pairs", pairs, minimum=1)
        self._method_options = MethodOptions(
            check_positive("hot_start_epochs", hot_start_epochs), last_layer_share
        )
        self._module_options = ModuleOptions(
            batch, sampler, scores, last_layer, collate_fn, augment
        )
        self._given, self._prefix = generator, prefix
        self._prog_bar = check_flag("prog_bar", prog_bar)
        self._checked: tuple[Study, Source] | None = None
        self._run: Run | None = None
        self._saved: dict[str, Any] = {}
        self.estimates: dict[str, Estimate] = {}
        self.generator: Generator | None = None
        self._findings: dict[str, Finding] = {}

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(found.text for found in self._findings.values() if not found.category)

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(found.text for found in self._findings.values() if found.category)

    @property
    def state_key(self) -> str:
        return self._generate_state_key(prefix=self._prefix)

    def state_dict(self) -> dict[str, Any]:
        return self._run.state_dict() if self._run and self._run.method else self._saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._saved = state_dict

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if stage != "fit":
            return
        with RandomState(self._data[0]).kept(0):
            study = split_study(*self._data, self._module_options.collate_fn, **self._options)
            source = check_source(study, self._given, [pl_module])
        self._checked, self._run = (study, source), None

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        assert self._checked is not None
        metrics = self._checked[0].problem.metrics
        check_monitors(trainer, [key for name in metrics for key in self._keys(name)])
        run = self._current_run(trainer, pl_module)
        run.start_training()
        if trainer.global_step:
            run.resume(self._saved if self._saved.get("step") == trainer.global_step else None)
        self._saved, self.estimates, self.generator = {}, {}, run.generator
        self._findings = run.findings

    def on_train_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        if self._run:
            self._run.start_epoch()

    def on_train_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int
    ) -> None:
        if self._run:
            self._run.step(batch, batch_idx)
            self.generator = self._run.generator

    def on_validation_start(self, trainer: Any, pl_module: Any) -> None:
        if self._run:
            self._run.start_validation()

    def on_validation_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        # The sanity check is what gives lazy layers their weights.
        if self._checked and batch_idx == 0 and not lazy_weights(pl_module):
            self._current_run(trainer, pl_module).validation_check.start(batch, dataloader_idx)

    def on_validation_batch_end(
        self,
        trainer: Any,
        pl_module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._run:
            self._run.validation_check.end(dataloader_idx)

    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        # The run is not ready in the sanity check, and there is none in `Trainer.validate`.
        if self._run and self._run.method:
            self._log(self._run, pl_module)

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        if self._run and self._run.method:
            # A fit may resume after an epoch's validation, and its monitors still need a value.
            missed = not self.estimates and trainer.check_val_every_n_epoch == 1
            if missed or not trainer.enable_validation:
                self._log(self._run, pl_module)
            self._run.end_epoch()

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        if self._run:
            self._run.validation_check.stop()
        self._saved, self._run, self._checked = self.state_dict(), None, None

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self.on_train_end(trainer, pl_module)

    def _current_run(self, trainer: Any, module: Any) -> Run:
        assert self._checked is not None
        if self._run is None:
            study, source = self._checked
            self._run = Run(
                Context(trainer, module, study, self._module_options),
                kind=self._kind,
                source=source,
                pairs=self._pairs,
                method_options=self._method_options,
            )
        return self._run

    def _keys(self, metric: str) -> list[str]:
        return [f"{self._prefix}{part}_{metric}" for part in ("cv", "cvc", "w")]

    def _log(self, run: Run, module: Any) -> None:
        self.estimates = run.estimate()
        values = {
            key: value
            for name, e in self.estimates.items()
            for key, value in zip(self._keys(name), (e.cv, e.corrected, e.correction), strict=True)
        }
        # The processes agree already, but Lightning warns unless it may average them.
        module.log_dict(
            values, prog_bar=self._prog_bar, sync_dist=True, add_dataloader_idx=False, batch_size=1
        )
