"""Fitting the callback's generator, from blocked fits of the module unless one is given."""

from typing import Any

from cvc_torch.design.held_out import HeldOut
from cvc_torch.fitting.progress import progress_bar
from cvc_torch.fitting.protocol import Scores
from cvc_torch.fitting.runner import run_rounds
from cvc_torch.generator.model import Generator
from cvc_torch.lightning.callback.context import Context
from cvc_torch.pipeline.generating import Source, embeds, fitted_generator
from cvc_torch.pipeline.tracking import BlockedEpochs, read_epochs
from cvc_torch.seeding import derive_seed

# Lightning's own limit when none is set.
_MOST_EPOCHS = 1000


def fit_generator(
    context: Context, source: Source
) -> tuple[Generator | None, list[str], BlockedEpochs | None]:
    """The generator, warnings about its fit, and the blocked fits' scores if any were made."""
    study = context.study
    best, epochs = _blocked_fits(context) if source is None and study.leaky else (None, None)
    fitted = None
    if context.trainer.is_global_zero:
        fitted = run_rounds(fitted_generator(study, source, None, best), False, len(study.blocked))
    generator, cautions = context.from_rank_zero(fitted)
    return generator, cautions, epochs


def _blocked_fits(context: Context) -> tuple[HeldOut, BlockedEpochs]:
    """Train copies on the blocked folds, side by side, until they stop improving."""
    study, trainer, seed = context.study, context.trainer, context.study.problem.seed
    epochs = trainer.max_epochs if (trainer.max_epochs or 0) > 0 else _MOST_EPOCHS
    embed = embeds(study)
    fits = [
        context.train_copy(
            fold, study.y, derive_seed(seed, "blocked fit", index), epochs, embed=embed
        )
        for index, fold in enumerate(study.blocked)
    ]
    shown = trainer.is_global_zero and trainer.progress_bar_callback is not None
    with progress_bar("Generator", len(fits), None if shown else False) as advance:

        def after_epoch(*scores: Scores) -> Any:
            advance(len(fits) / epochs)
            return context.from_rank_zero(scores)

        return read_epochs(study, map(after_epoch, *fits))
