"""One of `LightningLearner`'s fits: finding what the module's recipe needs, and training it."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from cvc_torch.inputs import Rows
from cvc_torch.learners.protocol import Fit, Problem, Scores
from cvc_torch.lightning.batches import BatchMaker, Layout
from cvc_torch.lightning.fit_data import FitLoader, data_module, shuffled
from cvc_torch.lightning.fit_trainer import keeps_best, lacks_monitor, make_trainer, restore_best
from cvc_torch.lightning.inner_split import held_out
from cvc_torch.lightning.label_form import FirstStep, label_layouts
from cvc_torch.lightning.options import BATCH_OPTION, ModuleOptions
from cvc_torch.lightning.packages import overridden
from cvc_torch.lightning.scoring import ModuleFeeder, Scorer
from cvc_torch.seeding import derive_seed, seeded_globals

if TYPE_CHECKING:
    from cvc_torch.lightning.learner import LightningLearner

_VALIDATION_SHARE = 0.1


@dataclass(eq=False)
class ModuleFit:
    """Trains a fit. Each attempt starts from a new module, which `build` gives."""

    learner: "LightningLearner"
    options: ModuleOptions
    problem: Problem
    fit: Fit
    build: Callable[[], Any]
    _unused: Any = None

    def run(self) -> tuple[Scorer, Scores]:
        """The trained module, and the scores of the test rows."""
        module, share = self.build(), self.learner.validation
        self._unused = module
        feeder = ModuleFeeder(self.problem, module, self.options, self.learner.batch_size)
        batches = BatchMaker(self.problem, feeder, self.options)
        can_validate = share is None and bool(overridden(module, "validation_step"))
        if not (can_validate and keeps_best(module, self.learner.trainer)):
            try:
                return self._on_any_labels(batches, share or 0)
            except Exception as error:
                # What a monitor needs shows only once the module has logged an epoch.
                if not (can_validate and lacks_monitor(error)):
                    raise
        return self._on_any_labels(batches, _VALIDATION_SHARE)

    def _on_any_labels(self, batches: BatchMaker, share: float) -> tuple[Scorer, Scores]:
        errors, layouts = list[Exception](), label_layouts(batches)
        while layouts:
            layout = layouts.pop(0)
            with FirstStep() as first_step:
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
        self, batches: BatchMaker, share: float, layout: Layout, first_step: FirstStep
    ) -> tuple[Scorer, Scores]:
        learner, fit = self.learner, self.fit
        module, self._unused = self.build() if self._unused is None else self._unused, None
        with tempfile.TemporaryDirectory() as folder:
            trainer = make_trainer(
                module, learner.trainer, folder, epochs=learner.epochs, validates=bool(share)
            )
            trainer.callbacks.append(first_step)
            device = trainer.strategy.root_device
            with seeded_globals(derive_seed(fit.seed, "training"), device):
                held = held_out(fit.train, self.problem.effects, share, fit.seed)
                # Lightning moves each batch and sets its precision, as it would a loader's.
                loader = partial(self._loader, batches, held, layout)
                trainer.fit(module, datamodule=data_module(module, loader, validates=bool(share)))
                restore_best(trainer, module)
                module.to(device).trainer = None
                feeder, precision = batches.feeder, trainer.precision_plugin.forward_context
                if (next(module.parameters()).dtype, device) != (feeder.dtype, feeder.device):
                    feeder = ModuleFeeder(self.problem, module, self.options, learner.batch_size)
                feeder.precision = precision
                scorer = Scorer(module, feeder)
                return scorer, scorer.scored(fit.test, embed=fit.embed)

    def _loader(
        self, batches: BatchMaker, held: NDArray[np.bool_], layout: Layout, training: bool
    ) -> FitLoader:
        fit, size, own = self.fit, self.learner.batch_size, np.flatnonzero(held != training)

        def cut(epoch: int) -> list[Rows]:
            # Validation batches stay the same, so that epochs can be compared.
            epoch *= training
            if self.options.sampler is None:
                return shuffled(len(own), size, fit.seed, epoch)
            return self.options.sampled(fit.train[own], derive_seed(fit.seed, "batch order", epoch))

        def batch(positions: Rows) -> Any:
            return batches(fit.train[positions], fit.labels[positions], layout, training=training)

        return FitLoader(own, size, cut, batch)


def _missing_key(error: Exception, layout: Layout) -> str | None:
    """The key under which a training step looked for labels that were under another."""
    key = error.args[0] if isinstance(error, KeyError) and error.args else None
    return key if isinstance(key, str) and isinstance(layout.label_key, str) else None
