"""Fitting the callback's generator, and keeping it in a checkpoint."""

from collections.abc import Mapping
from typing import Any

import torch

from cvc_torch.correction.generator import Generator
from cvc_torch.correction.methods.base import Subject
from cvc_torch.correction.recipes import Recipes
from cvc_torch.correction.tracking import best_epoch
from cvc_torch.learners.running import progress_bar
from cvc_torch.lightning.context import Context
from cvc_torch.seeding import derive_seed

# Lightning's own limit when none is set.
_MOST_EPOCHS = 1000


def from_module(context: Context) -> tuple[Generator, list[str]]:
    """From copies that train on blocked folds, side by side, until they stop improving."""
    study, trainer = context.study, context.trainer
    problem = study.problem
    epochs = trainer.max_epochs if (trainer.max_epochs or 0) > 0 else _MOST_EPOCHS
    fits = [
        context.train_alone(
            fold.train, study.y, fold.test, derive_seed(problem.seed, "blocked fit", index), epochs
        )
        for index, fold in enumerate(study.blocked)
    ]
    shown = trainer.is_global_zero and trainer.progress_bar_callback is not None
    with progress_bar("Generator", len(fits), None if shown else False) as advance:

        def after_epoch(*scores: Any) -> Any:
            advance(len(fits) / epochs)
            return context.agreed(scores)

        blocked = best_epoch(study, map(after_epoch, *fits))
    recipes = Recipes(study.y, problem.family, problem.effects, problem.seed)
    return context.agreed(recipes.from_blocked_scores(blocked.by_row(len(study.y))))


def from_learner(context: Context, subject: Subject) -> tuple[Generator, list[str]]:
    """From another learner, which only the first process fits."""
    first = context.trainer.is_global_zero
    return context.agreed(context.study.fit_generator(subject) if first else None)


def to_state(generator: Generator) -> dict[str, Any]:
    """The generator as tensors and builtins, which is all that a checkpoint will load."""
    return {
        name: value if isinstance(value, str | None) else torch.tensor(value)
        for name, value in vars(generator).items()
    }


def from_state(state: Mapping[str, Any]) -> Generator:
    """The generator that `to_state` was given."""
    return Generator(**state)
