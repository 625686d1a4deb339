"""One of `LightningLearner`'s fits: finding what the module's recipe needs, and training it."""

import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from cvc_torch.fitting.protocol import Fit, Problem, Scores
from cvc_torch.inputs import Rows
from cvc_torch.learners.inner_split import inner_split
from cvc_torch.lightning.batches import BatchMaker, LabelLayout
from cvc_torch.lightning.learner.fit_data import FitLoader, data_module, shuffled
from cvc_torch.lightning.learner.fit_trainer import (
    keeps_best,
    lacks_monitor,
    make_trainer,
    restore_best,
)
from cvc_torch.lightning.learner.label_form import FirstStepCheck, label_layouts
from cvc_torch.lightning.options import BATCH_OPTION, ModuleOptions
from cvc_torch.lightning.packages import overridden
from cvc_torch.lightning.scoring import ModuleFeeder, Scorer
from cvc_torch.seeding import derive_seed, seeded_globals

_VALIDATION_SHARE = 0.1


@dataclass(eq=False)
class ModuleFit:
    """Trains a fit. Each attempt starts from a new module, which `build` gives."""

    problem: Problem
    fit: Fit
    build: Callable[[], Any]
    options: ModuleOptions
    trainer: Mapping[str, Any]
    epochs: int
    batch_size: int
    _unused: Any = None

    def run(self, share: float | None) -> tuple[Scorer, Scores]:
        """The trained module and the test rows' scores; `share` is the user's `validation`."""
        module = self._unused = self.build()
        feeder = ModuleFeeder(self.problem, module, self.options, self.batch_size)
        batches = BatchMaker(self.problem, feeder, self.options)
        can_validate = share is None and bool(overridden(module, "validation_step"))
        if not (can_validate and keeps_best(module, self.trainer)):
            try:
                return self._try_layouts(batches, share or 0)
            except Exception as error:
                # What a monitor needs shows only once the module has logged an epoch.
                if not (can_validate and lacks_monitor(error)):
                    raise
        return self._try_layouts(batches, _VALIDATION_SHARE)

    def _try_layouts(self, batches: BatchMaker, share: float) -> tuple[Scorer, Scores]:
        errors, layouts = list[Exception](), label_layouts(batches)
        while layouts:
            layout = layouts.pop(0)
            with FirstStepCheck() as first_step:
                try:
                    return self._train(batches, share, layout, first_step)
                except Exception as error:
                    if not first_step.unfinished:
                        raise
                    errors.append(error)
            if len(errors) == 1 and (name := _missing_key(errors[0], layout)):
                layouts = label_layouts(batches, name)
        errors[0].add_note(
            f"LightningLearner was taking its first step. If the batch is at fault, {BATCH_OPTION}."
        )
        raise errors[0]

    def _train(
        self, batches: BatchMaker, share: float, layout: LabelLayout, first_step: FirstStepCheck
    ) -> tuple[Scorer, Scores]:
        fit = self.fit
        module, self._unused = self.build() if self._unused is None else self._unused, None
        with tempfile.TemporaryDirectory() as folder:
            trainer = make_trainer(
                module, self.trainer, folder, epochs=self.epochs, validates=bool(share)
            )
            trainer.callbacks.append(first_step)
            device = trainer.strategy.root_device
            with seeded_globals(derive_seed(fit.seed, "training"), device):
                split = inner_split(fit.train, self.problem.effects, share, fit.seed)
                # Lightning moves each batch and sets its precision, as it would a loader's.
                loader = partial(self._loader, batches, split, layout)
                trainer.fit(module, datamodule=data_module(module, loader, validates=bool(share)))
                restore_best(trainer, module)
                module.to(device).trainer = None
                feeder, precision = batches.feeder, trainer.precision_plugin.forward_context
                if (next(module.parameters()).dtype, device) != (feeder.dtype, feeder.device):
                    feeder = ModuleFeeder(self.problem, module, self.options, self.batch_size)
                feeder.precision = precision
                scorer = Scorer(module, feeder)
                return scorer, scorer.scored(fit.test, embed=fit.embed)

    def _loader(
        self, batches: BatchMaker, split: tuple[Rows, Rows], layout: LabelLayout, training: bool
    ) -> FitLoader:
        fit, size, own = self.fit, self.batch_size, split[0 if training else 1]

        def cut(epoch: int) -> list[Rows]:
            # Validation batches stay the same, so that epochs can be compared.
            epoch = epoch if training else 0
            if self.options.sampler is None:
                return shuffled(len(own), size, fit.seed, epoch)
            return self.options.sampled(fit.train[own], derive_seed(fit.seed, "batch order", epoch))

        def batch(positions: Rows) -> Any:
            return batches(fit.train[positions], fit.labels[positions], layout, training=training)

        return FitLoader(own, size, cut, batch)


def _missing_key(error: Exception, layout: LabelLayout) -> str | None:
    """The key under which a training step looked for labels that were under another."""
    key = error.args[0] if isinstance(error, KeyError) and error.args else None
    return key if isinstance(key, str) and isinstance(layout.label_key, str) else None
